"""From a slot function to tables: the slot is played in every state that follows the start, for every
feasible action and every sequence of draws."""

import math
import random
import warnings
from array import array
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Array, Ints
from ehrx_gym.mdp.draw import Draw, SlotError
from ehrx_gym.mdp.states import components, ranks
from ehrx_gym.mdp.tables import Tables, tables_of

_MOST_SEQUENCES = 500_000  # of draws, for one state and action
_MOST_OUTCOMES = 200_000_000  # some 3 GB
_REPEATED_STATES, _REPEATED_CALLS = 100, 2000  # how many are played again, at most and at least
_NO_FLAGS = (list, tuple, set, dict, range, str)
_UNSEEN: tuple[int | None, object] = (None, None)
_EXACT_COUNT = 2048  # every type of float holds the whole numbers up to here
_BATCH = 1000  # states between two reports of progress


class Compiler:
    """Plays a slot function, and keeps what it gave.

    Attributes:
        states: every state that has been seen. In the end they are in the order of the tables.
    """

    def __init__(
        self, slot: Callable[..., Any], feasible: Callable[..., Any] | None, actions: Sequence[Any]
    ) -> None:
        self._slot, self._feasible, self._actions = slot, feasible, actions
        self.states: list[Any] = []
        self._numbers: dict[Any, int] = {}
        # By the items of an event's metrics: its code, and what the next slot's metrics are compared with.
        self._codes: dict[tuple[Any, ...], tuple[int, object]] = {}
        self._ends, self._targets = array("q", [0]), array("i")
        self._chances, self._events = array("d"), array("i")

    def compile(self, start: Any, max_states: int) -> Tables:
        """The tables of all states that can follow `start`, which gets the number 0."""
        try:
            self._numbers[start] = 0
        except TypeError:
            raise ValueError(_unhashable("start", start)) from None
        self.states.append(start)
        for number, state in enumerate(self.states):  # the list grows meanwhile
            if not number % _BATCH:
                progress.report("compiling states", number)
            self._play(state)
            if len(self.states) > max_states or len(self._targets) > _MOST_OUTCOMES:
                self._play_again(number + 1)
                raise ValueError(self._too_large(max_states))
        self._play_again(len(self.states))
        ranked = {name: ranks(column) for name, column in components(self.states).items()}
        for name, (values, _) in ranked.items():
            _warn_of_rounding(name, values)
        order = np.lexsort([places for _, places in reversed(ranked.values())])
        return self._renumbered(np.append(0, order[order != 0]))

    def _renumbered(self, order: Ints) -> Tables:
        """The order of finding depends on how the slot is written, so the tables must not follow it."""
        ends, width = np.asarray(self._ends), len(self._actions)
        pairs = (width * order[:, None] + np.arange(width)).ravel()
        counts = np.diff(ends)[pairs]
        outcomes = (ends[pairs + 1] - counts.cumsum()).repeat(counts)
        outcomes += np.arange(len(outcomes))
        targets, chances, events = (
            np.asarray(each)[outcomes] for each in (self._targets, self._chances, self._events)
        )
        self.states = [self.states[number] for number in order.tolist()]
        numbers = order.argsort().astype(np.int32)
        return tables_of((order == 0) * 1.0, counts, numbers[targets], chances, events, self._metrics())

    def _play(self, state: Any) -> None:
        """Append the outcomes of each action. This loop is all of the compiler's time."""
        slot, feasible, states = self._slot, self._feasible, self.states
        numbers, codes, begun = self._numbers, self._codes, len(self._targets)
        targets, chances, events = [], [], []  # a list grows faster than an array
        draw, (code, latest) = Draw(), _UNSEEN
        pending = draw._pending = []
        try:
            for action in self._actions:
                allowed = feasible is None or feasible(state, action)
                if allowed is not True and isinstance(allowed, _NO_FLAGS):
                    raise SlotError(
                        f"feasible must return True or False for that action, but gave {allowed!r}"
                    )
                if allowed:
                    pending.append(((), 1.0))
                for _ in range(_MOST_SEQUENCES):
                    if not pending:
                        break
                    draw._path, draw._chance = pending.pop()
                    draw._replay = iter(draw._path)
                    result = slot(state, action, draw)
                    try:
                        following, metrics = result
                        target = numbers.get(following)
                        # Most draws leave the metrics as they were, and comparing costs less than looking up.
                        if type(metrics) is not dict or metrics != latest:
                            code, latest = codes.get(tuple(metrics.items()), _UNSEEN)
                    except (AttributeError, TypeError, ValueError):
                        _refuse(result)
                    if target is None:
                        target = numbers[following] = len(states)
                        states.append(following)
                    if code is None:
                        _check_metrics(metrics)
                        code, latest = codes[tuple(metrics.items())] = len(codes), _comparable(metrics)
                    targets.append(target)
                    chances.append(draw._chance)
                    events.append(code)
                if pending:
                    raise SlotError(
                        f"the draws never end, or have over {_MOST_SEQUENCES:,} sequences; give any loop a "
                        "limit, and replace a sum of many draws by one draw.choice"
                    )
                self._ends.append(begun + len(targets))
        except SlotError as error:
            raise ValueError(f"in state {state!r} with action {action!r}, {error}") from None
        except Exception as error:
            error.add_note(f"This happened in state {state!r} with action {action!r}.")
            raise
        if not targets:
            raise ValueError(
                f"no action is feasible in state {state!r}; let feasible(state, action) return True for one "
                "in every state, such as waiting"
            )
        self._targets.fromlist(targets)
        self._chances.fromlist(chances)
        self._events.fromlist(events)

    def _play_again(self, played: int) -> None:
        """Refuse a slot that gives other results the second time, in some of the first `played` states."""
        ends, width, shared = self._ends, len(self._actions), _shared_generators()
        columns, kept = (self._targets, self._chances, self._events), len(self._targets)
        chosen = random.Random(0).sample(range(played), min(played, _REPEATED_STATES))
        while len(self._targets) < kept + _REPEATED_CALLS:
            for number in chosen:
                self._play(self.states[number])
                for place, action in enumerate(self._actions):
                    pairs = (number * width + place, len(ends) - 1 - width + place)
                    first, second = (
                        [each[ends[pair] : ends[pair + 1]] for each in columns] for pair in pairs
                    )
                    if first != second:
                        raise ValueError(
                            f"in state {self.states[number]!r} with action {action!r}, the slot gave other "
                            "results the second time; take all chance from draw.bernoulli and draw.choice, "
                            "and keep all memory in the state, with a new dict of metrics for each slot"
                        )
        del ends[played * width + 1 :]
        for each in columns:
            del each[kept:]
        if _shared_generators() != shared:
            warnings.warn(
                "numbers were drawn from random or numpy.random while the slot ran; if the slot uses them, "
                "the model lacks that chance, so take it from draw.bernoulli or draw.choice",
                RuntimeWarning,
                stacklevel=4,
            )

    def _metrics(self) -> dict[str, Array]:
        """Each metric by event, as flags or whole numbers if it has no other values."""
        events = [dict(items) for items in self._codes]
        names = dict.fromkeys(name for event in events for name in event)
        columns = {name: np.array([event.get(name, False) for event in events]) for name in names}
        types = {"b": bool, "i": np.int64}
        return {name: each.astype(types.get(each.dtype.kind, float)) for name, each in columns.items()}

    def _too_large(self, max_states: int) -> str:
        """Names the components that took new values in the later half of the states."""
        if len(self.states) <= max_states:
            return (
                f"the slots have over {_MOST_OUTCOMES:,} outcomes in all; use fewer states or coarser draws"
            )
        growing = []
        for name, values in components(self.states).items():
            if (count := len(set(values))) > len(set(values[: len(values) // 2])):
                growing.append((count, f"{name} has reached {values[-1]!r:.60} ({count:,} values)"))
        which = " and ".join(text for _, text in sorted(growing, reverse=True))
        return (
            f"the model has over {max_states:,} states{which and ', and is still growing: '}{which}; cap a "
            "count with min(count, limit) and round a real number, or raise max_states"
        )


def _warn_of_rounding(name: str, distinct: Sequence[Any]) -> None:
    """0.3 − 0.1 − 0.1 is under 0.1, so a battery in decimals is refused what it can pay for."""
    values = np.array([each for each in distinct if isinstance(each, float) and math.isfinite(each)])
    if not (size := np.abs(values).max(initial=0.0)):
        return
    short = np.array([round(each, 6 - int(math.log10(size))) for each in values.tolist()])
    for value in values[(values != short) & (np.abs(values - short) < 1e-14 * size)].tolist()[:1]:
        warnings.warn(
            f"{name} takes the value {value!r}, whose rounding error can tip a comparison or split one "
            "state in two; count in whole numbers, or round the next state as in round(value, 6)",
            RuntimeWarning,
            stacklevel=4,
        )


def _refuse(result: Any) -> NoReturn:
    if isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping):
        _check_metrics(result[1])
        raise SlotError(_unhashable("next state", result[0]))
    raise SlotError(
        f'the slot must return the next state and a dict of metrics, as in (state, {{"sent": 1}}), but '
        f"returned {result!r}"
    )


def _check_metrics(metrics: Mapping[Any, Any]) -> None:
    for name, value in metrics.items():
        if not isinstance(name, str):
            raise SlotError(f"a metric's name must be a string, but the slot gave {name!r}")
        with suppress(OverflowError):
            if isinstance(value, float | int | np.bool_ | Real) and math.isfinite(value):
                continue
        shown = "NaN" if isinstance(value, Real) and value != value else repr(value)
        raise SlotError(
            f"the metric {name!r} is {shown}; make it a finite int, float or bool, or leave it out for 0"
        )


def _comparable(metrics: Mapping[Any, Any]) -> dict[Any, Any] | None:
    """A copy, if only the same values can equal it: NumPy rounds a number to compare it with a float32."""
    exact = all(type(value) in (bool, int) and abs(value) <= _EXACT_COUNT for _, value in metrics.items())
    return dict(metrics.items()) if exact else None


def _unhashable(what: str, state: Any) -> str:
    return (
        f"the {what} {state!r} cannot be hashed; make it a tuple, a NamedTuple or a frozen dataclass, with "
        "no list, dict or array inside"
    )


def _shared_generators() -> tuple[Any, ...]:
    return random.getstate(), repr(np.random.get_state()[2:]), np.random.get_state()[1].tobytes()  # type: ignore[index]  # noqa: NPY002
