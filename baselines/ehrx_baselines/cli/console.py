"""Printing. Results go to standard output; progress and remarks go to standard error."""

import json
import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich.console import Console

from ehrx_baselines import display, formatting
from ehrx_baselines.benchmark.workers import FailedRunsWarning
from ehrx_baselines.cli import bars
from ehrx_baselines.scoring import Row
from ehrx_baselines.tables import Table
from ehrx_gym.base import progress

_BARS = bars.Bars()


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
    say(display.wrapped(text))


def table(rows: Sequence[Row], keys: Sequence[str], intervals: bool = True) -> None:
    """The columns among `keys` that have values, in 80 columns and with no value cut."""
    if rows:
        say(Table(rows, keys, intervals=intervals).text())


def show(parts: Iterable[Table | str]) -> None:
    """The tables and the sentences of a result."""
    for part in parts:
        say(display.wrapped(part) if isinstance(part, str) else part.text())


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
            warnings.simplefilter("ignore", FailedRunsWarning)  # a command ends in an error instead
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
