import pickle
import tomllib

import gymnasium as gym
import numpy as np
import pytest

from ehrx_agents import online
from ehrx_agents.online import cmdp_ucrl, counts
from ehrx_agents.online.aiming import aim
from ehrx_agents.online.settings import FloorSettings
from ehrx_gym import ENV_ID, Link, MarkovChannel, Policy, evaluate, export, myopic, optimal
from ehrx_gym.wrappers import ThroughputFloor
from support import MARKOV, ROOT, python

STEEP = Link(max_attempts=3, battery_capacity=14, harvest={0: 0.35, 6: 0.65})


class Trial:
    """One receiver that counts its slots and its rewards, and shows no link."""

    drop_penalty = 5.0

    def __init__(self, link, slots, on_invalid="raise", min_throughput=None):
        self._link, self.slots, self._on_invalid, self.rewards = link, slots, on_invalid, []
        self.min_throughput = min_throughput

    def env(self, observation):
        trial, self.mode = self, observation
        inner = gym.make(
            ENV_ID,
            link=self._link,
            observation=observation,
            on_invalid=self._on_invalid,
            max_episode_steps=-1,
        )
        if self.min_throughput is not None:
            inner = ThroughputFloor(inner, self.min_throughput)

        class Receiver(gym.Env):
            observation_space, action_space = inner.observation_space, inner.action_space

            def reset(self, *, seed=None, options=None):
                assert not trial.rewards
                return inner.reset(seed=7)

            def step(self, action):
                result = inner.step(action)
                trial.rewards.append(result[1])
                return result

        return Receiver()


def learnt(name, link, slots, seed=0, floor=None, **settings):
    on_invalid = "idle" if name.startswith("sb3") else "raise"
    trial = Trial(link, slots, on_invalid, floor)
    agent = online.learn(name, trial, seed, settings, online.rules_of(link))
    assert len(trial.rewards) == slots
    policy = Policy.from_callable(link, agent, observation=trial.mode, with_mask=True, on_invalid=on_invalid)
    return policy, trial.rewards


def gap_closed(policy):
    least, most = evaluate(myopic(policy.link)).reward(5), optimal.best_reward(policy.link).reward
    return (evaluate(policy).reward(5) - least) / (most - least)


EVERY_LEARNER = [(name, None) for name in online.LEARNERS] + [(name, 0.1) for name in online.FLOOR_LEARNERS]


@pytest.mark.parametrize(("name", "floor"), EVERY_LEARNER)
@pytest.mark.parametrize("slots", [1, 203])
def test_a_learner_spends_exactly_its_slots_and_a_seed_fixes_the_result(name, floor, slots):
    assert learnt(name, MARKOV, slots, 1, floor) == learnt(name, MARKOV, slots, 1, floor)


@pytest.mark.slow
def test_stock_ppo_learns_from_a_last_rollout_that_is_whole():
    assert learnt("sb3-ppo", Link(), 2048)[0] != learnt("sb3-ppo", Link(), 2047)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("ppo", 0.5),
        ("dqn", 0.7),
        ("q-learning", 0.5),
        ("model-based", 0.98),
        ("ucrl", 0.5),
        ("psrl", 0.5),
        ("factored", 0.9),
    ],
)
def test_few_slots_close_most_of_the_gap(name, gap):
    assert gap_closed(learnt(name, Link(), 10_000)[0]) > gap


SIDES = [
    {"harq": [0.2, 0.7, 0.9]},
    {"channel": MarkovChannel.on_off(0.5, 8, csi="current"), "leak": 0.3},
    {"channel": MarkovChannel.on_off(0.5, 8, memory=12)},
]


@pytest.mark.parametrize("side", SIDES)
def test_the_model_based_learner_masters_side_states_and_earns_as_it_goes(side):
    link = Link(**side)
    policy, rewards = learnt("model-based", link, 10_000)
    assert gap_closed(policy) > 0.95
    assert np.mean(rewards) > np.mean(learnt("model-based", link, 10_000, warm_up=10_000)[1]) + 0.02


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(("name", "floor"), [each for each in EVERY_LEARNER if "sb3" not in each[0]])
def test_on_side_states_a_learner_takes_only_feasible_actions_and_decodes(name, floor, side):
    assert evaluate(learnt(name, Link(**side), 200, floor=floor)[0]).throughput > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", online.FLOOR_LEARNERS)
