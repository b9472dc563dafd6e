"""What a learner is asked to do, and how it reports on the way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from ehrx_gym import Link, Policy, checks
from ehrx_gym.link import require_link

Checkpoint: TypeAlias = Callable[[int, Policy], None]

_CHECKPOINTS = 30


@dataclass(frozen=True)
class Task:
    """The highest reward at `drop_penalty` or, with `min_throughput`, the least PDP on that floor."""

    link: Link = field(default_factory=Link)
    drop_penalty: float = 5.0
    min_throughput: float | None = None

    def __post_init__(self) -> None:
        require_link(self.link)
        object.__setattr__(self, "drop_penalty", checks.number("drop_penalty", self.drop_penalty))
        if self.min_throughput is not None:
            object.__setattr__(self, "min_throughput", checks.number("min_throughput", self.min_throughput))


class FloorWarning(RuntimeWarning):
    """By the learner's own measurements, the throughput floor is out of its reach."""


class Reporter:
    """Hands the current policy to a checkpoint, densely at first. Nothing flows back to the learner."""

    def __init__(self, checkpoint: Checkpoint | None, total: int) -> None:
        self._checkpoint = checkpoint
        self._schedule = [total * (step / _CHECKPOINTS) ** 2.5 for step in range(_CHECKPOINTS - 1, 0, -1)]
        self._total = total

    def update(self, slots: int, tabulate: Callable[[], Policy]) -> None:
        """Report, if a checkpoint's slot has been passed after `slots` slots."""
        if self._checkpoint is not None and self._schedule and self._schedule[-1] <= slots < self._total:
            self._schedule = [due for due in self._schedule if due > slots]
            self._checkpoint(slots, tabulate())

    def finish(self, slots: int, policy: Policy) -> Policy:
        """Report the final policy, and return it."""
        if self._checkpoint is not None:
            self._checkpoint(slots, policy)
        return policy
