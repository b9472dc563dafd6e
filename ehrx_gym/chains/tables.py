"""The compiled tables that the environments, the evaluator and the solvers all read.

The slot tables cover the receiver alone, and stop before the harvest. `arrivals` and `aux` hold the
rest of a step, so no table grows with the product of the two.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ehrx_gym import slot
from ehrx_gym.base.arrays import Array, Bools, Floats, Ints
from ehrx_gym.chains import auxiliary
from ehrx_gym.chains.layout import Layout, layout_of
from ehrx_gym.harvest import Chain, as_chain
from ehrx_gym.link import Link, dynamics, partly_observed, require_link
from ehrx_gym.slot import Action, Event

# Indexed by an event code, each field says whether that event is part of the code.
EVENTS = Event(*((np.arange(1 << len(Event._fields)) >> bit) % 2 == 1 for bit in range(len(Event._fields))))
MOVE = EVENTS.sampled * auxiliary.FAIL + EVENTS.decoded + EVENTS.dropped * auxiliary.DROP
_BLOCK = 4096  # receivers that are compiled at a time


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
    leak: float
    aux: auxiliary.AuxiliaryState

    @cached_property
    def net(self) -> Arrivals:
        """The arrivals less the leak, so an amount can be negative."""
        arrivals, (whole, fraction) = self.arrivals, divmod(self.leak, 1)
        if not fraction:
            return replace(arrivals, amount=arrivals.amount - int(whole))
        pairs = [np.tile(arrivals.regime, 2), np.concatenate([arrivals.amount, arrivals.amount - 1])]
        (regime, amount), places = np.unique(pairs, axis=1, return_inverse=True)
        split = np.hstack([arrivals.chance * (1 - fraction), arrivals.chance * fraction])
        return Arrivals(
            regime, amount - int(whole), np.array([np.bincount(places.ravel(), row) for row in split])
        )

    @cached_property
    def least_pdp(self) -> float:
        """A PDP that no policy goes below: a packet is lost if the samples of all its K slots would fail."""
        aux, fails = self.aux, np.ones(self.layout.aux_size)
        for _ in range(self.layout.sizes["attempt"]):
            fails = (aux.chance[..., auxiliary.FAIL] * fails[aux.following[..., auxiliary.FAIL]]).sum(axis=1)
        return float(fails.min())

    def charge(self, battery: Any, phase: Any, amount: Any) -> Ints:
        """The receivers after the net `amount` has arrived."""
        return self.layout.receiver(charged(battery, amount, self.capacity, self.leak > 0), phase)

    def seen(self, states: Ints, layout: Layout) -> Ints:
        """What the receiver sees of each state, as a state of its own `layout`."""
        if self.aux.shown is None:
            return states
        receiver, regime, aux = self.layout.split(states)
        return layout.join(receiver, regime, self.aux.shown[aux])

    def masks(self) -> Bools:
        """The feasible actions of every state, with shape (states, 4)."""
        return np.repeat(self.allowed, self.layout.size // len(self.allowed), axis=0)

    def expected(self, by_event: Array, states: Ints) -> Floats:
        """The mean over the channel of a quantity per event code, with shape (len(states), 4)."""
        receiver, _, aux = self.layout.split(states)
        bad, good = self._event_pairs[0].T
        bad, good = by_event[bad].astype(float), by_event[good].astype(float)
        fails, decodes = self.aux.results.T[..., None]
        means = np.where(bad == good, bad, fails * bad + decodes * good)  # [aux, pair]
        pairs = self._event_pairs[1].take(receiver, axis=0)
        return np.asarray(means.take(pairs if len(means) == 1 else pairs + len(bad) * aux[:, None]))

    @cached_property
    def _event_pairs(self) -> tuple[Ints, Ints]:
        """The few (code on a bad channel, code on a good one) that occur, and each [receiver, action]'s."""
        packed = self.event.view(np.uint16)[..., 0]
        occurs = np.bincount(packed.ravel()) > 0
        pairs = np.flatnonzero(occurs).astype(np.uint16)[:, None].view(np.uint8)
        return pairs, (np.cumsum(occurs) - 1).take(packed)

    def first_slot(self) -> Floats:
        """The probability of each state in the first slot."""
        arrivals, aux = self.net, self.aux
        receiver = self.charge(0, 0, arrivals.amount)
        chances = np.outer(aux.transition[-1], arrivals.chance[-1])
        states = np.broadcast_to(
            self.layout.join(receiver, arrivals.regime, aux.start[:, None]), chances.shape
        )
        return np.bincount(states.ravel(), chances.ravel(), self.layout.size).astype(float)


