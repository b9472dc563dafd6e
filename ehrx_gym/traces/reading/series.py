"""Noticing that the rows belong to several series, such as the nodes of a network or stacked quantities."""

import re
from itertools import groupby

import numpy as np

from ehrx_gym.base.arrays import Array, Floats, Ints
from ehrx_gym.traces.reading.cells import Kind, kind_of
from ehrx_gym.traces.reading.headers import bare, is_clock_name
from ehrx_gym.traces.reading.stamps import DAY
from ehrx_gym.traces.reading.table import MOST_COLUMNS, Table

_HEAD = 3000  # rows in which interleaving must show
_AROUND = 20  # rows on each side of a seam
_IDENTITY = re.compile(
    r"(node|mote|sensor|device|station|site|entity|inverter|parameter|variable)?(id|name|no)?"
)


def warnings(table: Table, places: Ints, seconds: Floats | None, values: Floats) -> list[str]:
    """A warning that names the column which tells the series apart, if there is one."""
    names, kinds = table.names, table.shape.kinds
    named = [bool(name and bare(name) and _IDENTITY.fullmatch(bare(name))) for name in names]
    candidates = [
        column
        for column, kind in enumerate(kinds[:MOST_COLUMNS])
        if column != table.column and kind is not Kind.BLANK
        if named[column] or (kind is not Kind.STAMP and not is_clock_name(names[column] or ""))
        if named[column] or kind is Kind.TEXT or seconds is not None
    ]
    if not candidates:
        return []
    head = table.rows_at(places[:_HEAD])
    for column in sorted(candidates, key=lambda each: (not named[each], kinds[each] is not Kind.TEXT)):
        labels = [row[column] for row in head]
        if any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", label) for label in labels[:50]):
            continue  # a measurement
        times = None if seconds is None else seconds[:_HEAD]
        mixed = _interleaved(labels, times, values[:_HEAD], named[column], kinds[column] is Kind.TEXT)
        found = list(dict.fromkeys(labels)) if mixed else _stacked(table, column, places, seconds)
        if named[column] and seconds is None and not found:
            found = _blocks(table, column, places)
        if not all(label.isalpha() and kind_of(f"1 {label}") is Kind.STAMP for label in found):  # or months
            key, shown = names[column] or column, ", ".join(map(repr, found[:4])) + ", ..." * (len(found) > 4)
            verb = "splits the rows into" if mixed else "stacks"
            return [
                f"column {key!r} {verb} {len(found)} series ({shown}); "
                f"choose one with where={{{key!r}: {found[0]!r}}} (--where)"
            ]
    return []


def _interleaved(labels: list[str], seconds: Floats | None, values: Floats, named: bool, words: bool) -> bool:
    """Whether the labels take turns, and each one's rows make more sense alone than all do together."""
    distinct, codes = np.unique(labels, return_inverse=True)
    if not 2 <= len(distinct) <= len(codes) / 3 or (np.diff(codes) != 0).mean() < 0.4:
        return False
    order = np.argsort(codes, kind="stable")
    same = np.diff(codes[order]) == 0
    times = np.arange(len(codes), dtype=float) if seconds is None else seconds
    together, alone = np.diff(times), np.diff(times[order])[same]
    if named and (words or len(distinct) <= 64):  # more could be a packet counter that wraps
        return True
    if regularity(alone) < 0.7 or np.median(alone) < 1.5 * together.mean():
        return False
    if regularity(together) < 0.6 and (words or not _is_fraction(distinct)):
        return True
    # Nodes that share the time evenly show only in their names or levels. So do the hours of sunny days.
    levels = np.nan_to_num(values, posinf=0, neginf=0).clip(-1e20, 1e20)
    smoother = np.abs(np.diff(levels[order])[same]).mean() < np.abs(np.diff(levels)).mean() / 3
    return bool((words or smoother) and len(distinct) not in (7, 12) and np.median(alone) < DAY)


def _is_fraction(labels: Array) -> bool:
    """Whether the labels could count the parts of a coarse stamp, such as the hours of a date."""
    numbers = sorted(int(label) for label in labels if label.isdecimal() and len(label) < 5)
    spacing = set(np.diff(numbers).tolist())
    return len(spacing) == 1 and len(numbers) * spacing.pop() in (10, 24, 48, 60, 96, 100, 1000, 2400)


def regularity(steps: Array) -> float:
    """The share of steps that are near the usual one."""
    usual = np.quantile(steps, 0.5, method="lower")
    return float((np.abs(steps - usual) < 0.3 * usual).mean())


def _blocks(table: Table, column: int, places: Ints) -> list[str]:
    """The labels, if there are several and each holds for a long run of rows."""
    labels = [row[column] for row in table.rows_at(places[:: len(places) // _HEAD + 1])]
    runs = [label for label, _ in groupby(filter(None, labels))]
    return list(dict.fromkeys(runs)) if 1 < len(runs) <= len(labels) / 3 else []


def _stacked(table: Table, column: int, places: Ints, seconds: Floats | None) -> list[str]:
    """The labels of the blocks, if the label changes just where the time, or a count of rows, starts over."""
    if seconds is not None:
        seams = np.flatnonzero(np.diff(seconds) < 0)
    else:
        key = table.shape.key
        if key is None or key in (column, table.column):
            return []
        rows = table.rows_at(places[: 20 * _HEAD])
        counts = np.array([float(row[key]) if row[key].isdecimal() else np.nan for row in rows])
        seams = np.flatnonzero(np.diff(counts) < 0)
    found = []
    for seam in seams[:100].tolist():
        reach = min(_AROUND, seams[0] + 1, np.diff(seams).min(initial=_AROUND))
        rows = table.rows_at(places[seam + 1 - reach : seam + 1 + reach])
        above, below = ({row[column] for row in side} for side in (rows[:reach], rows[reach:]))
        if reach < 2 or len(above) > 1 or len(below) > 1 or above == below:
            return []
        found += [*above, *below]
    return list(dict.fromkeys(found))
