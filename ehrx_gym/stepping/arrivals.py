"""The conditions of each slot, drawn or replayed. They never depend on an action.

Every reset and every step uses the same number of uniform draws: one for decoding, one for the harvest
and, only on a link that has them, one for a Markov channel and one for a fraction of a leak. The
single and the vector environment keep to this, so equal draws give equal runs.
"""

from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ehrx_gym.arrays import Floats, Ints
from ehrx_gym.chains.tables import Tables

_FEW_OUTCOMES = 8
_BLOCK = 1 << 16


def cumulative(rows: Floats) -> Floats:
    """Running sums that end at exactly 1, so that an outcome of probability 0 is never drawn."""
    sums = rows.cumsum(axis=-1)
    return np.asarray(sums / sums[..., -1:])


def pick(sums: Floats, draws: Floats) -> Ints:
    """The outcome that each uniform draw selects from rows of `cumulative`."""
    return np.asarray((sums > draws[..., None]).argmax(axis=-1))


class Walk:
    """Turns uniform draws into the outcomes of a chain. The state `first` is the time before slot one.

    Args:
        chances: of each outcome, with a row for each state and a last one for `first`.
        leads_to: the state that follows each outcome.
    """

    def __init__(self, chances: Floats, leads_to: Ints) -> None:
        self._edges = cumulative(chances)[:, :-1]
        self._columns = np.ascontiguousarray(self._edges.T)
        self._edge_lists: list[list[float]] = self._edges.tolist()
        self._leads_to: list[int] = leads_to.tolist()
        self.first = len(chances) - 1
        self._only_edge = self._edge_lists[0][0] if chances.shape == (2, 2) else None

    def across(self, states: Any, draws: Floats) -> Ints:
        """The next outcome of each of many chains."""
        if self._only_edge is not None:  # two outcomes without memory, as in the paper
            return np.asarray(draws >= self._only_edge, dtype=np.intp)
        if not 0 < len(self._columns) < _FEW_OUTCOMES:
            if self.first == 1:
                return np.searchsorted(self._edges[0], draws, side="right")
            return np.asarray((self._edges.take(states, axis=0) <= draws[:, None]).sum(axis=1))
        # With few outcomes, a comparison for each is several times faster.
        passed = (
            draws >= (column[0] if self.first == 1 else column.take(states)) for column in self._columns
        )
        outcomes: Ints = next(passed).astype(np.intp)
        for each in passed:
            outcomes += each
        return outcomes

    def along(self, state: int, draws: Floats) -> Ints:
        """The next outcomes of one chain, slot after slot."""
        if self.first == 1:
            return self.across(state, draws)
        outcomes = []
        for draw in draws.tolist():
            outcomes.append(bisect_right(self._edge_lists[state], draw))
            state = self._leads_to[outcomes[-1]]
        return np.array(outcomes, dtype=np.intp)


@lru_cache(maxsize=8)
def _no_regimes(count: int) -> Ints:
    return np.broadcast_to(np.int64(0), count)


class Conditions:
    """The chains of a link. `draws` always has one row for each of the `width` draws of a slot."""

    def __init__(self, tables: Tables) -> None:
        self._arrivals, self._aux = tables.arrivals, tables.aux
        self.harvest = Walk(tables.arrivals.chance, tables.arrivals.regime)
        self.channel = Walk(tables.aux.transition, np.arange(len(tables.aux.start)))
        self.has_chain = self.channel.first > 1
        self._leak, self._leak_chance = int(tables.leak), tables.leak % 1
        self.width = 2 + self.has_chain + (self._leak_chance > 0)

    def arrivals(self, outcomes: Ints) -> tuple[Ints, Ints]:
        """The regimes and the amounts of outcomes of `harvest`."""
        amounts = self._arrivals.amount.take(outcomes)
        if self.harvest.first == 1:
            return _no_regimes(len(amounts)), amounts
        return self._arrivals.regime.take(outcomes), amounts

    def net(self, amounts: Ints, draws: Floats) -> Ints:
        """What the battery gains from each harvest, once the slot's leak is taken."""
        if self._leak_chance:
            amounts = amounts - (draws[-1] < self._leak_chance)
        return amounts - self._leak if self._leak else amounts

    def start(self, draws: Floats, aux: Ints | None = None) -> tuple[Ints, Ints]:
        """The auxiliary state and the hidden chain's state in a first slot; the latter suits chosen `aux`."""
        draw = draws[2 if self.has_chain else 0]
        if aux is not None:
            return aux, pick(cumulative(self._aux.latest[aux]), draw)
        hidden = self.channel.across(np.full(len(draw), self.channel.first), draw)
        return self._aux.start[hidden], hidden


@dataclass(frozen=True, eq=False)
class Recording:
    """A harvest to replay, one entry per slot. It starts over at its end."""

    regimes: Ints
    amounts: Ints

    def at(self, positions: Ints) -> tuple[Ints, Ints]:
        """The regime and the amount at each position."""
        wrapped = positions % len(self.amounts)
        return self.regimes[wrapped].astype(np.int64), self.amounts[wrapped].astype(np.int64)


def as_recording(tables: Tables, amounts: Any, regimes: Any, copy: bool = True) -> Recording | None:
    """The validated `harvest_trace` and `regime_trace`. Without `copy`, no array of their size is made."""
    if amounts is None:
        if regimes is not None:
            raise ValueError("regime_trace needs a harvest_trace of the same length")
        return None
    quanta = _whole_series("harvest_trace", amounts, 10**12, copy)
    if regimes is None:
        if tables.layout.regimes > 1:
            raise ValueError("this link observes a regime, so harvest_trace needs a regime_trace too")
        return Recording(np.broadcast_to(0, quanta.shape), quanta)
    observed = _whole_series("regime_trace", regimes, tables.layout.regimes - 1, copy)
    if len(observed) != len(quanta):
        raise ValueError(f"regime_trace has {len(observed)} slots but harvest_trace has {len(quanta)}")
    return Recording(observed, quanta)


def _whole_series(name: str, series: Any, high: int, copy: bool) -> Ints:
    values = np.asarray(series)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a flat, non-empty list of whole numbers, one per slot")
    for start in range(0, len(values), _BLOCK):
        part = values[start : start + _BLOCK].astype(float)
        for bad in start + np.flatnonzero(~((part >= 0) & (part <= high) & (part == np.floor(part)))):
            raise ValueError(
                f"{name} must hold whole numbers from 0 to {high:,}, but entry {bad} is {values[bad]}; "
                "ehrx_gym.traces.fit_harvest turns readings into quanta and regimes"
            )
    return values.astype(np.int64) if copy else values
