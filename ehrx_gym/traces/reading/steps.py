"""One value for each step of time: gaps filled, totals differenced, and other steps averaged."""

import numpy as np

from ehrx_gym.base.arrays import Array, Bools, Floats, Ints
from ehrx_gym.traces.reading.stamps import written
from ehrx_gym.traces.reading.timeline import MAX_STEPS


def filled(values: Floats, missing: str) -> tuple[Floats, Bools]:
    """The readings without NaN, and which of them stand in for one."""
    absent = np.isnan(values)
    if missing == "drop":
        return values[~absent], absent[~absent]
    if missing == "hold":  # a gap at the very start takes the first reading
        first = int(absent.argmin())
        return values[np.maximum.accumulate(np.where(absent, first, np.arange(len(values))))], absent
    return np.where(absent, 0.0, values), absent


def rises(totals: Floats, missing: str) -> tuple[Floats, Bools]:
    """As `filled`, for the rise of a total in each step. The rise over a gap is never lost."""
    absent, steps = np.isnan(totals), np.arange(len(totals))
    if missing == "hold":  # at an even rate
        return np.diff(np.interp(steps, steps[~absent], totals[~absent])), absent[1:]
    levels, absent = filled(totals, "drop" if missing == "drop" else "hold")
    return np.diff(levels), absent[1:]


def rises_every(totals: Floats, seconds: Array, every: float, missing: str) -> Floats:
    """The rise of a total in each `every` seconds."""
    totals = filled(totals, "hold")[0] if missing == "zero" else totals
    known = ~np.isnan(totals)
    times = (seconds[known] - seconds[0]) / every
    return np.asarray(np.diff(np.interp(np.append(0, _ends(seconds, every)), times, totals[known])))


def means_every(values: Floats, edges: Array, every: float, missing: str, signed: bool) -> Floats:
    """The mean over each `every` seconds, where value n holds from `edges[n]` to `edges[n + 1]`.

    Signed values would cancel, so theirs is the root mean square, with the sign of the mean.
    """
    values = values if missing == "drop" else filled(values, missing)[0]
    ends, edges = _ends(edges, every), np.round((edges - edges[0]) / every, 6)
    cuts = np.union1d(edges, ends)
    pieces = values[np.searchsorted(edges, cuts[:-1], side="right") - 1]
    steps, weights = cuts[:-1].astype(int), np.diff(cuts) * ~np.isnan(pieces)
    pieces, total = np.nan_to_num(pieces), np.bincount(steps, weights)
    weights /= np.where(total > 0, total, 1)[steps]
    means = np.bincount(steps, weights * pieces)
    if signed:
        means = np.copysign(np.sqrt(np.bincount(steps, weights * pieces**2)), means)
    return np.asarray(means[total > 0])


def without_rows(seconds: Floats, every: float, places: Ints, doubted: Bools) -> tuple[int, list[str]]:
    """How many steps of `every` have none of these uneven rows, and a warning if one holds very long."""
    gaps, begun = np.diff(seconds), np.unique((seconds[:-1] - seconds[0]) // every)
    held = gaps * (gaps > 10 * max(every, np.quantile(gaps, 0.9, method="lower"))) * doubted[:-1]
    return len(_ends(seconds, every)) - len(begun), [
        f"{held.sum() // every:,.0f} steps of {written(every)} were made up in long gaps, the longest after "
        f'line {places[held.argmax()]:,}; give missing="hold" (--missing) if each reading holds until the '
        "next, or else begin each gap with a row whose reading is blank"
    ] * bool(held.sum() > 0.02 * gaps.sum())


def packets_every(levels: Floats, seconds: Floats, every: float) -> Floats:
    """The signed root mean square of the packets in each `every` seconds; NaN where none arrived."""
    _ends(np.append(seconds, seconds[-1] + every), every)
    times = np.round((seconds - seconds[0]) / every, 6)
    # Packets that are sent once a step jitter and drift across fixed edges, so their own gaps are counted.
    steps = np.cumsum(np.append(0, np.rint(np.diff(times))))
    in_step = (times - times[np.searchsorted(steps, steps)]).max() < 0.45
    if not in_step or abs(steps[-1] - times[-1]) > 0.05 * times[-1] + 0.5:
        steps = times
    steps, heard = steps.astype(int), ~np.isnan(levels)
    count, total, squares = (np.bincount(steps, np.where(heard, levels, 0) ** n * heard) for n in range(3))
    return np.asarray(np.copysign(np.sqrt(squares / np.where(count > 0, count, np.nan)), total))


def _ends(seconds: Array, every: float) -> Floats:
    """Where each step ends, counted in steps. The last may be short."""
    length = float(np.round((seconds[-1] - seconds[0]) / every, 6))
    if not 0 < length <= MAX_STEPS:
        raise ValueError(
            f"every={written(every)!r} would give {length:,.0f} readings, and they must number from 1 to "
            f"{MAX_STEPS:,}; choose another step"
        )
    return np.append(np.arange(1.0, np.ceil(length)), length)
