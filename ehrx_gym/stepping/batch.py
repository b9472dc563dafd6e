"""Many receivers that step together, for the vector environment and for simulations."""

import numpy as np

from ehrx_gym.arrays import Bools, Floats, Ints
from ehrx_gym.chains.auxiliary import MOVES
from ehrx_gym.chains.tables import EVENTS, MOVE, Tables
from ehrx_gym.stepping.arrivals import Conditions

# By event code, one counter for both: decodes in its lower half, and drops in its upper.
TALLY = EVENTS.decoded + (EVENTS.dropped.astype(np.int64) << 32)


def split_tally(counts: Ints) -> Ints:
    """The decodes and the drops in sums of `TALLY`, as two rows."""
    return np.array([counts & 0xFFFFFFFF, counts >> 32])


class Batch:
    """The state of each receiver, in the groups of `Layout`, and that of its hidden chain."""

    receiver: Ints
    regime: Ints
    aux: Ints
    hidden: Ints

    def __init__(self, tables: Tables, count: int) -> None:
        self._tables, self.conditions = tables, Conditions(tables)
        self.receiver, self.regime, self.aux, self.hidden = np.zeros((4, count), dtype=np.int64)

    def states(self) -> Ints:
        """The number of each receiver's state."""
        return self._tables.layout.join(self.receiver, self.regime, self.aux)

    def start(
        self, chosen: Bools | bool, draws: Floats, regimes: Ints, amounts: Ints, states: Ints | None = None
    ) -> None:
        """Put the `chosen` receivers in their first slot after this arrival, or else in `states`."""
        receiver, aux = self._tables.charge(0, 0, self.conditions.net(amounts, draws)), None
        if states is not None:
            receiver, regimes, aux = self._tables.layout.split(states)
        fresh = (receiver, regimes, *self.conditions.start(draws, aux))
        old = (self.receiver, self.regime, self.aux, self.hidden)
        self.receiver, self.regime, self.aux, self.hidden = (
            np.where(chosen, *pair) for pair in zip(fresh, old, strict=True)
        )

    def play(self, actions: Ints, draws: Floats, regimes: Ints, amounts: Ints) -> Ints:
        """Play a slot that ends with this arrival, and return its event codes."""
        tables, aux = self._tables, self._tables.aux
        entry = self.receiver * 4  # the place of [receiver, action, channel is good] in the slot tables
        entry += actions
        entry *= 2
        if tables.layout.aux_size == 1:
            entry += draws[0] < aux.decode.item()
            codes = tables.event.take(entry).astype(np.intp)
        else:
            place = self.aux  # the place of [aux, hidden, move] in the auxiliary tables
            if self.conditions.has_chain:
                self.hidden = self.conditions.channel.across(self.hidden, draws[2])
                place = place * len(aux.start) + self.hidden
            entry += draws[0] < aux.decode.take(place)
            codes = tables.event.take(entry).astype(np.intp)
            self.aux = aux.following.take(place * MOVES + MOVE.take(codes))
        gained = self.conditions.net(amounts, draws)
        self.receiver = tables.charge(
            tables.battery_after.take(entry), tables.phase_after.take(entry), gained
        )
        self.regime = regimes
        return codes
