"""The search along the frontier of least drop rate d for each throughput s.

The frontier is convex and piecewise linear, and its vertices are deterministic policies. The policy
that is best at the penalty Δs/Δd of a chord is either a vertex below that chord, or shows that the
chord is an edge. The least PDP is at the vertex that a line from the origin touches.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.optimal.iteration import DeterministicPolicy, optimal_policy

ROUNDING = 1e-13  # relative differences of throughput below this are noise
NEGLIGIBLE_PDP = 1e-100  # the search stops here, well before 1/PDP overflows
_EQUAL_PDP = 1e-9  # PDPs this close are equal, and then the higher throughput wins
_FLAT = 1e-10  # a vertex lies below its chord by more than this share of its drop rate


@dataclass(frozen=True, eq=False)
class Edge:
    """Two policies that are both best at `penalty`. `low` is None where `high` alone is the answer."""

    low: DeterministicPolicy | None
    high: DeterministicPolicy
    penalty: float


@lru_cache(maxsize=1)
def fastest_policy(mdp: CommunicatingClass) -> DeterministicPolicy:
    """A policy of the highest throughput."""
    return optimal_policy(mdp, 0.0)


def edge_at(mdp: CommunicatingClass, floor: float, fastest: DeterministicPolicy) -> Edge:
    """Where the PDP is least among throughputs of at least `floor`, which `fastest` must reach."""
    floor *= 1 - ROUNDING
    high, penalty = fastest, 0.0
    while True:  # Dinkelbach's iteration walks left until the PDP is least or the floor is passed
        if high.pdp <= NEGLIGIBLE_PDP:
            return Edge(None, high, penalty)
        penalty = (1 - _EQUAL_PDP) * high.throughput / high.drop_rate
        low = optimal_policy(mdp, penalty, high)
        if low.pdp >= high.pdp * (1 - _FLAT) and low.throughput <= high.throughput * (1 + _FLAT):
            return Edge(None, high, high.throughput / high.drop_rate)
        if low.throughput < floor:
            break
        if low.pdp >= high.pdp * (1 - _FLAT):  # a tie in PDP with more throughput
            return Edge(None, low, low.throughput / low.drop_rate)
        high = low
    while True:
        nearer = low if floor - low.throughput < high.throughput - floor else high
        middle = vertex_between(mdp, low, high, nearer)
        if middle is None:
            return Edge(low, high, chord_penalty(low, high))
        low, high = (low, middle) if middle.throughput >= floor else (middle, high)


def vertices(
    mdp: CommunicatingClass, actions: dict[tuple[float, float], Ints] | None = None, whole: bool = False
) -> list[tuple[float, float]]:
    """(throughput, drop rate) of every vertex from the least PDP to the highest throughput.

    With `whole` they begin at the least drop rate. `actions`, if given, is filled with the actions of each.
    """

    def point(policy: DeterministicPolicy) -> tuple[float, float]:
        if actions is not None:
            actions[policy.throughput, policy.drop_rate] = policy.actions
        return policy.throughput, policy.drop_rate

    fastest = fastest_policy(mdp)
    current = edge_at(mdp, 0.0, fastest).high
    pending = [fastest]
    if whole and current.pdp > NEGLIGIBLE_PDP:  # at this penalty, no throughput is worth any more drops
        pending.append(current)
        current = optimal_policy(mdp, current.throughput / current.drop_rate / _FLAT, current)
    points = [point(current)]
    while pending:
        if pending[-1].throughput <= current.throughput * (1 + 10 * ROUNDING):
            pending.pop()
        elif (middle := vertex_between(mdp, current, pending[-1], current)) is not None:
            if middle.throughput > current.throughput * (1 + 10 * ROUNDING):
                pending.append(middle)
            else:  # the same vertex to within rounding, and a little better
                current, points[-1] = middle, point(middle)
        else:
            current = pending.pop()
            _extend(points, point(current))  # a tie can yield a point in the middle of an edge
    while whole and len(points) > 1 and points[0][1] >= points[1][1] * (1 - _FLAT):
        del points[0]  # it is slower, and has no fewer drops
    return points


def hull(points: Floats, whole: bool = False) -> Floats:
    """The frontier that sharing time between some (throughput, drop rate) points gives."""
    ordered = sorted(map(tuple, points.tolist()))
    outline = [min(ordered, key=lambda point: (point[1] / (1 if whole else sum(point)), -point[0]))]
    for point in ordered:
        if point[0] > outline[-1][0] * (1 + 10 * ROUNDING):
            _extend(outline, point)
    return np.array(outline)


def _extend(points: list[tuple[float, float]], point: tuple[float, float]) -> None:
    points.append(point)
    while len(points) > 2 and not _below_chord(*points[-3:]):
        del points[-2]


def vertex_between(
    mdp: CommunicatingClass, low: DeterministicPolicy, high: DeterministicPolicy, start: DeterministicPolicy
) -> DeterministicPolicy | None:
    """A policy below the chord from `low` to `high`, or None if the chord is an edge."""
    if high.drop_rate <= low.drop_rate:
        return None
    middle = optimal_policy(mdp, chord_penalty(low, high), start)
    points = [(policy.throughput, policy.drop_rate) for policy in (low, middle, high)]
    return middle if _below_chord(*points) else None


def chord_penalty(low: DeterministicPolicy, high: DeterministicPolicy) -> float:
    """The penalty at which two policies have the same reward."""
    if high.drop_rate <= low.drop_rate:
        return high.throughput / high.drop_rate
    return (high.throughput - low.throughput) / (high.drop_rate - low.drop_rate)


def _below_chord(low: tuple[float, float], middle: tuple[float, float], high: tuple[float, float]) -> bool:
    rise, run = high[1] - low[1], high[0] - low[0]
    depth = (middle[0] - low[0]) * rise - (middle[1] - low[1]) * run
    return depth > _FLAT * middle[1] * run + 0.1 * ROUNDING * middle[0] * rise
