"""Finding the separator of a table, and splitting lines at it."""

import csv
import re
from collections.abc import Callable
from itertools import pairwise

from ehrx_gym.traces.reading.cells import Kind, kind_of, squeezed

SPACES = " "
_QUOTED = re.compile(r'"[^"]*"')
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SPACE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?")


def splitter(separator: str) -> Callable[[str], list[str]]:
    """A function from a line to its cells. Quotes never span lines, so a stray one spoils only its own."""

    def at_spaces(line: str) -> list[str]:
        if '"' in line:
            return [quoted or word for quoted, word in _QUOTED_OR_WORD.findall(line)]
        return line.split() if line.isascii() else [cell for cell in re.split("[ \t\u3000]+", line) if cell]

    def at_separator(line: str) -> list[str]:
        if '"' in line and len(line) < csv.field_size_limit():
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return line.split(separator)

    return at_spaces if separator == SPACES else at_separator


def find_separator(sample: list[str], head: list[str], column: int | str | None, decimal: str | None) -> str:
    """The separator of the lines in `sample`. `head` is the top of the file, where a header would be."""
    rows = [_QUOTED.sub("0", line).strip(" ") for line in sample if any(map(str.isdigit, line))]
    # In a short file the titles could outvote the readings, so lines of mostly words stand back.
    terse = [row for row in rows if sum(map(str.isdigit, row)) > sum(map(str.isalpha, row))]
    rows = terse if 3 * len(terse) >= len(rows) else rows
    for separator in ";|\t":
        if 2 * sum(separator in row for row in rows) > len(rows):
            aligned = separator == "\t" and any(re.search(r"\d[.,]\d+ +-?\d+[.,]\d", row) for row in rows)
            return SPACES if aligned else separator
    with_commas = [row for row in rows if "," in row]
    # Commas are decimal marks only if each stands inside a number.
    numeric = [
        row for row in with_commas if all(kind_of(word) is Kind.NUMBER for word in row.split() if "," in word)
    ]
    # One row such as 150,40.5 settles it, however many others are like 150,40.
    proof = any(re.fullmatch(r"[\d.,+-]+", row) for row in set(with_commas) - set(numeric))
    if 2 * len(with_commas) > len(rows) and (proof or 2 * len(numeric) <= len(with_commas) or decimal == "."):
        return ","
    header = _QUOTED.sub("x", _line_above_numbers(head)).strip()
    if 2 * len(numeric) > len(rows) and decimal is None:
        if len(numeric[-1].split()) == 1:
            if _commas_separate(numeric, len(rows), header, column):
                return ","
        elif header.count(",") == numeric[-1].count(","):
            return ","
    widths = [len(row.split()) for row in rows if kind_of(row) is Kind.NUMBER]
    one_column = 2 * widths.count(1) > len(rows) or (1 in widths and any(map(_SPACE_GROUPED.fullmatch, rows)))
    return ";" if one_column else SPACES  # in one column, a separator that does not occur


def _commas_separate(rows: list[str], total: int, header: str, column: int | str | None) -> bool:
    """Whether lines like 12,5 hold two whole numbers rather than one with a decimal comma."""
    if any(row.count(",") > 1 for row in rows) or column == 1:
        return True
    if any("." in row for row in rows):
        return len(rows) == total
    pairs = [row.split(",") for row in rows]
    firsts = [int(first) for first, _ in pairs if first.isdigit()]
    counter = len(firsts) == len(pairs) and all(a < b for a, b in pairwise(firsts))
    if header.count(",") == 1 and (counter or ", " not in header):
        return True
    named = isinstance(column, str) and squeezed(column) in squeezed(header)
    if len(rows) < total or any(re.match(r"0\d", second) for _, second in pairs):
        return False
    if counter and len(pairs) > 20:
        return True
    if header and "," not in header and (named or not counter or len(header.split()) == 1):
        return False
    raise ValueError(
        f"a line such as {rows[0]!r} could be two columns or one number with a decimal comma; "
        'give the decimal mark as decimal="." or decimal="," (--decimal)'
    )


def _line_above_numbers(head: list[str]) -> str:
    above = ""
    for line in head:
        words = re.split(r'[\s,"]+', line.strip())
        if any(kind_of(word) in (Kind.NUMBER, Kind.STAMP) for word in words) and (
            kind_of(words[0]) is not Kind.TEXT or (above and words[-1].isdigit())
        ):
            break
        above = line if any(map(str.isalpha, line)) and kind_of(line) is Kind.TEXT else above
    return above
