"""stable-baselines3's PPO and DQN as they come, without masks, on the observations that ours get."""

import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import TrainFreq

from ehrx_agents.online.trial import Agent, Trial
from ehrx_agents.settings import Checked
from ehrx_agents.threads import one_thread
from ehrx_gym.base.arrays import Array


@one_thread()
def learn_plain_ppo(trial: Trial, settings: Checked, seed: int) -> Agent:
    """Default PPO as the stochastic policy that it is. A masked action idles."""
    model = PPO("MlpPolicy", trial.env(observation="features"), seed=seed, device="cpu")
    _spend(model, trial.slots, model.n_steps)

    def agent(observation: Array, mask: Array) -> Array:
        with torch.no_grad():
            actions = model.policy.get_distribution(model.policy.obs_to_tensor(observation)[0]).distribution
        assert isinstance(actions, torch.distributions.Categorical)
        return actions.probs[0].numpy()

    return agent


@one_thread()
def learn_plain_dqn(trial: Trial, settings: Checked, seed: int) -> Agent:
    """Default DQN's greedy policy. A masked action idles."""
    model = DQN("MlpPolicy", trial.env(observation="features"), seed=seed, device="cpu")
    assert isinstance(model.train_freq, TrainFreq)
    _spend(model, trial.slots, model.train_freq.frequency)
    return lambda observation, mask: int(model.predict(observation, deterministic=True)[0])


def _spend(model: BaseAlgorithm, slots: int, rollout: int) -> None:
    """Learn for exactly `slots` slots. Left alone, a model would finish its last rollout."""
    model.set_logger(Logger(folder=None, output_formats=[]))
    model.learn(slots, ConvertCallback(lambda *_: model.num_timesteps < slots or slots % rollout == 0))
