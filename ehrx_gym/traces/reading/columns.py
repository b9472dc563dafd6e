"""Choosing a column by its name, by its number, or because no other fits."""

import difflib
from collections.abc import Sequence

from ehrx_gym.traces.reading.cells import Kind
from ehrx_gym.traces.reading.headers import bare, counts, is_clock_name, name_key
from ehrx_gym.traces.reading.layout import NotHereError, Shape


def choose(
    rows: list[list[str]], shape: Shape, column: int | str | None, time: Sequence[int | str]
) -> tuple[int, str | None]:
    """The number of the column of readings, and its name if it has one. `rows` are the rows of names."""
    names = names_of(rows, shape)
    wanted = _only_one(names, shape, several(rows, shape, time)) if column is None else column
    number, name = locate(rows, shape, wanted)
    if shape.kinds[number] in (Kind.STAMP, Kind.TEXT) and not by_name(rows, column):
        fault = f"holds {shape.kinds[number].value}"
        raise ValueError(f"column {number} {fault}; counting from 0, {_numeric_listing(names, shape)}")
    return number, name


def locate(rows: list[list[str]], shape: Shape, column: int | str) -> tuple[int, str | None]:
    """The number and the name of any column."""
    names = names_of(rows, shape)
    if found := by_name([row[: shape.width] for row in rows], column):
        return found
    if isinstance(column, str) and not column.strip().isdecimal():
        raise NotHereError(_not_found(column, names, shape))
    if not 0 <= (number := int(column)) < shape.width:
        raise NotHereError(
            f"column {number} does not exist; counting from 0, {_numeric_listing(names, shape)}"
        )
    return number, names[number]


def several(rows: list[list[str]], shape: Shape, wanted: Sequence[int | str]) -> list[int]:
    """The numbers of any columns. A text that is no column's name may list several with commas."""
    lists = [
        each.split(",") if isinstance(each, str) and not by_name(rows, each) else [each] for each in wanted
    ]
    return list(dict.fromkeys(locate(rows, shape, each)[0] for listed in lists for each in listed))


def names_of(rows: list[list[str]], shape: Shape) -> list[str | None]:
    """The name of each column, from the likeliest row of names unless that is mostly empty."""
    best = rows[0] if rows and (shape.single or 3 * sum(map(bool, rows[0])) >= min(shape.width, 30)) else []
    return [best[column] or None if column < len(best) else None for column in range(shape.width)]


def by_name(rows: list[list[str]], name: int | str | None) -> tuple[int, str] | None:
    """The column with this name: in full, or else without its unit. The mere start of several is refused."""
    if not isinstance(name, str) or not rows or not (wanted := name_key(name)):
        return None
    joined = [[a + b for a, b in zip(rows[0], row, strict=False)] for row in rows[1:]]  # a name and its unit
    for row, key in [*((row, name_key) for row in rows + joined), (rows[0], bare)]:
        if found := [column for column, cell in enumerate(row) if key(cell) == wanted]:
            return _unique(found, row, name)
    near = [column for column, cell in enumerate(rows[0]) if name_key(cell).startswith(wanted)]
    return _unique(near, rows[0], name) if len(near) > 1 else None


def _unique(columns: list[int], row: list[str], name: str) -> tuple[int, str]:
    if len(columns) > 1:
        listing = ", ".join(f"{column} {row[column]!r}" for column in columns)
        raise ValueError(
            f"the column {name!r} is ambiguous; give the full name or the number of one of: {listing}"
        )
    return columns[0], row[columns[0]]


def _only_one(names: list[str | None], shape: Shape, time: list[int]) -> int:
    candidates = [at for at, kind in enumerate(shape.kinds) if kind is Kind.NUMBER and at not in time]
    if len(candidates) > 1:
        candidates = [c for c in candidates if c == candidates[-1] or not _is_clock(c, names[c], shape)]
    if len(candidates) != 1:
        raise ValueError(f"several columns fit, so choose one; {_numeric_listing(names, shape)}")
    return candidates[0]


def _is_clock(column: int, name: str | None, shape: Shape) -> bool:
    if name:  # further along, T is a temperature
        return is_clock_name(name) and (column == 0 or len(bare(name)) > 2)
    return column == 0 and len(shape.rows) >= 5 and counts(shape, column)


def _not_found(name: str, names: list[str | None], shape: Shape) -> str:
    if not any(names):
        return f"no header lines up with its columns, so give a number; {_numeric_listing(names, shape)}"
    keys = [name_key(each or "") for each in names]
    close = set(difflib.get_close_matches(name_key(name), keys, n=5))
    near = [
        f"{column} {names[column]!r}"
        for column, key in enumerate(keys)
        if key in close or name_key(name) in key
    ]
    hint = f"did you mean {' or '.join(near[:8])}?" if near else _numeric_listing(names, shape)
    return f"it has no column {name!r}; {hint}"


def _numeric_listing(names: list[str | None], shape: Shape) -> str:
    entries = [
        f"{column} {names[column]!r}"
        if names[column]
        else f"{column} (e.g. {shape.rows[-1][column].strip()})"
        for column, kind in enumerate(shape.kinds)
        if kind is Kind.NUMBER
    ]
    more = f" and {len(entries) - 24} more" if len(entries) > 24 else ""
    return f"the columns of numbers are: {', '.join(entries[:24])}{more}"
