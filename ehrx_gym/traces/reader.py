"""Reading one column of a measured trace. Nothing is changed or left out without being counted."""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from ehrx_gym import checks, files
from ehrx_gym.arrays import Floats
from ehrx_gym.traces.reading import columns, container, layout, readings, sections, separators
from ehrx_gym.traces.reading.cells import BadCellError, to_numbers
from ehrx_gym.traces.reading.table import cells_of

MISSING = ("raise", "zero", "hold", "drop")


@dataclass(frozen=True, eq=False)
class Trace:
    """A column of readings, and an account of how it was read.

    Attributes:
        values: the readings, none negative.
        column: the column's number, from 0.
        name: its name, if the file gives one.
        first_line: the line of the first reading, from 1.
        last_line: the line of the last reading.
        clipped: how many negative readings became 0.
        missing: how many readings were missing, and so were filled or dropped.
    """

    values: Floats = field(repr=False)
    column: int
    name: str | None
    first_line: int
    last_line: int
    clipped: int
    missing: int


def read_trace(
    path: files.PathLike,
    column: int | str | None = None,
    missing: str = "raise",
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Floats:
    """The readings in one column of a text file. `inspect_trace` also says what was done to them.

    Args:
        column: a name, in any case and spacing, or a number from 0. It can be left out where only one
            column holds readings.
        missing: blank cells, NaN and markers such as -9999 stop the read ("raise"), become 0 ("zero"),
            repeat the reading before them ("hold"), or are left out ("drop").
        decimal: "." or ",", for the rare file that can be read both ways.
        encoding: a codec name, where the detected one is wrong.
    """
    return inspect_trace(path, column, missing, decimal=decimal, encoding=encoding).values


def inspect_trace(
    path: files.PathLike,
    column: int | str | None = None,
    missing: str = "raise",
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trace:
    """As `read_trace`, with the column that was read and the counts of what was clipped or missing."""
    checks.choice("missing", missing, MISSING)
    if decimal is not None:
        checks.choice("decimal mark", decimal, ".,")
    if isinstance(column, bool) or not isinstance(column, Integral | str | None):
        raise ValueError(f"column must be a name or a whole number from 0, got {column!r}")
    try:
        lines = container.read_lines(path, encoding, column if isinstance(column, str) else None)
        return _read(lines, column, missing, decimal)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _read(lines: list[str], column: int | str | None, missing: str, decimal: str | None) -> Trace:
    sample = layout.sample_of(lines)
    separator = separators.find_separator(sample, lines[:200], column, decimal)
    shape = layout.shape_of(sample, lines[:200], separators.splitter(separator), separator)
    found = sections.find_sections(lines, shape)
    chosen, number, name = columns.choose(found, shape, column)
    table = sections.table_of(chosen, found, lines, shape, by_name=isinstance(column, str))
    cells, places = cells_of(lines, table, shape, number)
    usual = "." if separator == "," else "," if separator == ";" and not shape.single else None
    try:
        values = to_numbers(cells, decimal, (cell for row in shape.rows for cell in row), usual)
    except BadCellError as error:
        raise ValueError(f"line {places[error.index]}: {error}") from None
    absent = readings.absent(values)
    if absent.all():
        raise ValueError(
            f"all {len(values):,} readings of column {number} are missing; choose another column"
        )
    if absent.any() and missing == "raise":
        first = int(absent.argmax())
        raise ValueError(
            f"{absent.sum():,} of {len(values):,} readings are missing, the first on line {places[first]} "
            f"({repr(cells[first].strip()) if cells[first].strip() else 'blank'}); say what they mean with "
            'missing="zero" (right for blank night hours), "hold" or "drop" (--missing)'
        )
    values[absent] = 0.0
    if values.max() <= 0:
        raise ValueError(
            f"column {number} is all zero or negative, so there is no energy in it; choose another"
        )
    if values.min() < -values.max() / 2:
        worst = int(values.argmin())
        raise ValueError(
            f"line {places[worst]}: {values[worst]:g} is too far below zero for a sensor's offset; "
            "a trace holds power or voltage, so convert decibels, and blank a missing reading"
        )
    clipped = int((values < 0).sum())
    values = readings.filled(np.maximum(values, 0.0) + 0.0, absent, missing)  # adding 0.0 turns -0.0 into 0.0
    return Trace(values, number, name, places[0], places[-1], clipped, int(absent.sum()))
