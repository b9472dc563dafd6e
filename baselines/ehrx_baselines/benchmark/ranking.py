"""Suite 2 over all families: the ranking, and each pair's probability of improvement.

The statistics are those of Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical
Precipice", except that two entrants are compared trial by trial: they met the same link and conditions.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from operator import itemgetter
from typing import Any

import numpy as np

from ehrx_baselines.benchmark import summary
from ehrx_baselines.scoring import Row
from ehrx_gym.arrays import Floats

SCORES = ("online_gap_closed", "gap_closed")


def rank(scores: Sequence[Row], told: Mapping[str, str]) -> list[Row]:
    """A row for each entrant, best while learning first.

    An entrant has no rank if it lacks a trial that another has, or is among those that are `told` something.
    """
    complete, rows = _complete(scores), list[Row]()
    for agent, own in summary.by("policy", scores).items():
        row: Row = {"policy": agent, "rank": None, "told": told.get(agent), "trials": len(own)}
        for key in SCORES:
            row |= _estimate(key, own, np.array([each[key] for each in own]), summary.interquartile_mean)
        row["worst_gap_closed"] = min(each["gap_closed"] for each in own)  # which the mean leaves out
        rows.append(row | {"complete": agent in complete, "seconds": summary.median_seconds(own)})
    rows.sort(key=lambda row: (not row["complete"], row["told"] is not None, -row[SCORES[0]]))
    ranked = [row for row in rows if row["complete"] and row["told"] is None]
    for row in ranked:
        row["rank"] = 1 + sum(other[SCORES[0]] > row[SCORES[0]] for other in ranked)
    return rows


def improvements(scores: Sequence[Row]) -> list[Row]:
    """For each ordered pair, the share of trials in which `policy` scores above `over`. A tie counts half."""
    complete = _complete(scores)
    rows = []
    for first, second in permutations(complete, 2):
        row: Row = {"policy": first, "over": second}
        for key in SCORES:
            leads = np.array(
                [a[key] - b[key] for a, b in zip(complete[first], complete[second], strict=True)]
            )
            row |= _estimate(key, complete[first], (np.sign(leads.round(9)) + 1) / 2, np.mean)
        rows.append(row)
    return rows


def _complete(scores: Sequence[Row]) -> dict[str, list[Row]]:
    """The rows of the entrants that have every trial, in one order."""
    trial = itemgetter("task", "seed")
    count, entrants = len(set(map(trial, scores))), summary.by("policy", scores)
    return {agent: sorted(own, key=trial) for agent, own in entrants.items() if len(own) == count}


def _estimate(key: str, rows: Sequence[Row], values: Floats, statistic: Callable[..., Any]) -> Row:
    families = np.array([row["task"] for row in rows])
    strata = [values[families == family] for family in np.unique(families)]
    enough = min(map(len, strata)) >= summary.FEWEST_SEEDS
    low, high = summary.interval(strata, statistic) if enough else (None, None)
    return {key: float(statistic(values)), f"{key}_low": low, f"{key}_high": high}
