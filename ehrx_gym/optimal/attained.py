"""What the solver's plans really attain.

A plan's figures hold in the decision process that was solved. They can be too hopeful under
csi="sampled", where that process tells the receiver more than it knows, and in a core with offsets that
can be left for good. On such links every figure that is returned comes from `evaluate` instead.
"""

from collections.abc import Iterator

import numpy as np

from ehrx_gym.arrays import Floats, Ints
from ehrx_gym.evaluation import Evaluation, evaluate
from ehrx_gym.link import Link, components, partly_observed
from ehrx_gym.optimal import mixing, outer_states, search
from ehrx_gym.optimal.certificate import Certificate, certify
from ehrx_gym.optimal.communicating import Core
from ehrx_gym.optimal.iteration import Plan
from ehrx_gym.optimal.results import FEASIBILITY
from ehrx_gym.slot import highest_feasible

_MOST_AIMS = 16


def plans_are_exact(link: Link, core: Core) -> bool:
    """Whether a plan's figures are those of its policy on the link."""
    return not partly_observed(link) and bool(core.settled.all())


def cause(link: Link, core: Core, otherwise: str = "the link is past the reach of double precision") -> str:
    """Why a result can fall short of its bound, and what to do about it."""
    if not core.settled.all():
        return "an ACK can shift the packets against a periodic chain for good, which the solver cannot weigh"
    if partly_observed(link):
        memory = components(link)["skipped"]
        return f"a memory of {memory} is too short for this channel to be forgotten; raise memory"
    return otherwise


def figures(link: Link, core: Core, probabilities: Floats) -> Evaluation:
    """The exact figures of action probabilities on the core."""
    return evaluate(next(outer_states.extensions(link, core, probabilities)))


def last_resorts(core: Core, plan: Plan) -> list[Floats]:
    """The plan, and the myopic policy, which never waits for news that a real receiver would not get."""
    return [np.eye(4)[actions] for actions in (plan.actions, highest_feasible(core.process.allowed))]


def highest_throughput(link: Link, core: Core, fastest: Plan) -> tuple[float, str]:
    """The highest throughput that was attained and, if more is not ruled out, the words for that."""
    if plans_are_exact(link, core):
        return fastest.throughput, ""
    highest = max(figures(link, core, table).throughput for table in last_resorts(core, fastest))
    bound = certify(core, 0.0, fastest).reward_bound
    if bound <= highest * (1 + FEASIBILITY) + 1e-14:
        return highest, ""
    return highest, f"the bound is {bound:.10g}: {cause(link, core)}"


def aimed_at(
    link: Link, core: Core, floor: float, edge: search.Edge, certificate: Certificate
) -> Iterator[Floats]:
    """Action probabilities that meet `floor` on the link, by aiming as far above it as that takes."""
    aim = floor
    for attempt in range(_MOST_AIMS):
        table = next(mixing.candidates(core, edge, aim, certificate))
        short = floor - figures(link, core, table).throughput
        if short <= 0:
            yield table
            return
        aim = (edge.high.throughput if edge.low is None else aim) + short * (1 + 4.0**attempt / 1000)
        if aim > edge.high.throughput:
            fastest = search.fastest_plan(core)
            if edge.high.throughput >= fastest.throughput * (1 - FEASIBILITY):
                return
            aim = min(aim, fastest.throughput)
            edge = search.edge_at(core, aim, fastest)


def frontier(link: Link, core: Core) -> tuple[Floats, bool]:
    """The (throughput, drop rate) of each vertex, and whether they are all certified."""
    exact = plans_are_exact(link, core)
    plans: dict[tuple[float, float], Ints] = {}
    planned = np.array(search.vertices(core, None if exact else plans))
    if exact:
        return planned, True
    fastest = search.fastest_plan(core)
    tables = [np.eye(4)[plans[point]] for point in map(tuple, planned.tolist())] + last_resorts(core, fastest)
    results = [figures(link, core, table) for table in tables]
    points = np.array([(result.throughput, result.drop_rate) for result in results])
    certified = np.allclose(points[: len(planned)], planned, rtol=1e-7, atol=search.NEGLIGIBLE_PDP)
    if certified and not core.settled.all():  # the plans themselves may fall short: check every edge's bound
        certified = all(_is_bounded(core, fastest, *pair) for pair in _supports(planned))
    return points[: len(planned)] if certified else search.hull(points), bool(certified)


def _supports(points: Floats) -> Iterator[tuple[float, Floats]]:
    """Penalties whose best rewards outline the frontier, each with a vertex that is best there."""
    yield 0.0, points[-1]
    steps = np.diff(points, axis=0, prepend=0.0)
    for (gained, dropped), point in zip(steps, points, strict=True):
        if dropped > 0:
            yield gained / dropped, point


def _is_bounded(core: Core, start: Plan, penalty: float, point: Floats) -> bool:
    throughput, drop_rate = point
    excess = certify(core, penalty, start).reward_bound - (throughput - penalty * drop_rate)
    return bool(excess <= 1e-7 * (throughput + penalty * drop_rate) + 1e-14)
