"""From the text of cells to numbers, whichever decimal mark and digit grouping they use."""

import contextlib
import re
from collections.abc import Iterable
from enum import Enum

import numpy as np

from ehrx_gym.base.arrays import Array, Floats

_NUMBER = re.compile(
    r"'?[-+−]?(?:\d{1,3}(?:[.,' \xa0\u202f’]\d{3})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun"
_STAMP = re.compile(
    rf"(?=.*\d)(?:[\d\s:/.,+\-_TZh年月日時时分秒년월일]|[ap]m|utc|\b(?-i:[A-Z]{{2,3}}T)|(?:{_MONTHS})[a-z]*)+",
    re.I,
)
_NO_READING = re.compile(
    r"[-+]?(?:nan|inf(?:inity)?)|#?n/?a|n\.a\.|null|none|missing|err(?:or)?|ovl|overload|#\w+(?:/0)?[!?]|[-–—.?*/]+",
    re.I,
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = str.maketrans({"−": "-", "d": "e", "D": "e"} | dict.fromkeys("' \xa0\u202f’"))


class Kind(Enum):
    """What a cell looks like."""

    BLANK = "blank"
    MISSING = "missing"
    NUMBER = "number"
    STAMP = "date or time"
    TEXT = "text"


class BadCellError(ValueError):
    """A cell that cannot be read; `index` is its place among the cells."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def kind_of(cell: str) -> Kind:
    """The kind of one cell."""
    cell = _trimmed(cell)
    if not cell:
        return Kind.BLANK
    if len(cell) > 64:
        return Kind.TEXT
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if _NO_READING.fullmatch(cell):
        return Kind.MISSING
    return Kind.STAMP if _STAMP.fullmatch(cell) else Kind.TEXT


def to_numbers(cells: Array, decimal: str | None, neighbours: Iterable[str], usual: str | None) -> Floats:
    """The value of each cell, or NaN for one without a digit.

    Unless `decimal` gives the decimal mark, the cells decide it, and failing that their `neighbours` in
    other columns. `usual` is the mark that goes with the file's separator.
    """
    with contextlib.suppress(ValueError):
        return _in_bulk(cells, decimal)
    return _one_by_one(cells.tolist(), decimal, neighbours, usual)


def _in_bulk(cells: Array, decimal: str | None) -> Floats:
    """The usual case: one plain decimal mark or none, and no grouping. Anything else raises ValueError."""
    marks = [mark for mark in ".,_" if (np.strings.find(cells, mark) >= 0).any()]
    if marks and marks != [
        decimal or _decimal_mark(cell.strip() for cell in cells[np.strings.find(cells, marks[0]) >= 0][:1000])
    ]:
        raise ValueError
    cells = np.strings.replace(cells, ",", ".") if marks == [","] else cells
    try:
        return cells.astype(float)
    except ValueError:
        values, written = np.full(len(cells), np.nan), ~np.strings.isalpha(cells) & (cells != "")
        values[written] = cells[written].astype(float)
        return values


def _one_by_one(
    cells: list[str], decimal: str | None, neighbours: Iterable[str], usual: str | None
) -> Floats:
    # Readings repeat, so each spelling is read once.
    plain = {cell: _trimmed(cell).translate(_PLAIN) for cell in dict.fromkeys(cells)}
    for cell in plain:
        if not _NUMBER.fullmatch(_trimmed(cell)):
            if kind_of(cell) is not Kind.MISSING and any(character.isdigit() for character in cell):
                raise BadCellError(
                    cells.index(cell), f"{cell.strip()!r} is not a number; correct or blank it"
                )
            plain[cell] = ""
    mark = decimal or _decimal_mark(plain.values()) or _mark_from_context(cells, plain, neighbours, usual)
    grouping = "," if mark == "." else "."
    values = {}
    for cell, text in plain.items():
        whole, _, fraction = text.partition(mark)
        if (
            grouping in fraction
            or mark in fraction
            or (grouping in whole and not _GROUPED[grouping].fullmatch(whole))
        ):
            problem = f"{cell.strip()!r} does not fit the column's decimal mark {mark!r}; use one throughout"
            raise BadCellError(cells.index(cell), problem)
        values[cell] = float(text.replace(grouping, "").replace(mark, ".")) if text else np.nan
    return np.fromiter(map(values.__getitem__, cells), float, len(cells))


def squeezed(text: str) -> str:
    """Without case and spaces."""
    return "".join(text.casefold().split())


def _trimmed(cell: str) -> str:
    """Without padding, and with full-width digits and signs made plain."""
    return cell.strip() if cell.isascii() else cell.translate(_NARROW).strip()


def _decimal_mark(numbers: Iterable[str]) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for text in numbers:
        mark = max(".,", key=text.rfind)
        if text.count(mark) > 1:
            return "," if mark == "." else "."
        if mark in text and not _GROUPED[mark].fullmatch(text):
            return mark
    return None


def _mark_from_context(
    cells: list[str], plain: dict[str, str], neighbours: Iterable[str], usual: str | None
) -> str:
    """The mark where every marked cell is like 1,234 or 1.234."""
    marked = next((cell for cell, text in plain.items() if "," in text or "." in text), None)
    if marked is None:
        return "."
    mark = "," if "," in marked else "."
    numbers = (_trimmed(cell).translate(_PLAIN) for cell in neighbours if kind_of(cell) is Kind.NUMBER)
    nearby = _decimal_mark(numbers)
    always = all(mark in text or not text.strip("-+0") for text in plain.values())
    if mark == ",":
        plausible = always and usual == ","
    else:  # a program that writes 950 for 950.0 would not write 1.200 for 1.2
        grouped = any(re.fullmatch(r"\d{3}|.*\..*0", text) for text in plain.values())
        plausible = always or usual == "." or (usual is None and not grouped)
    if nearby == mark or (nearby is None and plausible):
        return mark
    raise BadCellError(
        cells.index(marked),
        f"in {marked.strip()!r}, {mark!r} could be a decimal mark or group thousands; "
        'give the decimal mark as decimal="." or decimal="," (--decimal)',
    )
