"""From readings to a harvest distribution.

Readings are scaled to quanta per slot. What rounding leaves over is carried to the next slot, as a
capacitor would, so the total is right to half a quantum. A regime is a range of levels, which lets a
receiver tell its regime from the present reading alone. The ranges are chosen for the likelihood of the
fitted chain, which comes down to the mutual information between consecutive regimes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.harvest import Amounts, MarkovHarvest
from ehrx_gym.traces.reader import in_time

MAX_SLOTS = 500_000_000  # 8 GB
_BLOCK = 1 << 16
QUANTITIES = ("power", "voltage")
_MOST_REGIMES = 32
_MOST_LEVELS = 128
_RESOLUTION = 1 / 16  # of the mean: finer differences, such as night noise, do not earn a regime


@dataclass(frozen=True, eq=False)
class Fit:
    """A harvest fitted by `fit_harvest`, and the conversion of further readings into quanta and regimes.

    Attributes:
        harvest: The fitted harvest, to give to `Link`. It is a `MarkovHarvest`, or with one regime the same
            as `iid`.
        iid: The distribution of the quanta per slot with their order ignored. Given to `Link`, it makes the
            harvest independent and identically distributed (i.i.d.).
        scale: The quanta per slot for each unit of a reading, or of its square if that is a voltage.
        thresholds: The levels, in quanta per slot, at which the regimes from 1 up begin.
        slots_per_reading: How many slots one reading lasts.
        quantity: What the readings measure, `"power"` or `"voltage"`.

    Example:
        >>> from ehrx_gym import traces
        >>> fit = traces.fit_harvest([0, 0, 100, 100] * 10, mean_harvest=3.0, regimes=2)
        >>> round(fit.scale, 2), fit.thresholds, fit.edges
        (0.06, (3.0,), (50.0,))
    """

    harvest: MarkovHarvest | Amounts
    iid: Amounts
    scale: float
    thresholds: tuple[float, ...]
    slots_per_reading: int
    quantity: str

    def levels(self, readings: ArrayLike) -> Floats:
        """Convert readings into quanta per slot, without rounding.

        Args:
            readings: Readings in the units of those that were fitted.

        Returns:
            An array with the quanta per slot of each reading.

        Raises:
            ValueError: When the readings are not a flat, non-empty list of finite numbers, or a power is
                negative.
        """
        return self.scale * _power(readings, self.quantity)

    @property
    def edges(self) -> tuple[float, ...]:
        """The `thresholds` in the readings' own units. For a voltage they apply to its absolute value."""
        return tuple(
            (level / self.scale) ** (0.5 if self.quantity == "voltage" else 1) for level in self.thresholds
        )

    def to_slots(self, readings: ArrayLike) -> tuple[Ints, Ints]:
        """Convert readings into the harvest and the regime of every slot.

        What rounding to whole quanta leaves over is carried to the next slot, so no energy is lost.

        Args:
            readings: Readings in the units of those that were fitted. Each lasts `slots_per_reading` slots.

        Returns:
            Two integer arrays with one entry for each slot, the quanta and the regimes. They are the
            `harvest_trace` and the `regime_trace` of `replay` and of the environment.

        Raises:
            ValueError: When `levels` refuses the readings, or they last more than 500,000,000 slots, which
                take 16 bytes each.

        Example:
            >>> from ehrx_gym import traces
            >>> fit = traces.fit_harvest([0, 0, 100, 100] * 10, mean_harvest=3.0, regimes=2)
            >>> amounts, regimes = fit.to_slots([0, 20, 20, 20, 100])
            >>> amounts.tolist(), regimes.tolist()
            ([0, 1, 1, 2, 6], [0, 0, 0, 0, 1])
        """
        count, at = slots_of(self, readings)
        if count > MAX_SLOTS:
            raise ValueError(
                f"{count:,} slots exceed the limit of {MAX_SLOTS:,} that can be listed one by one; "
                "use fewer readings or fewer slots per reading"
            )
        slots = np.empty((2, count), dtype=np.int64)
        for start in range(0, count, _BLOCK):
            slots[:, start : start + _BLOCK] = at(np.arange(start, min(start + _BLOCK, count)))
        return slots[1], slots[0]


