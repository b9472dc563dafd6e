"""Exact solvers for the least packet drop probability (PDP) under a throughput floor.

With s and d the long-run decodes and drops per slot, the problem is: minimise d / (s + d) subject to
s ≥ min_throughput. A solution's metrics are always the exact evaluation of the policy that it returns,
and a bound from duality says how far from optimal that can be. The source is Mao, Zhang and Letaief,
"ARQ with Adaptive Feedback for Energy Harvesting Receivers", IEEE WCNC 2016.
"""

import warnings

from ehrx_gym import checks
from ehrx_gym.chains.tables import decision_tables
from ehrx_gym.link import Link
from ehrx_gym.optimal import attained, lagrangian, search
from ehrx_gym.optimal.communicating import communicating_class
from ehrx_gym.optimal.results import (
    Frontier,
    InfeasibleError,
    Iteration,
    NumericalError,
    Solution,
    UncertifiedWarning,
)

__all__ = [
    "Frontier",
    "InfeasibleError",
    "Iteration",
    "NumericalError",
    "Solution",
    "UncertifiedWarning",
    "best_reward",
    "frontier",
    "max_throughput",
    "solve",
]


def solve(link: Link, min_throughput: float = 0.0, method: str = "auto") -> Solution:
    """The policy of least PDP among those with at least `min_throughput`.

    Among policies of equal PDP, "lagrangian" returns one of the highest throughput. A result that
    does not meet its bound has `certified` false and comes with an `UncertifiedWarning`.

    Args:
        method: "lagrangian" is policy iteration along the frontier, and "auto" selects it.
            "dinkelbach" is the paper's Algorithm 1.

    Raises:
        InfeasibleError: no policy reaches `min_throughput`.
        NumericalError: the linear programs of "dinkelbach" failed.
    """
    floor = checks.number("min_throughput", min_throughput)
    method = checks.choice("method", method, ("auto", "lagrangian", "dinkelbach"))
    mdp = communicating_class(decision_tables(link))
    if method == "dinkelbach":
        from ehrx_gym.optimal import dinkelbach

        solution = dinkelbach.solve(link, mdp, floor)
        cause = 'the tolerances of the LP solver are too coarse for this link; use method="auto"'
        if not attained.metrics_are_exact(link, mdp):
            cause = f"{attained.cause(link, mdp)}, or else {cause}"
    else:
        solution = lagrangian.solve(link, mdp, floor)
        cause = attained.cause(
            link,
            mdp,
            "either the bound needs time to be shared between two closed classes of states, which no "
            "stationary policy does, or the link is past the reach of double precision",
        )
    if not solution.certified:
        _warn(
            f"the policy meets the floor with PDP {solution.pdp:.9g}, but the lower bound is "
            f"{solution.lower_bound:.9g}: {cause}"
        )
    return solution


def best_reward(link: Link, drop_penalty: float = 5.0) -> Solution:
    """A deterministic policy with the environment's highest long-run reward per slot."""
    penalty = checks.number("drop_penalty", drop_penalty, 0.0, 1e100)
    tables = decision_tables(link)
    if solution := lagrangian.best_reward_if_small(link, tables, penalty):
        return solution
    mdp = communicating_class(tables)
    solution = lagrangian.best_reward(link, mdp, penalty)
    if not solution.certified:
        _warn(
            f"the policy earns {solution.reward:.12g} per slot, but the bound is "
            f"{solution.reward_bound:.12g}: {attained.cause(link, mdp)}"
        )
    return solution


def max_throughput(link: Link) -> float:
    """The highest throughput of any policy. Where more is not ruled out, an `UncertifiedWarning` says so."""
    mdp = communicating_class(decision_tables(link))
    highest, warning = attained.highest_throughput(link, mdp, search.fastest_policy(mdp))
    if warning:
        _warn(f"the highest throughput found is {highest:.10g}, but {warning}")
    return highest


def frontier(link: Link) -> Frontier:
    """Every vertex of the trade-off between PDP and throughput."""
    mdp = communicating_class(decision_tables(link))
    points, certified = attained.frontier(link, mdp)
    if not certified:
        _warn(f"these vertices are attained, but better ones are not ruled out: {attained.cause(link, mdp)}")
    return Frontier(*points.T)


def _warn(message: str) -> None:
    warnings.warn(message, UncertifiedWarning, stacklevel=3)
