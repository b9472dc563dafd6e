import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv

from ehrx_agents import BatchedVecEnv
from ehrx_gym import ENV_ID, Link
from support import MARKOV, MODES, PROTOCOLS


@pytest.mark.parametrize("link", [*map(Link, PROTOCOLS), MARKOV])
@pytest.mark.parametrize("mode", MODES)
def test_stable_baselines_checker_has_no_warning(link, mode):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(ENV_ID, link=link, observation=mode))


def test_steps_equal_those_of_dummy_vec_env():
    keywords = {"harvest": {4: 1}, "channel": 1, "max_episode_steps": 6}
    ours, theirs = BatchedVecEnv(3, **keywords), DummyVecEnv([lambda: gym.make(ENV_ID, **keywords)] * 3)
    assert np.array_equal(ours.reset(), theirs.reset())
    for step, actions in enumerate(np.random.default_rng(0).integers(0, 4, (30, 3)), 1):
        (*mine, infos), (*other, expected) = ours.step(actions), theirs.step(actions)
        assert all(map(np.array_equal, mine, other))
        assert np.array_equal(get_action_masks(ours), get_action_masks(theirs))
        for info, full in zip(infos, expected, strict=True):
            assert info.get("TimeLimit.truncated", False) == (step % 6 == 0)
            if info:
                assert np.array_equal(info["terminal_observation"], full["terminal_observation"])
                assert np.array_equal(info["terminal_action_mask"], full["action_mask"])