def slots_of(fit: Fit, readings: ArrayLike) -> tuple[int, Callable[[Ints], tuple[Ints, Ints]]]:
    """How many slots the readings last, and a function from some of those to their regimes and amounts."""
    levels, length = fit.levels(readings), fit.slots_per_reading
    labels, (each, rest) = regimes_of(levels, fit.thresholds), np.divmod(_totals(levels, length), length)

    def at(positions: Ints) -> tuple[Ints, Ints]:
        reading, slot = np.divmod(positions, length)
        spread = rest[reading]  # the quanta left over, which arrive evenly
        return labels[reading], each[reading] + (spread * slot % length + spread >= length)

    return len(levels) * length, at


def fit_harvest(
    readings: ArrayLike,
    mean_harvest: float = 3.6,
    regimes: int = 4,
    *,
    slots_per_reading: int = 1,
    quantity: str = "power",
) -> Fit:
    """Fit a harvest distribution to the readings of a trace.

    The readings are scaled to quanta per slot and divided into regimes. A regime is a range of levels, so a
    receiver can tell its regime from the present reading. The ranges are chosen for the likelihood of the
    Markov chain of regimes. A chain has no clock, so it misses cycles such as day and night; check a policy
    on the trace itself with `replay`.

    Args:
        readings: One reading for each time step, in any unit. A pandas Series with a time index is read as by
            `read_trace`.
        mean_harvest: The mean that the readings are scaled to, in quanta per slot, above 0 and at most 1e6.
        regimes: The number of regimes, from 1 to 32. With 1, the harvests of all slots are independent.
        slots_per_reading: How many slots one reading lasts, from 1 to 1e9.
        quantity: `"power"` for readings that are proportional to the harvested power, or `"voltage"` for
            readings that must be squared, and may be negative.

    Returns:
        The fitted harvest, and the conversion of further readings into quanta and regimes.

    Raises:
        ValueError: When an argument is out of range, or the readings are not a flat list of finite numbers,
            are all zero, include a negative power, or have fewer distinct levels than `regimes`.

    Warns:
        TraceWarning: When a Series can be read in more than one way, or some of its rows are left out.

    Example:
        >>> from ehrx_gym import Link, traces
        >>> lux = ([0] * 10 + [500] * 10) * 5
        >>> fit = traces.fit_harvest(lux, mean_harvest=3.0, regimes=2)
        >>> fit.harvest.transition
        ((0.9, 0.1), (0.1, 0.9))
        >>> Link(harvest=fit.harvest).state_shape
        (16, 4, 2, 2)
    """
    quantity = checks.choice("quantity", quantity, QUANTITIES)
    power = _power(readings, quantity)
    mean = checks.number("mean_harvest", checks.positive("mean_harvest", mean_harvest), 0, 1e6)
    count = int(checks.number("regimes", checks.whole("regimes", regimes, 1), 1, _MOST_REGIMES))
    length = int(
        checks.number("slots_per_reading", checks.whole("slots_per_reading", slots_per_reading, 1), 1, 1e9)
    )
    if not power.any():
        raise ValueError("the readings are all zero, so they cannot be scaled to a mean harvest")
    scale = mean / float(power.mean())
    levels = scale * power
    thresholds = _thresholds(levels, mean * _RESOLUTION, count)
    labels = regimes_of(levels, thresholds)
    totals = _totals(levels, length)
    iid = _distribution(totals, length)
    harvest: MarkovHarvest | Amounts = iid
    if count > 1:
        changes = _changes(labels, count) + np.diag(np.bincount(labels) * (length - 1.0))
        by_regime = [_distribution(totals[labels == regime], length) for regime in range(count)]
        harvest = MarkovHarvest((changes / changes.sum(axis=1, keepdims=True)).tolist(), by_regime)
    return Fit(harvest, iid, scale, tuple(thresholds.tolist()), length, quantity)


