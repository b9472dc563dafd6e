"""From a column's numbers to readings: what is missing, and what stands in for it."""

import numpy as np

from ehrx_gym.arrays import Bools, Floats

_NINES = [10.0**digits - step for digits in range(2, 10) for step in (1, 0.1, 0.01, 0.001)]
_NEGATIVE_MARKERS = [-value for value in (*_NINES, 6999, 7999, 8888, 9900, 32767, 32768)]
_POSITIVE_MARKERS = [*_NINES[4:], 6999, 7999, 32767, 65535]  # only where they tower over the rest


def absent(values: Floats) -> Bools:
    rounded = np.round(np.where(np.abs(values) < 1e20, values, np.nan), 3)
    absent = np.isnan(rounded) | np.isin(rounded, np.round(_NEGATIVE_MARKERS, 3))
    suspects = np.isin(rounded, np.round(_POSITIVE_MARKERS, 3))
    peak = values[~absent & ~suspects].max(initial=0.0)
    return np.asarray(absent | (suspects & (values > 3 * peak)))


def filled(values: Floats, absent: Bools, missing: str) -> Floats:
    if missing == "drop":
        return values[~absent]
    if missing == "hold":  # a gap at the very start takes the first reading
        first = int(absent.argmin())
        return values[np.maximum.accumulate(np.where(absent, first, np.arange(len(values))))]
    return values
