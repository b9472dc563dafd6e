"""C functions that turn a device's measurements into components of the state, in whole numbers only."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ehrx_gym.readable.header import comment

_MOST_VOLTS = 1000  # beyond it, 64 bits leave too few for the factor
_SLACK = 1 + Fraction(1, 10**12)  # an energy of exactly n quanta gives n, whatever its last bit says
_FINEST_STEPS = 10  # whole readings that the narrowest regime must span


def quanta(quantum: float, capacitor: float, voltage: tuple[float, float]) -> str:
    """`ehrx_quanta`: C·(V² − V₀²)/2 in quanta, rounded down. The arguments are in SI units."""
    if voltage[1] > _MOST_VOLTS:
        raise ValueError(
            f"a header converts at most {_MOST_VOLTS} V, got {voltage[1]:g} V; check the voltage"
        )
    low, high = (1000 * Fraction(f"{volts:.12g}") for volts in voltage)
    empty, full = math.ceil(low**2), math.ceil(high)
    factor = Fraction(capacitor) / Fraction(quantum) / 2_000_000 * _SLACK
    shift = 63 - math.ceil(full**2 * factor).bit_length()
    about = comment(
        f"state[EHRX_BATTERY] from the voltage of a capacitor of {capacitor * 1e6:.6g} uF, which counts as "
        f"empty at {float(low):.7g} mV and as full at {float(high):.7g} mV. "
        f"A quantum is {quantum * 1e6:.6g} uJ."
    )
    return f"""{about}
static inline unsigned ehrx_quanta(uint32_t millivolts)
{{
    uint64_t level = millivolts < {full}u ? millivolts : {full}u;
    level *= level;
    if (level <= {empty}ull)
        return 0;
    level = (level - {empty}ull) * {math.ceil(factor * 2**shift)}ull >> {shift};
    return (unsigned)(level < EHRX_CAPACITY ? level : EHRX_CAPACITY);
}}"""


def regime(edges: Sequence[float]) -> str:
    """`ehrx_regime`: how many of the rising, positive `edges` a reading has reached."""
    narrowest = float(np.diff(edges, prepend=0).min())
    scale = 10 ** max(math.ceil(math.log10(_FINEST_STEPS / narrowest)), 0)
    steps = [math.ceil(Fraction(f"{edge:.12g}") * scale) for edge in edges]
    if max(scale, *steps) >= 2**63:
        raise ValueError("the regimes' edges do not fit in 64 bits; give the trace in other units")
    name = "reading" if scale == 1 else f"reading_x{scale}"
    about = comment(
        "state[EHRX_REGIME] from the sensor's latest reading, in the units of the trace"
        + (f", multiplied by {scale}" if scale > 1 else "")
        + f". The regimes from 1 up begin at readings of {', '.join(f'{edge:.6g}' for edge in edges)}."
    )
    tests = "".join(f"    regime += {name} >= {step};\n" for step in steps)
    return f"""{about}
#define EHRX_READING_SCALE {scale}
static inline unsigned ehrx_regime(int{32 if max(steps) < 2**31 else 64}_t {name})
{{
    unsigned regime = 0;
{tests}    return regime;
}}"""
