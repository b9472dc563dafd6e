"""Runs of a policy, or of several threshold rules, round a recorded harvest.

A *lap* plays the whole recording once. Each run meets the same random draws in every lap, so its last charge
is a function of its first, and the *settled* lap is one that ends with the charge with which it began. A lap
is recorded stretch by stretch. Once a run is in the state that it had there in the lap before, the rest of
that lap stands. So if the battery ever fills or empties, a second lap costs little.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ehrx_gym import slot
from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Bools, Floats, Ints
from ehrx_gym.chains.layout import layout_of
from ehrx_gym.chains.stack import stack_of
from ehrx_gym.chains.tables import EVENTS, MOVE, codes_of, compile_link
from ehrx_gym.link import Link
from ehrx_gym.policy import Policy
from ehrx_gym.slot import Action
from ehrx_gym.stepping import loop
from ehrx_gym.stepping.arrivals import Conditions
from ehrx_gym.stepping.batch import TALLY, split_tally
from ehrx_gym.stepping.walk import cumulative

if TYPE_CHECKING:  # it loads the solver
    from ehrx_gym.optimal.rules import Rule

NEVER = 1 << 62  # a level that no battery reaches
MOST_SLOTS = 10_000_000_000
_SHORTEST_LAP = 10_000  # slots, so that a run's luck, which repeats, counts for little
_BLOCK = 2048  # slots at a time, whose draws stay in the cache
_STRETCHES, _SHORTEST_STRETCH = 128, 256


class Supply(NamedTuple):
    """A recorded harvest. `at` gives the regime and the amount at any positions from 0 to `slots` − 1."""

    slots: int
    at: Callable[[Ints], tuple[Ints, Ints]]

    def repeated(self) -> "Supply":
        """As often as a settled lap needs."""
        times = -(-_SHORTEST_LAP // self.slots)
        return Supply(times * self.slots, lambda places: self.at(places % self.slots)) if times > 1 else self


class Radio(NamedTuple):
    """A link whose energies stand apart, since a link's own are limited by the size of its tables."""

    link: Link
    rules: slot.Rules
    capacity: int
    leak: float

    @classmethod
    def of(cls, link: Link) -> "Radio":
        """With the link's own energies."""
        return cls(link, slot.rules_of(link), link.battery_capacity, link.leak)

    @property
    def dearest(self) -> int:
        """The most that a slot can cost."""
        return self.rules.sample_cost + self.rules.decode_cost + self.rules.feedback_cost

    @property
    def packet_cost(self) -> int:
        """The least battery with which a packet can be received."""
        return int(slot.least_batteries(self.rules)[0, slot.SAMPLING].min())

    def levels(self, rule: "Rule") -> Ints:
        """The least battery at which the rule takes each action, by [attempt, decoded, action]."""
        needs = np.minimum(slot.least_batteries(self.rules), NEVER)
        wanted = np.tile(
            [0, rule.ack_later, rule.sample, max(rule.sample, rule.ack_at_once)],
            (self.rules.max_attempts, 2, 1),
        )
        wanted[-1, :, Action.ACK] = wanted[-1, :, Action.SAMPLE_ACK] = NEVER  # that packet ends anyway
        if needs[0, Action.SAMPLE] == NEVER:  # a sample comes only with its ACK
            wanted[..., Action.SAMPLE_ACK] = rule.sample
        return np.asarray(np.maximum(wanted, needs))


class Counts(NamedTuple):
    """Of one lap, each by [rule, run]. A policy is one rule, and has only the first two."""

    decodes: Ints
    drops: Ints
    outages: Ints  # slots
    longest: Ints  # packets dropped in a row


