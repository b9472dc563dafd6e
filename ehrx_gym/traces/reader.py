"""Reading one column of a measured trace. Nothing is changed or left out without being counted."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Bools, Floats, Ints
from ehrx_gym.traces.reading import readings, rows, stamps, steps
from ehrx_gym.traces.reading.rows import Keywords, Rows

MISSING = ("raise", "zero", "hold", "drop")
_FEW_SKIPPED = 20  # lines, as a title or a small table has


class TraceWarning(UserWarning):
    r"""A trace can be read in more than one way, and the file does not say which is right.

    The message of this `UserWarning` names the cause, and the keyword of `read_trace` that settles it.

    Example:
        >>> import warnings
        >>> from pathlib import Path
        >>> from ehrx_gym import traces
        >>> _ = Path("roof.csv").write_text("time,pv\n16:00,40\n17:00,20\n18:00,25\n21:00,30\n")
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     readings = traces.read_trace("roof.csv")
        >>> print(caught[0].category.__name__, str(caught[0].message).split(",")[0])
        TraceWarning roof.csv: 2 of 6 steps of 1h are absent
    """


@dataclass(frozen=True, eq=False)
class Trace:
    r"""The readings of a trace and a record of how they were read, as `inspect_trace` returns them.

    Attributes:
        values: The readings, oldest first. None is negative, unless they were read with `signed` or
            `packets`.
        column: The number of the column that was read, from 0.
        name: The column's name, or None if the file gives none.
        first_line: The first line with a reading, from 1. In JSON and MATLAB files, a line is a record.
        last_line: The last line with a reading.
        clipped: How many negative readings became 0.
        missing: How many readings were missing, and so were filled in or left out.
        step: The seconds from one reading to the next, or None if the file shows no even time step.
        absent: How many time steps have no row. If they were taken as missing, `missing` counts them too.
            Where `every` evens out uneven timestamps, these are its steps, which hold the reading before.
        repeated: How many rows were left out because they repeat an earlier timestamp and reading.
        reversed: Whether the file has its newest row first, so that the order was reversed.
        filled: For each value, whether it stands in for a missing reading. It is None if `every` was given,
            except in a log of packets.
        skipped: How many other lines or records were passed over although they could hold a reading. Titles
            with a number, other tables and the status messages in a log of packets count; comments and
            headers do not.

    Example:
        >>> from pathlib import Path
        >>> from ehrx_gym import traces
        >>> _ = Path("light.csv").write_text("lux\n40\n-1\n25\n")
        >>> trace = traces.inspect_trace("light.csv")
        >>> trace.name, trace.values.tolist(), trace.clipped
        ('lux', [40.0, 0.0, 25.0], 1)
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
    r"""Read one column of a measured trace, such as a log of light or of received power.

    The format, the header and the timestamps are detected from the content. The file can be delimited text,
    lines of `key=value`, an Excel workbook, JSON, JSON Lines, MATLAB 5 to 7 or EnergyPlus weather (EPW). It
    can be compressed with gzip, bzip2, xz or zip, and have up to 1 GiB after unpacking. Without timestamps,
    the rows are taken in file order and as evenly spaced. `inspect_trace` also says what was done to the
    readings.

    Args:
        path: The file's path, or a pandas Series, whose index gives the time if it holds dates or durations.
            A Series takes no `column`, `where`, `decimal`, `encoding` or column for `time`.
        column: The column's name, in any case and spacing and with or without its unit, or its number from 0.
            None takes the only column that holds readings.
        missing: What to do with blank cells, NaN, words and markers such as -9999. `"raise"` stops with an
            error, `"zero"` makes them 0, `"hold"` repeats the reading before, and `"drop"` leaves them out.
            `"zero"` and `"hold"` also fill in the time steps that have no row. Many files leave the night
            blank, and dropping it raises the mean.
        decimal: The decimal mark, `"."` or `","`, for the rare file that can be read both ways. None detects
            it.
        encoding: The name of the text's codec, such as `"cp1252"`. None detects it.
        where: Keeps only the rows with these values in these columns, as in `{"node": 3}`. The key `"part"`
            chooses a sheet of a workbook, a file of an archive, or a table of a JSON or MATLAB file. None
            keeps every row.
        every: A duration such as `"1min"`, to resample the trace to its mean over each such interval. A
            reading holds until the next, and signed readings give their root mean square. None does not
            resample.
        signed: Whether to keep negative readings, such as those of an alternating voltage or a level in
            decibels. Otherwise they become 0, with a warning for one below −1/5 of the peak, and an error for
            one below −1/2 of it.
        cumulative: Whether the column is a running total, such as an energy meter's. The result is then its
            rise in each time step.
        time: The name or number of the column of timestamps, or a list of their columns from the year down,
            or `"none"` to ignore all timestamps. None detects them.
        step: The time from one reading to the next, such as `"100ms"`. If the column `time` holds plain
            numbers, it is their unit. None takes it from the timestamps.
        packets: Whether the rows are received packets, to be given to `fit_channel`. Signal levels then keep
            their sign and do not hold until the next, `missing="zero"` gives NaN for a lost packet, and lines
            that are not packets are skipped.

    Returns:
        The readings as a one-dimensional array of floats, oldest first.

    Raises:
        OSError: When the file cannot be opened.
        TypeError: When `path` is neither a path nor a Series.
        ValueError: When a keyword is invalid, or the trace cannot be read safely. The message names the
            keyword that helps.

    Warns:
        TraceWarning: When the trace can be read in more than one way, as with uneven or absent time steps,
            or when many lines were skipped or many steps were made up.

    Example:
        >>> from pathlib import Path
        >>> from ehrx_gym import traces
        >>> _ = Path("cell.csv").write_text("elapsed,power\n0,40\n60,20\n120,25\n300,30\n")
        >>> traces.read_trace("cell.csv", "power", missing="zero", time="elapsed", step="1s").tolist()
        [40.0, 20.0, 25.0, 0.0, 0.0, 30.0]
    """
    given: Any = (column, missing, decimal, encoding, where, every, signed, cumulative, time, step, packets)
    return _read(path, _validated(Keywords(*given))).values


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
    r"""Read one column of a measured trace, and report what was read and what was changed.

    It takes the same arguments as `read_trace`, which describes them in full.

    Args:
        path: The file's path, or a pandas Series.
        column: The column's name, or its number from 0. None takes the only column that holds readings.
        missing: What to do with missing readings, one of `"raise"`, `"zero"`, `"hold"` and `"drop"`.
        decimal: The decimal mark, `"."` or `","`. None detects it.
        encoding: The name of the text's codec. None detects it.
        where: Keeps only the rows with these values in these columns. None keeps every row.
        every: A duration such as `"1min"` to resample to. None does not resample.
        signed: Whether to keep negative readings.
        cumulative: Whether the column is a running total, whose rise in each time step is wanted.
        time: The column or columns of the timestamps, or `"none"` to ignore them. None detects them.
        step: The time from one reading to the next, or the unit of `time`. None takes it from the timestamps.
        packets: Whether the rows are received packets, to be given to `fit_channel`.

    Returns:
        The readings, with the column and the lines that were read, the time step, and a count of each kind of
        change.

    Raises:
        OSError: When the file cannot be opened.
        TypeError: When `path` is neither a path nor a Series.
        ValueError: When a keyword is invalid, or the trace cannot be read safely.

    Warns:
        TraceWarning: When the trace can be read in more than one way.

    Example:
        >>> from pathlib import Path
        >>> from ehrx_gym import traces
        >>> rows = ["time,pv", "17.05.2031 16:00,40", "17.05.2031 17:00,20", "18.05.2031 07:00,30"]
        >>> _ = Path("roof.csv").write_text("\n".join(rows))
        >>> trace = traces.inspect_trace("roof.csv", missing="zero")
        >>> len(trace.values), trace.absent, trace.step
        (16, 13, 3600.0)
    """
    given: Any = (column, missing, decimal, encoding, where, every, signed, cumulative, time, step, packets)
    return _read(path, _validated(Keywords(*given)))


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
        message = f"{dropped:,} repeated or empty rows of the Series were dropped"
        warnings.warn(message, TraceWarning, stacklevel=3)
    return trace.values


