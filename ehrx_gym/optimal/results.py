"""What the solvers return and raise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ehrx_gym.arrays import Floats
from ehrx_gym.evaluation import Evaluation, evaluate
from ehrx_gym.link import differences
from ehrx_gym.policy import Policy, require_policy

FEASIBILITY = 1e-9  # a floor this little above a throughput, relatively, counts as met


class InfeasibleError(ValueError):
    """No policy reaches the floor. `max_throughput` is the most that any does."""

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


class NumericalError(RuntimeError):
    """The linear programs of method="dinkelbach" failed on a problem that is feasible."""


class UncertifiedWarning(RuntimeWarning):
    """The returned policy meets the floor, but its value does not meet the bound."""


class Iteration(NamedTuple):
    """One step of the paper's Algorithm 1: its q, the LP's least d − q·n, and that solution's metrics."""

    q: float
    objective: float
    pdp: float
    throughput: float


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy, its exact metrics, and the evidence that none is better.

    Attributes:
        policy: defined in every state.
        evaluation: `evaluate(policy)`; `pdp`, `throughput` and `reward` come from it.
        lower_bound: no policy that meets the floor has a lower PDP. For `best_reward`, the floor is
            the solution's own throughput.
        certified: the PDP meets `lower_bound` to 1e-7 relative; for `best_reward`, the reward meets
            `reward_bound` to 1e-9 of s + penalty · d.
        penalty: the drop penalty at which the optimum is also reward-optimal.
        reward_bound: no policy has a higher reward per slot at `penalty`.
        method: "lagrangian" or "dinkelbach".
        history: the steps of Algorithm 1, for "dinkelbach".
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
        """The policy's packet drop probability."""
        return self.evaluation.pdp

    @property
    def throughput(self) -> float:
        """The policy's decoded packets per slot."""
        return self.evaluation.throughput

    @property
    def reward(self) -> float:
        """The policy's reward per slot at `penalty`."""
        return self.evaluation.reward(self.penalty)

    @cached_property
    def advantage(self) -> Floats:
        """What each action in each state loses against the best, at `penalty`: 0 or less, NaN if masked."""
        if self._advantage is None:
            from ehrx_gym.optimal import best_reward

            return best_reward(self.policy.link, self.penalty).advantage
        return self._advantage()

    def regret_by_state(self, policy: Policy) -> Floats:
        """Where `policy` loses reward at `penalty`. The entries sum to its regret per slot."""
        if names := differences(require_policy(policy).link, self.policy.link):
            raise ValueError(f"the policy is for another link: it differs in {', '.join(names)}")
        return np.asarray(-np.nansum(evaluate(policy).occupation * self.advantage, axis=-1))

    def _repr_html_(self) -> str:
        from ehrx_gym.readable import notebook  # loads Matplotlib

        return notebook.of_solution(self)


@dataclass(frozen=True, eq=False)
class Frontier:
    """The vertices of the trade-off, from the least PDP to the highest throughput."""

    throughput: Floats
    drop_rate: Floats

    @property
    def pdp(self) -> Floats:
        """The PDP of each vertex. It is not linear between them: use `pdp_at`."""
        return self.drop_rate / (self.throughput + self.drop_rate)

    def pdp_at(self, min_throughput: ArrayLike) -> Floats:
        """The least PDP at each floor, or NaN where the floor is infeasible."""
        floor = np.asarray(min_throughput, dtype=float)
        throughput = np.clip(floor, self.throughput[0], self.throughput[-1])
        drops = np.interp(throughput, self.throughput, self.drop_rate)
        feasible = floor <= self.throughput[-1] * (1 + FEASIBILITY)
        return np.where(feasible, drops / (throughput + drops), np.nan)

    def _repr_html_(self) -> str:
        from ehrx_gym.readable import notebook  # loads Matplotlib

        return notebook.of_frontier(self)
