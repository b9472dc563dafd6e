"""The tables of one or more links, end to end, so that receivers on different links can step together.

Wherever a method takes `links`, that is the index of one link, or an array with one for each receiver.
No table is padded to the largest link, and links with the same rules and battery share their slot tables.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from ehrx_gym import slot
from ehrx_gym.base.arrays import Array, Ints
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.chains.tables import Tables, charged, compile_link
from ehrx_gym.link import Link, dynamics
from ehrx_gym.link_list import first_states, with_largest_battery


class ByLink:
    """A number for each link. Where all links agree, a lookup gives that number and no array.

    A batch asks for the same array of links step after step, and never changes it, so the answer is kept.
    """

    def __init__(self, values: Iterable[float]) -> None:
        self._values = np.array(list(values))
        self._shared = self._values.item(0) if (self._values == self._values[0]).all() else None
        self.any = bool(self._values.any())
        self._latest: tuple[Any, Any] = (None, None)

    @classmethod
    def starts(cls, tables: Sequence[Array]) -> "ByLink":
        """Where each link's table begins, once they are `joined`."""
        return cls(accumulate(map(len, tables[:-1]), initial=0))

    def __call__(self, links: Any) -> Any:
        if self._shared is not None:
            return self._shared
        if (latest := self._latest)[0] is not links:
            latest = self._latest = links, self._values.take(links)
        return latest[1]

    def plus(self, links: Any, values: Any) -> Any:
        """`values` plus the numbers of these links. It is `values` itself if all are 0."""
        return values + self(links) if self.any else values


class Stack:
    """What `Tables` has for stepping, for a list of links.

    A link's part of the slot tables begins at `first_receiver`, its part of `spent` at `first_code`, and its
    part of `decode`, which is [auxiliary state, hidden state] in a row, at `first_chance`.
    """

    def __init__(self, links: Sequence[Link]) -> None:
        self.count = len(links)
        self.layout = layout_of(with_largest_battery(links))
        self.capacity = ByLink(link.battery_capacity for link in links)
        self.leaks = [link.leak for link in links]
        self._leaky = any(self.leaks)
        self.first_state = ByLink(first_states(links)[:-1])
        self.arrivals, self.aux = [], []
        distinct: dict[tuple[slot.Rules, int], tuple[int, Tables]] = {}
        places = []
        for link in links:
            tables = compile_link(link)
            self.arrivals.append(tables.arrivals)
            self.aux.append(tables.aux)
            key = slot.rules_of(link), link.battery_capacity
            places.append(distinct.setdefault(key, (len(distinct), tables))[0])
        kept = [tables for _, tables in distinct.values()]
        self.allowed, self.event, self.battery_after, self.phase_after, self.spent = (
            joined([getattr(tables, name) for tables in kept])
            for name in ("allowed", "event", "battery_after", "phase_after", "spent")
        )
        self.packed_masks = self.allowed.view(np.uint32).ravel()  # a receiver's mask is then one lookup
        self.first_receiver = ByLink(map(ByLink.starts([tables.allowed for tables in kept]), places))
        self.first_code = ByLink(map(ByLink.starts([tables.spent for tables in kept]), places))
        chances = [aux.decode.ravel() for aux in self.aux]
        self.decode, self.first_chance = joined(chances), ByLink.starts(chances)
        self.hidden_states = len(self.aux[0].start)
        self.following = self.aux[0].following  # it depends only on the components

    def charge(self, links: Any, battery: Any, phase: Any, amount: Any) -> Ints:
        """The receivers after the net `amount` has arrived."""
        return self.layout.receiver(charged(battery, amount, self.capacity(links), self._leaky), phase)

    def fit(self, links: Any, receivers: Any) -> Ints:
        """The receivers, each with its battery cut to its link's capacity."""
        return self.charge(links, *self.layout.split_receiver(receivers), 0)


def stack_of(*links: Link) -> Stack:
    """The stack of these links; recent ones are shared, as in `compile_link`."""
    return _stack(links, tuple(tuple(dynamics(link).values()) for link in links))


@lru_cache(maxsize=2)
def _stack(links: tuple[Link, ...], _digits: tuple[Any, ...]) -> Stack:
    return Stack(links)


def joined(tables: Sequence[Array]) -> Array:
    """The tables end to end. A single one is not copied."""
    return tables[0] if len(tables) == 1 else np.concatenate(tables)
