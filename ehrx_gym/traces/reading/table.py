"""The table in a file's lines, and the cells of its columns."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Array, Bools, Floats, Ints
from ehrx_gym.traces.reading import columns, headers, layout, sections, separators
from ehrx_gym.traces.reading.cells import BadCellError, Kind, kind_of, to_numbers
from ehrx_gym.traces.reading.documents import Part
from ehrx_gym.traces.reading.layout import NotHereError, Shape
from ehrx_gym.traces.reading.sections import Section

MOST_COLUMNS = 500  # that are searched for a time or a label
_BLOCK = 4096  # lines


@dataclass(frozen=True)
class Wanted:
    """What the user has said about the table. In a log with `events`, other lines stand between the rows."""

    column: int | str | None
    time: Sequence[int | str]
    decimal: str | None
    events: bool


@dataclass
class Table:
    """Runs of rows in `lines`, the rows of names above them (the likeliest first), and the chosen column."""

    lines: list[str]
    shape: Shape
    sections: list[Section]
    name_rows: list[list[str]]
    column: int
    name: str | None
    events: bool
    records: bool  # whether the format says what a record is, so that no line can be a title or an event
    skipped: int  # lines that could be records; `select` adds the events

    @property
    def names(self) -> list[str | None]:
        """The name of each column."""
        return columns.names_of(self.name_rows, self.shape)

    def select(self, wanted: Sequence[int], where: Mapping[Any, Any]) -> tuple[dict[int, Array], Ints]:
        """The cells of the `wanted` columns in the rows that match `where`, and those rows' line numbers."""
        tests = {columns.locate(self.name_rows, self.shape, key)[0]: value for key, value in where.items()}
        numbers = list(dict.fromkeys([*wanted, *tests]))
        room, count = sum(len(section.places) for section in self.sections), 0
        places, cells = np.empty(room, dtype=int), [np.empty(room, np.dtypes.StringDType()) for _ in numbers]
        for block in self._blocks(numbers):
            for whole, piece in zip([places, *cells], block, strict=True):
                whole[count : count + len(piece)] = piece
            count += len(piece)
        places, cells = places[:count], [each[:count] for each in cells]
        for number, value in tests.items():
            kept = _matching(cells[numbers.index(number)], value, self.names[number] or number)
            places, cells = places[kept], [each[kept] for each in cells]
        return dict(zip(numbers, cells, strict=True)), places + 1

    def numbers(self, cells: Array, places: Ints, decimal: str | None) -> Floats:
        """The values of the cells from these lines. The rest of the table may settle the decimal mark."""
        shape = self.shape
        usual = {",": ".", ";": None if shape.single else ","}.get(shape.separator)
        try:
            return to_numbers(cells, decimal, (cell for row in shape.rows for cell in row), usual)
        except BadCellError as error:
            hexadecimal = re.fullmatch(r"(?i)\s*(0x)?[\da-f]+\s*", cells[error.index])
            if self.events and kind_of(cells[error.index]) is not Kind.NUMBER and not hexadecimal:
                numeric = [kind_of(cell) is Kind.NUMBER for cell in cells.tolist()]
                if any(numeric):
                    return self.numbers(np.where(numeric, cells, ""), places, decimal)
            raise ValueError(f"line {places[error.index]}: {error}") from None

    def rows_at(self, places: Ints) -> list[list[str]]:
        """The trimmed cells on each of these lines."""
        rows = (self.shape.split(self.lines[place - 1]) for place in places.tolist())
        return [[cell.strip() for cell in row] + [""] * (self.shape.width - len(row)) for row in rows]

    def _blocks(self, numbers: list[int]) -> Iterator[list[Any]]:
        """The places and the columns of each block of rows, cut up in one go unless a line is odd."""
        width, separator = self.shape.width, self.shape.separator
        for section in self.sections:
            for start in range(0, len(section.places), _BLOCK):
                places = section.places[start : start + _BLOCK]
                block = self.lines[places.start : places.stop]
                text = "\n".join(block)
                even = set(map(str.count, block, repeat(separator))) == {width - 1}
                if even and not self.shape.spaced and '"' not in text and not _has_comment(text):
                    cells = text.replace("\n", separator).split(separator)
                    keys = list(map(str.lstrip, cells[self.shape.key or 0 :: width]))
                    if min(keys) >= "0" and max(keys)[0] <= "9":  # each begins with a digit
                        yield [np.arange(places.start, places.stop), *(cells[at::width] for at in numbers)]
                        continue
                if rows := dict(self._rows(places)):
                    yield [list(rows), *([row[at] for row in rows.values()] for at in numbers)]

    def _rows(self, places: range) -> Iterator[tuple[int, list[str]]]:
        shape = self.shape
        split, width, key, single = shape.split, shape.width, shape.key or 0, shape.single
        repeats = {line.strip() for line in self.sections[0].heading}
        for place in places:
            line = self.lines[place]
            row = split(line)
            keyed = len(row) == width and (self.records or row[key].lstrip()[:1].isdigit())
            if keyed and line[:1] not in "#%/":
                yield place, row
            elif line.strip() in repeats or layout.is_comment(line):
                continue
            elif "".join(row).strip():
                try:
                    yield place, _odd_row(line, row, shape, place + 1)
                except ValueError:
                    if not self.events:
                        raise
                    self.skipped += 1
            elif single or line.strip():
                yield place, [""] * width  # a reading that was left blank


