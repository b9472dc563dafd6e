"""The RL Zoo recipe, run by `make test-rl-zoo`. The file's name keeps it out of `make test`."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from ehrx_gym import ENV_ID, evaluate, myopic, optimal
from pages import block, run


def test_the_zoo_trains_an_agent_that_beats_myopic_and_earns_its_exact_score(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    Path("ehrx.yml").write_text(block("frameworks.md", "RL Zoo", "yaml"))
    subprocess.run(block("frameworks.md", "RL Zoo", "sh"), shell=True, check=True)
    assert Path("logs/ppo/EHReceiverARQ-v0_1/best_model.zip").exists()
    names = run(block("frameworks.md", "RL Zoo", "py"))

    reward = optimal.best_reward(names["link"]).reward - names["regret"]
    assert reward > evaluate(myopic(names["link"])).reward(5.0) + 0.02
    envs = make_vec_env(ENV_ID, 64, seed=100, env_kwargs={"observation": "features"})
    returns, lengths = evaluate_policy(names["model"], envs, 64, return_episode_rewards=True)
    means = np.divide(returns, lengths)
    assert means.mean() == pytest.approx(reward, abs=4 * means.std() / 8)
