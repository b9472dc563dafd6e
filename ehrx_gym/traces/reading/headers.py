"""The names of a table's columns, from the lines above it."""

import re
import unicodedata
from itertools import pairwise, takewhile

from ehrx_gym.traces.reading.cells import Kind, kind_of
from ehrx_gym.traces.reading.layout import Shape
from ehrx_gym.traces.reading.sections import Section

_HEADING_LINES = 8
_UNIT = re.compile(r"\s*[\[(（].*")
_SETTING = re.compile(
    r".*[:=]|(site|station|location|device|logger|model|serial|project|title|lat\w*|lon\w*|elev\w*)\b.*", re.I
)
_CLOCK = re.compile(
    r"[tnikx#]|ts|ms|n[or]\.?|num(ber)?|id|idx|index|seq|step|count|sample|slot|record|row|millis|epoch|utc|"
    r"year|month|day|doy|hours?|minutes?|seconds?|t(s|ms|us)|hora|heure|tid|tijd|aika|data|fecha|"
    r".*(time|date|zeit|datum|время|дата|日時|時刻|時間|时间|日期|年月日|일시|시간).*"
)


def name_key(name: str) -> str:
    """A name without its case and spacing."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def name_rows(section: Section, shape: Shape) -> list[list[str]]:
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
    rows = [row for row in rows if any(row) and not _is_setting(row, shape)]
    ranked = sorted(rows, key=rank, reverse=True)
    if not ranked or shape.single:
        return ranked
    # Other lines may name a column too: units below the names, and groups of columns above them.
    best = ranked[0]
    below = rows[rows.index(best) :]

    def is_names(row: list[str]) -> bool:
        if Kind.NUMBER in map(kind_of, row):
            return row is best or (row in below and bool(row[0]))
        facts = row not in plain and is_clock_name(best[0]) and not is_clock_name(row[0] or "time")
        return row in below or (len(row) >= shape.width and not facts)

    return [row[: shape.width] for row in ranked if is_names(row)]


def _is_setting(row: list[str], shape: Shape) -> bool:
    """Whether a line gives facts about the file, as "Latitude,47.1" and "Site,Roof" do."""
    filled = [cell for cell in row if cell]
    if not row[0] or is_clock_name(row[0]):
        return False
    known = bool(_SETTING.fullmatch(row[0]))
    if Kind.NUMBER not in map(kind_of, row):
        return len(filled) == 2 and known and shape.kinds[0] is Kind.STAMP
    if len(filled) == 2:  # names can be numbers too, but then each column has one
        return known or shape.kinds[:-1] != [Kind.NUMBER] or not filled[1].isdecimal() or row[0][0].isdigit()
    return kind_of(row[0]) is Kind.NUMBER or len(filled) < shape.width - 1


def _aligned(line: str, shape: Shape) -> list[str]:
    """The names in a line, each at its column's place; none if the places are uncertain."""
    names = [cell.strip() for cell in shape.split(line)]
    if shape.spaced and '"' not in line and not line.startswith(("(", "[")):
        names = re.split(r"\s+(?![\s\[(])", line.strip())  # a unit in brackets belongs to the name before it
    if shape.spaced and len(names) > shape.width:  # names with spaces in them, set apart by wider gaps
        names = re.split(r"\s{2,}|\t", line.strip())
        names = names if len(names) == shape.width else []
    leading = next((column for column, kind in enumerate(shape.kinds) if kind is Kind.NUMBER), 0)
    clocks = max(len(list(takewhile(is_clock_name, names))), 1)
    if shape.spaced and shape.timed and clocks < leading and 0 < len(names) < shape.width:
        return [names[0]] * (leading - clocks) + names  # fewer names than parts of the date and time
    # R and pandas write no name over their row labels, and loggers none over a last column.
    if 0 < len(names) == shape.width - 1 and shape.kinds[-1] is not Kind.BLANK:
        if shape.quoted_labels and line.startswith('"') and counts(shape, 0):
            return ["", *names]
        if (shape.timed or counts(shape, 0)) and not is_clock_name(names[0]):
            return []
    return names


def bare(name: str) -> str:
    """The key of a name without its unit."""
    return name_key(_UNIT.sub("", name))


def is_clock_name(name: str) -> bool:
    """Whether a name is that of a time or a counter."""
    return bool(_CLOCK.fullmatch(bare(name)))


def counts(shape: Shape, column: int) -> bool:
    """Whether the column rises from row to row."""
    try:
        values = [float(row[column].replace(",", ".")) for row in shape.rows]
    except ValueError:
        return False
    return all(a < b for a, b in pairwise(values))
