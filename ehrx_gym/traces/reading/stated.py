"""The stamps that the user names with `time`, and the warning that asks for that keyword."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ehrx_gym.base.arrays import Array, Floats, Ints
from ehrx_gym.traces.reading import clocks, columns, stamps
from ehrx_gym.traces.reading.cells import Kind
from ehrx_gym.traces.reading.clocks import Clock
from ehrx_gym.traces.reading.headers import bare
from ehrx_gym.traces.reading.series import regularity
from ehrx_gym.traces.reading.stamps import Stamps
from ehrx_gym.traces.reading.table import MOST_COLUMNS, Table
from ehrx_gym.traces.reading.text import WAY_ROUND
from ehrx_gym.traces.reading.timeline import typical

_HEAD = 3000  # rows in which a clock must show
_FEW = 10  # steps, which a measurement can take in one direction by chance
_DATES = (("date",), ("year", "month", "day"), ("year", "doy"))


def clock_of(table: Table, time: Sequence[int | str], step: float | None) -> Clock:
    """The clock in these columns. Its `read` gives None if too many of the table's stamps cannot be read."""
    chosen = columns.several(table.name_rows, table.shape, time)
    if table.column in chosen:
        raise ValueError(f"column {table.column} cannot hold both the readings and the time; choose another")
    shape, sample = table.shape, clocks.sample_of(table, chosen)
    kinds = [kind if at in chosen else Kind.BLANK for at, kind in enumerate(shape.kinds)]
    ways = [
        way
        for names in (table.names, ["time"] * shape.width)
        for way in clocks.guesses(shape.rows, kinds, list(names), table.column)
        if set(way.columns) == set(chosen)
    ]
    numeric = {kinds[at] for at in chosen} == {Kind.NUMBER}
    if len(chosen) > 1 and (summed := _summed(chosen, table.names, numeric)):
        ways.insert(0, summed)
    if not numeric:
        ways.append(Clock(chosen, clocks.joined))
    dated = not numeric or np.nanmedian(clocks.numbers_in(sample[chosen[0]])) > 1900
    for date in _DATES[1:] if numeric else _DATES[:1]:
        if dated and max(len(date), 2) <= len(chosen) <= len(date) + 3:
            ways.append(clocks.of_parts(dict(zip((*date, "hour", "minute", "second"), chosen, strict=False))))
    read = {
        at: np.isfinite(found.seconds).sum() for at, way in enumerate(ways) if (found := way.read(sample))
    }
    best = ways[max(read, key=read.__getitem__)] if read else None
    if numeric and len(chosen) == 1 and step:
        return Clock(chosen, lambda cells: _counted(cells, step, best))
    if best:
        return best
    example = " ".join(shape.rows[len(shape.rows) // 2][at].strip() for at in chosen)
    if numeric and len(chosen) == 1:
        raise ValueError(
            f'its time is a bare count such as {example}; give its unit, as in step="1s" (--step)'
        )
    raise unreadable(example)


def unreadable(example: str) -> ValueError:
    """The error for stamps that were named and cannot be read."""
    return ValueError(
        f"its timestamps, such as {example[:60]!r}, cannot be read; list their columns from the year down to "
        f'the second, or give time="none" and the spacing as step=, or {WAY_ROUND}'
    )


def _summed(chosen: list[int], names: list[str | None], numeric: bool) -> Clock | None:
    """A clock from columns that are named for their units, as hour and min are, after any stamp in text."""
    units = [stamps.UNITS.get(bare(names[at] or "")) for at in chosen]
    first = len(units) - len(list(takewhile(bool, reversed(units))))

    def convert(*cells: Array) -> Stamps:
        seconds = np.sum(
            [
                clocks.numbers_in(each) * (unit or 0)
                for each, unit in zip(cells[first:], units[first:], strict=True)
            ],
            axis=0,
        )
        if first:
            start = clocks.joined(*cells[:first])
            return replace(start, seconds=start.seconds + seconds)
        of_a_day = units[0] == stamps.HOUR and np.nanmax(seconds) <= stamps.DAY
        return Stamps(seconds, dated=not of_a_day, counted=not of_a_day)

    return Clock(chosen, convert) if first < len(units) and not (first and numeric) else None


def _counted(cells: Array, step: float, as_stamps: Clock | None) -> Stamps:
    """Numbers in units of `step`, unless they are stamps whose readings are `step` apart."""
    if as_stamps and (found := as_stamps.convert(cells)):
        steps = np.abs(np.diff(found.seconds))
        if any(abs(typical(steps) * share / step - 1) < 0.1 for share in (1, (steps > 0).mean())):
            return found
    numbers = clocks.numbers_in(cells)
    return Stamps((numbers - numbers[np.isfinite(numbers).argmax()]) * step, counted=True)


def warnings(table: Table, places: Ints, used: Sequence[int], spaced: bool, filtered: bool) -> list[str]:
    """A warning if a column that is not `used` rises like a clock.

    Row numbers can hide nothing, `filtered` or not, nor can an even count in rows said to be evenly `spaced`.
    """
    rows = table.rows_at(np.append(places[:_HEAD], places[-1]))
    for column, kind in enumerate(table.shape.kinds[:MOST_COLUMNS]):
        if column == table.column or column in used or kind is Kind.BLANK:
            continue
        numbers = _as_numbers([row[column] for row in rows], kind)
        steps = np.diff(numbers[:-1][np.isfinite(numbers[:-1])]).round(9)
        if not _like_a_clock(steps):
            continue
        span, usual = numbers[-1] - numbers[0], typical(steps)
        even = np.allclose(steps, usual, 0.01, 0) and abs(span / usual - (len(places) - 1)) < 0.5
        if (even and (spaced or usual == 1 or len(steps) < _FEW)) or (filtered and span == np.ptp(places)):
            continue
        key, way = table.names[column] or column, "rises" if np.median(steps) >= 0 else "falls"
        unit = ' and its unit, as in step="1s" (--time, --step)' if kind is Kind.NUMBER else " (--time)"
        return [
            f"column {key!r} {way} like a clock but was not used as one, so absent steps cannot be seen; "
            f'if it is one give time={key!r}{unit}, and otherwise time="none"'
        ]
    return []


def _as_numbers(cells: list[str], kind: Kind) -> Floats:
    """Of a stamp in any language, the digits: those of the time of day come last, so they mostly rise."""
    if kind is Kind.NUMBER:
        return clocks.numbers_in(np.array(cells, np.dtypes.StringDType()))
    return np.array([float(re.sub(r"[^0-9]", "", cell)[-15:] or "nan") for cell in cells])


def _like_a_clock(steps: Floats) -> bool:
    """Whether steps go one way: evenly, though rows may share a value, or else up in nearly every row."""
    moving = np.flatnonzero(steps)
    if len(moving) < 4 or abs(np.sign(steps).sum()) < 0.8 * len(moving):
        return False
    if steps.sum() > 0 and len(moving) >= max(0.9 * len(steps), _FEW):
        return True
    return all(regularity(each) >= 0.7 for each in (np.abs(steps[moving]), np.diff(moving)))