def _validated(given: Keywords) -> Keywords:
    """The keywords as `Keywords` describes them, from those that the caller wrote."""
    if not isinstance(given.where, Mapping | None):
        raise ValueError(f"where must map columns to values, as in {{'node': 3}}, got {given.where!r}")
    time: Any = given.time
    if time is not None:
        time = list(time) if isinstance(time, list | tuple) else [time]
        time = [] if [str(each).strip().lower() for each in time] == ["none"] else time
    columns = [("column", each) for each in (given.column, *(given.where or ())) if each is not None]
    for name, each in columns + [("time", each) for each in time or ()]:
        if isinstance(each, bool) or not isinstance(each, Integral | str):
            raise ValueError(f"{name} must be a name or a whole number from 0, got {each!r}")
    for name in ("signed", "cumulative", "packets"):
        if not isinstance(each := getattr(given, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False, got {each!r}")
    return replace(
        given,
        missing=checks.choice("missing", given.missing, MISSING),
        decimal=None if given.decimal is None else checks.choice("decimal mark", given.decimal, ".,"),
        where=given.where or {},
        every=None if given.every is None else stamps.duration("every", given.every),
        signed=given.signed or given.packets,
        time=time,
        step=None if given.step is None else stamps.duration("step", given.step),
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
    places = found.places[line.rows]
    fills = given.missing in ("zero", "hold") or (given.missing == "drop" and given.every is not None)
    messages = found.warnings + line.warnings(places, given.missing != "raise" or bool(by_packet))
    values, clipped = _readings(found.values[line.rows], places, found, given, messages)
    if by_packet:
        values = steps.packets_every(values, line.times(whole=False), by_packet)
    elif fills:
        values = line.spread(values)
    missing, filled = int(np.isnan(values).sum()), None
    absent = missing if by_packet else line.absent
    if found.skipped > max(_FEW_SKIPPED, len(places) / 10):
        messages.append(
            f"{found.skipped:,} lines that could be records were skipped, and {len(places):,} were read; if "
            'they report lost packets, give packets=True and time="none"; if they are no readings, start '
            "them with #"
        )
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
        edges = line.times(fills)
        if line.step:
            edges = np.append(edges, edges[-1] + np.diff(edges).min(initial=line.step))
        values = steps.means_every(values, edges, given.every, given.missing, given.signed)
    if given.every and not by_packet and line.slots is None:
        holds = ~np.isnan(found.values[line.rows]) & (given.missing != "hold")
        absent, outages = steps.without_rows(line.times(whole=False), given.every, places, holds)
        messages += outages
    if given.packets and given.missing == "zero" and filled is not None:
        values[filled] = np.nan
    if given.cumulative and not given.signed:  # a meter that slips back a little has gained nothing
        values, clipped = np.maximum(values, 0.0), clipped + int((values < 0).sum())
    if not len(values):
        raise ValueError("a running total needs at least two readings to give a rise; use a longer trace")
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
