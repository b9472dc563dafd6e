"""The d3rlpy recipe, run by `make test-d3rlpy`. The file's name keeps it out of `make test`."""

import gymnasium as gym
import numpy as np
import pytest

from pages import block, run


def test_cql_learns_from_a_poor_log_and_earns_its_exact_score(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run(block("offline.md", "Recipe: offline learning", "py"))
    before, after = names["before"], names["after"]
    assert after.gap_closed > 0.8 and after.regret < before.regret / 10

    envs = gym.make_vec("EHReceiverARQ-v0", 64, observation="features", max_episode_steps=-1)
    (seen, info), means = envs.reset(seed=0), np.zeros(64)
    for _ in range(2_000):
        values = names["learner"].predict_value(seen.repeat(4, axis=0), np.tile(range(4), 64)).reshape(64, 4)
        seen, rewards, _, _, info = envs.step(np.where(info["action_mask"], values, -np.inf).argmax(axis=1))
        means += rewards / 2_000
    assert means.mean() == pytest.approx(after.reward, abs=4 * means.std() / 8)
