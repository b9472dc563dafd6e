"""Suite 2 over all families: the ranking, each pair's probability of improvement, and regret curves.

The statistics are those of Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical
Precipice", except that two entrants are compared trial by trial: they met the same link and conditions.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from ehrx_baselines.benchmark import summary
from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.scoring import Row, yardstick
from ehrx_gym.arrays import Floats

SCORES = ("online_gap_closed", "gap_closed")


def rank(runs: Sequence[Run], told: Mapping[str, str]) -> list[Row]:
    """A row for each entrant, best while learning first.

    An entrant has no rank if it lacks a trial that another has, or is among those that are `told` something.
    """
    complete, rows = _complete(runs), list[Row]()
    for agent, own in summary.by_agent(runs).items():
        row: Row = {"policy": agent, "rank": None, "told": told.get(agent), "trials": len(own)}
        scores = [run.row() for run in own]
        for key in SCORES:
            row |= _estimate(key, own, np.array([each[key] for each in scores]), summary.interquartile_mean)
        row["worst_gap_closed"] = min(each["gap_closed"] for each in scores)  # which the mean leaves out
        rows.append(row | {"complete": agent in complete, "seconds": summary.median_seconds(own)})
    rows.sort(key=lambda row: (not row["complete"], row["told"] is not None, -row[SCORES[0]]))
    ranked = [row for row in rows if row["complete"] and row["told"] is None]
    for row in ranked:
        row["rank"] = 1 + sum(other[SCORES[0]] > row[SCORES[0]] for other in ranked)
    return rows


def improvements(runs: Sequence[Run]) -> list[Row]:
    """For each ordered pair, the share of trials in which `policy` scores above `over`. A tie counts half."""
    complete = _complete(runs)
    scores = {agent: [run.row() for run in own] for agent, own in complete.items()}
    rows = []
    for first, second in permutations(complete, 2):
        row: Row = {"policy": first, "over": second}
        for key in SCORES:
            leads = np.array([a[key] - b[key] for a, b in zip(scores[first], scores[second], strict=True)])
            row |= _estimate(key, complete[first], (np.sign(leads.round(9)) + 1) / 2, np.mean)
        rows.append(row)
    return rows


def regret_curves(runs: Sequence[Run], slots: Floats) -> Floats:
    """Each trial's regret after `slots`, as a share of the myopic policy's over the whole trial."""
    return np.array(
        [
            run.trial.cumulative(slots, run.row()["regret"]) / (run.trial.slots * yardstick(run.task).gap)
            for run in runs
            if run.trial is not None
        ]
    )


def _complete(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """The runs of the entrants that have every trial, in one order."""
    trials = {(run.task_name, run.seed) for run in runs}
    return {
        agent: sorted(own, key=lambda run: (run.task_name, run.seed))
        for agent, own in summary.by_agent(runs).items()
        if len(own) == len(trials)
    }


def _estimate(key: str, runs: Sequence[Run], values: Floats, statistic: Callable[..., Any]) -> Row:
    families = np.array([run.task_name for run in runs])
    strata = [values[families == family] for family in np.unique(families)]
    enough = min(map(len, strata)) >= summary.FEWEST_SEEDS
    low, high = summary.interval(strata, statistic) if enough else (None, None)
    return {key: float(statistic(values)), f"{key}_low": low, f"{key}_high": high}
