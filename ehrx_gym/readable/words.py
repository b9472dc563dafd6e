"""A policy as rules in words."""

import textwrap
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from ehrx_gym.base.arrays import Floats
from ehrx_gym.link import Link
from ehrx_gym.policy import Policy
from ehrx_gym.readable import runs

WIDTH = 80
PHASES = ("until the packet is decoded", "while a decoded packet is held")
_ACTIONS = ("idle", "ACK", "sample", "sample and ACK at once")
_KEY = (
    "Rules by battery level, for the states that can occur. Idle by default;\n"
    'a "from" holds up to the next "from", and an "at" holds for that level alone.'
)


def rules(policy: Policy, most_lines: int | None = None) -> str:
    """The rules, for every state that can occur, with chances to six significant digits.

    With `most_lines` the text is a summary, and says so wherever it is not the whole policy.
    """
    table, opening = policy.probabilities, []
    if most_lines is not None and runs.diffuse(policy):
        table = np.eye(4)[table.argmax(axis=-1)]
        opening = textwrap.wrap(
            f"This policy randomises in {runs.randomised(policy).sum():,} states, so it has no short rules. "
            "These are its likeliest actions, which make another policy; `ehrx show --all` has the "
            "probabilities.",
            WIDTH,
        )
    return "\n".join([*opening, _KEY, *at_most(most_lines, _paragraphs(policy.link, table))])


def at_most(count: int | None, paragraphs: Iterator[list[str]]) -> list[str]:
    """The lines of as many whole paragraphs as fit, or the start of the first, and a note of any cut."""
    lines: list[str] = []
    for paragraph in paragraphs:
        if count is not None and len(lines) + len(paragraph) > count:
            return [*(lines or paragraph[:count]), "  ... and more, which `ehrx show POLICY --all` prints"]
        lines += paragraph
    return lines


def condition(group: runs.Group) -> str:
    """Where a rule holds, as in "attempts 1 to 3, regime 0"."""
    parts = []
    for name, values in group.where.items():
        low, high = runs.shown(name, values)
        parts.append(f"{name} {low}" if low == high else f"{name}{'s' * (name == 'attempt')} {low} to {high}")
    return ", ".join(parts)


def _paragraphs(link: Link, table: Floats) -> Iterator[list[str]]:
    for held, groups in groupby(runs.groups(link, table), lambda group: group.held):
        heading = [PHASES[held]]
        for group in groups:
            clauses = list(_clauses(group.rule, link.battery_capacity)) or ["idle"]
            # Lines break between clauses; only a clause that is longer than a line is broken inside.
            whole = [each.replace(" ", "\xa0") if len(each) < WIDTH - 8 else each for each in clauses]
            text = f"{condition(group)}: {', '.join(whole)}"
            lines = textwrap.wrap(
                text, WIDTH, initial_indent="  ", subsequent_indent=" " * 6, break_on_hyphens=False
            )
            yield heading + [line.replace("\xa0", " ") for line in lines]
            heading = []


def _clauses(rule: runs.Rule, capacity: int) -> Iterator[str]:
    """A run of one level is an exception, after which the latest "from", or else idling, holds again."""
    standing, marks = "idle", []
    lengths = np.diff(rule.starts, append=capacity + 1)
    for start, length, chances in zip(rule.starts.tolist(), lengths.tolist(), rule.values, strict=True):
        if (choice := _choice(chances)) != standing:
            marks.append((choice, "from" if length > 1 else "at", start))
            standing = choice if length > 1 else standing
    sampled = False
    for (choice, word), same in groupby(marks, lambda mark: mark[:2]):
        *others, last = (str(mark[2]) for mark in same)
        levels = f"{', '.join(others)} and {last}" if others else last
        yield f"{choice.replace('sample and ', '') if sampled else choice} {word} {levels}"
        sampled = sampled or "sample" in choice


def _choice(chances: Floats) -> str:
    likeliest = int(chances.argmax())
    others = [
        f"{_ACTIONS[action]} with chance {chance:.6g}"
        for action, chance in enumerate(chances.tolist())
        if chance and action != likeliest
    ]
    return f"{' or '.join(others)} (else {_ACTIONS[likeliest]})" if others else _ACTIONS[likeliest]
