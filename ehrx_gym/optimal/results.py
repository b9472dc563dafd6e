"""What the solvers return and raise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ehrx_gym.base.arrays import Floats
from ehrx_gym.base.display import Displayed
from ehrx_gym.evaluation import Evaluation, evaluate
from ehrx_gym.link import differences
from ehrx_gym.policy import Policy, require_policy

FEASIBILITY = 1e-9  # a floor this little above a throughput, relatively, counts as met


class InfeasibleError(ValueError):
    """No policy reaches the throughput floor or, from `mdp.solve`, meets the constraints.

    It is a `ValueError`, and keeps its first two arguments as attributes of the same names. For a model they
    are NaN, and the message has the nearest means.

    Args:
        min_throughput: The floor that was asked for, in decoded packets per slot.
        max_throughput: The highest throughput that a policy was found to reach.
        doubt: Why a higher throughput is not ruled out, for the message. It is empty if `max_throughput` is
            certified.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> try:
        ...     optimal.solve(Link(), min_throughput=0.5)
        ... except optimal.InfeasibleError as error:
        ...     print(f"{error.max_throughput:.5f}")
        0.42484
    """

    def __init__(self, min_throughput: float, max_throughput: float, doubt: str = "") -> None:
        super().__init__(
            f"no policy that was found reaches a throughput of {min_throughput:.10g}: the best has "
            f"{max_throughput:.10g}, but {doubt}"
            if doubt
            else f"no policy reaches a throughput of {min_throughput:.10g}: the highest possible on this "
            f"link is {max_throughput:.10g}; lower the floor to that or less"
        )
        self.min_throughput, self.max_throughput, self._doubt = min_throughput, max_throughput, doubt

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.min_throughput, self.max_throughput, self._doubt), {"args": self.args}


class UnmetError(InfeasibleError):
    """No policy of a model meets its constraints. The attributes of a link's floor are NaN."""

    def __init__(self, message: str) -> None:
        super().__init__(np.nan, np.nan)
        self.args = (message,)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args


class NumericalError(RuntimeError):
    """The linear programs of `method="dinkelbach"` failed on a problem that is feasible.

    `solve` raises this `RuntimeError` when the linear programming solver fails, gives no answer in 240
    seconds, or gives a policy that misses the floor. The default method never raises it.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> link = Link(max_attempts=2, battery_capacity=8)
        >>> try:
        ...     best = optimal.solve(link, method="dinkelbach")
        ... except optimal.NumericalError:
        ...     best = optimal.solve(link)
        >>> best.certified
        True
    """


class UncertifiedWarning(RuntimeWarning):
    """A solver's result is attained by a policy, but is not proved to be optimal.

    The metrics are still exact, and the policy still meets its floor. The message of this `RuntimeWarning`
    gives the likely cause. A common one is a `MarkovChannel` with `csi="sampled"` whose `memory` is too
    short. Another is a link that takes millions of packets to settle, for which double precision leaves the
    bound loose.

    Example:
        >>> import warnings
        >>> from ehrx_gym import Link, MarkovChannel, optimal
        >>> link = Link(channel=MarkovChannel.on_off(good_share=0.5, bad_run=10, memory=2))
        >>> with warnings.catch_warnings(action="ignore", category=optimal.UncertifiedWarning):
        ...     best = optimal.best_reward(link)
        >>> best.certified
        False
    """


class Iteration(NamedTuple):
    """One step of `solve` with `method="dinkelbach"`, as listed in `Solution.history`.

    Each step solves a linear program that minimises d − q·n under the throughput floor, where d is the drops
    per slot and n the packets per slot.

    Attributes:
        q: The step's estimate of the least packet drop probability (PDP). It is 1 in the first step, and the
            previous step's `pdp` after that.
        objective: The least d − q·n. The steps end when it reaches 0.
        pdp: The PDP of the linear program's solution.
        throughput: The throughput of that solution, in decoded packets per slot.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> best = optimal.solve(Link(max_attempts=2, battery_capacity=8), method="dinkelbach")
        >>> [round(step.q, 3) for step in best.history]
        [1.0, 0.354, 0.319]
    """

    q: float
    objective: float
    pdp: float
    throughput: float


