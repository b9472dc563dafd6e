"""Laying out a table: as HTML, or in 80 columns without cutting any value."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile, zip_longest

from rich.cells import cell_len, chop_cells

from ehrx_baselines import formatting
from ehrx_baselines.formatting import WIDTH
from ehrx_baselines.scoring import Row

_GAP = 2
_LABELS = ("task", "policy", "seed")  # with the first column, these say which row is which
_WIDEST_LABELS, _WIDEST_VALUE = 38, 38  # a longer cell continues on the next line


@dataclass(frozen=True)
class Column:
    """`words` are set to the left, and numbers to the right."""

    heading: str
    cells: Sequence[str]
    words: bool


@dataclass(frozen=True)
class Table:
    """The columns of `rows` among `keys` that have values."""

    rows: Sequence[Row]
    keys: Sequence[str]
    style: formatting.Columns = formatting.PLAIN
    intervals: bool = True

    def text(self) -> str:
        """The table for a terminal."""
        keys, columns, note = self._contents()
        labels = 1 + len(list(takewhile(_LABELS.count, keys[1:])))
        return "\n".join([*lines(columns, labels), *textwrap.wrap(note, WIDTH)])

    def html(self) -> str:
        """The table for a notebook."""
        _, columns, note = self._contents()

        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(line("td", cells) for cells in zip(*(each.cells for each in columns), strict=True))
        head = line("th", [each.heading for each in columns])
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{note and f'<p>{note}</p>'}"

    def _contents(self) -> tuple[list[str], list[Column], str]:
        keys = formatting.present(self.rows, self.keys)
        columns = [
            Column(
                self.style.heading(key),
                [self.style.cell(row, key, self.intervals) for row in self.rows],
                words=any(isinstance(row.get(key), str) for row in self.rows),
            )
            for key in keys
        ]
        marked = any(formatting.is_flattered(row, key) for row in self.rows for key in keys)
        return keys, columns, formatting.UNDER_THE_FLOOR if marked else ""


def lines(columns: Sequence[Column], labels: int) -> list[str]:
    """The table. Columns that do not fit go on in a further table, which repeats the first `labels`."""
    widths = [cell_len(max([*each.heading.split(), *each.cells], key=cell_len)) for each in columns]
    if _span(widths) > WIDTH:
        widths[labels:] = [min(width, _WIDEST_VALUE) for width in widths[labels:]]
        while _span(widths[:labels]) > _WIDEST_LABELS:
            widths[widths.index(max(widths[:labels]))] -= 1
    parts = [list(range(labels))]
    for index in range(labels, len(columns)):
        if _span([widths[each] for each in (*parts[-1], index)]) > WIDTH:
            parts.append(list(range(labels)))
        parts[-1].append(index)
    tables = (_table([columns[each] for each in part], [widths[each] for each in part]) for part in parts)
    return [line for table in tables for line in ("", *table)] + [""]


def _table(columns: Sequence[Column], widths: list[int]) -> list[str]:
    unwrapped = [max(width, cell_len(each.heading)) for each, width in zip(columns, widths, strict=True)]
    widths = unwrapped if _span(unwrapped) <= WIDTH else widths

    def set_out(cells: Sequence[list[str]]) -> list[str]:
        return [
            (" " * _GAP).join(map(_padded, line, widths, columns)).rstrip()
            for line in zip_longest(*cells, fillvalue="")
        ]

    headings = [textwrap.wrap(each.heading, width)[::-1] for each, width in zip(columns, widths, strict=True)]
    rows = zip(*(each.cells for each in columns), strict=True)
    body = [line for row in rows for line in set_out(list(map(chop_cells, row, widths)))]
    return [*set_out(headings)[::-1], "─" * _span(widths), *body]


def _padded(text: str, width: int, column: Column) -> str:
    room = " " * (width - cell_len(text))
    return text + room if column.words else room + text


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)
