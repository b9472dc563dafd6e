"""The table in a file's lines, and the cells of one of its columns."""

from array import array
from itertools import chain

from ehrx_gym.traces.reading import layout
from ehrx_gym.traces.reading.cells import Kind, kind_of
from ehrx_gym.traces.reading.layout import Shape
from ehrx_gym.traces.reading.sections import Section


def cells_of(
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
