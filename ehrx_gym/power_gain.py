"""The power gain: its threshold, and the tails of its distribution in either of SciPy's two interfaces.

Between its atoms, a discrete distribution's CDF cannot be trusted: some interpolate. So it is
only ever asked at its atoms.
"""

import math
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Floats

TIE = 1e-12  # an atom this little under the threshold, relatively, is the threshold after rounding
_MOST_ATOMS = 1_000_000


def threshold(rate: float, tx_power: float) -> float:
    """The least gain that decodes."""
    return min((math.pow(2.0, rate) - 1) / tx_power, 1e290)


def is_distribution(value: Any) -> bool:
    """Whether `value` looks like a scipy.stats distribution."""
    return hasattr(value, "sf") or hasattr(value, "ccdf")


def is_discrete(gain: Any) -> bool:
    """Whether the distribution consists of atoms."""
    return hasattr(gain, "pmf") and (hasattr(gain, "sf") or bool(gain.pmf(gain.median()) > 0))


def tails(gain: Any, levels: Any) -> tuple[Floats, Floats]:
    """P(gain < level) and P(gain ≥ level)."""
    if is_discrete(gain):
        gain, shift = _unshifted(gain)
        levels = np.asarray(levels) * (1 - TIE) - shift
        # A list of values is a true step function; every other discrete distribution lives on the integers.
        listed = hasattr(gain, "xk")
        levels = np.nextafter(levels, -np.inf) if listed else np.ceil(levels) - 1
    above = gain.sf if hasattr(gain, "sf") else gain.ccdf
    return np.asarray(gain.cdf(levels)), np.asarray(above(levels))


def atoms_below(gain: Any, level: float) -> tuple[Floats, Floats]:
    """The values under `level` that a discrete distribution takes, and their probabilities."""
    gain, shift = _unshifted(gain)
    if hasattr(gain, "xk"):
        values = np.asarray(gain.xk, dtype=float)
    else:
        low, high = map(float, gain.support())
        high = min(high, math.ceil(level - shift))
        if not high - low < _MOST_ATOMS:
            raise ValueError(f"the gain takes over {_MOST_ATOMS:,} values; give harq as a list instead")
        values = np.arange(low, high + 1)
    values = values[values + shift < level * (1 - TIE)]
    return values + shift, np.asarray(gain.pmf(values))


def _unshifted(gain: Any) -> tuple[Any, float]:
    """A frozen discrete distribution without its `loc`, which would round the atoms off the integers."""
    if not hasattr(gain, "dist"):
        return gain, 0.0
    keywords, count = dict(gain.kwds), gain.dist.numargs
    shift = float(keywords.pop("loc", sum(gain.args[count:])))
    return gain.dist if hasattr(gain.dist, "xk") else gain.dist(*gain.args[:count], **keywords), shift
