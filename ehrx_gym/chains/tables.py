"""The compiled tables that the environments, the evaluator and the solvers all read.

A *receiver state* is (b, k, i), numbered b·2K + 2k + i; 2k + i is its *phase*. A *state* adds the
regime m and is numbered receiver·M + m, which is the C order of `Link.state_shape`. The slot tables
stop before the harvest, so their size does not depend on the harvest law.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ehrx_gym import slot
from ehrx_gym.arrays import Array, Bools, Floats, Ints
from ehrx_gym.harvest import Chain, as_chain
from ehrx_gym.link import Link, require_link
from ehrx_gym.slot import Action, Event

# Indexed by an event code, each field says whether that event is part of the code.
EVENTS = Event(*((np.arange(1 << len(Event._fields)) >> bit) % 2 == 1 for bit in range(len(Event._fields))))


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Every (regime, amount) pair that can arrive between two slots, and its probability."""

    regime: Ints
    amount: Ints
    chance: Floats  # (M + 1, pairs): a row for each present regime, and a last row for the first slot


@dataclass(frozen=True, eq=False)
class Tables:
    """A link as arrays. The slot tables are indexed [receiver state, action, channel is good]."""

    shape: tuple[int, ...]
    capacity: int
    phases: int
    regimes: int
    decode_probability: float
    allowed: Bools  # [receiver state, action]
    event: Ints
    battery_after: Ints
    phase_after: Ints
    spent: Ints  # [event code]
    arrivals: Arrivals

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.allowed) * self.regimes

    def charge(self, battery: Any, phase: Any, amount: Any) -> Ints:
        """The receiver states after `amount` has arrived."""
        receiver: Ints = np.minimum(battery + amount, self.capacity)
        receiver *= self.phases
        receiver += phase
        return receiver

    def masks(self) -> Bools:
        """The feasible actions of every state, with shape (states, 4)."""
        return np.repeat(self.allowed, self.regimes, axis=0)

    def expected(self, by_event: Array, states: Ints) -> Floats:
        """The mean over the channel of a quantity per event code, with shape (len(states), 4)."""
        values = by_event.astype(float)[self.event[states // self.regimes]]
        bad, good = values[..., 0], values[..., 1]
        p = self.decode_probability
        return np.where(bad == good, bad, (1 - p) * bad + p * good)

    def first_slot(self) -> Floats:
        """The probability of each state in the first slot."""
        arrivals = self.arrivals
        states = self.charge(0, 0, arrivals.amount) * self.regimes + arrivals.regime
        return np.bincount(states, arrivals.chance[-1], self.size).astype(float)


def compile_link(link: Link) -> Tables:
    """The tables of `link`; recent ones are shared, and all are read-only."""
    # Equal links may differ in the last digits, and a result must not depend on which came first.
    return _compile(require_link(link), as_chain(link.harvest), link.decode_probability)


@lru_cache(maxsize=4)
def _compile(link: Link, chain: Chain, p: float) -> Tables:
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
            phase_after[:, action, good] = 2 * after[1] + after[2]
    allowed = slot.allowed(link, battery, held)
    for table in (allowed, codes, battery_after, phase_after):
        table.flags.writeable = False
    return Tables(
        shape=link.state_shape,
        capacity=link.battery_capacity,
        phases=2 * link.max_attempts,
        regimes=len(chain[0]),
        decode_probability=p,
        allowed=allowed,
        event=codes,
        battery_after=battery_after,
        phase_after=phase_after,
        spent=slot.energy_spent(link, EVENTS),
        arrivals=_arrivals(chain),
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
