"""Exact solvers for the least packet drop probability (PDP) under a throughput floor.

With s and d the long-run decodes and drops per slot, the problem is: minimise d / (s + d) subject to
s ≥ min_throughput. A solution's metrics are always the exact evaluation of the policy that it returns,
and a bound from duality says how far from optimal that can be. The source is Mao, Zhang and Letaief,
"ARQ with Adaptive Feedback for Energy Harvesting Receivers", IEEE WCNC 2016.
"""

import warnings

from ehrx_gym.base import checks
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
    """Find the policy with the least packet drop probability (PDP) that meets a throughput floor.

    The result carries a certificate, a lower bound on the PDP of every policy that meets the floor. If the
    policy does not reach that bound, it is still the best one found that meets the floor, and
    `Solution.certified` is false.

    Args:
        link: The link to solve.
        min_throughput: The throughput floor, in decoded packets per slot, at least 0. It counts as met
            within a relative error of 1e-9.
        method: `"lagrangian"` runs policy iteration along the frontier, and `"auto"` selects it. Among
            policies of equal PDP (within a relative 1e-9) it returns one of the highest throughput, and it
            stops searching at a PDP of 1e-100. `"dinkelbach"` is Algorithm 1 of Mao, Zhang and Letaief
            (2016), a sequence of linear programs. It is slower, and can fail where the PDP is very small.

    Returns:
        The optimal policy with its exact metrics and its certificate. In general the policy randomises.

    Raises:
        InfeasibleError: When no policy reaches `min_throughput`.
        NumericalError: When the linear programs of `"dinkelbach"` fail.
        TypeError: When `link` is not a `Link`.
        ValueError: When `min_throughput` is negative or not a finite number, `method` is unknown, or the link
            is too large to solve exactly.

    Warns:
        UncertifiedWarning: When the policy's PDP does not reach the lower bound.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> best = optimal.solve(Link(), min_throughput=0.38)
        >>> print(f"{best.pdp:.5f} {best.throughput:.2f} {best.certified}")
        0.02619 0.38 True
    """
    floor = checks.number("min_throughput", min_throughput)
    method = checks.choice("method", method, ("auto", "lagrangian", "dinkelbach"))
    mdp = communicating_class(decision_tables(link))
    if method == "dinkelbach":
        from ehrx_gym.optimal import dinkelbach

        solution = dinkelbach.solve(link, mdp, floor)
        cause = 'the tolerances of the linear programs are too coarse for this link; use method="auto"'
        if not attained.metrics_are_exact(link, mdp):
            cause = f"{attained.cause(link, mdp)}, or else {cause}"
    else:
        solution = lagrangian.solve(link, mdp, floor)
        cause = attained.cause(
            link,
            mdp,
            "either the bound needs time to be shared between two closed classes of states, which no "
            "stationary policy does, or double precision is too coarse for this link",
        )
    if not solution.certified:
        _warn(
            f"the policy meets the floor with PDP {solution.pdp:.9g}, but the lower bound is "
            f"{solution.lower_bound:.9g}: {cause}"
        )
    return solution


def best_reward(link: Link, drop_penalty: float = 5.0) -> Solution:
    """Find a deterministic policy with the highest long-run reward per slot.

    The reward is the environment's, which is 1 for a decode and `-drop_penalty` for a drop. This optimum is
    what an agent's regret is measured against.

    Args:
        link: The link to solve.
        drop_penalty: The reward lost for each dropped packet, from 0 to 1e100.

    Returns:
        The optimal policy with its exact metrics and its certificate.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When `drop_penalty` is out of range, or the link is too large to solve exactly.

    Warns:
        UncertifiedWarning: When the policy's reward does not reach the upper bound.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> best = optimal.best_reward(Link(), drop_penalty=5.0)
        >>> print(f"{best.reward:.5f} {best.certified}")
        0.34121 True
    """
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
    """Find the highest throughput that any policy reaches, which is the highest feasible floor.

    Args:
        link: The link to solve.

    Returns:
        The throughput, in decoded packets per slot.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When the link is too large to solve exactly.

    Warns:
        UncertifiedWarning: When a policy attains the result, but a higher throughput is not ruled out.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> print(f"{optimal.max_throughput(Link()):.5f}")
        0.42484
    """
    mdp = communicating_class(decision_tables(link))
    highest, warning = attained.highest_throughput(link, mdp, search.fastest_policy(mdp))
    if warning:
        _warn(f"the highest throughput found is {highest:.10g}, but {warning}")
    return highest


def frontier(link: Link, *, whole: bool = False) -> Frontier:
    """Find the trade-off between packet drop probability (PDP) and throughput.

    Args:
        link: The link to solve.
        whole: False begins at the least PDP, which covers every throughput floor. True begins at the least
            drop rate, which also covers every drop penalty. The further vertices have fewer drops per slot,
            but a higher PDP and a lower throughput.

    Returns:
        Every vertex of the frontier, up to the highest throughput.

    Raises:
        TypeError: When `link` is not a `Link`.
        ValueError: When the link is too large to solve exactly.

    Warns:
        UncertifiedWarning: When policies attain the vertices, but better ones are not ruled out.

    Example:
        >>> from ehrx_gym import Link, optimal
        >>> frontier = optimal.frontier(Link(max_attempts=2, battery_capacity=8))
        >>> frontier.throughput[[0, -1]].round(3).tolist(), frontier.pdp[[0, -1]].round(3).tolist()
        ([0.34, 0.381], [0.319, 0.354])
    """
    mdp = communicating_class(decision_tables(link))
    points, certified = attained.frontier(link, mdp, whole)
    if not certified:
        _warn(f"these vertices are attained, but better ones are not ruled out: {attained.cause(link, mdp)}")
    return Frontier(*points.T)


def _warn(message: str) -> None:
    warnings.warn(message, UncertifiedWarning, stacklevel=3)
