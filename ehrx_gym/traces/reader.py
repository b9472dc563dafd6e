"""Reading one column of a measured trace. Nothing is changed or left out without being counted."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np

from ehrx_gym import checks, files
from ehrx_gym.arrays import Bools, Floats, Ints
from ehrx_gym.traces.reading import clocks, container, readings, series, stamps, steps, timeline
from ehrx_gym.traces.reading.table import Table, among_parts
from ehrx_gym.traces.reading.timeline import Timeline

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
        filled: which of the values stand in for missing readings; None after `every`.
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


def read_trace(
    path: files.PathLike,
    column: int | str | None = None,
    missing: str = "raise",
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    where: Mapping[Any, Any] | None = None,
    every: str | timedelta | None = None,
    signed: bool = False,
    cumulative: bool = False,
) -> Floats:
    """The readings in one column of a file, oldest first. `inspect_trace` also says what was done to them.

    Args:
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
    """
    return _Request(column, missing, decimal, encoding, where, every, signed, cumulative).read(path).values


def inspect_trace(
    path: files.PathLike,
    column: int | str | None = None,
    missing: str = "raise",
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    where: Mapping[Any, Any] | None = None,
    every: str | timedelta | None = None,
    signed: bool = False,
    cumulative: bool = False,
) -> Trace:
    """As `read_trace`, with the column that was read, its time step, and the counts of what was changed."""
    return _Request(column, missing, decimal, encoding, where, every, signed, cumulative).read(path)


@dataclass
class _Request:
    """One read: its keywords, its stages in order, and the warnings that they raise."""

    column: int | str | None
    missing: str
    decimal: str | None
    encoding: str | None
    where: Mapping[Any, Any] | None
    every: str | timedelta | None
    signed: bool
    cumulative: bool
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.missing = checks.choice("missing", self.missing, MISSING)
        if self.decimal is not None:
            self.decimal = checks.choice("decimal mark", self.decimal, ".,")
        if not isinstance(self.where, Mapping | None):
            raise ValueError(f"where must map columns to values, as in {{'node': 3}}, got {self.where!r}")
        for column in (self.column, *(self.where or ())):
            if isinstance(column, bool) or not isinstance(column, Integral | str | None):
                raise ValueError(f"column must be a name or a whole number from 0, got {column!r}")
        for name in ("signed", "cumulative"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {getattr(self, name)!r}")
        self.period = None if self.every is None else stamps.duration(self.every)

    def read(self, path: files.PathLike) -> Trace:
        try:
            table = self._table(path)
            values, places, line = self._rows(table)
            trace = Trace(values, table.column, table.name, int(places[0]), int(places[-1]), 0, 0)
            del table  # the lines are most of the memory
            line = timeline.on_grid(timeline.without_repeats(line, values), places)
            line = line.sorted() if self.period else line
            self.warnings += line.warnings(places[line.rows], gaps_explained=self.missing != "raise")
            trace = self._in_steps(self._readings(trace, line.rows, places), line)
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from None
        for warning in self.warnings:
            warnings.warn(f"{path}: {warning}", TraceWarning, stacklevel=3)
        return trace

    def _table(self, path: files.PathLike) -> Table:
        parts = container.parts_of(path, self.encoding, self.column if isinstance(self.column, str) else None)
        self.where = dict(self.where or {})
        has_parts = len(parts) > 1 or self.where.get("part") == parts[0].label
        label = self.where.pop("part", None) if has_parts else None
        table, self.warnings = among_parts(parts, label, self.column, self.decimal)
        return table

    def _rows(self, table: Table) -> tuple[Floats, Ints, Timeline]:
        """The numbers in the file's order with NaN where missing, their lines, and their order in time."""
        clock = clocks.find_clock(table)
        cells, places = table.select([table.column, *(clock.columns if clock else ())], self.where or {})
        times, texts = clock.read(cells) if clock else None, cells[table.column]
        del cells
        values = readings.without_markers(table.numbers(texts, places, self.decimal), self.signed)
        line = timeline.in_order(times, values)
        absent = np.sort(line.rows[np.isnan(values[line.rows])])
        if len(absent) == len(line.rows):
            raise ValueError(
                f"all {len(absent):,} readings of column {table.column} are missing; choose another column"
            )
        if len(absent) and self.missing == "raise":
            cell = texts[absent[0]].strip()
            raise ValueError(
                f"{len(absent):,} of {len(line.rows):,} readings are missing, the first on line "
                f"{places[absent[0]]} ({repr(cell) if cell else 'blank'}); say what they mean with "
                f"{timeline.MEANINGS}"
            )
        mixed = series.warnings(table, places[line.rows], line.seconds, values[line.rows])
        self.warnings += mixed
        if mixed and not self.period:
            line = Timeline(np.sort(line.rows))  # several series have no one time axis
        return values, places, line

    def _readings(self, trace: Trace, rows: Ints, places: Ints) -> Trace:
        """With the values of `rows`, whose signs and running totals are dealt with."""
        values, clipped = trace.values[rows], 0
        if not (np.abs(values) > 0 if self.signed else values > 0).any():
            raise ValueError(
                f"column {trace.column} is all zero{' or negative' * (not self.signed)}, so there is no "
                "energy in it; choose another"
            )
        if not self.signed:
            values, clipped, messages = readings.clipped(values, places[rows])
            self.warnings += messages
            self.warnings += [] if self.cumulative else readings.total_warnings(values, trace.name)
            values = readings.unwound(values) if self.cumulative else values
        return replace(trace, values=values, clipped=clipped)

    def _in_steps(self, trace: Trace, line: Timeline) -> Trace:
        """With one value for each step of the file's grid, or of `every`."""
        values, seconds = line.spread(trace.values, whole=self.missing in ("zero", "hold"))
        missing, clipped, filled = int(np.isnan(values).sum()), trace.clipped, None
        if self.period is None:
            values, filled = (steps.rises if self.cumulative else steps.filled)(values, self.missing)
        elif seconds is None:
            raise ValueError("every= needs the time of each row, and no column of time stamps could be read")
        elif self.cumulative:
            values = steps.rises_every(values, seconds, self.period, self.missing)
        else:  # on a grid the last reading lasts a step like the others
            edges = seconds if line.step is None else np.append(seconds, seconds[-1] + line.step)
            values = steps.means_every(values, edges, self.period, self.missing, self.signed)
        if self.cumulative and not self.signed:  # a meter that slips back a little has gained nothing
            values, clipped = np.maximum(values, 0.0), clipped + int((values < 0).sum())
        if not len(values):
            raise ValueError("one total gives no rise; a running total needs at least two readings")
        trace = replace(trace, absent=line.absent, repeated=line.repeated, reversed=line.reversed)
        step = self.period or line.step
        return replace(trace, values=values, clipped=clipped, missing=missing, step=step, filled=filled)