@dataclass(frozen=True, eq=False)
class Solution(Displayed):
    """An optimal policy, its exact metrics, and the certificate that no policy is better.

    `solve` and `best_reward` return it. A notebook displays its metrics above the policy's map and rules.

    Attributes:
        policy: The policy, which is defined in every state. That of `solve` in general randomises.
        evaluation: The result of `evaluate(policy)`. The properties `pdp`, `throughput` and `reward` come
            from it, and never from the solver's own estimates.
        lower_bound: A packet drop probability (PDP) that no policy goes below while it meets the floor,
            whether it is stationary or not. For `best_reward`, the floor is the solution's own throughput.
        certified: Whether the policy is proved optimal. For `solve`, `pdp` then meets `lower_bound` within a
            relative 1e-7. For `best_reward`, `reward` meets `reward_bound` within 1e-9 times the sum of the
            throughput and `penalty` times the drops per slot.
        penalty: The drop penalty at which the policy also has the highest reward.
        reward_bound: A reward per slot that no policy exceeds at `penalty`.
        method: The method that found the policy, `"lagrangian"` or `"dinkelbach"`.
        history: An `Iteration` for each step of `"dinkelbach"`. It is empty for the other method.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> best = optimal.solve(Link(), min_throughput=0.38)
        >>> print(f"{best.pdp:.7f} {best.lower_bound:.7f} {best.certified}")
        0.0261944 0.0261944 True
    """

    policy: Policy = field(repr=False)
    evaluation: Evaluation
    lower_bound: float
    certified: bool
    penalty: float
    reward_bound: float
    method: str
    history: tuple[Iteration, ...]
    _advantage: Callable[[], Floats] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_advantage": None}  # the solver's working data stays out of a pickle

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _advantage=None)

    @property
    def pdp(self) -> float:
        """The policy's packet drop probability, the long-run share of packets that are never decoded."""
        return self.evaluation.pdp

    @property
    def throughput(self) -> float:
        """The policy's throughput, in decoded packets per slot."""
        return self.evaluation.throughput

    @property
    def reward(self) -> float:
        """The policy's long-run reward per slot, at the drop penalty `penalty`."""
        return self.evaluation.reward(self.penalty)

    @cached_property
    def advantage(self) -> Floats:
        """The exact advantage of each action in each state, at the drop penalty `penalty`.

        It is 0 for a best action, negative by the reward that any other loses, and NaN for a masked action.
        The array has the shape `(*link.state_shape, 4)`.
        """
        if self._advantage is None:
            from ehrx_gym.optimal import best_reward

            return best_reward(self.policy.link, self.penalty).advantage
        return self._advantage()

    def regret_by_state(self, policy: Policy) -> Floats:
        """Split another policy's regret by the states in which it arises.

        Args:
            policy: A policy for the same link.

        Returns:
            An array of shape `link.state_shape`, with the reward per slot that `policy` loses in each state
            at the drop penalty `penalty`. The entries sum to its regret per slot.

        Raises:
            TypeError: When `policy` is not a `Policy`.
            ValueError: When `policy` is for another link.

        Example:
            >>> from ehrx_gym import Link, myopic, optimal
            >>> losses = optimal.best_reward(Link()).regret_by_state(myopic(Link()))
            >>> print(losses.shape, f"{losses.sum():.4f}")
            (16, 4, 2) 0.1136
        """
        if names := differences(require_policy(policy).link, self.policy.link):
            raise ValueError(f"the policy is for another link: it differs in {', '.join(names)}")
        return np.asarray(-np.nansum(evaluate(policy).occupation * self.advantage, axis=-1))


@dataclass(frozen=True, eq=False)
class Frontier(Displayed):
    """The trade-off between packet drop probability (PDP) and throughput, as `frontier` returns it.

    The least drop rate is a convex, piecewise linear function of the throughput. The arrays hold its
    vertices, from the least PDP to the highest throughput. The optimum under a throughput floor is a vertex
    or a mix of two neighbours. The optimum at a high drop penalty can lie before the least PDP, so it is sure
    to be a vertex only with `frontier(link, whole=True)`. A notebook displays the curve and its vertices.

    Attributes:
        throughput: The throughput of each vertex, in decoded packets per slot.
        drop_rate: The drop rate of each vertex, in dropped packets per slot.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> frontier = optimal.frontier(Link(max_attempts=2, battery_capacity=8))
        >>> frontier.pdp_at([0.0, 0.37, 0.9]).round(3).tolist()
        [0.319, 0.345, nan]
    """

    throughput: Floats
    drop_rate: Floats

    @property
    def pdp(self) -> Floats:
        """The packet drop probability of each vertex. Between vertices it is not linear, so use `pdp_at`."""
        return self.drop_rate / (self.throughput + self.drop_rate)

    def pdp_at(self, min_throughput: ArrayLike) -> Floats:
        """Find the least packet drop probability (PDP) under each of some throughput floors.

        Args:
            min_throughput: A floor or an array of floors, in decoded packets per slot.

        Returns:
            An array of the same shape with the least PDP, or NaN where no policy reaches the floor.
        """
        floor = np.asarray(min_throughput, dtype=float)
        throughput = np.clip(floor, self.throughput[self.pdp.argmin()], self.throughput[-1])
        drops = np.interp(throughput, self.throughput, self.drop_rate)
        feasible = floor <= self.throughput[-1] * (1 + FEASIBILITY)
        return np.where(feasible, drops / (throughput + drops), np.nan)
