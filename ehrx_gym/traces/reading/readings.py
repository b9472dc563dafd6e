"""From a column's numbers to readings: what is missing, what is negative, and running totals."""

import re
from itertools import pairwise

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints

_NINES = [10.0**digits - step for digits in range(2, 10) for step in (1, 0.1, 0.01, 0.001)]
_NEGATIVE_MARKERS = [-value for value in (*_NINES, 6999, 7999, 8888, 9900, 32767, 32768)]
_POSITIVE_MARKERS = [*_NINES[4:], 6999, 7999, 32767, 65535]  # only where they tower over the rest
_METER = re.compile(r"total|\bcum|accum|energ|yield|\bmeter|counter|ertrag|zähler|\b[kmµ]?wh\b", re.I)


def without_markers(values: Floats, signed: bool) -> Floats:
    """With NaN for each marker of a missing reading. Among signed readings, -99 can be a reading."""
    rounded = np.round(np.where(np.abs(values) < 1e20, values, np.nan), 3)
    negative, positive = (
        np.isin(rounded, np.round(each, 3)) for each in (_NEGATIVE_MARKERS, _POSITIVE_MARKERS)
    )
    absent = np.isnan(rounded) | (negative & (not signed))
    sizes, suspects = np.abs(values) if signed else values, positive | negative
    peak = sizes[~absent & ~suspects].max(initial=0.0)
    return np.where(absent | (suspects & (sizes > 3 * peak)), np.nan, values)


def clipped(values: Floats, places: Ints) -> tuple[Floats, int, list[str]]:
    """With a sensor's small negative offsets as 0; their number; and a warning if they are not small."""
    worst, peak = int(np.nanargmin(values)), np.nanmax(values)
    low = f"line {places[worst]}: {values[worst]:g} is too far below zero for a sensor's offset"
    fix = "give signed=True (--quantity voltage) for an alternating voltage"
    if values[worst] < -peak / 2:
        raise ValueError(f"{low}; {fix}, convert decibels to power, and blank a missing reading")
    warnings = [f"{low}, but became 0; {fix}"] if values[worst] < -peak / 5 else []
    return np.maximum(values, 0.0) + 0.0, int((values < 0).sum()), warnings  # adding 0.0 turns -0.0 into 0.0


def total_warnings(values: Floats, name: str | None) -> list[str]:
    """A warning if the readings rise like a meter's, which falls only to start again from about 0."""
    values = values[~np.isnan(values)]
    changes = np.diff(values)
    rises, falls = changes[changes > 0], changes < 0
    if len(rises) < 3 + 5 * falls.sum() or (values[1:][falls] > 0.05 * values[:-1][falls]).any():
        return []
    # A ramp rises evenly. A sunrise is short, starts low and does not rest between its rises.
    varied = np.ptp(rises) > 0.5 * np.median(rises) and np.ptp(np.diff(rises)) > 0.1 * np.median(rises)
    rests = ((changes[1:] == 0) & (changes[:-1] > 0)).any()
    enough = 5 if rests or values[0] > 20 * np.ptp(values) else len(values) if falls.any() else 20
    if not (_METER.search((name or "").replace("_", " ")) or (varied and len(rises) >= enough)):
        return []
    return [
        f"the readings never fall{' except to start again' * bool(falls.any())}, like a meter's running "
        "total; if they are one, give cumulative=True (--cumulative)"
    ]


def unwound(totals: Floats) -> Floats:
    """A meter's totals as if it had never started again. One that dips and comes back is missing there."""
    known = np.flatnonzero(~np.isnan(totals))
    levels, result = totals[known], np.full(len(totals), np.nan)
    falls = np.flatnonzero(levels[1:] < levels[:-1] / 2)
    dips = np.zeros(len(levels), dtype=bool)
    for fall, end in pairwise([*falls.tolist(), len(levels)]):
        back = fall + 1 + int(np.argmax(levels[fall + 1 : end + 1] > levels[fall + 1]))
        dips[fall + 1 : back] = levels[fall] <= levels[back] < 1.5 * levels[fall]
    first = int(np.argmax(levels > 0))  # it may also begin in a dip
    dips[:first] |= levels[first] > 100 * np.diff(levels[~dips][first:]).max(initial=0) > 0
    known, levels = known[~dips], levels[~dips]
    result[known] = levels + np.cumsum(np.append(0.0, np.where(levels[1:] < levels[:-1] / 2, levels[:-1], 0)))
    return result
