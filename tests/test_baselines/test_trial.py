"""What an entrant of suite 2 is given, and how it is scored."""

import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ehrx_agents import Task
from ehrx_baselines import FAMILIES
from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_baselines.benchmark.runs import Job, perform
from ehrx_baselines.benchmark.suites import conditions
from ehrx_baselines.benchmark.trial import OverspentError, Receiver, Trial
from ehrx_gym import ENV_ID, Link, Policy, evaluate, myopic, optimal, uniform

ENTRANTS = """
import numpy as np

def greedy(obs, mask):
    return int(np.flatnonzero(mask)[-1])

def steady(trial, seed, steps=-1, resets=False):
    env = trial.env(observation="features")
    obs, info = env.reset(seed=seed)
    for step in range(trial.slots if steps < 0 else steps):
        obs, *_, info = env.step(greedy(obs, info["action_mask"]))
        if resets:
            obs, info = env.reset(seed=step, options={"state": (15, 0, 0)})
    return greedy
"""


def held(family, slots=20_480, **settings):
    Path("entrants.py").write_text(ENTRANTS)
    [entrant] = enter(["entrants.py:steady"], settings, SUITES[2])
    return perform(Job(SUITES[2], family, FAMILIES[family].draw(0), entrant, 0, slots))


def receiver(slots=10):
    return Receiver(Task(), slots, conditions=7)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_myopic_entrant_scores_nothing_however_it_spends_its_slots(family, ehrx):
    plain, resetting, stopping = held(family), held(family, 1_000, resets=True), held(family, steps=1)
    assert resetting.trial == held(family, 1_000).trial
    assert [run.row()["gap_closed"] for run in (plain, resetting, stopping)] == [0, 0, 0]
    assert plain.row()["online_gap_closed"] == pytest.approx(0, abs=0.05)
    assert stopping.row()["online_gap_closed"] == pytest.approx(0, abs=0.005) and stopping.row()["slots"] == 1


def test_used_slots_are_metered_and_unused_ones_cost_the_returned_agents_regret():
    best, trial = optimal.best_reward(Link(), 5.0), receiver(1000)
    env, lost = Trial(trial).env(), 0.0
    state, _ = env.reset()
    for _ in range(333):
        lost -= best.advantage[(*state, 0)]
        state = env.step(0)[0]
    policy, metered = trial.finish(lambda state, mask: mask / mask.sum())
    regret = best.reward - evaluate(uniform(Link())).reward(5.0)
    assert policy == uniform(Link()) and metered.checkpoints[-1] == 333 and lost > 1
    assert metered.cumulative(1000, regret) == pytest.approx(lost + 667 * regret)


def test_every_entrant_meets_the_seeds_conditions_whatever_it_does():
    task, harvests = FAMILIES["markov-harvest"].draw(3), []
    bare = gym.make(ENV_ID, link=task.link)
    bare.reset(seed=conditions("markov-harvest", 3))
    for seed, mode in enumerate(("state", "index", "features")):
        env = Trial(Receiver(task, 600, conditions("markov-harvest", 3))).env(mode)
        assert env.reset(seed=seed)[0] in env.observation_space
        harvests.append([env.step(seed)[4]["energy_harvested"] for _ in range(600)])
    assert harvests == [[bare.step(3)[4]["energy_harvested"] for _ in range(600)]] * 3


def test_nothing_public_leads_to_the_link_or_the_regret():
    trial = Trial(receiver(1200))
    env = trial.env()
    assert env.unwrapped is env and env.spec is None and (trial.slots, trial.drop_penalty) == (1200, 5)
    assert not hasattr(trial, "cost_limit")  # only a trial under a floor has one
    public = [(each, name) for each in (trial, env) for name in dir(each) if name[0] != "_"]
    values = [getattr(each, name) for each, name in public if name != "cost_limit"]
    assert not any(isinstance(value, Link | Task | Policy | Receiver | gym.Wrapper) for value in values)
    assert "regret" not in env.reset()[1]
    for _ in range(1200):
        _, _, terminated, truncated, info = env.step(3)
        assert not terminated and not truncated and "regret" not in info
        assert np.array_equal(info["action_mask"], env.action_masks())
    with pytest.raises(AttributeError, match="learns its link by stepping"):
        _ = trial.link


def test_there_is_one_receiver_and_no_copy_of_it():
    trial = Trial(receiver())
    with pytest.raises(ValueError, match="did you mean 'features'"):
        trial.env("feature")
    env = trial.env()
    with pytest.raises(RuntimeError, match="once"):
        trial.env()
    for duplicate in (copy.deepcopy, pickle.dumps):
        with pytest.raises(RuntimeError, match="cannot be copied"):
            duplicate(env)


def test_catching_the_error_does_not_save_an_overspender():
    trial = receiver(3)
    env = Trial(trial).env()
    for _ in range(3):
        env.step(0)
    with pytest.raises(OverspentError, match="trial of 3 slots"):
        env.step(0)
    with pytest.raises(OverspentError):
        trial.finish(lambda state, mask: 0)


def test_the_returned_agent_is_a_function_that_takes_no_more_steps():
    with pytest.raises(ValueError, match=r"agent\(obs, mask\).*not Policy"):
        receiver().finish(myopic(Link()))
    trial = receiver()
    env = Trial(trial).env()
    with pytest.raises(OverspentError):
        trial.finish(lambda state, mask: env.step(0) and 0)


@pytest.mark.filterwarnings("ignore")  # the refusal must not depend on the caller's filters
def test_an_agent_that_draws_its_actions_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(RuntimeWarning, match="return its four probabilities"):
        receiver().finish(lambda state, mask: rng.choice(np.flatnonzero(mask)))


@pytest.mark.filterwarnings("error")
def test_an_entrant_may_shape_its_rewards_without_a_warning():
    env = gym.wrappers.TransformReward(Trial(receiver()).env(), lambda reward: reward + 10)
    env.reset()
    assert env.step(0)[1] == 10


def test_a_shallow_copy_of_a_trial_is_the_same_trial():
    assert copy.copy(Trial(receiver(7))).slots == 7
