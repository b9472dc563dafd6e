"""Statistics over seeds: interquartile means with percentile bootstrap intervals."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_gym import Estimate
from ehrx_gym.base.arrays import Floats
from ehrx_gym.scoring.references import SHORTFALL_ALLOWED

_Item = TypeVar("_Item")

PDP_RATIO_ALLOWED = 1.05
FEWEST_SEEDS = 5  # a bootstrap interval from fewer is far too narrow
_METRICS = (
    "pdp",
    "throughput",
    "reward",
    "regret",
    "online_gap_closed",
    "gap_closed",
    "online_shortfall",
    "shortfall",
    "pdp_ratio",
)


def interquartile_mean(values: ArrayLike, axis: int = 0) -> Any:
    """The mean after the lowest and the highest quarter, rounded down, are left out."""
    from scipy import stats  # it takes a second to load, and most commands never get here

    if not np.size(values):  # older SciPy gives one NaN, whatever the shape
        return np.full(np.delete(np.shape(values), axis), np.nan)[()]
    return stats.trim_mean(values, 0.25, axis=axis)


def estimate(values: Sequence[float]) -> Estimate:
    """The interquartile mean and its 95% interval. The resampling is seeded, so it repeats."""
    return Estimate(float(interquartile_mean(values)), *interval([np.asarray(values)], interquartile_mean))


def interval(strata: Sequence[Floats], statistic: Callable[..., Any]) -> tuple[float, float]:
    """The 95% interval of a statistic of all the values, each stratum being resampled by itself."""
    generator = np.random.default_rng(0)
    resamples = np.hstack([generator.choice(values, (10_000, len(values))) for values in strata])
    low, high = np.quantile(statistic(resamples, axis=1), [0.025, 0.975])
    return float(low), float(high)


def median_seconds(rows: Sequence[Row]) -> float | None:
    """The median time of a run; None for a policy that was not trained here."""
    times = [row["seconds"] for row in rows if row["seconds"] is not None]
    return float(np.median(times)) if times else None


def grouped(items: Iterable[_Item], key: Callable[[_Item], str]) -> dict[str, list[_Item]]:
    """The items by `key`, in the order of first appearance."""
    groups: dict[str, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def by_agent(runs: Iterable[Run]) -> dict[str, list[Run]]:
    """The runs of each agent."""
    return grouped(runs, lambda run: run.agent)


def by(column: str, rows: Iterable[Row]) -> dict[str, list[Row]]:
    """The rows with each value of a column."""
    return grouped(rows, lambda row: row[column])


def summarise(scores: Iterable[Row], fewest_seeds: int = FEWEST_SEEDS) -> list[Row]:
    """One row for each task and agent, with intervals where it has at least `fewest_seeds` runs."""
    groups = (rows for on_task in by("task", scores).values() for rows in by("policy", on_task).values())
    return [_summary(rows, len(rows) < fewest_seeds) for rows in groups]


def curve(runs: Sequence[Run], metric: str) -> tuple[Any, Any]:
    """The first run's slots, and each run's `metric` at them, as (seeds, points)."""
    scores = scorer_of(runs[0].task).score_rates
    slots = np.array([point.slots for point in runs[0].curve])
    values = [
        np.interp(
            slots,
            [point.slots for point in run.curve],
            [scores(point.throughput, point.drop_rate)[metric] for point in run.curve],
        )
        for run in runs
    ]
    return slots, np.array(values)


def _summary(rows: Sequence[Row], too_few: bool) -> Row:
    summary: Row = {"task": rows[0]["task"], "policy": rows[0]["policy"], "seeds": len(rows)}
    for metric in _METRICS:
        if rows[0].get(metric) is not None:
            result = estimate([row[metric] for row in rows])
            low, high = (None, None) if too_few else (result.low, result.high)
            summary |= {metric: result.mean, f"{metric}_low": low, f"{metric}_high": high}
    if "gap_closed" in summary:
        summary["worst_gap_closed"] = min(row["gap_closed"] for row in rows)
    if "pdp_ratio" in summary:
        within = (
            row["shortfall"] <= SHORTFALL_ALLOWED and row["pdp_ratio"] <= PDP_RATIO_ALLOWED for row in rows
        )
        summary["seeds_within"] = sum(within)
    summary |= {"slots": rows[0]["slots"], "seconds": median_seconds(rows)}
    return summary | (
        {"worst_shortfall": max(row["shortfall"] for row in rows)} if "shortfall" in summary else {}
    )
