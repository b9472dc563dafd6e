"""What a learner is given, and what it gives back."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import gymnasium as gym

from ehrx_gym.base.arrays import Array

Agent: TypeAlias = Callable[[Any, Array], Any]  # (observation, mask) to an action or their probabilities


class Trial(Protocol):
    """One receiver, which may be stepped `slots` times. No episode ends, and a reset carries on."""

    @property
    def slots(self) -> int: ...

    @property
    def drop_penalty(self) -> float: ...

    @property
    def min_throughput(self) -> float | None: ...

    def env(self, observation: str = "state") -> gym.Env[Any, Any]:
        """The receiver as an environment with masks. It may be asked for once."""
