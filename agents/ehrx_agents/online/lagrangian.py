"""The online PPO and DQN under a throughput floor, on a reward whose drop penalty a controller steers.

The Lagrangian, −dropped − λ·cost, is decoded − penalty·dropped up to a factor and a constant, where the
penalty is 1/λ. Both learners replay old slots, so each stored reward is worked out again whenever it moves.
"""

import math
from collections.abc import Callable

import numpy as np

from ehrx_agents.online import dqn, ppo
from ehrx_agents.online.aiming import aim
from ehrx_agents.online.memory import Memory
from ehrx_agents.online.settings import DQNLagrangianSettings, LagrangianSettings, PPOLagrangianSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym.base.arrays import Array

_LOWEST, _HIGHEST = 0.5, 200.0  # of the penalty


def learn_ppo_lagrangian(trial: Trial, settings: PPOLagrangianSettings, seed: int) -> Agent:
    """The last policy, as the stochastic one that it is."""
    return ppo.learn_from(SteeredMemory(trial, settings, seed), trial.slots, settings, seed)


def learn_dqn_lagrangian(trial: Trial, settings: DQNLagrangianSettings, seed: int) -> Agent:
    """The greedy policy of the mean of the last Q-networks."""
    return dqn.learn_from(SteeredMemory(trial, settings, seed), trial.slots, settings, seed)


class SteeredMemory(Memory):
    """A memory whose rewards are at a penalty that rises while the throughput is above the aim."""

    def __init__(self, trial: Trial, settings: LagrangianSettings, seed: int) -> None:
        super().__init__(trial, "features", seed, ["cost"])
        self._trial, self._settings = trial, settings
        self._integral, self._recent = _bounded(settings.penalty), 0.0
        self._dropped = np.zeros(trial.slots)

    def act(
        self, until: int, logits: Array, unseen: Callable[[Array], Array], sharpness: float = 1.0
    ) -> None:
        start = self.slots
        super().act(until, logits, unseen, sharpness)
        decoded, self._dropped[start:until] = 1 - self.reported("cost"), -self._rewards[start:until]
        target = aim(self._trial, self._settings, start, decoded[:start].sum())
        penalty = self._steer((decoded[start:] - target).sum(), until - start)
        # The factor is 1 at penalty 5, and keeps the size of the rewards near that at other penalties.
        self._rewards[:until] = (decoded - penalty * self._dropped[:until]) * math.sqrt(6 / (1 + penalty))

    def _steer(self, excess: float, slots: int) -> float:
        """The penalty after `slots` more slots, which had `excess` decodes beyond the aim."""
        settings = self._settings
        self._recent = self._recent * math.exp(-slots / settings.span) + excess / settings.span
        gain = settings.integral_gain / (1 + self.slots / settings.fading)
        self._integral = _bounded(self._integral, gain * excess)
        return _bounded(self._integral, settings.proportional_gain * self._recent)


def _bounded(penalty: float, exponent: float = 0.0) -> float:
    """The penalty times e to the exponent, kept within its range."""
    return min(max(penalty * math.exp(min(exponent, 100.0)), _LOWEST), _HIGHEST)