class Laps:
    """The first lap is played at once: by a policy from an empty battery, and by a rule from its ACK's level.

    Attributes:
        ends: the slot at which each stretch ends.
    """

    def __init__(
        self,
        radio: Radio,
        supply: Supply,
        acting: Policy | Sequence["Rule"],
        runs: int,
        rng: np.random.Generator,
        stretches: int | None = None,
    ) -> None:
        self._radio, self._supply, self._rng, self._runs = radio, supply, copy.deepcopy(rng), runs
        self._conditions, self._tables = Conditions(stack_of(radio.link)), _tables(radio)
        layout = layout_of(radio.link)
        self._needs = loop.Needs(layout.aux_size > 1, self._conditions.has_chain, radio.leak % 1 > 0)
        draws = self._rng.spawn(1)[0].random((self._conditions.width, runs))
        first = np.zeros((loop.ROWS, runs), np.int64)
        first[loop.AUX], first[loop.HIDDEN] = self._conditions.start(0, draws)
        self._sums = self._levels = None
        if isinstance(acting, Policy):
            table = acting.probabilities.reshape(-1, layout.regimes, layout.aux_size, len(Action))
            self._sums = cumulative(table.transpose(1, 2, 0, 3).reshape(-1, len(Action)))
            first[loop.BATTERY] = self._conditions.net(0, supply.at(np.zeros(runs, int))[1], draws)
        else:
            levels = np.array([radio.levels(rule) for rule in acting]).reshape(-1, len(Action))
            self._levels = (*levels.T[1:].copy(), radio.packet_cost)
            first = np.tile(first, len(acting))
            first[loop.BATTERY] = np.repeat([rule.ack_at_once for rule in acting], runs)
        first[loop.BATTERY] = first[loop.BATTERY].clip(0, radio.capacity)
        count = min(stretches or min(_STRETCHES, -(-supply.slots // _SHORTEST_STRETCH)), supply.slots)
        self.ends = np.arange(1, count + 1) * supply.slots // count
        self._first, self._records = first, np.full((count, *first.shape), -1)
        self._play(np.ones(first.shape[1], bool))

    @property
    def counts(self) -> Counts:
        """Those of the latest lap."""
        records = self._records.reshape(*self._records.shape[:2], -1, self._runs)
        decodes, drops = split_tally(records[:, loop.TALLIED]).sum(axis=1)
        return Counts(
            decodes, drops, records[:, loop.OUTAGE].sum(axis=0), records[:, loop.LONGEST].max(axis=0)
        )

    @property
    def batteries(self) -> Ints:
        """The first run's, at each of `ends`."""
        return self._records[:, loop.BATTERY, 0]

    def settled(self) -> "Laps":
        """These laps, once the latest is the settled one."""
        for _ in self.settling():
            pass
        return self

    def settling(self) -> Iterator[None]:
        """Play on until the settled lap, and pause after it and after each that goes on from the one before.

        A large battery can take thousands of such laps to fill or to run down. So between two of them, the
        first charge leaps to a full or an empty battery, or else into the middle of what is still possible.
        """
        start, end = self._first[loop.BATTERY], self._records[-1, loop.BATTERY]  # views
        capacity, near = self._radio.capacity, self._radio.dearest
        low, high, going = np.zeros_like(start), np.full_like(start, capacity), start != end
        for leaps in itertools.cycle([False, True]):
            if not going.any():
                return
            rises = end > start
            low = np.where(rises, np.maximum(low, end), low)
            high = np.where(rises, high, np.minimum(high, end))
            leap = np.select(
                [rises & (high == capacity), ~rises & (low == 0)], [high, low], (low + high) // 2
            )
            is_last = high - low <= near  # what is left of a difference is noise
            start[going] = np.where(leaps & ~is_last, leap, end)[going]
            self._play(going)
            # A tiny surplus may stand, but a deficit would be a free charge in every lap.
            going &= ~is_last & ((end < start) | (end > start + near))
            if not leaps or not going.any():
                yield

    def _play(self, chosen: Bools) -> None:
        """A lap of the chosen lanes, which are numbered rule by rule."""
        lanes, record = np.flatnonzero(chosen), self._first.compress(chosen, axis=1)
        rng, draws = copy.deepcopy(self._rng), np.empty((_BLOCK, self._conditions.width, self._runs))
        bounds = itertools.pairwise([0, *self.ends.tolist()])
        for before, (begin, end) in zip(self._records, bounds, strict=True):
            record[loop.STATE :] = 0
            for done in range(begin, end, _BLOCK):
                progress.report("replaying", done, self._supply.slots)
                self._play_block(lanes, record, done, rng.random(out=draws[: end - done]))
            differs = (record[: loop.STATE] != before[: loop.STATE, lanes]).any(axis=0)
            before[:, lanes] = record
            lanes, record = lanes[differs], record.compress(differs, axis=1)
            if not len(lanes):
                break
        progress.report("replaying", self._supply.slots, self._supply.slots)

    def _play_block(self, lanes: Ints, record: Ints, first: int, draws: Floats) -> None:
        radio, (rules, runs) = self._radio, np.divmod(lanes, self._runs)
        places = np.arange(first, first + len(draws) + 1)
        places[-1] %= self._supply.slots
        regimes, amounts = self._supply.at(places)
        leak, leak_chance = divmod(radio.leak, 1)
        gained = amounts[1:] - int(leak)  # a slot ends with the harvest of the next
        if len(lanes) != self._runs or rules.any():
            draws = draws.take(runs, axis=2)
        levels = self._levels and (*self._levels, rules * 2 * radio.rules.max_attempts)
        conditions = (draws, regimes, gained, float(leak_chance), radio.capacity)
        loop.play(self._needs, len(lanes), tuple(record), conditions, *self._tables, self._sums, levels)


def _tables(radio: Radio) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """What an action does is the same at every battery that can afford it, so one level serves for all."""
    tables = compile_link(radio.link)
    attempt, decoded = np.indices((radio.rules.max_attempts, 2)).reshape(2, -1)
    ample = np.full(len(attempt), radio.dearest)
    event, (left, *after) = slot.play(radio.rules, ample, attempt, decoded == 1)
    codes = codes_of(event)
    columns = (
        ample - left,
        tables.layout.phase(*after),
        TALLY[codes],
        MOVE[codes],
        ~EVENTS.decoded[codes],
        EVENTS.dropped[codes],
    )
    aux = (cumulative(tables.aux.transition), tables.aux.decode.ravel(), tables.aux.following.ravel())
    own = (each.transpose(2, 0, 1).astype(np.int64).ravel() for each in columns)
    return (*own, tables.layout.phases), (*aux, tables.layout.aux_size)