def regimes_of(levels: Floats, thresholds: ArrayLike) -> Ints:
    """The regime of each level. One that equals a threshold belongs to the regime above it."""
    return np.searchsorted(np.asarray(thresholds), levels, side="right")


def _power(readings: ArrayLike, quantity: str) -> Floats:
    values = np.asarray(in_time(readings, signed=quantity == "voltage"), dtype=float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError("readings must be a flat, non-empty list of finite numbers; see read_trace")
    if quantity == "power" and values.min() < 0:
        raise ValueError(
            f"readings of power must be at least 0, got {values.min():g}; for signed voltages give "
            'quantity="voltage" (--quantity voltage)'
        )
    return values**2 if quantity == "voltage" else values


def _totals(levels: Floats, length: int) -> Ints:
    """The whole quanta of each reading, with the remainder carried on."""
    whole, fraction = np.divmod(levels * length, 1.0)
    return np.asarray(
        whole.astype(np.int64) + np.diff(np.floor(np.cumsum(fraction) + 0.5), prepend=0).astype(int)
    )


def _distribution(totals: Ints, length: int) -> Amounts:
    """The distribution of a slot's amount, when each total is spread evenly over `length` slots."""
    base, rest = np.divmod(totals, length)
    amounts, places = np.unique(np.concatenate([base, base + 1]), return_inverse=True)
    slots = np.bincount(places, np.concatenate([length - rest, rest]))
    return Amounts(
        dict(zip(amounts[slots > 0].tolist(), (slots[slots > 0] / slots.sum()).tolist(), strict=True))
    )


def _changes(labels: Ints, count: int) -> Floats:
    """Counts of each pair of consecutive labels, with the last followed by the first.

    Closing the loop makes the chain irreducible, with the labels' frequencies as stationary distribution.
    """
    return (
        np.bincount(labels * count + np.roll(labels, -1), minlength=count**2)
        .reshape(count, count)
        .astype(float)
    )


def _thresholds(levels: Floats, resolution: float, count: int) -> Floats:
    steps = np.floor(levels / resolution + 0.5)
    distinct = np.unique(steps)
    if len(distinct) > _MOST_LEVELS:
        shares = np.linspace(0, 1, _MOST_LEVELS // 2)
        distinct = np.unique([np.quantile(source, shares, method="lower") for source in (steps, distinct)])
    if len(distinct) < count:
        raise ValueError(
            f"the trace has only {len(distinct)} distinct levels; ask for at most that many regimes"
        )
    bins = np.searchsorted(distinct, steps, side="right") - 1
    sums = np.pad(_changes(bins, len(distinct)).cumsum(axis=0).cumsum(axis=1), (1, 0))

    def information(cuts: list[int]) -> float:
        edges = [0, *sorted(cuts), len(distinct)]
        joint = np.diff(np.diff(sums[np.ix_(edges, edges)], axis=0), axis=1)
        return _sum_x_log_x(joint) - 2 * _sum_x_log_x(joint.sum(axis=1))

    def with_best_cut(cuts: list[int]) -> list[int]:
        return max(([*cuts, cut] for cut in range(1, len(distinct)) if cut not in cuts), key=information)

    cuts: list[int] = []
    for _ in range(count - 1):
        cuts = with_best_cut(cuts)
    for _ in range(4 * len(cuts)):  # move each cut in turn to its best place, given the others
        cuts = with_best_cut(cuts[1:])
    sides = [
        levels[(bins >= low) & (bins < high)] for low, high in pairwise([0, *sorted(cuts), len(distinct)])
    ]
    return np.array([(below.max() + above.min()) / 2 for below, above in pairwise(sides)])


def _sum_x_log_x(counts: Floats) -> float:
    return float((counts * np.log(np.maximum(counts, 1))).sum())
