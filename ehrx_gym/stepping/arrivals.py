"""The harvest of each slot, drawn or replayed. It never depends on an action.

Every reset and every step uses two uniform draws: the first for the channel, the second for the
harvest. The single and the vector environment keep to this, so equal draws give equal runs.
"""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehrx_gym.arrays import Floats, Ints
from ehrx_gym.chains.tables import Tables
from ehrx_gym.policy import cumulative


class HarvestSampler:
    """Turns uniform draws into arrivals. The regime `first` stands for the time before slot one."""

    def __init__(self, tables: Tables) -> None:
        self._arrivals = tables.arrivals
        self._edges = cumulative(tables.arrivals.chance)[:, :-1]
        self._edge_lists: list[list[float]] = self._edges.tolist()
        self._regime_list: list[int] = tables.arrivals.regime.tolist()
        self.first = tables.regimes

    def across(self, regimes: Ints, draws: Floats) -> tuple[Ints, Ints]:
        """The next regime and amount of each of many receivers."""
        if self.first == 1:
            return np.zeros(len(draws), dtype=np.int64), self._arrivals.amount.take(self._iid(draws))
        pairs = (self._edges.take(regimes, axis=0) <= draws[:, None]).sum(axis=1)
        return self._arrivals.regime.take(pairs), self._arrivals.amount.take(pairs)

    def along(self, regime: int, draws: Floats) -> tuple[Ints, Ints]:
        """The next regimes and amounts of one receiver, slot after slot."""
        if self.first == 1:
            return self.across(np.empty(0, dtype=int), draws)
        pairs = []
        for draw in draws.tolist():
            pairs.append(bisect_right(self._edge_lists[regime], draw))
            regime = self._regime_list[pairs[-1]]
        return self._arrivals.regime[pairs], self._arrivals.amount[pairs]

    def _iid(self, draws: Floats) -> Ints:
        edges = self._edges[0]
        if len(edges) == 1:  # two amounts, as in the paper: a comparison is several times faster
            return np.asarray(draws >= edges[0]).astype(np.intp)
        return np.searchsorted(edges, draws, side="right")


@dataclass(frozen=True, eq=False)
class Recording:
    """A harvest to replay, one entry per slot. It starts over at its end."""

    regimes: Ints
    amounts: Ints

    def at(self, positions: Ints) -> tuple[Ints, Ints]:
        """The regime and the amount at each position."""
        wrapped = positions % len(self.amounts)
        return self.regimes[wrapped], self.amounts[wrapped]


def as_recording(tables: Tables, amounts: Any, regimes: Any) -> Recording | None:
    """The validated `harvest_trace` and `regime_trace` of an environment."""
    if amounts is None:
        if regimes is not None:
            raise ValueError("regime_trace needs a harvest_trace of the same length")
        return None
    quanta = _whole_series("harvest_trace", amounts, 10**12)
    if regimes is None:
        if tables.regimes > 1:
            raise ValueError("this link observes a regime, so harvest_trace needs a regime_trace too")
        return Recording(np.zeros_like(quanta), quanta)
    observed = _whole_series("regime_trace", regimes, tables.regimes - 1)
    if len(observed) != len(quanta):
        raise ValueError(f"regime_trace has {len(observed)} slots but harvest_trace has {len(quanta)}")
    return Recording(observed, quanta)


def _whole_series(name: str, series: Any, high: int) -> Ints:
    values = np.asarray(series)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a flat, non-empty list of whole numbers, one per slot")
    bad = np.flatnonzero(~((values >= 0) & (values <= high) & (values == np.floor(values))))
    if bad.size:
        raise ValueError(
            f"{name} must hold whole numbers from 0 to {high:,}, but entry {bad[0]} is {values[bad[0]]}; "
            "ehrx_gym.traces.fit_harvest turns readings into quanta and regimes"
        )
    return values.astype(np.int64)
