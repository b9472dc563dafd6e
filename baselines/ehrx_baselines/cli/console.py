"""Printing. Results go to standard output; progress and remarks go to standard error."""

import json
import logging
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import Any

from rich.console import Console

from ehrx_baselines import formatting
from ehrx_baselines.cli import bars, tables
from ehrx_baselines.scoring import Row
from ehrx_gym import progress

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
    say(textwrap.fill(text, formatting.WIDTH, break_long_words=False, break_on_hyphens=False))


def table(
    rows: Sequence[Row],
    keys: Sequence[str],
    intervals: bool = True,
    style: formatting.Columns = formatting.PLAIN,
) -> None:
    """The columns among `keys` that have values, in 80 columns and with no value cut."""
    keys = formatting.present(rows, keys)
    columns = [
        tables.Column(
            style.heading(key),
            [style.cell(row, key, intervals) for row in rows],
            words=any(isinstance(row.get(key), str) for row in rows),
        )
        for key in keys
    ]
    if columns:
        say("\n".join(tables.lines(columns, labels=1 + len(list(takewhile(_LABELS.count, keys[1:]))))))


def metrics(values: Row, labels: Mapping[str, str] | None = None) -> None:
    """Named metrics, one per line, each followed by its label if it has one."""
    for key, value in values.items():
        text = f"{value:.9g}" if isinstance(value, float) else formatting.cell(values, key)
        say(f"  {formatting.heading(key):18}{text:16}{(labels or {}).get(key, '')}".rstrip())


@contextmanager
def watching() -> Iterator[None]:
    """In the context, long work gets a bar, and the library's log and warnings become remarks."""
    log, handler = logging.getLogger("ehrx_baselines"), _Remarks()
    before = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with progress.watching(_BARS.hear), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: remark(f"warning: {message}")
            yield
    finally:
        _BARS.clear()
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]


class _Remarks(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        remark(record.getMessage())


def _console(**keywords: Any) -> Console:
    _BARS.clear()
    # Names of files, columns and agents are the user's text, and are never read as markup.
    return Console(markup=False, emoji=False, highlight=False, **keywords)
