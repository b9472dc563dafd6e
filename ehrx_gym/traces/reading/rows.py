"""From a file or a pandas Series to numbers with their place in time."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ehrx_gym.base import files
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.traces.reading import clocks, container, grid, readings, series, stamps, stated, timeline
from ehrx_gym.traces.reading.cells import Kind, kind_of
from ehrx_gym.traces.reading.stamps import Stamps
from ehrx_gym.traces.reading.table import Wanted, among_parts
from ehrx_gym.traces.reading.timeline import Timeline


@dataclass(frozen=True)
class Keywords:
    """The validated keywords of `read_trace`. Lengths of time are in seconds; `time` is None unless given."""

    column: int | str | None
    missing: str
    decimal: str | None
    encoding: str | None
    where: Mapping[Any, Any]
    every: float | None
    signed: bool
    cumulative: bool
    time: list[int | str] | None
    step: float | None
    packets: bool


@dataclass(frozen=True)
class Rows:
    """The numbers in the source's order with NaN where missing, their lines, and their place in time."""

    values: Floats
    places: Ints
    line: Timeline
    column: int
    name: str | None
    skipped: int = 0
    warnings: list[str] = field(default_factory=list)


def is_series(source: Any) -> bool:
    """Whether `source` is a pandas Series. It cannot be one unless pandas is loaded."""
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].Series)


def of_series(source: Any, given: Keywords) -> Rows:
    """The values of a Series, timed by its index. Whoever loaded it has dealt with markers."""
    if given.column is not None or given.where or given.time or given.decimal or given.encoding:
        raise ValueError("column, where, time, decimal and encoding are for a file; select with pandas")
    try:
        values = source.to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"it must hold numbers ({error}); convert it with pandas.to_numeric") from None
    if not len(values) or np.isinf(values).any():
        raise ValueError("it must hold some readings, and no infinite one")
    times = stamps.from_index(source.index) if given.time is None else None
    known = times is not None and np.isfinite(times.seconds).sum() > 1
    line, places = timeline.in_order(times if known else None, values), np.arange(1, len(values) + 1)
    _require_readings(values, places, line, given, 0, None)
    name, skipped = None if source.name is None else str(source.name), len(values) - len(line.rows)
    warnings = index_warnings(source.index) if given.time is None and times is None else []
    return Rows(values, places, _placed(line, values, places, given.step), 0, name, skipped, warnings)


def index_warnings(index: Any) -> list[str]:
    """A warning about an index that gave no stamps, unless it only numbers the rows."""
    if index.dtype.kind in "iu" and (np.diff(index) == 1).all():
        return []
    return [
        "its index was not read as time, so absent steps cannot be seen; convert it with pandas.to_datetime "
        "or to_timedelta, or else drop it with reset_index(drop=True)"
    ]


def of_file(path: files.PathLike, given: Keywords) -> Rows:
    """The chosen column of a file."""
    parts, where = container.parts_of(path, given.encoding, given.column, given.packets), dict(given.where)
    label = where.pop("part", None) if len(parts) > 1 or where.get("part") == parts[0].label else None
    wanted = Wanted(given.column, given.time or (), given.decimal, given.packets)
    table, warnings = among_parts(parts, label, wanted)
    del parts
    if given.time is None:
        clock = clocks.find_clock(table)
    else:
        clock = stated.clock_of(table, given.time, given.step) if given.time else None
    cells, places = table.select([table.column, *(clock.columns if clock else ())], where)
    times, texts = clock.read(cells) if clock else None, cells[table.column]
    if clock and given.time and times is None:
        raise stated.unreadable(" ".join(cells[at][len(texts) // 2] for at in clock.columns))
    del cells
    values = readings.without_markers(table.numbers(texts, places, given.decimal), given.signed)
    heard = values  # a lost packet has no stamp either, but unlike an empty line its record has other numbers
    if times and given.packets and given.missing == "zero":
        heard, unstamped = values.copy(), np.isnan(times.seconds)
        heard[unstamped] = [
            0 if Kind.NUMBER in map(kind_of, row) else np.nan for row in table.rows_at(places[unstamped])
        ]
    line = timeline.in_order(times, heard)
    line = _without_events(line, heard, places) if given.packets else line
    _require_readings(values, places, line, given, table.column, texts)
    del texts
    skipped = table.skipped + len(values) - len(line.rows)
    mixed = series.warnings(table, places[line.rows], line.seconds, values[line.rows])
    if mixed and not given.every:
        line = Timeline(np.sort(line.rows))  # several series have no one time axis
    placed = _placed(line, values, places, _spacing(times, line, given.step))
    if mixed and given.every:  # that the stamps go back is then no news
        placed = replace(placed.sorted(), warning=None)
    coarse = line.seconds is not None and placed.slots is None and (np.diff(line.seconds) == 0).mean() > 1 / 3
    if given.time is None and not mixed and (times is None or coarse):
        used = clock.columns if clock and times else ()
        if unused := stated.warnings(table, places, used, spaced=bool(given.step), filtered=bool(where)):
            placed, warnings = replace(placed, warning=None), warnings + unused
    return Rows(values, places, placed, table.column, table.name, skipped, warnings + mixed)


def _spacing(times: Stamps | None, line: Timeline, step: float | None) -> float | None:
    """`step`, unless it is only the unit of a count that moves by more than 1."""
    if step and times and times.counted and line.seconds is not None:
        steps = np.diff(line.seconds)
        if (steps == 0).mean() > 1 / 3 or abs(grid.usual_step(steps) / step - 1) > 0.005:
            return None
    return step


def _placed(line: Timeline, values: Floats, places: Ints, spacing: float | None) -> Timeline:
    """On its grid, without repeats. Rows that are said to be closer than their stamps may well be equal."""
    if line.seconds is None or not spacing or spacing > 0.95 * grid.usual_step(np.diff(line.seconds)):
        line = timeline.without_repeats(line, values)
    return grid.on_grid(line, places, spacing)


def _without_events(line: Timeline, values: Floats, places: Ints) -> Timeline:
    """Without the rows that have no level and stand between packets in neighbouring steps."""
    heard = ~np.isnan(values[line.rows])
    if line.seconds is None or heard.all() or np.ptp(np.diff(line.seconds)) < 1e-6:
        return line
    packets = grid.on_grid(replace(line, rows=line.rows[heard], seconds=line.seconds[heard]), places, None)
    if packets.slots is None:
        return line
    kept = heard | (np.arange(len(heard)) < heard.argmax()) | (heard[::-1].cumsum()[::-1] == 0)
    # In a gap they may be losses, but only as many as it has steps.
    gap, count = heard.cumsum() - 1, np.bincount(heard.cumsum()[~heard], minlength=len(packets.slots) + 1)[1:]
    kept |= (count == np.append(np.diff(packets.slots) - 1, 0))[gap]
    return replace(line, rows=line.rows[kept], seconds=line.seconds[kept])


def _require_readings(
    values: Floats, places: Ints, line: Timeline, given: Keywords, column: int, texts: Any
) -> None:
    absent = np.sort(line.rows[np.isnan(values[line.rows])])
    if len(absent) == len(line.rows):
        raise ValueError(
            f"all {len(absent):,} readings of column {column} are missing; choose another column"
        )
    if len(absent) and given.missing == "raise":
        cell = "NaN" if texts is None else texts[absent[0]].strip()
        raise ValueError(
            f"{len(absent):,} of {len(line.rows):,} readings are missing, the first on line "
            f"{places[absent[0]]} ({repr(cell) if cell else 'blank'}); say what they mean with "
            f"{timeline.MEANINGS}"
        )
