"""Choosing a column by its name, by its number, or because no other fits."""

import difflib

from ehrx_gym.traces.reading.cells import Kind
from ehrx_gym.traces.reading.headers import bare, counts, is_clock_name, name_key, name_rows
from ehrx_gym.traces.reading.layout import Shape
from ehrx_gym.traces.reading.sections import Section


def choose(
    sections: list[Section], shape: Shape, column: int | str | None
) -> tuple[Section, int, str | None]:
    """The section that has the column, the column's number, and its name if it has one."""
    if isinstance(column, str):
        for section in sections:
            if found := _by_name([row[: shape.width] for row in name_rows(section, shape)], column):
                return section, *found
    section = max(sections, key=lambda each: len(each.places))
    names = _names(section, shape)
    if isinstance(column, str) and not column.strip().isdecimal():
        raise ValueError(_not_found(column, names, shape))
    number = _only_one(names, shape) if column is None else int(column)
    if not 0 <= number < shape.width or shape.kinds[number] in (Kind.STAMP, Kind.TEXT):
        fault = f"holds {shape.kinds[number].value}" if 0 <= number < shape.width else "does not exist"
        raise ValueError(f"column {number} {fault}; counting from 0, {_numeric_listing(names, shape)}")
    return section, number, names[number]


def _names(section: Section, shape: Shape) -> list[str | None]:
    rows = name_rows(section, shape)
    best = rows[0] if rows and (shape.single or 3 * sum(map(bool, rows[0])) >= min(shape.width, 30)) else []
    return [best[column] or None if column < len(best) else None for column in range(shape.width)]


def _by_name(rows: list[list[str]], name: str) -> tuple[int, str] | None:
    wanted = name_key(name)
    joined = [[a + b for a, b in zip(rows[0], row, strict=False)] for row in rows[1:]]  # a name and its unit
    for row in rows + joined if wanted else []:
        if exact := [column for column, cell in enumerate(row) if name_key(cell) == wanted]:
            return _unique(exact, row, name)
    for row in rows[:1] if wanted else []:
        near = [column for column, cell in enumerate(row) if name_key(cell).startswith(wanted)]
        if len(near) > 1 or (near and bare(row[near[0]]) == wanted):
            return _unique(near, row, name)
    return None


def _unique(columns: list[int], row: list[str], name: str) -> tuple[int, str]:
    if len(columns) > 1:
        listing = ", ".join(f"{column} {row[column]!r}" for column in columns)
        raise ValueError(
            f"the column {name!r} is ambiguous; give the full name or the number of one of: {listing}"
        )
    return columns[0], row[columns[0]]


def _only_one(names: list[str | None], shape: Shape) -> int:
    candidates = [column for column, kind in enumerate(shape.kinds) if kind is Kind.NUMBER]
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
