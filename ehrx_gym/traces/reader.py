"""Reading one column of a measured trace. Nothing is changed or left out without being counted."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np

from ehrx_gym import checks
from ehrx_gym.arrays import Bools, Floats, Ints
from ehrx_gym.traces.reading import readings, rows, stamps, steps
from ehrx_gym.traces.reading.rows import Keywords, Rows

MISSING = ("raise", "zero", "hold", "drop")


class TraceWarning(UserWarning):
    """An ambiguity that the file cannot settle. It names the cause, and the keyword that settles it."""


@dataclass(frozen=True, eq=False)
class Trace:
    """A column of readings, and a record of how it was read.

    Attributes:
        values: the readings; none is negative unless they were read as signed.
        column: the column's number, from 0.
        name: its name, if the file gives one.
        first_line: the first line with a reading, from 1. In JSON and MATLAB files a line is a record.
        last_line: the last line with a reading.
        clipped: how many negative readings became 0.
        missing: how many readings were missing, and so were filled or dropped.
        step: the seconds from one reading to the next, or None if the file shows no even step.
        absent: how many steps have no row. Where they are filled, `missing` counts them too.
        repeated: how many rows were dropped because they had come before.
        reversed: whether the file has its newest row first, and was turned round.
        filled: which of the values stand in for missing readings; None after `every`, except for packets.
        skipped: how many other lines or records could hold a reading, and were passed over. Titles with a
            number, other tables and the events in a log of packets count; comments and headers do not.
    """

    values: Floats = field(repr=False)
    column: int
    name: str | None
    first_line: int
    last_line: int
    clipped: int
    missing: int
    step: float | None = None
    absent: int = 0
    repeated: int = 0
    reversed: bool = False
    filled: Bools | None = field(default=None, repr=False)
    skipped: int = 0


def read_trace(
    path: Any,
    column: int | str | None = None,
    missing: str = "raise",
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    where: Mapping[Any, Any] | None = None,
    every: str | timedelta | None = None,
    signed: bool = False,
    cumulative: bool = False,
    time: int | str | Sequence[int | str] | None = None,
    step: str | timedelta | None = None,
    packets: bool = False,
) -> Floats:
    """The readings in one column of a file, oldest first. `inspect_trace` also says what was done to them.

    Args:
        path: a file, or a pandas Series, whose index gives the time if it holds dates or lengths of time.
        column: a name, in any case and spacing, or a number from 0. It can be left out where only one
            column holds readings.
        missing: blank cells, NaN and markers such as -9999 stop the read ("raise"), become 0 ("zero"),
            repeat the reading before them ("hold"), or are left out ("drop"). "zero" and "hold" also fill
            the time steps that have no row.
        decimal: "." or ",", for the rare file that can be read both ways.
        encoding: a codec name, where the detected one is wrong.
        where: keeps the rows with these values in these columns, as in {"node": 3}. The key "part" chooses
            a sheet of a workbook, a file of an archive or a table of a JSON or MATLAB file.
        every: gives the mean over each such time, as in "1min"; a reading holds until the next.
        signed: keeps negative readings, as of an alternating voltage or a level in decibels.
        cumulative: takes the column for a running total, and gives its rise in each step.
        time: the column of the stamps, or their columns from the year down, or "none" to ignore all stamps.
        step: the time from one reading to the next, as in "100ms". If `time` is a bare count, its unit.
        packets: the rows are packets, for `fit_channel`. Levels keep their sign and do not hold until the
            next, "zero" gives NaN for a loss, and lines that are no packets are skipped.

    Example:
        >>> read_trace("log.csv", "lux", "zero", time="Sekunden", step="1s")  # doctest: +SKIP
    """
    given = _keywords(
        column, missing, decimal, encoding, where, every, signed, cumulative, time, step, packets
    )
    return _read(path, given).values


def inspect_trace(
    path: Any,
    column: int | str | None = None,
    missing: str = "raise",
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    where: Mapping[Any, Any] | None = None,
    every: str | timedelta | None = None,
    signed: bool = False,
    cumulative: bool = False,
    time: int | str | Sequence[int | str] | None = None,
    step: str | timedelta | None = None,
    packets: bool = False,
) -> Trace:
    """As `read_trace`, with the column that was read, its time step, and the counts of what was changed."""
    given = _keywords(
        column, missing, decimal, encoding, where, every, signed, cumulative, time, step, packets
    )
    return _read(path, given)


def in_time(values: Any, **keywords: Any) -> Any:
    """A Series with a time index as `read_trace` reads it, and anything else as it is."""
    if not rows.is_series(values):
        return values
    if stamps.from_index(values.index) is None:
        for message in rows.index_warnings(values.index):
            warnings.warn(f"the Series: {message}", TraceWarning, stacklevel=3)
        return values
    trace = inspect_trace(values, **keywords)
    if dropped := trace.repeated + trace.skipped:
        warnings.warn(
            f"{dropped:,} repeated or empty rows of the Series were dropped", TraceWarning, stacklevel=3
        )
    return trace.values


def _keywords(
    column: Any,
    missing: Any,
    decimal: Any,
    encoding: Any,
    where: Any,
    every: Any,
    signed: Any,
    cumulative: Any,
    time: Any,
    step: Any,
    packets: Any,
) -> Keywords:
    if not isinstance(where, Mapping | None):
        raise ValueError(f"where must map columns to values, as in {{'node': 3}}, got {where!r}")
    if time is not None:
        time = list(time) if isinstance(time, list | tuple) else [time]
        time = [] if [str(each).strip().lower() for each in time] == ["none"] else time
    for name, each in (
        *(("column", each) for each in (column, *(where or ())) if each is not None),
        *(("time", each) for each in time or ()),
    ):
        if isinstance(each, bool) or not isinstance(each, Integral | str):
            raise ValueError(f"{name} must be a name or a whole number from 0, got {each!r}")
    for name, each in {"signed": signed, "cumulative": cumulative, "packets": packets}.items():
        if not isinstance(each, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {each!r}")
    return Keywords(
        column=column,
        missing=checks.choice("missing", missing, MISSING),
        decimal=None if decimal is None else checks.choice("decimal mark", decimal, ".,"),
        encoding=encoding,
        where=where or {},
        every=None if every is None else stamps.duration("every", every),
        signed=signed or packets,
        cumulative=cumulative,
        time=time,
        step=None if step is None else stamps.duration("step", step),
        packets=packets,
    )


def _read(source: Any, given: Keywords) -> Trace:
    if not (loaded := rows.is_series(source)) and not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"a trace is a file's path or one column as a pandas Series, got {type(source).__name__}"
        )
    name = "the Series (traces.read_trace takes it too, with the keywords named here)" if loaded else source
    try:
        trace, messages = _as_trace((rows.of_series if loaded else rows.of_file)(source, given), given)
    except ValueError as error:
        raise ValueError(f"cannot read {name}: {error}") from None
    for message in messages:
        warnings.warn(f"{name}: {message}", TraceWarning, stacklevel=3)
    return trace


def _as_trace(found: Rows, given: Keywords) -> tuple[Trace, list[str]]:
    """The rows with one value for each step of their grid, or of `every`; and the warnings."""
    line = found.line.sorted() if given.every else found.line
    by_packet = given.packets and not given.cumulative and given.every
    places, fills = found.places[line.rows], given.missing in ("zero", "hold")
    messages = found.warnings + line.warnings(places, given.missing != "raise" or bool(by_packet))
    values, clipped = _readings(found.values[line.rows], places, found, given, messages)
    if by_packet:
        values = steps.packets_every(values, line.times(whole=False), by_packet)
    elif fills:
        values = line.spread(values)
    missing, filled = int(np.isnan(values).sum()), None
    absent = missing if by_packet else line.absent
    if by_packet and missing and given.missing == "raise":
        messages.append(
            f"{missing:,} of {len(values):,} steps have no packet, and were given the level before them; "
            'with missing="zero" (--missing) they are losses'
        )
        values, filled = steps.filled(values, "hold")
    elif given.every is None or by_packet:
        values, filled = (steps.rises if given.cumulative else steps.filled)(values, given.missing)
    elif given.cumulative:
        values = steps.rises_every(values, line.times(fills), given.every, given.missing)
    else:  # on a grid the last reading lasts as long as the shortest of the others
        seconds = line.times(fills)
        edges = (
            np.append(seconds, seconds[-1] + np.diff(seconds).min(initial=line.step))
            if line.step
            else seconds
        )
        values = steps.means_every(values, edges, given.every, given.missing, given.signed)
    if given.packets and given.missing == "zero" and filled is not None:
        values[filled] = np.nan
    if given.cumulative and not given.signed:  # a meter that slips back a little has gained nothing
        values, clipped = np.maximum(values, 0.0), clipped + int((values < 0).sum())
    if not len(values):
        raise ValueError("one total gives no rise; a running total needs at least two readings")
    trace = Trace(
        values=values,
        column=found.column,
        name=found.name,
        first_line=int(found.places[0]),
        last_line=int(found.places[-1]),
        clipped=clipped,
        missing=missing,
        step=given.every or line.step,
        absent=absent,
        repeated=line.repeated,
        reversed=line.reversed,
        filled=filled,
        skipped=found.skipped,
    )
    return trace, messages


def _readings(
    values: Floats, places: Ints, found: Rows, given: Keywords, messages: list[str]
) -> tuple[Floats, int]:
    """With their signs and running totals dealt with, and how many were clipped. It adds to `messages`."""
    if not (np.abs(values) > 0 if given.signed else values > 0).any():
        raise ValueError(
            f"column {found.column} is all zero{'' if given.signed else ' or negative'}, so there is no "
            "energy in it; choose another"
        )
    if given.signed:
        return values, 0
    values, clipped, more = readings.clipped(values, places)
    messages += more if given.cumulative else more + readings.total_warnings(values, found.name)
    return readings.unwound(values) if given.cumulative else values, clipped
