"""The optimal and the myopic policy over a range of problems."""

from ehrx_baselines.scoring import Row
from ehrx_gym import Link, evaluate, myopic, optimal
from ehrx_gym.optimal.results import FEASIBILITY


def sweep_point(link: Link, floor: float) -> Row:
    """The figures of both policies. The optimal ones are None where the floor is infeasible."""
    greedy = evaluate(myopic(link))
    try:
        best = optimal.solve(link, floor)
    except optimal.InfeasibleError:
        best = None
    return {
        "feasible": best is not None,
        "pdp": best and best.pdp,
        "throughput": best and best.throughput,
        "certified": best and best.certified,
        "max_throughput": optimal.max_throughput(link),
        "myopic_pdp": greedy.pdp,
        "myopic_throughput": greedy.throughput,
        "myopic_feasible": greedy.throughput >= floor * (1 - FEASIBILITY),
    }
