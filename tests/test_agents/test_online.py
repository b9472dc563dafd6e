import pickle

import gymnasium as gym
import numpy as np
import pytest

from ehrx_agents import online
from ehrx_gym import ENV_ID, Link, MarkovChannel, Policy, evaluate, myopic, optimal
from support import MARKOV, python


class Trial:
    """One receiver that counts its slots and its rewards, and shows no link."""

    drop_penalty = 5.0

    def __init__(self, link, slots, on_invalid="raise"):
        self._link, self.slots, self._on_invalid, self.rewards = link, slots, on_invalid, []

    def env(self, observation):
        trial, self.mode = self, observation
        inner = gym.make(
            ENV_ID,
            link=self._link,
            observation=observation,
            on_invalid=self._on_invalid,
            max_episode_steps=-1,
        )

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


def learnt(name, link, slots, seed=0, **settings):
    on_invalid = "idle" if name.startswith("sb3") else "raise"
    trial = Trial(link, slots, on_invalid)
    agent = online.learn(name, trial, seed, settings, online.rules_of(link))
    assert len(trial.rewards) == slots
    policy = Policy.from_callable(link, agent, observation=trial.mode, with_mask=True, on_invalid=on_invalid)
    return policy, trial.rewards


def gap_closed(policy):
    least, most = evaluate(myopic(policy.link)).reward(5), optimal.best_reward(policy.link).reward
    return (evaluate(policy).reward(5) - least) / (most - least)


@pytest.mark.parametrize("name", online.LEARNERS)
@pytest.mark.parametrize("slots", [1, 203])
def test_a_learner_spends_exactly_its_slots_and_a_seed_fixes_the_result(name, slots):
    assert learnt(name, MARKOV, slots, 1) == learnt(name, MARKOV, slots, 1)


def test_stock_ppo_learns_from_a_last_rollout_that_is_whole():
    assert learnt("sb3-ppo", Link(), 2048)[0] != learnt("sb3-ppo", Link(), 2047)[0]


@pytest.mark.parametrize(
    ("name", "gap"), [("ppo", 0.5), ("dqn", 0.7), ("q-learning", 0.5), ("model-based", 0.98)]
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
@pytest.mark.parametrize("name", ["ppo", "dqn", "q-learning"])
def test_the_model_free_learners_run_on_side_states(name, side):
    assert learnt(name, Link(**side), 100)[0].link == Link(**side)


def test_on_an_observation_that_never_came_every_feasible_action_keeps_a_chance():
    policy, _ = learnt("q-learning", Link(), 1)
    assert policy.probabilities[15, 3, 0].nonzero()[0].tolist() == [0, 2, 3]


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
