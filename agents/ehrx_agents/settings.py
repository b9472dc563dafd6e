"""Every learner's settings. They are the same on all tasks, and were tuned on seeds from 1000 up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

from ehrx_gym.base import checks

_FEW = 10_000
_SHARES = ("gamma", "gae_lambda", "exploration", "target_rate", "smoothing", "margin", "averaged")


@dataclass(frozen=True)
class Checked:
    """Numbers that are checked by their type and name."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is int:
                value = checks.whole(field.name, value, 1)
            else:
                value = (checks.probability if field.name in _SHARES else checks.number)(field.name, value)
            object.__setattr__(self, field.name, value)

    def override(self, changes: Mapping[str, Any]) -> Self:
        """These settings with `changes` applied."""
        checks.known_names("setting", changes, [field.name for field in fields(self)])
        return replace(self, **changes)


@dataclass(frozen=True)
class Settings(Checked):
    """What every learner has. It is all that can be set for stable-baselines3's defaults.

    Attributes:
        slots: The number of slots to train for, summed over all receivers.
    """

    slots: int = 50_000
    for_few: ClassVar[Mapping[str, float]] = {}  # the settings that differ at `_FEW` slots

    def for_slots(self, slots: int) -> Self:
        """These settings, suited to a budget of `slots`. From their own budget up, only `slots` changes.

        Below it, each moves geometrically towards its value in `for_few`.
        """
        resized = self.override({"slots": slots})
        if resized.slots >= self.slots:
            return resized
        way = 1.0 if resized.slots <= _FEW else math.log(self.slots / resized.slots, self.slots / _FEW)
        changes = {}
        for name, few in self.for_few.items():
            many = getattr(self, name)
            value = many ** (1 - way) * few**way
            # Sizes are powers of two, so that minibatches divide a rollout.
            changes[name] = 2 ** round(math.log2(value)) if isinstance(many, int) else float(f"{value:.3g}")
        return resized.override(changes)


@dataclass(frozen=True)
class PPOSettings(Settings):
    """The settings of masked proximal policy optimisation.

    Attributes:
        envs: The number of receivers that are simulated side by side.
        rollout: The number of slots that each receiver plays between two updates.
        minibatches: The number of minibatches in each pass over a rollout. It must split `envs` × `rollout`
            into equal parts of at least 2 slots.
        epochs: The number of passes over each rollout.
        gamma: The discount factor, from 0 to 1. At 1 the learner optimises the long-run average reward.
        gae_lambda: The λ of generalised advantage estimation, from 0 to 1.
        learning_rate: Adam's initial learning rate, which falls linearly to 0.
        entropy: The initial weight of the entropy bonus, which falls quadratically to 0.
        width: The number of units in each of the two hidden layers of the actor and of the critic.
        horizon: The number of slots after which an episode is truncated and the receiver is reset.
    """

    slots: int = 6_000_000
    envs: int = 1024
    rollout: int = 16
    minibatches: int = 4
    epochs: int = 2
    gamma: float = 1.0
    gae_lambda: float = 0.8
    learning_rate: float = 3e-3
    entropy: float = 0.05
    width: int = 64
    horizon: int = 1000
    for_few: ClassVar[Mapping[str, float]] = {"envs": 8, "learning_rate": 2e-3, "gae_lambda": 0.4}


@dataclass(frozen=True)
class LagrangianSettings(PPOSettings):
    """PPO, and a proportional-integral controller that acts on the logarithm of the drop penalty.

    Attributes:
        integral_gain: The integral gain of the controller of the drop penalty. Each rollout adds this gain
            times its throughput's relative excess over the target to the penalty's logarithm.
        proportional_gain: The proportional gain of the controller of the drop penalty. The penalty's
            logarithm is offset by this gain times the smoothed throughput's relative excess over the target.
        smoothing: The weight of the past in the controller's moving averages of throughput and drops, from 0
            to 1. They are updated after each rollout.
        margin: How far the target throughput is above the floor, as a fraction of the floor.
        averaged: The final fraction of training over which the action probabilities are averaged to give the
            returned policy.
    """

    slots: int = 10_000_000
    integral_gain: float = 1.0
    proportional_gain: float = 10.0
    smoothing: float = 0.8
    margin: float = 0.002
    averaged: float = 0.3


@dataclass(frozen=True)
class DQNSettings(Settings):
    """The settings of the masked double deep Q-network.

    Attributes:
        envs: The number of receivers that are simulated side by side. One gradient step follows each slot
            that they play together.
        batch_size: The number of transitions in the minibatch of each gradient step.
        buffer_size: The number of transitions that the replay buffer holds.
        warm_up: The number of slots, summed over all receivers, with random feasible actions before learning
            starts.
        gamma: The discount factor, from 0 to 1. At 1 the learner optimises the long-run average reward.
        learning_rate: Adam's initial learning rate, which falls quadratically to 0.
        target_rate: The fraction by which the target network moves towards the Q-network at each gradient
            step (Polyak averaging).
        exploration: The final probability ε of a random feasible action. It falls from 1 to this value over
            the first fifth of training.
        width: The number of units in each of the Q-network's two hidden layers.
        horizon: The number of slots after which an episode is truncated and the receiver is reset.
    """

    slots: int = 6_000_000
    envs: int = 1024
    batch_size: int = 4096
    buffer_size: int = 8_000_000
    warm_up: int = 10_000
    gamma: float = 1.0
    learning_rate: float = 2e-3
    target_rate: float = 0.2
    exploration: float = 0.5
    width: int = 64
    horizon: int = 1000
    for_few: ClassVar[Mapping[str, float]] = {"envs": 8, "batch_size": 512, "warm_up": 256}


@dataclass(frozen=True)
class QLearningSettings(Settings):
    """The settings of tabular Q-learning.

    Attributes:
        envs: The number of receivers that are simulated side by side, and update one table.
        memory: The number of visits after which a state-action pair's step size has halved. After n visits
            the step size is about 1 / (1 + n / `memory`).
        exploration: The constant probability ε of a random feasible action.
        horizon: The number of slots after which an episode is truncated and the receiver is reset.
    """

    slots: int = 20_000_000
    envs: int = 512
    memory: float = 20.0
    exploration: float = 0.3
    horizon: int = 1000
    for_few: ClassVar[Mapping[str, float]] = {"envs": 4, "memory": 3.0, "exploration": 0.4}


@dataclass(frozen=True)
class ModelSettings(Settings):
    """The settings of the model-based learner, which gathers slots and then plans on its estimates.

    Attributes:
        envs: The number of receivers that are simulated side by side, under the myopic policy, to estimate
            the link.
    """

    slots: int = 1_000_000
    envs: int = 256
    for_few: ClassVar[Mapping[str, float]] = {"envs": 8}
