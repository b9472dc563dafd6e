"""Printing. Results go to standard output; progress and remarks go to standard error."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from ehrx_baselines import formatting
from ehrx_baselines.cli import tables
from ehrx_baselines.scoring import Row

_LABELS = ("task", "policy", "seed")  # with the first column, these say which row is which


def say(text: str) -> None:
    """A line of the result."""
    _console().print(text, soft_wrap=True)


def remark(text: str) -> None:
    """A line beside the result, which JSON output does not include."""
    _console(stderr=True).print(text, soft_wrap=True)


def print_json(value: Any) -> None:
    """The result as one JSON value."""
    print(json.dumps(value, indent=1, allow_nan=False))


def note(text: str) -> None:
    """Sentences that explain the result, wrapped as tables are."""
    say(textwrap.fill(text, tables.WIDTH))


def table(rows: Sequence[Row], keys: Sequence[str], intervals: bool = True) -> None:
    """The columns among `keys` that have values, in 80 columns and with no value cut."""
    keys = formatting.present(rows, keys)
    columns = [
        tables.Column(
            formatting.heading(key),
            [formatting.cell(row, key, intervals) for row in rows],
            words=any(isinstance(row.get(key), str) for row in rows),
        )
        for key in keys
    ]
    if columns:
        say("\n".join(tables.lines(columns, labels=1 + len(list(takewhile(_LABELS.count, keys[1:]))))))


def figures(values: Row, labels: Mapping[str, str] | None = None) -> None:
    """Named figures, one per line, each followed by its label if it has one."""
    for key, value in values.items():
        text = f"{value:.9g}" if isinstance(value, float) else formatting.cell(values, key)
        say(f"  {formatting.heading(key):18}{text:16}{(labels or {}).get(key, '')}".rstrip())


def progress() -> Progress:
    """Progress bars, shown only on a terminal."""
    console = _console(stderr=True)
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    return Progress(
        TextColumn("{task.description}", markup=False),
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )


def _console(**keywords: Any) -> Console:
    # Names of files, columns and agents are the user's text, and are never read as markup.
    return Console(markup=False, emoji=False, highlight=False, **keywords)
