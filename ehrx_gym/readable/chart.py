"""A policy as a map in text: the battery across, and a row for each group of equal lines."""

import textwrap
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from ehrx_gym.base.arrays import Ints
from ehrx_gym.link import Link, components
from ehrx_gym.policy import Policy
from ehrx_gym.readable import runs, words

NAMES = ("idle", "delayed ACK", "sample", "sample and ACK", "randomises")
RANDOMISES, _CHANGES = 4, 5
_MARKS = np.array(list(".as#?/"))
_SURE = 0.9
_ALWAYS_WHOLE = 32  # battery levels


def kinds(policy: Policy) -> tuple[Ints, list[str]]:
    """What a map shows in each state, and the name of each kind: an action, or RANDOMISES."""
    names, unsure = list(NAMES), runs.randomised(policy)
    if runs.diffuse(policy):  # which would leave nothing else to see
        names[RANDOMISES], unsure = f"no action has {_SURE:.0%}", policy.probabilities.max(axis=-1) < _SURE
    return np.where(unsure, RANDOMISES, policy.probabilities.argmax(axis=-1)), names


def extent(link: Link, table: Ints) -> tuple[int, str]:
    """How many battery levels a map shows, and its axis's label. It leaves out a long end without changes."""
    levels, needed = len(table), runs.last_change(link, table) + 1
    needed += needed // 10 + 1
    if levels <= _ALWAYS_WHOLE or 2 * needed > levels:
        return levels, "battery"
    return needed, f"battery (no further change up to {levels - 1})"


def levels_of(rule: runs.Rule, levels: int) -> Ints:
    """The kind at each of the lowest battery levels, which must include the start of the last run."""
    return np.repeat(rule.values, np.diff(rule.starts, append=levels))


def text(policy: Policy, most_lines: int | None = None) -> str:
    """The map in 80 columns. Where the levels do not fit, a column stands for several."""
    sizes = components(policy.link)
    table, names = kinds(policy)
    levels, axis = extent(policy.link, table)
    widths = {name: max(len(name), 2 * len(str(sizes[name])) + 1) for name in ["attempt", *list(sizes)[3:]]}
    heading = "  " + "".join(f"{name:{width}}  " for name, width in widths.items())
    room = words.WIDTH - len(heading)
    step, repeat = -(-levels // room), min(max(room // levels, 1), 3)
    step += -step % 10 ** (len(str(step)) - 1)  # up to a round number
    firsts = np.arange(0, levels, step)

    def rows() -> Iterator[list[str]]:
        for held, groups in groupby(runs.groups(policy.link, table), lambda group: group.held):
            title = [words.PHASES[held]]
            for group in groups:
                line = levels_of(group.rule, levels)
                low, high = np.minimum.reduceat(line, firsts), np.maximum.reduceat(line, firsts)
                marks = _MARKS[np.where((low == high) | (high == RANDOMISES), high, _CHANGES)]
                label = "".join(f"{_span(name, group):{width}}  " for name, width in widths.items())
                yield [*title, f"  {label}{''.join(mark.ljust(repeat) for mark in marks)}".rstrip()]
                title = []

    key = [f"{mark} {name}" for mark, name in zip(_MARKS, names, strict=False)]
    if step > 1:
        key += [f"{_MARKS[_CHANGES]} changes within a column of {step} levels"]
    legend = textwrap.wrap("   ".join(each.replace(" ", "\xa0") for each in key), words.WIDTH)
    ruler = [" " * len(heading) + axis, heading + _ruler(firsts, repeat, room)]
    return "\n".join([*ruler, *words.at_most(most_lines, rows()), *legend]).replace("\xa0", " ")


def _span(name: str, group: runs.Group) -> str:
    if name not in group.where:
        return "any"
    low, high = runs.shown(name, group.where[name])
    return str(low) if low == high else f"{low}-{high}"


def _ruler(firsts: Ints, repeat: int, room: int) -> str:
    """Battery levels, each beginning in its own column."""
    every = next(count for count in (1, 5, 10) if count * repeat > len(str(firsts[-1])))
    ruler = ""
    for column in range(0, len(firsts), every):
        if len(longer := ruler.ljust(column * repeat) + str(firsts[column])) <= room:
            ruler = longer
    return ruler
