"""Every learner's settings. They are the same on all tasks, and were tuned on seeds from 1000 up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

from ehrx_gym import checks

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
    """`slots` is the experience, summed over the batch. Alone, it serves stable-baselines3's defaults."""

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
    """The learning rate falls linearly to 0, and the entropy bonus quadratically."""

    slots: int = 6_000_000
    envs: int = 1024
    rollout: int = 16  # slots per environment between updates
    minibatches: int = 4
    epochs: int = 2
    gamma: float = 1.0
    gae_lambda: float = 0.8
    learning_rate: float = 3e-3
    entropy: float = 0.05
    width: int = 64  # of the two hidden layers
    horizon: int = 1000  # slots per episode
    for_few: ClassVar[Mapping[str, float]] = {"envs": 8, "learning_rate": 2e-3, "gae_lambda": 0.4}


@dataclass(frozen=True)
class LagrangianSettings(PPOSettings):
    """PPO, and a PI controller that acts on the logarithm of the penalty."""

    slots: int = 10_000_000
    integral_gain: float = 1.0  # per update, on the throughput's relative excess over the floor
    proportional_gain: float = 10.0
    smoothing: float = 0.8  # the weight of the past in the measured rates
    margin: float = 0.002  # the controller aims this share above the floor
    averaged: float = 0.3  # the result is the mean of the policies of this last share of the slots


@dataclass(frozen=True)
class DQNSettings(Settings):
    """The learning rate falls quadratically to 0. One gradient step follows each step of the batch."""

    slots: int = 6_000_000
    envs: int = 1024
    batch_size: int = 4096
    buffer_size: int = 8_000_000
    warm_up: int = 10_000
    gamma: float = 1.0
    learning_rate: float = 2e-3
    target_rate: float = 0.2  # Polyak averaging per gradient step
    exploration: float = 0.5  # ε, after falling from 1 over the first fifth
    width: int = 64
    horizon: int = 1000
    for_few: ClassVar[Mapping[str, float]] = {"envs": 8, "batch_size": 512, "warm_up": 256}


@dataclass(frozen=True)
class QLearningSettings(Settings):
    """A pair's step size is about 1 / (1 + its visits / `memory`)."""

    slots: int = 20_000_000
    envs: int = 512
    memory: float = 20.0
    exploration: float = 0.3
    horizon: int = 1000
    for_few: ClassVar[Mapping[str, float]] = {"envs": 4, "memory": 3.0, "exploration": 0.4}


@dataclass(frozen=True)
class ModelSettings(Settings):
    """The model-based learner gathers `slots` slots and plans on its estimates."""

    slots: int = 1_000_000
    envs: int = 256
    for_few: ClassVar[Mapping[str, float]] = {"envs": 8}
