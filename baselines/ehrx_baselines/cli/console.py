"""Printing. Results go to standard output; progress and remarks go to standard error."""

import json
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Table

from ehrx_baselines import formatting
from ehrx_baselines.scoring import Row


def say(text: str) -> None:
    """A line of the result."""
    _console().print(text, soft_wrap=True)


def remark(text: str) -> None:
    """A line beside the result, which JSON output does not include."""
    _console(stderr=True).print(text, soft_wrap=True)


def print_json(value: Any) -> None:
    """The result as one JSON value."""
    print(json.dumps(value, indent=1, allow_nan=False))


def table(rows: Sequence[Row], keys: Sequence[str], intervals: bool = True) -> None:
    """The columns among `keys` that have values. It is never cut to fit the terminal."""
    keys = formatting.present(rows, keys)
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for key in keys:
        words = any(isinstance(row.get(key), str) for row in rows)
        grid.add_column(formatting.heading(key), justify="left" if words else "right")
    for row in rows:
        grid.add_row(*(formatting.cell(row, key, intervals) for key in keys))
    _console(width=400).print(grid)


def figures(values: Row) -> None:
    """Named figures, one per line."""
    for key, value in values.items():
        text = f"{value:.9g}" if isinstance(value, float) else formatting.cell(values, key)
        say(f"  {formatting.heading(key):18}{text}")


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
