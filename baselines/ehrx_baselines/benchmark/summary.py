"""Statistics over seeds: interquartile means with percentile bootstrap intervals."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.scoring import Row, yardstick
from ehrx_gym import Estimate
from ehrx_gym.arrays import Floats

SHORTFALL_ALLOWED, PDP_RATIO_ALLOWED = 0.002, 1.05
FEWEST_SEEDS = 5  # a bootstrap interval from fewer is far too narrow
_METRICS = (
    "pdp",
    "throughput",
    "reward",
    "regret",
    "online_gap_closed",
    "gap_closed",
    "shortfall",
    "pdp_ratio",
)


def interquartile_mean(values: ArrayLike, axis: int = 0) -> Any:
    """The mean after the lowest and the highest quarter, rounded down, are left out."""
    from scipy import stats  # it takes a second to load, and most commands never get here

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


def median_seconds(runs: Sequence[Run]) -> float | None:
    """The median time of a run; None for a policy that nobody trained."""
    return None if runs[0].clock == "none" else float(np.median([run.curve[-1].seconds for run in runs]))


def grouped(runs: Iterable[Run], key: Callable[[Run], str]) -> dict[str, list[Run]]:
    """The runs by `key`, in the order of first appearance."""
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def by_agent(runs: Iterable[Run]) -> dict[str, list[Run]]:
    """The runs of each agent."""
    return grouped(runs, lambda run: run.agent)


def by_task(runs: Iterable[Run]) -> dict[str, list[Run]]:
    """The runs on each task."""
    return grouped(runs, lambda run: run.task_name)


def summarise(runs: Iterable[Run]) -> list[Row]:
    """One row for each task and agent."""
    return [_summary(seeds) for on_task in by_task(runs).values() for seeds in by_agent(on_task).values()]


def curve(runs: Sequence[Run], metric: str) -> tuple[Any, Any]:
    """The first run's slots, and each run's `metric` at them, as (seeds, points)."""
    scores = yardstick(runs[0].task).score_rates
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


def _summary(runs: Sequence[Run]) -> Row:
    rows = [run.row() for run in runs]
    summary: Row = {"task": runs[0].task_name, "policy": runs[0].agent, "seeds": len(runs)}
    # In suite 1 only the page leaves such intervals out, since programs read its keys as numbers.
    too_few = runs[0].trial is not None and len(runs) < FEWEST_SEEDS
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
    return summary | {"slots": rows[0]["slots"], "seconds": median_seconds(runs)}
