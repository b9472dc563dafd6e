"""The conditions of each slot, drawn or replayed. They never depend on an action.

Every reset and every step uses the same number of uniform draws: one for decoding, one for the harvest
and, only where they are needed, one for a Markov channel, one for a change of link and one for a fraction of
a leak. A reset decodes nothing, so its first draw picks the link. The single and the vector environment keep
to this, so equal draws give equal runs.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.chains.layout import Layout
from ehrx_gym.chains.stack import ByLink, Stack, joined
from ehrx_gym.stepping.walk import Walk, cumulative, pick

_BLOCK = 1 << 16


@lru_cache(maxsize=8)
def _no_regimes(count: int) -> Ints:
    return np.broadcast_to(np.int64(0), count)


class Conditions:
    """The chains of a stack's links. `draws` always has one row for each of the `width` draws of a slot.

    Args:
        changing: whether the link can change within an episode.
    """

    def __init__(self, stack: Stack, changing: bool = False) -> None:
        self._aux, self._links = stack.aux, stack.count
        regimes = [each.regime for each in stack.arrivals]
        self._regimes, self._first_outcome = joined(regimes), ByLink.starts(regimes)
        self._amounts = joined([each.amount for each in stack.arrivals])
        self.harvest = Walk([each.chance for each in stack.arrivals], regimes)
        self.channel = Walk(
            [aux.transition for aux in stack.aux], [np.arange(stack.hidden_states)] * stack.count
        )
        self.has_chain = self.channel.first > 1
        self._leak, self._leak_chance = ByLink(map(int, stack.leaks)), ByLink(x % 1 for x in stack.leaks)
        self.width = 2 + self.has_chain + changing + self._leak_chance.any

    def first_link(self, draws: Floats) -> Ints:
        """The links on which episodes start."""
        return np.asarray(draws[0] * self._links).astype(np.int64)

    def next_link(self, draws: Floats) -> Ints:
        """The links that follow this slot, if it ends in a change."""
        return self.first_link(draws[2 + self.has_chain :])

    def arrivals(self, links: Any, outcomes: Ints) -> tuple[Ints, Ints]:
        """The regimes and the amounts of outcomes of `harvest`."""
        outcomes = self._first_outcome.plus(links, outcomes)
        amounts = self._amounts.take(outcomes)
        if self.harvest.first == 1:
            return _no_regimes(len(amounts)), amounts
        return self._regimes.take(outcomes), amounts

    def net(self, links: Any, amounts: Ints, draws: Floats) -> Ints:
        """What the battery gains from each harvest, once the slot's leak is taken."""
        if self._leak_chance.any:
            amounts = amounts - (draws[-1] < self._leak_chance(links))
        return amounts - self._leak(links) if self._leak.any else amounts

    def start(self, links: Any, draws: Floats, aux: Ints | None = None) -> tuple[Ints, Ints]:
        """The auxiliary state and the hidden chain's state in a first slot; the latter suits chosen `aux`."""
        draw = draws[2 if self.has_chain else 0]
        if aux is None:
            hidden = self.channel.across(links, np.full(len(draw), self.channel.first), draw)
            return self._aux[0].start[hidden], hidden
        latest = np.empty((len(aux), self.channel.first))
        for link in np.unique(links).tolist():
            on_it = np.broadcast_to(links == link, aux.shape)
            latest[on_it] = self._aux[link].latest[aux[on_it]]
        return aux, pick(cumulative(latest), draw)


@dataclass(frozen=True, eq=False)
class Recording:
    """A harvest to replay, one entry per slot. It starts over at its end."""

    regimes: Ints
    amounts: Ints

    def at(self, positions: Ints) -> tuple[Ints, Ints]:
        """The regime and the amount at each position."""
        wrapped = positions % len(self.amounts)
        return self.regimes[wrapped].astype(np.int64), self.amounts[wrapped].astype(np.int64)


def as_recording(layout: Layout, amounts: Any, regimes: Any, copy: bool = True) -> Recording | None:
    """The validated `harvest_trace` and `regime_trace`. Without `copy`, no array of their size is made."""
    if amounts is None:
        if regimes is not None:
            raise ValueError("regime_trace needs a harvest_trace of the same length")
        return None
    quanta = _whole_series("harvest_trace", amounts, 10**12, copy)
    if regimes is None:
        if layout.regimes > 1:
            raise ValueError("this link has several regimes, so harvest_trace needs a regime_trace too")
        return Recording(np.broadcast_to(0, quanta.shape), quanta)
    observed = _whole_series("regime_trace", regimes, layout.regimes - 1, copy)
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
