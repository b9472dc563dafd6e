"""A suite's trials over all families: the ranking, and each pair's probability of improvement.

The statistics are those of Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical
Precipice", except that two entrants are compared trial by trial: they met the same link and conditions.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np

from ehrx_baselines.benchmark import summary
from ehrx_baselines.scoring import Row
from ehrx_gym.base.arrays import Floats

SCORES = ("online_gap_closed", "gap_closed")
Metrics: TypeAlias = Mapping[str, Callable[[Sequence[Row]], Any]]  # each from an entrant's trials


def rank(scores: Sequence[Row], told: Mapping[str, str], beside: Metrics | None = None) -> list[Row]:
    """A row for each entrant, best while learning first.

    An entrant shares the rank above it, unless a paired bootstrap tells it apart from most of those who hold
    that rank. Asking only its neighbour would let a chain of ties carry a weak entrant to the top.

    An entrant has no rank if it lacks a trial that another has, or is among those that are `told` something.
    The metrics `beside` the scores play no part in the order.
    """
    complete, rows = _complete(scores), list[Row]()
    for agent, own in summary.by("policy", scores).items():
        row: Row = {"policy": agent, "rank": None, "told": told.get(agent), "trials": len(own)}
        for key in SCORES:
            row |= _estimate(key, own, np.array([each[key] for each in own]), summary.interquartile_mean)
        row["worst_gap_closed"] = min(each["gap_closed"] for each in own)  # which the mean leaves out
        row |= worst_family(own)
        row |= {key: float(metric(own)) for key, metric in (beside or {}).items()}
        row |= {"complete": agent in complete, "seconds": summary.median_seconds(own)}
        rows.append(row | {"published": any(each["published"] for each in own)})
    rows.sort(key=lambda row: (not row["complete"], row["told"] is not None, -row[SCORES[0]]))
    ranked = [row for row in rows if row["complete"] and row["told"] is None]
    tied: list[Row] = []
    for place, row in enumerate(ranked, 1):
        losses = sum(_beats(complete[other["policy"]], complete[row["policy"]]) for other in tied)
        tied = [row] if 2 * losses > len(tied) else [*tied, row]
        row["rank"] = place + 1 - len(tied)
    return rows


def worst_family(own: Sequence[Row]) -> Row:
    """The family of an entrant's lowest score while learning, and that score."""
    by_family = {
        family: float(summary.interquartile_mean([each[SCORES[0]] for each in trials]))
        for family, trials in summary.by("task", own).items()
    }
    worst = min(by_family, key=by_family.__getitem__)
    return {"worst_family": worst, "worst_family_gap_closed": by_family[worst]}


def improvements(scores: Sequence[Row]) -> list[Row]:
    """For each ordered pair, the share of trials in which `policy` scores above `over`. A tie counts half."""
    complete = _complete(scores)
    rows = []
    for first, second in permutations(complete, 2):
        row: Row = {"policy": first, "over": second}
        for key in SCORES:
            row |= _estimate(key, complete[first], _wins(complete[first], complete[second], key), np.mean)
        rows.append(row)
    return rows


def _complete(scores: Sequence[Row]) -> dict[str, list[Row]]:
    """The rows of the entrants that have every trial, in one order."""
    trial = itemgetter("task", "seed")
    count, entrants = len(set(map(trial, scores))), summary.by("policy", scores)
    return {agent: sorted(own, key=trial) for agent, own in entrants.items() if len(own) == count}


def _wins(first: Sequence[Row], second: Sequence[Row], key: str) -> Floats:
    """For each trial, 1 if the first entrant scores higher, 0 if the second does, and a half for a tie."""
    leads = np.array([ours[key] - theirs[key] for ours, theirs in zip(first, second, strict=True)])
    return np.asarray((np.sign(leads.round(9)) + 1) / 2)


def _beats(first: Sequence[Row], second: Sequence[Row]) -> bool:
    """Whether the 95% interval of the probability of improvement lies above one half."""
    wins = _wins(first, second, SCORES[0])
    return summary.interval(_by_family(first, wins) or [wins], np.mean)[0] > 0.5


def _by_family(rows: Sequence[Row], values: Floats) -> list[Floats]:
    """The values of each family; none if a family has too few to be resampled by itself."""
    families = np.array([row["task"] for row in rows])
    strata = [values[families == family] for family in np.unique(families)]
    return strata if min(map(len, strata)) >= summary.FEWEST_SEEDS else []


def _estimate(key: str, rows: Sequence[Row], values: Floats, statistic: Callable[..., Any]) -> Row:
    strata = _by_family(rows, values)
    low, high = summary.interval(strata, statistic) if strata else (None, None)
    return {key: float(statistic(values)), f"{key}_low": low, f"{key}_high": high}
