"""Reading one column of a measured trace. Nothing is changed or left out without being counted."""

from array import array
from dataclasses import dataclass, field
from itertools import chain
from numbers import Integral

import numpy as np

from ehrx_gym import checks, files
from ehrx_gym.arrays import Bools, Floats
from ehrx_gym.traces import columns, layout, sections, separators, text
from ehrx_gym.traces.cells import BadCellError, Kind, kind_of, to_numbers
from ehrx_gym.traces.layout import Shape
from ehrx_gym.traces.sections import Section

MISSING = ("raise", "zero", "hold", "drop")
_NINES = [10.0**digits - step for digits in range(2, 10) for step in (1, 0.1, 0.01, 0.001)]
_NEGATIVE_MARKERS = [-value for value in (*_NINES, 6999, 7999, 8888, 9900, 32767, 32768)]
_POSITIVE_MARKERS = [*_NINES[4:], 6999, 7999, 32767, 65535]  # only where they tower over the rest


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
        lines = text.read_lines(path, encoding, column if isinstance(column, str) else None)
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
    cells, places = _cells(lines, table, shape, number)
    usual = "." if separator == "," else "," if separator == ";" and not shape.single else None
    try:
        values = to_numbers(cells, decimal, (cell for row in shape.rows for cell in row), usual)
    except BadCellError as error:
        raise ValueError(f"line {places[error.index]}: {error}") from None
    absent = _absent(values)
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
    values = _filled(np.maximum(values, 0.0) + 0.0, absent, missing)  # adding 0.0 turns -0.0 into 0.0
    return Trace(values, number, name, places[0], places[-1], clipped, int(absent.sum()))


def _cells(
    lines: list[str], table: list[Section], shape: Shape, column: int
) -> tuple[list[str], "array[int]"]:
    """The column's cell in each row, and each row's line number."""
    cells, places = list[str](), array("q")
    split, width, key, single = shape.split, shape.width, shape.key, shape.single
    repeats = {line.strip() for line in table[0].heading}
    for place in chain.from_iterable(section.places for section in table):
        line = lines[place]
        row = split(line)
        if len(row) == width and row[key or 0].lstrip()[:1].isdigit() and line[0] not in "#%/":
            cell = row[column]
        elif line.strip() in repeats or layout.is_comment(line):
            continue
        elif not "".join(row).strip():
            if not single and not line.strip():
                continue
            cell = ""  # a reading that was left blank
        else:
            cell = _odd_cell(line, row, shape, column, place + 1)
        cells.append(cell)
        places.append(place + 1)
    return cells, places


def _odd_cell(line: str, row: list[str], shape: Shape, column: int, place: int) -> str:
    """The cell of a row that is not like the others."""
    extra = [cell for cell in row[shape.width :] if kind_of(cell) is Kind.NUMBER]
    keyed = shape.key is None or (shape.key < len(row) and kind_of(row[shape.key]) is not Kind.TEXT)
    if extra or not keyed or layout.is_summary(row):
        problem = (
            f"has {len(row)} fields where the others have {shape.width}"
            if extra
            else "is not a row of readings"
        )
        raise ValueError(
            f"line {place} {problem} ({line.strip()[:60]!r}); correct it, or start it with # to skip it"
        )
    if column >= len(row) or (shape.spaced and len(row) < shape.width):
        return ""  # between spaces, nothing shows which cell is the empty one
    return row[column]


def _absent(values: Floats) -> Bools:
    rounded = np.round(np.where(np.abs(values) < 1e20, values, np.nan), 3)
    absent = np.isnan(rounded) | np.isin(rounded, np.round(_NEGATIVE_MARKERS, 3))
    suspects = np.isin(rounded, np.round(_POSITIVE_MARKERS, 3))
    peak = values[~absent & ~suspects].max(initial=0.0)
    return np.asarray(absent | (suspects & (values > 3 * peak)))


def _filled(values: Floats, absent: Bools, missing: str) -> Floats:
    if missing == "drop":
        return values[~absent]
    if missing == "hold":  # a gap at the very start takes the first reading
        first = int(absent.argmin())
        return values[np.maximum.accumulate(np.where(absent, first, np.arange(len(values))))]
    return values
