"""Laws of the power gain: the threshold, and the tails of a law in either of SciPy's two interfaces.

Between its atoms, a discrete law's distribution function cannot be trusted: some interpolate. So a
discrete law is only ever asked at its atoms.
"""

import math
from typing import Any

import numpy as np

from ehrx_gym.arrays import Floats

TIE = 1e-12  # an atom this little under the threshold, relatively, is the threshold after rounding
_MOST_ATOMS = 1_000_000


def threshold(rate: float, tx_power: float) -> float:
    """The least gain that decodes."""
    return min((math.pow(2.0, rate) - 1) / tx_power, 1e290)


def is_law(value: Any) -> bool:
    """Whether `value` looks like a scipy.stats law."""
    return hasattr(value, "sf") or hasattr(value, "ccdf")


def is_discrete(law: Any) -> bool:
    """Whether the law consists of atoms."""
    return hasattr(law, "pmf") and (hasattr(law, "sf") or bool(law.pmf(law.median()) > 0))


def tails(law: Any, levels: Any) -> tuple[Floats, Floats]:
    """P(gain < level) and P(gain ≥ level)."""
    if is_discrete(law):
        law, shift = _unshifted(law)
        levels = np.asarray(levels) * (1 - TIE) - shift
        # A list of values is a true step function; every other discrete law lives on the integers.
        listed = hasattr(law, "xk")
        levels = np.nextafter(levels, -np.inf) if listed else np.ceil(levels) - 1
    above = law.sf if hasattr(law, "sf") else law.ccdf
    return np.asarray(law.cdf(levels)), np.asarray(above(levels))


def atoms_below(law: Any, level: float) -> tuple[Floats, Floats]:
    """The values under `level` that a discrete law takes, and their probabilities."""
    law, shift = _unshifted(law)
    if hasattr(law, "xk"):
        values = np.asarray(law.xk, dtype=float)
    else:
        low, high = map(float, law.support())
        high = min(high, math.ceil(level - shift))
        if not high - low < _MOST_ATOMS:
            raise ValueError(f"the gain takes over {_MOST_ATOMS:,} values; give harq as a list instead")
        values = np.arange(low, high + 1)
    values = values[values + shift < level * (1 - TIE)]
    return values + shift, np.asarray(law.pmf(values))


def _unshifted(law: Any) -> tuple[Any, float]:
    """A frozen discrete law without its `loc`, which would round the atoms off the integers."""
    if not hasattr(law, "dist"):
        return law, 0.0
    keywords, count = dict(law.kwds), law.dist.numargs
    shift = float(keywords.pop("loc", sum(law.args[count:])))
    return law.dist if hasattr(law.dist, "xk") else law.dist(*law.args[:count], **keywords), shift
