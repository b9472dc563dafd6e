"""What a learner is asked to do, and how it reports on the way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from ehrx_gym import Link, Policy
from ehrx_gym.base import checks
from ehrx_gym.link import require_link

Checkpoint: TypeAlias = Callable[[int, Policy], None]

_CHECKPOINTS = 30


@dataclass(frozen=True)
class Task:
    """A problem for a learner, which is a link and an objective.

    Without a throughput floor, the objective is the highest long-run reward per slot. With one, it is the
    least packet drop probability among the policies that meet the floor.

    Args:
        link: The link to learn on. The default is `Link()`.
        drop_penalty: The reward lost for each dropped packet, at least 0. Under a floor it is not part of the
            objective, but the `"ppo-lagrangian"` of `train` starts its penalty there.
        min_throughput: The throughput floor, in decoded packets per slot, at least 0. None means no floor.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When `drop_penalty` or `min_throughput` is negative or not a finite number.

    Example:
        >>> from ehrx_agents import Task
        >>> from ehrx_gym import Link
        >>> task = Task(Link(feedback_cost=2), min_throughput=0.3)
        >>> task.link.feedback_cost, task.min_throughput
        (2, 0.3)
    """

    link: Link = field(default_factory=Link)
    drop_penalty: float = 5.0
    min_throughput: float | None = None

    def __post_init__(self) -> None:
        require_link(self.link)
        object.__setattr__(self, "drop_penalty", checks.number("drop_penalty", self.drop_penalty))
        if self.min_throughput is not None:
            object.__setattr__(self, "min_throughput", checks.number("min_throughput", self.min_throughput))


class FloorWarning(RuntimeWarning):
    """By the learner's own measurements, the throughput floor is out of its reach.

    `train` gives this `RuntimeWarning`, and still returns a policy. `"model-based"` warns when no policy
    meets the floor on its estimate of the link. `"ppo-lagrangian"` warns when its throughput late in training
    is under the floor by more than both 1% and three standard errors.

    Example:
        >>> import warnings
        >>> from ehrx_agents import Task, train
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     policy = train("model-based", Task(min_throughput=0.9), slots=500)
        >>> caught[0].category.__name__
        'FloorWarning'
    """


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
