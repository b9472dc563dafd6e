"""What the solver's policies really attain.

A policy's metrics hold in the decision process that was solved. They can be too hopeful under
csi="sampled", where that process is genie-aided, and in a communicating class with offsets that can be
left for good. On such links every metric that is returned comes from `evaluate` instead.
"""

from collections.abc import Iterator

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.evaluation import Evaluation, evaluate
from ehrx_gym.link import Link, components, partly_observed
from ehrx_gym.optimal import mixing, outer_states, search
from ehrx_gym.optimal.certificate import Certificate, certify
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.optimal.iteration import DeterministicPolicy
from ehrx_gym.optimal.results import FEASIBILITY
from ehrx_gym.slot import highest_feasible

# Try after try, the aim rises by these multiples of the throughput that is still missing.
OVERSHOOTS = tuple(1 + 4.0**attempt / 1000 for attempt in range(16))


def metrics_are_exact(link: Link, mdp: CommunicatingClass) -> bool:
    """Whether a policy's metrics in `mdp` are also its metrics on the link."""
    return not partly_observed(link) and bool(mdp.settled.all())


def cause(
    link: Link, mdp: CommunicatingClass, otherwise: str = "double precision is too coarse for this link"
) -> str:
    """Why a result can fall short of its bound, and what to do about it."""
    if not mdp.settled.all():
        return (
            "the link has a periodic Markov chain, and an ACK can permanently shift the timing of the "
            "packets against its period, a choice that the solver does not optimise"
        )
    if partly_observed(link):
        memory = components(link)["skipped"]
        return (
            f"with memory={memory}, the genie-aided bound is loose for so slow a channel; "
            "raise memory in the MarkovChannel (--memory)"
        )
    return otherwise


def metrics(link: Link, mdp: CommunicatingClass, probabilities: Floats) -> Evaluation:
    """The exact metrics of action probabilities on the communicating class."""
    return evaluate(next(outer_states.extensions(link, mdp, probabilities)))


def last_resorts(mdp: CommunicatingClass, policy: DeterministicPolicy) -> list[Floats]:
    """`policy`, and the myopic policy, which never waits for news that a real receiver would not get."""
    return [np.eye(4)[actions] for actions in (policy.actions, highest_feasible(mdp.process.allowed))]


def highest_throughput(
    link: Link, mdp: CommunicatingClass, fastest: DeterministicPolicy
) -> tuple[float, str]:
    """The highest throughput that was attained and, if more is not ruled out, the words for that."""
    if metrics_are_exact(link, mdp):
        return fastest.throughput, ""
    highest = max(metrics(link, mdp, table).throughput for table in last_resorts(mdp, fastest))
    bound = certify(mdp, 0.0, fastest).reward_bound
    if bound <= highest * (1 + FEASIBILITY) + 1e-14:
        return highest, ""
    return highest, f"the bound is {bound:.10g}: {cause(link, mdp)}"


def aimed_at(
    link: Link, mdp: CommunicatingClass, floor: float, edge: search.Edge, certificate: Certificate
) -> Iterator[Floats]:
    """Action probabilities that meet `floor` on the link, by aiming as far above it as that takes."""
    aim = floor
    for overshoot in OVERSHOOTS:
        table = next(mixing.candidates(mdp, edge, aim, certificate))
        short = floor - metrics(link, mdp, table).throughput
        if short <= 0:
            yield table
            return
        aim = (edge.high.throughput if edge.low is None else aim) + short * overshoot
        if aim > edge.high.throughput:
            fastest = search.fastest_policy(mdp)
            if edge.high.throughput >= fastest.throughput * (1 - FEASIBILITY):
                return
            aim = min(aim, fastest.throughput)
            edge = search.edge_at(mdp, aim, fastest)


def frontier(link: Link, mdp: CommunicatingClass, whole: bool) -> tuple[Floats, bool]:
    """The (throughput, drop rate) of each vertex, and whether they are all certified."""
    exact = metrics_are_exact(link, mdp)
    policies: dict[tuple[float, float], Ints] = {}
    predicted = np.array(search.vertices(mdp, None if exact else policies, whole))
    if exact:
        return predicted, True
    fastest = search.fastest_policy(mdp)
    tables = [np.eye(4)[policies[point]] for point in map(tuple, predicted.tolist())]
    results = [metrics(link, mdp, table) for table in tables + last_resorts(mdp, fastest)]
    points = np.array([(result.throughput, result.drop_rate) for result in results])
    certified = np.allclose(points[: len(predicted)], predicted, rtol=1e-7, atol=search.NEGLIGIBLE_PDP)
    if certified and not mdp.settled.all():  # even the predictions may fall short: check every edge's bound
        certified = all(_is_bounded(mdp, fastest, *pair) for pair in _supports(predicted, whole))
    return points[: len(predicted)] if certified else search.hull(points, whole), bool(certified)


def _supports(points: Floats, whole: bool) -> Iterator[tuple[float, Floats]]:
    """Penalties whose best rewards outline the frontier, each with a vertex that is best there."""
    yield 0.0, points[-1]
    steps = np.diff(points, axis=0, prepend=[[0.0, points[0, 1] * (1 - 1e-9) if whole else 0.0]])
    for (gained, dropped), point in zip(steps, points, strict=True):
        if dropped > 0:
            yield gained / dropped, point


def _is_bounded(mdp: CommunicatingClass, start: DeterministicPolicy, penalty: float, point: Floats) -> bool:
    throughput, drop_rate = point
    excess = certify(mdp, penalty, start).reward_bound - (throughput - penalty * drop_rate)
    return bool(excess <= 1e-7 * (throughput + penalty * drop_rate) + 1e-14)
