"""Many receivers that step together, for the vector environment and for simulations."""

from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Bools, Floats, Ints
from ehrx_gym.chains.auxiliary import MOVES
from ehrx_gym.chains.stack import Stack
from ehrx_gym.chains.tables import EVENTS, MOVE
from ehrx_gym.stepping.arrivals import Conditions

# By event code, one counter for both: decodes in its lower half, and drops in its upper.
TALLY = EVENTS.decoded + (EVENTS.dropped.astype(np.int64) << 32)


def split_tally(counts: Ints) -> Ints:
    """The decodes and the drops in sums of `TALLY`, as two rows."""
    return np.array([counts & 0xFFFFFFFF, counts >> 32])


class Batch:
    """The link of each receiver, its state in the groups of `Layout`, and that of its hidden chain.

    These arrays are replaced and never changed. With only one link, `link` stays the number 0.
    """

    link: Any = 0
    receiver: Ints
    regime: Ints
    aux: Ints
    hidden: Ints

    def __init__(self, stack: Stack, count: int, conditions: Conditions | None = None) -> None:
        self._stack, self.conditions = stack, conditions or Conditions(stack)
        self.receiver, self.regime, self.aux, self.hidden = np.zeros((4, count), dtype=np.int64)

    def states(self) -> Ints:
        """The number of each receiver's state."""
        return self._stack.layout.join(self.receiver, self.regime, self.aux)

    def rows(self) -> Ints:
        """Each receiver's place in the slot tables."""
        rows: Ints = self._stack.first_receiver.plus(self.link, self.receiver)
        return rows

    def arrivals(self, regimes: Ints, draws: Floats) -> tuple[Ints, Ints]:
        """The regimes and the amounts that follow `regimes`, with one uniform draw for each receiver."""
        return self.conditions.arrivals(self.link, self.conditions.harvest.across(self.link, regimes, draws))

    def move(self, chosen: Bools, links: Ints) -> None:
        """Put the `chosen` receivers on these links. They keep their state, as far as the battery allows."""
        self.link = np.where(chosen, links, self.link)
        self.receiver = self._stack.fit(self.link, self.receiver)

    def start(
        self, chosen: Bools | bool, draws: Floats, regimes: Ints, amounts: Ints, states: Ints | None = None
    ) -> None:
        """Put the `chosen` receivers in their first slot after this arrival, or else in `states`."""
        stack, link = self._stack, self.link
        receiver, aux = stack.charge(link, 0, 0, self.conditions.net(link, amounts, draws)), None
        if states is not None:
            receiver, regimes, aux = stack.layout.split(states)
            receiver = stack.fit(link, receiver)
        fresh = (receiver, regimes, *self.conditions.start(link, draws, aux))
        old = (self.receiver, self.regime, self.aux, self.hidden)
        self.receiver, self.regime, self.aux, self.hidden = (
            np.where(chosen, *pair) for pair in zip(fresh, old, strict=True)
        )

    def play(self, actions: Ints, draws: Floats, regimes: Ints, amounts: Ints) -> Ints:
        """Play a slot that ends with this arrival, and return its event codes."""
        stack, link = self._stack, self.link
        entry = self.rows() * 4  # the place of [receiver, action, channel is good] in the slot tables
        entry += actions
        entry *= 2
        if stack.layout.aux_size == 1:
            entry += draws[0] < stack.decode[link]
            codes = stack.event.take(entry).astype(np.intp)
        else:
            place = self.aux  # the place of [aux, hidden, move] in the auxiliary tables
            if self.conditions.has_chain:
                self.hidden = self.conditions.channel.across(link, self.hidden, draws[2])
                place = place * stack.hidden_states + self.hidden
            entry += draws[0] < stack.decode.take(stack.first_chance.plus(link, place))
            codes = stack.event.take(entry).astype(np.intp)
            self.aux = stack.following.take(place * MOVES + MOVE.take(codes))
        gained = self.conditions.net(link, amounts, draws)
        self.receiver = stack.charge(
            link, stack.battery_after.take(entry), stack.phase_after.take(entry), gained
        )
        self.regime = regimes
        return codes
