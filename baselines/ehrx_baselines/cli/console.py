"""Printing. Results go to standard output; progress and remarks go to standard error."""

import json
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import takewhile
from typing import Any

from rich.console import Console
from rich.progress import Progress

from ehrx_baselines import formatting
from ehrx_baselines.cli import bars, tables
from ehrx_baselines.scoring import Row
from ehrx_gym import progress as reports

_BARS = bars.Bars()
_LABELS = ("task", "policy", "seed")  # with the first column, these say which row is which


def say(text: str) -> None:
    """A line of the result."""
    _console().print(text, soft_wrap=True)


def remark(text: str) -> None:
    """A line beside the result, which JSON output does not include."""
    _console(stderr=True).print(text, soft_wrap=True)


def print_json(value: Any) -> None:
    """The result as one JSON value."""
    _BARS.clear()
    print(json.dumps(value, indent=1, allow_nan=False))


def note(text: str) -> None:
    """Sentences that explain the result, wrapped as tables are."""
    say(textwrap.fill(text, tables.WIDTH, break_long_words=False, break_on_hyphens=False))


def table(rows: Sequence[Row], keys: Sequence[str], intervals: bool = True, suite: int = 1) -> None:
    """The columns among `keys` that have values, in 80 columns and with no value cut."""
    keys = formatting.present(rows, keys)
    columns = [
        tables.Column(
            formatting.heading(key, suite),
            [formatting.cell(row, key, intervals, suite) for row in rows],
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


def progress() -> AbstractContextManager[Progress]:
    """A display for the command's own progress bars."""
    return _BARS.held()


@contextmanager
def watching() -> Iterator[None]:
    """Give a bar to every long solve or replay in the context."""
    try:
        with reports.watching(_BARS.hear):
            yield
    finally:
        _BARS.clear()


def _console(**keywords: Any) -> Console:
    _BARS.clear()
    # Names of files, columns and agents are the user's text, and are never read as markup.
    return Console(markup=False, emoji=False, highlight=False, **keywords)
