"""Checks of user input. Each returns the plain value, or raises an error that names the fix."""

import difflib
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

SUM_TOLERANCE = 1e-9
_LARGEST_WHOLE = 10**12  # sums of energies stay far inside int64


class UnknownNameError(TypeError, ValueError):
    """A keyword or key that does not exist: a TypeError in a call, a ValueError in a file."""


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """A finite real number from `low` to `high`."""
    if _is_real(value) and abs(value) < math.inf and abs(int(value)) < 1e300:  # 1e300 overflows a float32
        result = float(value)
        if low <= result <= high:
            return result
    limits = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise ValueError(f"{name} must be a finite number {limits}, got {value!r}")


def positive(name: str, value: Any) -> float:
    """A finite real number above zero."""
    if _is_real(value) and value <= 0:
        raise ValueError(f"{name} must be above 0, got {value!r}")
    return number(name, value)


def probability(name: str, value: Any) -> float:
    """A number from 0 to 1."""
    return number(name, value, 0.0, 1.0)


def whole(name: str, value: Any, low: int = 0) -> int:
    """A whole number of at least `low`; 3.0 counts as one."""
    if _is_real(value):
        if _LARGEST_WHOLE < value < math.inf:
            raise ValueError(f"{name} is too large: the limit is {_LARGEST_WHOLE:,}, got {value!r}")
        if low <= value <= _LARGEST_WHOLE and value == int(value):
            return int(value)
    raise ValueError(f"{name} must be a whole number of at least {low}, got {value!r}")


def distribution(name: str, values: Iterable[Any]) -> tuple[float, ...]:
    """Probabilities that sum to 1."""
    result = tuple(probability(f"each of the {name}", value) for value in values)
    if abs(math.fsum(result) - 1) > SUM_TOLERANCE:
        raise ValueError(f"the {name} must sum to 1, but they sum to {math.fsum(result):.12g}")
    return result


def transition(kind: str, rows: Any, count: int) -> tuple[tuple[float, ...], ...]:
    """The matrix of a chain on `count` states, each a `kind`, which can all follow each other."""
    if np.asarray(rows, dtype=object).shape != (count, count):
        raise ValueError(f"transition must be {count} rows of {count} probabilities, one per {kind}")
    result = tuple(
        distribution(f"transition probabilities from {kind} {state}", row) for state, row in enumerate(rows)
    )
    reach = (np.array(result) > 0) | np.eye(count, dtype=bool)
    for _ in range(count.bit_length()):
        reach = reach @ reach
    if not reach.all():
        source, target = np.argwhere(~reach)[0]
        raise ValueError(
            f"{kind} {target} cannot be reached from {kind} {source}; give some transition towards it a "
            "probability above 0, or model the two as separate links"
        )
    return result


def probabilities(name: str, values: Any) -> tuple[float, ...]:
    """A list of one or more numbers from 0 to 1."""
    if np.asarray(values, dtype=object).ndim != 1 or not len(values):
        raise ValueError(f"{name} must be a list of one or more probabilities, got {values!r}")
    return tuple(probability(f"each entry of {name}", value) for value in values)


def spelled_as(value: Any, options: Iterable[str]) -> str | None:
    """The one of `options` that `value` is, in any letter case."""
    word = value.strip().lower() if isinstance(value, str) else None
    alike = [option for option in options if option.lower() == word]
    return min(alike, key=lambda option: option != value, default=None)


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """The one of `options` that `value` is, in any letter case. Use the result in place of `value`."""
    known = list(options)
    if (option := spelled_as(value, known)) is not None:
        return option
    raise ValueError(f"unknown {name} {value!r}; {suggestion(value, known)}")


def known_names(
    kind: str, given: Iterable[Any], options: Iterable[str], hints: Mapping[str, str] | None = None
) -> None:
    """Refuse any keyword or key that is not among `options`, and say what was meant.

    `hints` has the fix for each name that belongs elsewhere. Such a name is always refused. List it in
    `options` too if its misspellings should lead to it.
    """
    known, hints = list(options), hints or {}
    for name in given:
        if name in hints or name not in known:
            raise UnknownNameError(f"unknown {kind} {name!r}; {hints.get(name) or suggestion(name, known)}")


def suggestion(value: Any, options: list[str]) -> str:
    """The nearest of `options` as a question, or all of them where none is near."""
    word = str(value).lower()
    near = [option for option in options if word.startswith(f"{option}_")]  # harvest_mean belongs in harvest
    near += difflib.get_close_matches(word, options, n=1)
    if near:
        return f"did you mean {near[0]!r}?"
    return f"choose from {', '.join(options)}" if options else "there are none, so leave it out"


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
