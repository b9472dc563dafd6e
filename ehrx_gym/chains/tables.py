"""The compiled tables that the environments, the evaluator and the solvers all read.

The slot tables cover the receiver alone, and stop before the harvest. `arrivals` and `side` hold the
rest of a step, so no table grows with the product of the two.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ehrx_gym import slot
from ehrx_gym.arrays import Array, Bools, Floats, Ints
from ehrx_gym.chains import sides
from ehrx_gym.chains.layout import Layout, layout_of
from ehrx_gym.chains.sides import Side
from ehrx_gym.harvest import Chain, as_chain
from ehrx_gym.link import Link, require_link
from ehrx_gym.slot import Action, Event

# Indexed by an event code, each field says whether that event is part of the code.
EVENTS = Event(*((np.arange(1 << len(Event._fields)) >> bit) % 2 == 1 for bit in range(len(Event._fields))))
MOVE = EVENTS.sampled * sides.FAIL + EVENTS.decoded + EVENTS.dropped * sides.DROP


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Every (regime, amount) pair that can arrive between two slots, and its probability."""

    regime: Ints
    amount: Ints
    chance: Floats  # (M + 1, pairs): a row for each present regime, and a last row for the first slot


@dataclass(frozen=True, eq=False)
class Tables:
    """A link as arrays. The slot tables are indexed [receiver, action, channel is good]."""

    layout: Layout
    capacity: int
    allowed: Bools  # [receiver, action]
    event: Ints
    battery_after: Ints
    phase_after: Ints
    spent: Ints  # [event code]
    arrivals: Arrivals
    side: Side

    def charge(self, battery: Any, phase: Any, amount: Any) -> Ints:
        """The receivers after `amount` has arrived."""
        return self.layout.receiver(np.minimum(battery + amount, self.capacity), phase)

    def masks(self) -> Bools:
        """The feasible actions of every state, with shape (states, 4)."""
        return np.repeat(self.allowed, self.layout.size // len(self.allowed), axis=0)

    def expected(self, by_event: Array, states: Ints) -> Floats:
        """The mean over the channel of a quantity per event code, with shape (len(states), 4)."""
        receiver, _, side = self.layout.split(states)
        values = by_event.astype(float).take(self.event.take(receiver, axis=0))
        bad, good = values[..., 0], values[..., 1]
        fails, decodes = self.side.results.T[:, side if self.layout.sides > 1 else 0, None]
        return np.where(bad == good, bad, fails * bad + decodes * good)

    def first_slot(self) -> Floats:
        """The probability of each state in the first slot."""
        arrivals, side = self.arrivals, self.side
        receiver = self.charge(0, 0, arrivals.amount)
        chances = np.outer(side.transition[-1], arrivals.chance[-1])
        states = np.broadcast_to(
            self.layout.join(receiver, arrivals.regime, side.start[:, None]), chances.shape
        )
        return np.bincount(states.ravel(), chances.ravel(), self.layout.size).astype(float)


def compile_link(link: Link) -> Tables:
    """The tables of `link`; recent ones are shared, and all are read-only."""
    # Equal links may differ in the last digits, and a result must not depend on which came first.
    return _compile(require_link(link), as_chain(link.harvest), link.decode_probability)


@lru_cache(maxsize=4)
def _compile(link: Link, chain: Chain, p: float) -> Tables:
    layout = layout_of(link)
    battery, attempt, decoded = np.indices(link.state_shape[:3]).reshape(3, -1)
    held = decoded == 1
    shape = (len(battery), len(Action), 2)
    codes = np.empty(shape, np.uint8)
    battery_after, phase_after = np.empty(shape, np.int32), np.empty(shape, np.int32)
    for action in Action:
        for good in (0, 1):
            event, after = slot.play(link, battery, attempt, held, action, bool(good))
            codes[:, action, good] = sum(flag.view(np.uint8) << bit for bit, flag in enumerate(event))
            battery_after[:, action, good] = after[0]
            phase_after[:, action, good] = layout.phase(*after[1:])
    allowed = slot.allowed(link, battery, held)
    for table in (allowed, codes, battery_after, phase_after):
        table.flags.writeable = False
    return Tables(
        layout=layout,
        capacity=link.battery_capacity,
        allowed=allowed,
        event=codes,
        battery_after=battery_after,
        phase_after=phase_after,
        spent=slot.energy_spent(link, EVENTS),
        arrivals=_arrivals(chain),
        side=sides.side_of(link),
    )


def _arrivals(chain: Chain) -> Arrivals:
    transition, laws = np.array(chain[0]), chain[1]
    regime = np.repeat(np.arange(len(laws)), [len(law) for law in laws])
    amount = np.array([amount for law in laws for amount, _ in law], dtype=np.int64)
    within = np.array([chance for law in laws for _, chance in law])
    within /= np.bincount(regime, within)[regime]
    transition /= transition.sum(axis=1, keepdims=True)
    first = np.ones(1)
    if len(laws) > 1:
        from ehrx_gym.chains.markov import state_reduction  # SciPy stays unloaded on an i.i.d. link

        first = state_reduction(transition)
    return Arrivals(regime, amount, np.vstack([transition, first])[:, regime] * within)