def find_table(part: Part, wanted: Wanted) -> Table:
    """The table of `part` that has the column."""
    lines, head, column = part.lines, part.lines[:200], wanted.column
    sample = layout.sample_of(lines)
    separator = part.separator or separators.find_separator(sample, head, column, wanted.decimal)
    shape = layout.shape_of(sample, head, separator)
    if part.names is not None:
        rows, joined = [part.names], [Section([], range(len(lines)))]
        number, name = columns.choose(rows, shape, column, wanted.time)
    else:
        found = sections.find_sections(lines, shape)
        named = (each for each in found if columns.by_name(headers.name_rows(each, shape), column))
        chosen = next(named, None) or max(found, key=lambda each: len(each.places))
        rows = headers.name_rows(chosen, shape)
        number, name = columns.choose(rows, shape, column, wanted.time)
        joined = sections.table_of(chosen, found, lines, shape, isinstance(column, str), wanted.events)
    skipped = part.skipped + sections.lines_outside(joined, lines, shape)
    return Table(lines, shape, joined, rows, number, name, wanted.events, part.names is not None, skipped)


def among_parts(parts: list[Part], label: Any, wanted: Wanted) -> tuple[Table, list[str]]:
    """The table of the part with this label, or else of the fullest part with the column; and warnings."""
    if label is not None:
        labels = [part.label for part in parts]
        parts = [part for part in parts if part.label.casefold() == str(label).casefold()]
        if not parts:
            raise ValueError(f"it has no part {label!r}; choose from {_listed(labels)}")
    tables, errors = [], list[ValueError]()
    for part in sorted(parts, key=_digits, reverse=True):
        try:
            tables.append((part, find_table(part, wanted)))
        except ValueError as error:
            errors.append(ValueError(f"in its part {part.label!r}, {error}") if len(parts) > 1 else error)
            if not tables and not (isinstance(error, NotHereError) and isinstance(wanted.column, str)):
                raise errors[-1] from None
    if not tables:
        raise errors[0]
    (first, table), *others = tables
    least = 3 if isinstance(wanted.column, str) else len(first.lines) / 2
    warnings = [first.warning] if first.warning else []
    if rivals := [part.label for part, _ in others if len(part.lines) >= least]:
        warnings.append(
            f"its part {first.label!r} was read, but the column is also in {_listed(rivals)}; "
            f"choose with where={{'part': {first.label!r}}} (--where)"
        )
    return table, warnings


def _digits(part: Part) -> float:
    """About how many digits a part has."""
    sample = layout.sample_of(part.lines)
    return sum(map(str.isdigit, "".join(sample))) * len(part.lines) / max(len(sample), 1)


def _has_comment(text: str) -> bool:
    return any(mark in text and f"\n{mark}" in f"\n{text}" for mark in "#%/")


def _odd_row(line: str, row: list[str], shape: Shape, place: int) -> list[str]:
    """The cells of a row that is not like the others."""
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
    if shape.spaced and len(row) < shape.width:  # between spaces, nothing shows which cell is the empty one
        row = [cell * (kind in (Kind.STAMP, Kind.TEXT)) for cell, kind in zip(row, shape.kinds, strict=False)]
    return row + [""] * (shape.width - len(row))


def _matching(cells: Array, value: Any, column: str | int) -> Bools:
    """Which cells equal `value`: as text, or failing that as a number or in another case."""
    import pandas as pd

    codes, spellings = pd.factorize(cells.astype(object))
    found, wanted = [each.strip() for each in spellings], str(value).strip()
    same = np.array([each == wanted for each in found])
    if not same.any():
        same = np.array([_loosely(each) == _loosely(wanted) for each in found])
    if not same.any():
        raise ValueError(f"no row has {value!r} in column {column!r}, which holds {_listed(found)}")
    return np.asarray(same[codes])


def _loosely(cell: str) -> Any:
    word = cell.casefold()
    return (
        float(word) if re.fullmatch(r"-?\d{1,15}(\.\d*)?", word) else {"true": 1, "false": 0}.get(word, word)
    )


def _listed(values: list[str]) -> str:
    return ", ".join(map(repr, values[:8])) + (f" and {len(values) - 8:,} more" if len(values) > 8 else "")
