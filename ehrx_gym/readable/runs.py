"""A table over the states, reduced to runs along the battery.

A line is the states that differ only in their battery. A rule is a line's runs; equal lines share one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ehrx_gym.base.arrays import Array, Bools, Ints
from ehrx_gym.link import Link, components
from ehrx_gym.policy import Policy, reachable

_MOST_MIXES = 12
_NEVER, _DONE = -1, -2


class Rule(NamedTuple):
    """`values[n]` holds from the battery level `starts[n]` up to the next start."""

    starts: Ints
    values: Array


class Group(NamedTuple):
    """Lines with one rule. `where` has the range of the attempt, and of each other component that matters."""

    held: bool
    where: dict[str, range]
    rule: Rule


def rules_of(link: Link, table: Array) -> tuple[Ints, list[Rule]]:
    """The number of each line's rule, and the rules, of a table that is indexed by state first."""
    levels, *shape = link.state_shape
    lines = table.reshape(levels, -1, *table.shape[1 + len(shape) :]).swapaxes(0, 1)
    begins = np.ones(lines.shape[:2], dtype=bool)
    begins[:, 1:] = (lines[:, 1:] != lines[:, :-1]).any(axis=tuple(range(2, lines.ndim)))
    known: dict[bytes, int] = {}
    rules: list[Rule] = []
    numbers = []
    for line, marks in zip(lines, begins, strict=True):
        numbers.append(known.setdefault(line.tobytes(), len(rules)))
        if len(known) > len(rules):
            rules.append(Rule(np.flatnonzero(marks), line[marks]))
    return np.reshape(numbers, shape), rules


def groups(link: Link, table: Array) -> Iterator[Group]:
    """Every line that can occur, in exactly one group. A group may also span lines that cannot."""
    numbers, rules = rules_of(link, table)
    names = [*list(components(link))[3:], "attempt"]
    marked = np.moveaxis(np.where(_occurs(link), numbers, _NEVER), 0, -1)
    for held, left in enumerate(marked):
        for corner in np.argwhere(left >= 0).tolist():
            if (number := left[tuple(corner)]) >= 0:
                box = _grown(left, corner)
                inside = left[tuple(box)]
                inside[inside >= 0] = _DONE
                spans = {
                    name: range(size)[part]
                    for name, size, part in zip(names, left.shape, box, strict=True)
                    if name == "attempt" or part != slice(0, size)
                }
                yield Group(bool(held), {"attempt": spans.pop("attempt"), **spans}, rules[number])


def last_change(link: Link, table: Ints) -> int:
    """The battery level from which no line that can occur changes any more."""
    lines = table[:, _occurs(link)]
    return int(np.flatnonzero((lines[1:] != lines[:-1]).any(axis=1)).max(initial=-1)) + 1


def shown(name: str, values: range) -> tuple[int, int]:
    """The ends of a range as people count them: attempts from 1."""
    first = int(name == "attempt")
    return values[0] + first, values[-1] + first


def randomised(policy: Policy) -> Bools:
    """Whether each state has more than one possible action."""
    return np.asarray(np.count_nonzero(policy.probabilities, axis=-1) > 1)


def diffuse(policy: Policy) -> bool:
    """Whether the policy randomises in too many different ways to list, as a trained softmax does."""
    return len(np.unique(policy.probabilities[randomised(policy)], axis=0)) > _MOST_MIXES


def _occurs(link: Link) -> Bools:
    try:
        return np.asarray(reachable(link).reshape(link.state_shape).any(axis=0))
    except ValueError:  # too large for exact work, so no line is left out
        return np.ones(link.state_shape[1:], dtype=bool)


def _grown(left: Ints, corner: list[int]) -> list[slice]:
    """A box from `corner`, stretched along each axis over lines that have its rule or never occur."""
    number, box = left[tuple(corner)], [slice(at, at + 1) for at in corner]
    for axis in reversed(range(left.ndim)):
        strip = np.moveaxis(left[(*box[:axis], slice(None), *box[axis + 1 :])], axis, 0)
        strip = strip.reshape(len(strip), -1)
        walls = np.flatnonzero(((strip != number) & (strip != _NEVER)).any(axis=1))
        if not walls.size and axis < left.ndim - 1:
            box[axis] = slice(0, len(strip))
            continue
        stop = walls[walls > corner[axis]].min(initial=len(strip))
        box[axis] = slice(corner[axis], int(np.flatnonzero((strip[:stop] == number).any(axis=1))[-1]) + 1)
    return box
