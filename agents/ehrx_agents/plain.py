"""stable-baselines3's PPO and DQN as they come: one environment, default observations, no masks."""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO

from ehrx_agents import running
from ehrx_agents.settings import Settings
from ehrx_agents.task import Checkpoint, Task
from ehrx_agents.threads import one_thread
from ehrx_gym import ENV_ID, Policy
from ehrx_gym.base.arrays import Array
from ehrx_gym.policy import from_actions


@one_thread()
def train_plain_ppo(task: Task, settings: Settings, seed: int, checkpoint: Checkpoint | None) -> Policy:
    """Default PPO as the stochastic policy that it is. A masked action idles."""
    env = gym.make(ENV_ID, link=task.link, drop_penalty=task.drop_penalty)
    model = PPO("MlpPolicy", env, seed=seed, device="cpu")

    def tabulate() -> Policy:
        with torch.no_grad():
            actions = model.policy.get_distribution(torch.from_numpy(_states(task))).distribution
        assert isinstance(actions, torch.distributions.Categorical)
        return Policy(task.link, actions.probs.numpy().reshape(*task.link.state_shape, 4), on_invalid="idle")

    return running.learn(model, settings.slots, tabulate, checkpoint)


@one_thread()
def train_plain_dqn(task: Task, settings: Settings, seed: int, checkpoint: Checkpoint | None) -> Policy:
    """Default DQN's greedy policy. A masked action idles."""
    env = gym.make(ENV_ID, link=task.link, drop_penalty=task.drop_penalty)
    model = DQN("MlpPolicy", env, seed=seed, device="cpu")

    def tabulate() -> Policy:
        return from_actions(task.link, model.predict(_states(task), deterministic=True)[0], on_invalid="idle")

    return running.learn(model, settings.slots, tabulate, checkpoint)


def _states(task: Task) -> Array:
    shape = task.link.state_shape
    return np.indices(shape).reshape(len(shape), -1).T
