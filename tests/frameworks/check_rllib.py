"""The RLlib recipe, run by `make test-rllib`. The file's name keeps it out of `make test`."""

import os
import subprocess

import numpy as np
import pytest
import torch

from ehrx_gym import evaluate, myopic, optimal
from pages import block, run


@pytest.fixture(autouse=True)
def cut_off():
    """Ray may listen on every interface and report its use, so it runs only where it cannot."""
    links = subprocess.check_output(["ip", "-brief", "link", "show", "up"], text=True).splitlines()
    if [line.split()[0] for line in links] != ["lo"] or os.environ.get("RAY_USAGE_STATS_ENABLED") != "0":
        pytest.fail("this test needs a network with only loopback, and usage statistics off: make test-rllib")


def test_rllib_trains_an_agent_that_beats_myopic_and_earns_its_exact_score(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # for ~/ray_results
    names = run(block("frameworks.md", "RLlib", "py"))  # a masked action would raise

    reward = optimal.best_reward(names["link"]).reward - names["regret"]
    assert reward > evaluate(myopic(names["link"])).reward(5.0) + 0.02
    envs = [names["make"]({}) for _ in range(64)]
    seen, means = [env.reset(seed=100 + place)[0] for place, env in enumerate(envs)], np.zeros(64)
    for _ in range(1_000):
        batch = {key: torch.tensor(np.array([obs[key] for obs in seen])) for key in seen[0]}
        actions = names["module"].forward_inference({"obs": batch})["action_dist_inputs"].argmax(dim=1)
        seen, rewards, *_ = zip(
            *(env.step(a) for env, a in zip(envs, actions.tolist(), strict=True)), strict=True
        )
        means += np.divide(rewards, 1_000)
    assert means.mean() == pytest.approx(reward, abs=4 * means.std() / 8)
