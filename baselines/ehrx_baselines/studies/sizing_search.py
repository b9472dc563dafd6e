"""The least capacitor that meets a goal or, where none does, what stands in the way.

With leakage, too large a capacitor fails as well, and those that suffice may lie in a narrow range. So the
search goes up from the smallest in steps. If no step suffices, it looks more closely around the best.
"""

import math
from collections.abc import Callable
from decimal import ROUND_CEILING

from ehrx_baselines import units
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies.sizing_trials import Trials
from ehrx_gym.base import progress

MOST_FACTOR = 65_536.0
_STEP, _ROUGH, _NEAR = 4.0, 1.1, 1.01  # ratios
_NEAREST, _NEARER_PER_SLOT = 1e-4, 4e-9  # without drops there is no noise, and a short log affords more
_E6 = (1.0, 1.5, 2.2, 3.3, 4.7, 6.8, 10.0)


class Search:
    """Remembers every capacitor that it has tried."""

    def __init__(self, trials: Trials, max_pdp: float, floor: float) -> None:
        self._trials, self._max_pdp, self._floor = trials, max_pdp, floor
        self._rows: dict[tuple[float, float], Row] = {}

    @property
    def rows(self) -> list[Row]:
        """Those with the device's own harvester, from the smallest."""
        return [row for (_, factor), row in sorted(self._rows.items()) if factor == 1]

    def row(self, farads: float, factor: float = 1.0) -> Row:
        """For a capacitor of five digits, which holds at least one packet's energy."""
        farads = max(farads, self._trials.smallest)
        key = float(units.rounded(farads, 5, ROUND_CEILING)), factor
        if key not in self._rows:
            progress.report("trying capacitors", len(self._rows))
            row = self._trials.row(*key)
            self._rows[key] = row | {"enough": self._miss(row) <= 0}
        return self._rows[key]

    def climb(self) -> None:
        """Try ever larger capacitors, until one suffices."""
        farads, last = self._trials.smallest, min(self._trials.largest, self._trials.leaking(1.0))
        while not self.row(farads)["enough"] and farads < last:
            farads = min(farads * _STEP, last)

    def least(self) -> Row | None:
        """After `climb`. It also tries the next standard size, and a few more to show the curve."""
        best = min(self.rows, key=self._miss)
        if not best["enough"]:
            best = self._descend(best["capacitor_farads"], 1.0, _NEAR)
        if not best["enough"]:
            return None
        high = best["capacitor_farads"]
        low = max(
            (row["capacitor_farads"] for row in self.rows if row["capacitor_farads"] < high), default=high
        )
        near = _NEAR if self._max_pdp else min(1 + max(_NEAREST, _NEARER_PER_SLOT * self._trials.lap), _NEAR)
        self.row(_bisected(lambda farads: self.row(farads)["enough"], low, high, near))
        farads = next(row for row in self.rows if row["enough"])["capacitor_farads"]
        for share in (1 / 3, 2 / 3, 3):
            self.row(share * farads)
        least = next(row for row in self.rows if row["enough"])
        self.row(standard(least["capacitor_farads"]))
        return least

    def factor(self) -> float | None:
        """By how much the harvester must grow for some capacitor to suffice, or None past `MOST_FACTOR`."""

        def suffices(factor: float) -> bool:
            start = min(self._trials.largest, self._trials.leaking(factor / 4))
            return bool(self._descend(start, factor, _ROUGH)["enough"])

        low, high = 1.0, 2.0
        while not suffices(high):
            if high >= MOST_FACTOR:
                return None
            low, high = high, high**2
        return _bisected(suffices, low, high, _NEAR)

    def _descend(self, farads: float, factor: float, near: float) -> Row:
        """The best capacitor near this one, or the first that suffices. Without leakage it is the largest."""
        largest, step = self._trials.largest, _STEP
        if self._trials.leaking(1.0) == math.inf:
            return self.row(largest, factor)
        best = self.row(farads, factor)
        while not best["enough"] and step > near:
            others = (
                self.row(min(best["capacitor_farads"] * each, largest), factor) for each in (1 / step, step)
            )
            better = next((row for row in others if self._miss(row) < self._miss(best)), None)
            best, step = (better, step) if better else (best, math.sqrt(step))
        return best

    def _miss(self, row: Row) -> float:
        return float(max(row["pdp"] - self._max_pdp, self._floor - row["throughput"]))


def standard(farads: float) -> float:
    """The least value of the E6 series that is no smaller."""
    power = math.floor(math.log10(farads))
    return min(value for each in _E6 if (value := float(f"{each}e{power}")) >= farads)


def _bisected(suffices: Callable[[float], bool], low: float, high: float, near: float) -> float:
    """A value that suffices, within the ratio `near` of one that does not."""
    while high > low * near:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high