def test_a_higher_floor_gives_more_throughput_and_more_drops(name):
    low, high = (evaluate(learnt(name, STEEP, 6_000, floor=floor)[0]) for floor in (0.25, 0.42))
    assert high.throughput > low.throughput + 0.02 and high.pdp > low.pdp


def test_the_aim_rises_while_decodes_are_behind_and_owes_nothing_at_the_end():
    trial, settings = Trial(Link(), 1000, min_throughput=0.4), FloorSettings(margin=0.01)
    aims = [aim(trial, settings, 500, decodes) for decodes in (0, 200, 205, 207, 500)]
    assert aims == pytest.approx([0.44, 0.42, 0.41, 0.406, 0.40])
    assert aim(trial, settings, 1000, 0) == pytest.approx(0.41)


def exact_counts(link):
    """Outcomes whose counts are the link's own chances, and whose rewards and costs are their means."""
    mdp = export.arrays(link)
    chances = mdp.transitions.transpose(1, 0, 2).reshape(mdp.masks.size, -1)
    pairs, following = chances.nonzero()
    rewards, costs = mdp.rewards.ravel()[pairs], 1 - mdp.decodes.ravel()[pairs]
    return mdp, counts.Outcomes(mdp.masks, pairs, following, rewards, costs, chances[pairs, following])


def test_value_iteration_on_exact_counts_finds_the_solvers_optimum():
    mdp, counted = exact_counts(STEEP)
    table, _ = counts.plan(counted.backup(counted.counts), mdp.masks, np.zeros(1), 1000)
    actions = np.where(mdp.masks, table, -np.inf).argmax(axis=1)
    assert gap_closed(Policy(STEEP, np.eye(4)[actions].reshape(*STEEP.state_shape, 4))) > 0.9999


def test_the_linear_program_on_exact_counts_finds_the_solvers_optimum_and_its_price():
    (mdp, counted), best = exact_counts(STEEP), optimal.solve(STEEP, 0.40)
    model = cmdp_ucrl._Model(-mdp.drops, mdp.decodes, counted.matrix(counted.counts))
    probabilities, price = cmdp_ucrl._solve(model, counted, 0.40)
    found = evaluate(Policy(STEEP, probabilities.reshape(*STEEP.state_shape, 4)))
    assert (found.throughput, found.pdp) == pytest.approx((0.40, best.pdp), rel=0.02)
    assert 1 / price == pytest.approx(best.penalty, rel=0.1)


def test_pooling_learns_a_large_battery_sooner_than_counting_each_level():
    link = Link(max_attempts=6, battery_capacity=50, harvest={0: 0.62, 6: 0.38})
    assert gap_closed(learnt("factored", link, 4000)[0]) > gap_closed(learnt("ucrl", link, 4000)[0]) + 0.2


def test_the_import_contract_names_every_ranked_learner():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    [named] = [each["source_modules"] for each in contracts if "ranked learner" in each["name"]]
    learners = [*online.LEARNERS.values(), *online.FLOOR_LEARNERS.values(), *online.BLIND_LEARNERS.values()]
    assert set(named) == {f"ehrx_agents.online.{each.module}" for each in learners if not each.told_rules}


def test_on_an_observation_that_never_came_every_feasible_action_keeps_a_chance():
    policy, _ = learnt("q-learning", Link(), 1)
    assert policy.probabilities[15, 3, 0].nonzero()[0].tolist() == [0, 2, 3]


@pytest.mark.slow
def test_old_slots_do_not_drive_ppo_to_the_myopic_policy():
    link = Link("non_adaptive", max_attempts=5, battery_capacity=16, harvest={0: 0.6, 6: 0.4})
    assert min(gap_closed(learnt("ppo", link, 20_480, seed)[0]) for seed in (0, 1)) > 0.5


def test_the_rules_hold_nothing_of_the_harvest_or_the_channel():
    rules = online.rules_of(Link())
    assert rules == online.rules_of(Link(harvest={1: 0.5, 9: 0.5}, channel=0.1)) != online.rules_of(MARKOV)
    assert pickle.loads(pickle.dumps(rules)) == rules


def test_the_learners_are_listed_without_torch():
    python("-c", "import sys, ehrx_agents.online; assert 'torch' not in sys.modules")


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("pop", {}, "did you mean 'ppo'"),
        ("dqn", {"gamma": 2}, "from 0 to 1"),
        ("dqn", {"slots": 9}, "slots"),
        ("model-based", {}, "pass rules="),
    ],
)
def test_bad_requests_are_explained(name, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        online.learn(name, Trial(Link(), 10), 0, settings)
