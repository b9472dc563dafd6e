"""Choosing a column by its name, by its number, or because no other fits."""

import difflib
import re
import unicodedata
from itertools import pairwise, takewhile

from ehrx_gym.traces.cells import Kind, kind_of
from ehrx_gym.traces.layout import Shape
from ehrx_gym.traces.sections import Section

_HEADING_LINES = 8
_UNIT = re.compile(r"\s*[\[(（].*")
_CLOCK = re.compile(
    r"[tnikx#]|ts|ms|n[or]\.?|num(ber)?|id|idx|index|seq|step|count|sample|slot|record|row|millis|epoch|utc|"
    r"year|month|day|doy|hours?|minutes?|seconds?|t(s|ms|us)|hora|heure|tid|tijd|aika|data|fecha|"
    r".*(time|date|zeit|datum|время|дата|日時|時刻|時間|时间|日期|年月日|일시|시간).*"
)


def choose(
    sections: list[Section], shape: Shape, column: int | str | None
) -> tuple[Section, int, str | None]:
    """The section that has the column, the column's number, and its name if it has one."""
    if isinstance(column, str):
        for section in sections:
            if found := _by_name([row[: shape.width] for row in _name_rows(section, shape)], column):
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


def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def _name_rows(section: Section, shape: Shape) -> list[list[str]]:
    """The lines above the table that could name its columns, the likeliest first."""
    rows = [_aligned(line.strip(" ").lstrip("#%/"), shape) for line in section.heading[-_HEADING_LINES:]]
    numeric = [column for column, kind in enumerate(shape.kinds) if kind is Kind.NUMBER]

    # A line with numbers in it is metadata, and so is all above it.
    metadata = max((at for at, row in enumerate(rows) if Kind.NUMBER in map(kind_of, row)), default=-1)
    plain = rows[metadata + 1 :]

    def rank(row: list[str]) -> tuple[bool, int, bool, bool]:
        fits = len(row) <= shape.width or not any(row[shape.width :])
        named = [row[column] for column in numeric if column < len(row) and row[column]]
        return fits, len(named), row in plain, all(row[:1])

    # Of equally good lines the top one has the names, and those below it units. Over a single column,
    # every title is as good, so there the nearest that is not a unit wins.
    if shape.single:
        rows.reverse()
        rows.sort(key=lambda row: bool(_UNIT.match("".join(row))))
    return sorted((row for row in rows if any(row)), key=rank, reverse=True)


def _aligned(line: str, shape: Shape) -> list[str]:
    """The names in a line, each at its column's place; none if the places are uncertain."""
    names = [cell.strip() for cell in shape.split(line)]
    if shape.spaced and '"' not in line and not line.startswith(("(", "[")):
        names = re.split(r"\s+(?![\s\[(])", line.strip())  # a unit in brackets belongs to the name before it
    if shape.spaced and len(names) > shape.width:  # names with spaces in them, set apart by wider gaps
        names = re.split(r"\s{2,}|\t", line.strip())
        names = names if len(names) == shape.width else []
    leading = next((column for column, kind in enumerate(shape.kinds) if kind is Kind.NUMBER), 0)
    clocks = max(len(list(takewhile(_is_clock_name, names))), 1)
    if shape.spaced and shape.timed and clocks < leading and 0 < len(names) < shape.width:
        return [names[0]] * (leading - clocks) + names  # fewer names than parts of the date and time
    # R and pandas write no name over their row labels, and loggers none over a last column.
    if 0 < len(names) == shape.width - 1 and shape.kinds[-1] is not Kind.BLANK:
        if shape.quoted_labels and line.startswith('"') and _counts(shape, 0):
            return ["", *names]
        if (shape.timed or _counts(shape, 0)) and not _is_clock_name(names[0]):
            return []
    return names


def _is_clock_name(name: str) -> bool:
    return bool(_CLOCK.fullmatch(_key(_UNIT.sub("", name))))


def _names(section: Section, shape: Shape) -> list[str | None]:
    rows = _name_rows(section, shape)
    best = rows[0] if rows and (shape.single or 3 * sum(map(bool, rows[0])) >= min(shape.width, 30)) else []
    return [best[column] or None if column < len(best) else None for column in range(shape.width)]


def _by_name(rows: list[list[str]], name: str) -> tuple[int, str] | None:
    wanted = _key(name)
    joined = [[a + b for a, b in zip(rows[0], row, strict=False)] for row in rows[1:]]  # a name and its unit
    for row in rows + joined if wanted else []:
        if exact := [column for column, cell in enumerate(row) if _key(cell) == wanted]:
            return _unique(exact, row, name)
    for row in rows[:1] if wanted else []:
        near = [column for column, cell in enumerate(row) if _key(cell).startswith(wanted)]
        if len(near) > 1 or (near and _key(_UNIT.sub("", row[near[0]])) == wanted):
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
        return _is_clock_name(name) and (column == 0 or len(_key(_UNIT.sub("", name))) > 2)
    return column == 0 and len(shape.rows) >= 5 and _counts(shape, column)


def _counts(shape: Shape, column: int) -> bool:
    """Whether the column rises from row to row."""
    try:
        values = [float(row[column].replace(",", ".")) for row in shape.rows]
    except ValueError:
        return False
    return all(a < b for a, b in pairwise(values))


def _not_found(name: str, names: list[str | None], shape: Shape) -> str:
    if not any(names):
        return f"no header lines up with its columns, so give a number; {_numeric_listing(names, shape)}"
    keys = [_key(each or "") for each in names]
    close = set(difflib.get_close_matches(_key(name), keys, n=5))
    near = [
        f"{column} {names[column]!r}" for column, key in enumerate(keys) if key in close or _key(name) in key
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
