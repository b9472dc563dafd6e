"""What a row of readings looks like: how many cells it has, and what kind each is.

Lines spread over the whole file decide, so titles, other tables and footers are outvoted.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from statistics import multimode

from ehrx_gym.traces.reading.cells import Kind, kind_of
from ehrx_gym.traces.reading.separators import SPACES, splitter
from ehrx_gym.traces.reading.text import WAY_ROUND, ForeignError

_SAMPLE_LINES = 400
_EMPTY = (Kind.BLANK, Kind.MISSING)
_VALUES = (Kind.NUMBER, Kind.STAMP)
_PACKED = re.compile(r"(?=(?:\D*\d){30})[\dA-Z?.+-]{40,}")
_SUMMARY = re.compile(
    r"\W*(?:(?:grand |sub)?totale?|sum(?:me)?|mean|average|avg|median|min(?:imum)?|max(?:imum)?|count|std|"
    r"gesamt|mittel(?:wert)?|moyenne|合計|合计|平均|합계|평균)\W*",
    re.I,
)


class NotHereError(ValueError):
    """These lines lack the column, which another part of the file may have."""


def sample_of(lines: list[str]) -> list[str]:
    """Lines from all over the file, without comments and blank ones."""
    # The golden ratio cannot fall in step with a daily cycle, as a fixed stride can.
    places = sorted({int(len(lines) * (step * 0.6180339887 % 1)) for step in range(_SAMPLE_LINES)})
    chosen = lines if len(lines) <= _SAMPLE_LINES else [lines[place] for place in places]
    return [line for line in chosen if line.strip() and not is_comment(line)]


def is_comment(line: str) -> bool:
    """Whether a line is a comment. Excel's #N/A is not."""
    return line.lstrip().startswith(("#", "%", "//")) and kind_of(line) is not Kind.MISSING


@dataclass(frozen=True)
class Shape:
    """What a row of readings looks like. `key` is a column that every row fills, such as the time."""

    split: Callable[[str], list[str]]
    separator: str
    kinds: list[Kind]
    key: int | None
    rows: list[list[str]]
    quoted_labels: bool  # the first cell is quoted and the others are not, as R writes its row numbers

    @property
    def width(self) -> int:
        """The usual number of cells."""
        return len(self.kinds)

    @property
    def spaced(self) -> bool:
        """Whether runs of spaces separate the cells."""
        return self.separator == SPACES

    @property
    def single(self) -> bool:
        """Whether the table has one column, not counting empty ones."""
        return sum(kind is not Kind.BLANK for kind in self.kinds) == 1

    def is_row(self, line: str) -> bool:
        """Whether `line` belongs to the table, even if its readings are missing."""
        cells = self.split(line)
        kinds = [kind_of(cell) for cell in cells]
        if is_comment(line) or all(kind is Kind.BLANK for kind in kinds) or is_summary(cells):
            return False
        # pandas heads unnamed columns with their numbers, and writes a reading of zero as 0.0.
        if cells == list(map(str, range(self.width))) and (self.width > 1 or ["0.0"] in self.rows):
            return not all("." in cell for row in self.rows if row != cells for cell in row)
        pairs = list(zip(self.kinds, kinds, strict=False))
        words = sum(usual in _VALUES and kind is Kind.TEXT for usual, kind in pairs)
        if self.key is None:
            return not words and any(usual is Kind.NUMBER and kind is not Kind.STAMP for usual, kind in pairs)
        found = kinds[self.key] if self.key < len(kinds) else None
        if self.timed:
            # A date alone on its line, shorter than the rows' own, is a title or a footer.
            whole = len(cells) > 1 or len(cells[0]) >= min(len(row[0]) for row in self.rows)
            return found is Kind.STAMP and whole
        if self.spaced:  # the words of a title that begins with numbers
            words += kinds[self.width :].count(Kind.TEXT)
        return found in (Kind.NUMBER, Kind.MISSING) and 2 * len(kinds) >= self.width and words <= 1

    @property
    def timed(self) -> bool:
        """Whether each row has a date or a time."""
        return self.key is not None and self.kinds[self.key] is Kind.STAMP

    def is_header(self, line: str) -> bool:
        """Whether `line` could head a table: different words over the columns of numbers."""
        return (
            not self.single
            and not is_comment(line)
            and _names_in(self.split(line)) >= max(2, self.width // 2)
        )


def is_summary(cells: list[str]) -> bool:
    """Whether a row begins with a word such as Total."""
    return bool(cells and _SUMMARY.fullmatch(cells[0]))


def shape_of(sample: list[str], head: list[str], separator: str) -> Shape:
    """The shape of the commonest kind of row with numbers in `sample`. `head` is the top of the file."""
    packed = [line for line in sample if _PACKED.fullmatch(line.strip())]
    if 2 * len(packed) >= len(sample) > 0 and len(set(map(len, packed))) == 1:
        raise ForeignError("a fixed-width layout such as TMY2, with nothing between its fields")
    split = splitter(separator)
    typed = [(row, [kind_of(cell) for cell in row]) for row in map(split, sample) if not is_summary(row)]
    widths = [len(row) for row, kinds in typed if Kind.NUMBER in kinds]
    if not widths:
        example = f" (a line reads {sample[len(sample) // 2].strip()[:60]!r})" if sample else ""
        raise NotHereError(
            f"it has no column of plain numbers{example}; a trace has one reading per line, or {WAY_ROUND}"
        )
    width = next(each for each in reversed(widths) if each in multimode(widths))
    # Most rows can lack their last cells, as at night. Then the header and the other rows are wider.
    full = {len(row) for row, kinds in typed[len(typed) // 5 :] if {*kinds[:1], *kinds[-1:]} <= {*_VALUES}}
    for header in map(split, head):
        if _names_in(header) == len(header) > width and len(header) in full:
            width = len(header)
    typed = [(row, kinds) for row, kinds in typed if len(row) == width and set(kinds) & set(_VALUES)]
    counts = [Counter(kinds[column] for _, kinds in reversed(typed)) for column in range(width)]
    usual = [
        next((kind for kind, _ in count.most_common() if kind not in _EMPTY), Kind.BLANK) for count in counts
    ]
    keys = [
        column
        for column, count in enumerate(counts)
        if (usual[column] is Kind.STAMP and 2 * count[Kind.BLANK] < len(typed))  # not a date written once
        or (usual[column] is Kind.NUMBER and Kind.NUMBER in usual[column + 1 :] and count[Kind.BLANK] <= 1)
    ]
    rows, quoted = [row for row, _ in typed], sample[-1].startswith('"') and not sample[-1].endswith('"')
    return Shape(split, separator, usual, keys[0] if keys else None, rows, quoted)


def _names_in(cells: list[str]) -> int:
    """How many names a row has, or 0 if it has anything but different words."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return len(filled) * (len({cell for cell in filled if kind_of(cell) is Kind.TEXT}) == len(filled))
