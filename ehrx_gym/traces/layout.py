"""Finding the table of readings among titles, other tables and footers.

Lines spread over the file show what a row of readings looks like: how many cells it has, and what kind
each is. The table runs from the first such row to the last. Whatever lies between them is either read,
or is a comment or a repeat of the header, or stops the read.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import multimode

from ehrx_gym.traces.cells import Kind, kind_of
from ehrx_gym.traces.separators import SPACES

_SAMPLE_LINES = 400
_EMPTY = (Kind.BLANK, Kind.MISSING)
_VALUES = (Kind.NUMBER, Kind.STAMP)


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
    spaced: bool
    kinds: list[Kind]
    key: int | None
    rows: list[list[str]]

    @property
    def width(self) -> int:
        """The usual number of cells."""
        return len(self.kinds)

    @property
    def single(self) -> bool:
        """Whether the table has one column, not counting empty ones."""
        return sum(kind is not Kind.BLANK for kind in self.kinds) == 1

    def is_row(self, line: str) -> bool:
        """Whether `line` belongs to the table, even if its readings are missing."""
        kinds = [kind_of(cell) for cell in self.split(line)]
        if is_comment(line) or all(kind is Kind.BLANK for kind in kinds):
            return False
        words = sum(
            usual in _VALUES and kind is Kind.TEXT for usual, kind in zip(self.kinds, kinds, strict=False)
        )
        if self.key is None:
            filled = zip(self.kinds, kinds, strict=False)
            return not words and any(
                usual is Kind.NUMBER and kind is not Kind.STAMP for usual, kind in filled
            )
        if self.key >= len(kinds) or kinds[self.key] is not self.kinds[self.key]:
            return False
        if self.spaced:  # the words of a title that begins with numbers
            words += kinds[self.width :].count(Kind.TEXT)
        wide = 2 * len(kinds) >= self.width or self.kinds[self.key] is Kind.STAMP
        return wide and (words <= 1 or self.kinds[self.key] is Kind.STAMP)

    def is_header(self, line: str) -> bool:
        """Whether `line` could head a table: different words over the columns of numbers."""
        cells = [cell.strip() for cell in self.split(line) if cell.strip()]
        words = {cell for cell in cells if kind_of(cell) is Kind.TEXT}
        return (
            not self.single and len(words) == len(cells) >= max(2, self.width // 2) and not is_comment(line)
        )


def shape_of(sample: list[str], split: Callable[[str], list[str]], separator: str) -> Shape:
    """The shape of the commonest kind of row with numbers in `sample`."""
    typed = [(row, [kind_of(cell) for cell in row]) for row in map(split, sample)]
    typed = [(row, kinds) for row, kinds in typed if Kind.NUMBER in kinds or Kind.STAMP in kinds]
    if not any(Kind.NUMBER in kinds for _, kinds in typed):
        example = f" (a line reads {sample[len(sample) // 2].strip()[:60]!r})" if sample else ""
        raise ValueError(f"it has no column of plain numbers{example}; a trace has one reading per line")
    widths = [len(row) for row, kinds in typed if Kind.NUMBER in kinds]
    width = next(each for each in reversed(widths) if each in multimode(widths))
    typed = [(row, kinds) for row, kinds in typed if len(row) == width]
    counts = [Counter(kinds[column] for _, kinds in reversed(typed)) for column in range(width)]
    usual = [
        next((kind for kind, _ in count.most_common() if kind not in _EMPTY), Kind.BLANK) for count in counts
    ]
    keys = [
        column
        for column, count in enumerate(counts)
        if usual[column] is Kind.STAMP
        or (
            usual[column] is Kind.NUMBER
            and Kind.NUMBER in usual[column + 1 :]
            and count[Kind.NUMBER] > len(typed) / 2
        )
    ]
    return Shape(split, separator == SPACES, usual, keys[0] if keys else None, [row for row, _ in typed])


@dataclass(frozen=True)
class Table:
    """The rows are `lines[start:stop]`, under the lines in `heading` (nearest last)."""

    heading: list[str]
    start: int
    stop: int


def find_tables(lines: list[str], shape: Shape) -> list[Table]:
    """Each run of rows that has a header of its own."""
    tables: list[Table] = []
    begin, known = 0, set[str]()
    for end in [*_headers(lines, shape), len(lines)]:
        if end < len(lines) and lines[end].strip() in known:
            continue  # files joined end to end repeat their header
        start = next((at for at in range(begin, end) if shape.is_row(lines[at])), None)
        if start is not None:
            heading = [line for line in lines[tables[-1].stop if tables else 0 : start] if line.strip(' \t"')]
            if end < len(lines) and lines[end] in heading:
                known.update(line.strip() for line in heading)
                continue
            stop = next(at for at in range(end, start, -1) if shape.is_row(lines[at - 1]))
            tables.append(Table(heading, *_with_blank_ends(lines, shape, start, stop)))
            known = set()
        begin = end
    if not tables:
        raise ValueError("it has no rows of readings that look alike; a trace has one reading per line")
    return tables


def _with_blank_ends(lines: list[str], shape: Shape, start: int, stop: int) -> tuple[int, int]:
    """Widen a single column over the blank lines around it, if they are readings and not spacing.

    They are readings if they are written as "", or if the column has blank readings inside it too.
    """
    if shape.single:
        blanks = {'""', *([""] if any(not line.strip() for line in lines[start:stop]) else [])}
        while start > 0 and lines[start - 1].strip() in blanks:
            start -= 1
        while stop < len(lines) and lines[stop].strip() in blanks:
            stop += 1
    return start, stop


def _headers(lines: list[str], shape: Shape) -> Iterator[int]:
    if not shape.single:
        for at, line in enumerate(lines):
            if not line.lstrip(' "')[:1].isdigit() and shape.is_header(line):
                yield at
