"""The components of a model's states, whatever their type, their order, and their form in a pickle."""

import dataclasses
import sys
from collections import namedtuple
from collections.abc import Sequence
from enum import Enum
from functools import cache
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Ints


def components(states: Sequence[Any], whole: str = "") -> dict[str, Sequence[Any]]:
    """The value of each component in every state. Tuples and dataclasses are taken apart, at any depth."""
    kinds, last = set(map(type, states)), states[-1]
    if len(kinds) == 1 and dataclasses.is_dataclass(last) and dataclasses.fields(last):
        names = [field.name for field in dataclasses.fields(last)]
        columns: Any = ([getattr(state, name) for state in states] for name in names)
    elif all(issubclass(kind, tuple) for kind in kinds) and len(set(map(len, states))) == 1 and last:
        names = getattr(last, "_fields", [])
        columns = ([state[place] for state in states] for place in range(len(last)))
    else:
        return {whole or "state": states}
    labels = [f"{whole}.{name}".lstrip(".") for name in names]
    labels = labels or [f"{whole or 'state'}[{place}]" for place in range(len(last))]
    parts = (components(column, label) for label, column in zip(labels, columns, strict=True))
    return {name: values for part in parts for name, values in part.items()}


def ranks(column: Sequence[Any]) -> tuple[list[Any], Ints]:
    """A component's distinct values in order, and the place of each state's."""
    values = sorted(dict.fromkeys(column), key=_sort_key)
    places = {value: place for place, value in enumerate(values)}
    return values, np.fromiter(map(places.__getitem__, column), np.int64, len(column))


def _sort_key(value: Any) -> tuple[int, Any]:
    """Numbers, then names, then collections. Any other values keep the order in which they come."""
    if isinstance(value, Real | np.bool_):
        return 0, value
    if isinstance(value, str | bytes | Enum | None):
        return 1, str(value)
    if isinstance(value, tuple | frozenset):
        keys = list(map(_sort_key, value))
        return 2, keys if isinstance(value, tuple) else sorted(keys)
    return 3, 0


@cache
def named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """A class for states that have none of their own."""
    return namedtuple(name, fields, rename=True)


def packed(states: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
    """The states without their NamedTuple class, which another process may lack, and its description."""
    kind = type(states[-1])
    if not hasattr(kind, "_fields") or len(set(map(type, states))) > 1:
        return None, states
    return (kind.__module__, kind.__qualname__, kind._fields), list(map(tuple, states))


def unpacked(description: Any, states: Sequence[Any]) -> tuple[Any, ...]:
    """The inverse of `packed`. Where the class is not at hand, one with the same fields stands in."""
    if description is None:
        return tuple(states)
    module, name, fields = description
    try:
        kind = attrgetter(name)(sys.modules[module])
    except (KeyError, AttributeError):
        kind = None
    if getattr(kind, "_fields", None) != fields:
        kind = named_tuple(name.rpartition(".")[2], fields)
    return tuple(map(kind._make, states))