def charged(battery: Any, amount: Any, capacity: Any, leaky: bool) -> Any:
    """The battery after the net `amount` has arrived, which only a leak makes negative."""
    level = np.minimum(battery + amount, capacity)
    return np.maximum(level, 0) if leaky else level


def compile_link(link: Link) -> Tables:
    """The tables that a receiver steps by; recent ones are shared, and all are read-only."""
    # Equal links may differ in the last digits, and a result must not depend on which came first.
    return _compile(require_link(link), tuple(dynamics(link).values()))


def decision_tables(link: Link) -> Tables:
    """The decision process that the solvers and the exports read; see `auxiliary.at_cap`."""
    return _at_cap(compile_link(link), True) if partly_observed(require_link(link)) else compile_link(link)


def true_tables(link: Link) -> Tables:
    """The chain on which a policy is evaluated. Its states may hold more than the receiver sees."""
    return _at_cap(compile_link(link), False) if partly_observed(require_link(link)) else compile_link(link)


@lru_cache(maxsize=4)
def _at_cap(tables: Tables, genie_aided: bool) -> Tables:
    aux = auxiliary.at_cap(tables.aux, genie_aided)
    return replace(
        tables, aux=aux, layout=tables.layout if genie_aided else tables.layout.with_aux_size(len(aux.decode))
    )


@lru_cache(maxsize=4)
def _compile(link: Link, _digits: tuple[Any, ...]) -> Tables:
    layout = layout_of(link)
    return Tables(
        layout=layout,
        capacity=link.battery_capacity,
        arrivals=_arrivals(as_chain(link.harvest)),
        leak=link.leak,
        aux=auxiliary.auxiliary_state(link),
        **_slot_tables(slot.rules_of(link), layout),
    )


@lru_cache(maxsize=2)
def _slot_tables(rules: slot.Rules, layout: Layout) -> dict[str, Array]:
    """Links that differ only in their harvest and their channel share these."""
    battery, attempt, decoded = np.indices(layout.shape[:3]).reshape(3, -1)
    held = decoded == 1
    shape = (len(battery), len(Action), 2)
    codes = np.empty(shape, np.uint8)
    battery_after, phase_after = np.empty(shape, np.int32), np.empty(shape, np.int32)
    for start in range(0, len(battery), _BLOCK):
        some = slice(start, start + _BLOCK)
        event, after = slot.play(rules, battery[some], attempt[some], held[some])
        codes[some] = codes_of(event).transpose(2, 0, 1)
        battery_after[some] = after[0].transpose(2, 0, 1)
        phase_after[some] = layout.phase(*after[1:]).transpose(2, 0, 1)
    tables = {
        "allowed": slot.allowed(rules, battery, held),
        "event": codes,
        "battery_after": battery_after,
        "phase_after": phase_after,
        "spent": slot.energy_spent(rules, EVENTS),
    }
    for table in tables.values():
        table.flags.writeable = False
    return tables


def codes_of(event: Event) -> Array:
    """The event codes, as uint8."""
    return np.asarray(sum(flag.view(np.uint8) << bit for bit, flag in enumerate(event)))


def _arrivals(chain: Chain) -> Arrivals:
    transition, distributions = chain
    regime = np.repeat(np.arange(len(distributions)), [len(pairs) for pairs in distributions])
    amount = np.array([amount for pairs in distributions for amount, _ in pairs], dtype=np.int64)
    within = np.array([chance for pairs in distributions for _, chance in pairs])
    within /= np.bincount(regime, within)[regime]
    return Arrivals(regime, amount, auxiliary.with_first_row(transition)[:, regime] * within)
