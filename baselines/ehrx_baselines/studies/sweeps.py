"""The optimal and the myopic policy over a range of problems."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from ehrx_baselines.scoring import Row
from ehrx_gym import Link, Policy, evaluate, myopic, optimal, traces
from ehrx_gym.arrays import Floats
from ehrx_gym.optimal.results import FEASIBILITY
from ehrx_gym.traces.replaying import replay_readings

_WORDS = {"snr_db": "SNR (dB)", "csi": "CSI", "harq": "HARQ"}
_LABELS = {"protocol": "{}", "snr_db": "SNR {} dB"}


@dataclass(frozen=True)
class Replay:
    """Readings, and the fit that turns them into slots. One seed gives every policy the same channel."""

    fit: traces.Fit
    readings: Floats
    seed: int

    def figures(self, policy: Policy | None) -> Row:
        """The replayed figures and their intervals; all None without a policy."""
        result = policy and replay_readings(policy, self.fit, self.readings, self.seed)
        if result and math.isnan(result.pdp.mean):
            raise ValueError("no packet ended in the replay; use a longer trace or --slots-per-reading")
        return {
            f"replayed_{name}{suffix}": result and getattr(getattr(result, name), part)
            for name in ("pdp", "throughput")
            for suffix, part in (("", "mean"), ("_low", "low"), ("_high", "high"))
        }


def sweep_point(link: Link, floor: float, replay: Replay | None = None) -> Row:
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
    } | (replay.figures(best.policy if best else None) if replay else {})


def least(rows: Sequence[Row], parameter: str, max_pdp: float) -> Row | None:
    """The row of the least value whose PDP is at most `max_pdp`. A replay, where there is one, decides."""
    judged = "replayed_pdp" if "replayed_pdp" in rows[0] else "pdp"
    met = [row for row in rows if row["feasible"] and row[judged] <= max_pdp]
    return min(met, key=lambda row: row[parameter], default=None)


def vertices(link: Link) -> list[Row]:
    """The frontier, from the least PDP to the highest throughput."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", optimal.UncertifiedWarning)
        found = optimal.frontier(link)
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    certified = not any(each.category is optimal.UncertifiedWarning for each in caught)
    points = zip(found.throughput.tolist(), found.pdp.tolist(), found.drop_rate.tolist(), strict=True)
    return [
        {"vertex": index, "throughput": throughput, "pdp": pdp, "drop_rate": drops, "certified": certified}
        for index, (throughput, pdp, drops) in enumerate(points, 1)
    ]


def words(parameter: str) -> str:
    """A parameter's name in a title or on an axis."""
    return _WORDS.get(parameter, parameter.replace("_", " "))


def label(setting: Row) -> str:
    """The name of a series."""
    texts = {name: value if isinstance(value, str) else f"{value:g}" for name, value in setting.items()}
    return ", ".join(_LABELS.get(name, f"{words(name)} {{}}").format(text) for name, text in texts.items())
