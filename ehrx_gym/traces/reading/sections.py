"""Finding the runs of rows in a file, and which of them belong together.

A section runs from its first row to its last, and a line that looks like a header ends it. Sections
under the same header are one table. Any other section is left out only if it cannot be more of that
table; otherwise the read stops.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ehrx_gym.traces.reading.cells import Kind, kind_of, squeezed
from ehrx_gym.traces.reading.layout import NotHereError, Shape, is_comment
from ehrx_gym.traces.reading.text import WAY_ROUND


@dataclass(frozen=True)
class Section:
    """The rows at `places` in the file's lines, under the lines in `heading` (nearest last)."""

    heading: list[str]
    places: range


def find_sections(lines: list[str], shape: Shape) -> list[Section]:
    """Each run of rows between two header lines."""
    worded = (at for at, line in enumerate(lines) if not "0" <= line < ":")  # most rows begin with a digit
    headers = [at for at in worded if not lines[at].lstrip(' "')[:1].isdigit() and shape.is_header(lines[at])]
    sections: list[Section] = []
    for begin, end in zip([0, *headers], [*headers, len(lines)], strict=True):
        start = next((at for at in range(begin, end) if shape.is_row(lines[at])), None)
        if start is not None:
            start += not sections and _is_numeric_header(lines[start : min(start + 11, end)], shape)
            stop = next(at for at in range(end, start, -1) if shape.is_row(lines[at - 1]))
            places = _with_blank_ends(lines, shape, start, stop)
            above = lines[sections[-1].places.stop if sections else 0 : places.start]
            sections.append(Section([line for line in above if not _is_blank(line, shape)], places))
    if not sections:
        raise NotHereError(
            f"it has no rows of readings that look alike; a trace has one reading per line, or {WAY_ROUND}"
        )
    return sections


def _is_numeric_header(lines: list[str], shape: Shape) -> bool:
    """Whether the first line is of codes, such as a station's and a year, far from the rows under it."""
    try:
        codes = [int(cell) for cell in shape.split(lines[0])]
        below = np.array([shape.split(line) for line in lines[1:]], dtype=float)
    except ValueError:
        return False
    if len(below) < 4 or len(set(codes)) < 3 or below.shape[1] != len(codes) or max(map(abs, codes)) > 1e15:
        return False
    with np.errstate(all="ignore"):
        far = np.abs(codes - np.median(below, axis=0)) > 4 * np.ptp(below, axis=0) + 2
        counted = (np.diff(below[:, 0]) >= 0).all() and codes[0] > 2 * below[-1, 0]
    return bool(counted and far[0] and far.mean() >= 0.6)


def table_of(
    chosen: Section, sections: list[Section], lines: list[str], shape: Shape, by_name: bool, events: bool
) -> list[Section]:
    """The sections that form one table with `chosen`. With `events`, a line of words breaks no table."""
    headers = [squeezed(line) for line in chosen.heading if shape.is_header(line)][-1:]
    table = [
        each for each in sections if each is chosen or (headers and headers[0] in map(squeezed, each.heading))
    ]
    for other in sections:
        if other not in table and not _is_apart(other, table[0], lines, shape, by_name):
            if events:
                table.append(other)
                continue
            later = max(other, table[0], key=lambda each: each.places.start)
            place = max(at for at in range(later.places.start) if shape.is_header(lines[at]))
            raise ValueError(
                f"line {place + 1} ({lines[place].strip()[:60]!r}) breaks it into two tables; "
                "start that line with # if the rows go on, or else split the file"
            )
    return sorted(table, key=lambda each: each.places.start)


def lines_outside(table: list[Section], lines: list[str], shape: Shape) -> int:
    """The lines that could be records: all between the table's sections, and around it any with a number."""
    around = (*lines[: table[0].places.start], *lines[table[-1].places.stop :])
    between = (line for one, other in pairwise(table) for line in lines[one.places.stop : other.places.start])
    headers = set(map(squeezed, table[0].heading))
    records = [
        *(line for line in around if {Kind.NUMBER, Kind.STAMP} & set(map(kind_of, shape.split(line)))),
        *(line for line in between if squeezed(line) not in headers and not _is_blank(line, shape)),
    ]
    return sum(not is_comment(line) for line in records)


def _is_apart(other: Section, first: Section, lines: list[str], shape: Shape, by_name: bool) -> bool:
    """Whether `other` is plainly a table of something else."""
    if len(shape.split(lines[other.places[-1]])) < shape.width and len(other.places) <= 30:
        return True
    if other.places.start > first.places.start:  # a short summary, after a gap
        gap = lines[first.places.stop : other.places.start]
        return 2 * len(other.places) < len(first.places) and any(_is_blank(line, shape) for line in gap)
    if by_name:
        return True
    if shape.key is None or len(other.places) > 30:
        return False
    last, following = (shape.split(lines[at])[shape.key] for at in (other.places[-1], first.places[0]))
    try:  # where the first column counts on, the line between was an event and not a header
        return not float(last) < float(following) <= float(last) + 2 * _step(first, lines, shape)
    except (ValueError, IndexError):
        return len(last) != len(following)


def _step(section: Section, lines: list[str], shape: Shape) -> float:
    first, last = (float(shape.split(lines[section.places[at]])[shape.key or 0]) for at in (0, -1))
    return (last - first) / max(len(section.places) - 1, 1)


def _with_blank_ends(lines: list[str], shape: Shape, start: int, stop: int) -> range:
    """Widen a table without times over the blank rows around it, if they are readings and not spacing.

    They are readings if there are others inside the table, several at its top, or any written as "".
    """

    def is_reading(at: int) -> bool:
        return (
            0 <= at < len(lines) and _is_blank(lines[at], shape) and (shape.single or bool(lines[at].strip()))
        )

    first, last = start, stop
    while is_reading(first - 1):
        first -= 1
    while is_reading(last):
        last += 1
    if shape.timed or (first, last) == (start, stop):
        return range(start, stop)
    quoted = any(line.strip() == '""' for line in (*lines[first:start], *lines[stop:last]))
    readings = quoted or start - first > 1 or any(map(is_reading, range(start, stop)))
    return range(first, last) if readings else range(start, stop)


def _is_blank(line: str, shape: Shape) -> bool:
    return not line[:1].isalnum() and all(kind_of(cell) is Kind.BLANK for cell in shape.split(line))
