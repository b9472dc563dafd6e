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

from ehrx_gym import checks
from ehrx_gym.arrays import Floats, Ints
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
    """A fitted harvest, and the conversion that turns further readings into its terms.

    Attributes:
        harvest: a `MarkovHarvest`, or with one regime the same as `iid`.
        iid: the distribution of the amounts, with their order ignored.
        scale: quanta per slot for each unit of power.
        thresholds: the levels, in quanta per slot, at which each next regime begins.
    """

    harvest: MarkovHarvest | Amounts
    iid: Amounts
    scale: float
    thresholds: tuple[float, ...]
    slots_per_reading: int
    quantity: str

    def levels(self, readings: ArrayLike) -> Floats:
        """The quanta per slot of each reading, before rounding."""
        return self.scale * _power(readings, self.quantity)

    @property
    def edges(self) -> tuple[float, ...]:
        """The thresholds in the readings' own units; those of a voltage hold on both sides of 0."""
        return tuple(
            (level / self.scale) ** (0.5 if self.quantity == "voltage" else 1) for level in self.thresholds
        )

    def to_slots(self, readings: ArrayLike) -> tuple[Ints, Ints]:
        """The amount and the regime of every slot: an environment's `harvest_trace` and `regime_trace`."""
        count, at = slots_of(self, readings)
        if count > MAX_SLOTS:
            raise ValueError(
                f"{count:,} slots pass the limit of {MAX_SLOTS:,} that are listed one by one; "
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
    """Fit a harvest whose mean is `mean_harvest` quanta per slot.

    Args:
        readings: one for each step of time. A pandas Series with a time index goes through `read_trace`.
        regimes: the number of regimes; 1 gives an i.i.d. distribution.
        slots_per_reading: how many slots one reading lasts.
        quantity: "power", or "voltage", whose square is taken and which may be negative.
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
