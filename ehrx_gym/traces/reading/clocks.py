"""Which columns of a table tell the time, and how."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ehrx_gym.base.arrays import Array, Floats
from ehrx_gym.traces.reading import packed, stamps
from ehrx_gym.traces.reading.cells import Kind, to_numbers
from ehrx_gym.traces.reading.headers import bare, is_clock_name
from ehrx_gym.traces.reading.stamps import Stamps
from ehrx_gym.traces.reading.table import MOST_COLUMNS, Table

_PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|mon|monat",
    "day": "day|dy|dd|tag",
    "doy": "doy|dayofyear|jday",
    "hour": "hour|hr|hh|hhmm|stunde|time|[ecmp]st",
    "minute": "minute|min|mn|mi",
    "second": "second|sec|ss",
}
_EPOCH = re.compile(r".*(time|date|epoch|unix|stamp|created|updated|changed).*|t|ts|dt|utc|t?ms|millis")
_ELAPSED = re.compile(
    r"(?:t|.*time|elapsed|zeit|timestamp)[\s_(\[/]+(?:in )?(\w+)[)\]]?|(millis|micros|seconds)"
)
_SUFFIX = re.compile(r"[ap]\.?m\.?|[-+]\d\d:?\d\d|utc|gmt|z", re.I)


@dataclass(frozen=True)
class Clock:
    """The columns that tell the time, and the function from their cells to stamps."""

    columns: list[int]
    convert: Callable[..., Stamps | None]

    def read(self, cells: Mapping[int, Array]) -> Stamps | None:
        """The stamps, unless more than a tenth of those that are written cannot be read."""
        with np.errstate(all="ignore"):
            found = self.convert(*(cells[column] for column in self.columns))
        if found is None:
            return None
        known = np.isfinite(found.seconds) & (np.abs(found.seconds) < 1e11)
        found.seconds[~known] = np.nan
        return found if known.sum() >= max(0.9 * (cells[self.columns[-1]] != "").sum(), 2) else None


def find_clock(table: Table) -> Clock | None:
    """The first way of telling the time that works on the table's sample of rows."""
    sample = sample_of(table, range(min(table.shape.width, MOST_COLUMNS)))
    for clock in guesses(table.shape.rows, table.shape.kinds[:MOST_COLUMNS], table.names, table.column):
        if (found := clock.read(sample)) is not None and np.nanmax(found.seconds) > np.nanmin(found.seconds):
            return clock
    return None


def sample_of(table: Table, columns: Iterable[int]) -> dict[int, Array]:
    """The cells of these columns in the table's sample of rows."""
    rows = table.shape.rows
    return {at: np.array([row[at] for row in rows], dtype=np.dtypes.StringDType()) for at in columns}


def guesses(rows: list[list[str]], kinds: list[Kind], names: list[str | None], column: int) -> list[Clock]:
    """The ways in which the rows may tell the time, the likeliest first. `column` has the readings."""
    example = [cell.strip() for cell in rows[len(rows) // 2]]
    numeric = [at for at, kind in enumerate(kinds) if kind is Kind.NUMBER and at != column]
    texts = [at for at, kind in enumerate(kinds) if kind is Kind.STAMP][:8]
    timed = [at for at in texts if re.search(r"\d[:h時时T]\d|\d \d\d?\.\d\d|\d ?[AP]M", example[at])]
    dates = [at for at in texts if at not in timed]
    dates += [at for at in numeric if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", example[at])][:8]
    keys = {at: bare(names[at] or "") for at in reversed(numeric) if at not in dates}
    parts = {
        part: at for at, key in keys.items() for part, words in _PARTS.items() if re.fullmatch(words, key)
    }
    if "minute" in parts and "max" in keys.values() and keys[parts["minute"]] == "min":
        del parts["minute"]
    within = {part: parts[part] for part in ("hour", "minute", "second") if part in parts and "hour" in parts}

    whole, partial = list[Clock](), list[Clock]()
    for at in timed:
        tail = [at]
        while tail[-1] + 1 < len(kinds) and _SUFFIX.fullmatch(example[tail[-1] + 1]):
            tail.append(tail[-1] + 1)
        if re.match(r"\d{1,3}[:h時时]", example[at]):  # a time of day
            whole += [Clock([date, *tail], joined) for date in sorted(dates, key=lambda d: abs(d - at + 0.5))]
            partial.append(Clock(tail, joined))
        else:
            whole.append(Clock(tail, joined))
    whole += [_of_number(at, names[at]) for at in numeric if at not in dates]
    if "doy" in parts or {"month", "day"} <= parts.keys():
        calendar = {part: at for part, at in parts.items() if part in ("year", "month", "day", "doy")}
        (whole if within or not timed else partial).append(of_parts(calendar | within))
    whole += [of_parts({"date": at} | within) for at in dates if within]
    partial += [_of_packed(at) if at in numeric else Clock([at], joined) for at in dates]
    units = {at: _unit(names[at]) for at in numeric}
    partial += [_of_elapsed(at, unit) for at, unit in units.items() if unit]
    partial += [_of_packed(at) for at, key in sorted(keys.items()) if _EPOCH.fullmatch(key) and not units[at]]
    return whole + partial


def joined(first: Array, *others: Array) -> Stamps:
    """A date that is written only where it changes holds for the rows below."""
    if others and (first == "").any():
        first = first[np.maximum.accumulate(np.where(first == "", 0, np.arange(len(first))))]
    for cells in others:
        first = np.strings.add(np.strings.add(np.strings.strip(first), " "), np.strings.strip(cells))
    return stamps.from_text(first)


def of_parts(columns: dict[str, int]) -> Clock:
    """A clock from a column for each part that `stamps.from_parts` takes."""

    def convert(*cells: Array) -> Stamps:
        return stamps.from_parts(
            {
                part: stamps.from_text(each).seconds if part == "date" else numbers_in(each)
                for part, each in zip(columns, cells, strict=True)
            }
        )

    return Clock(list(columns.values()), convert)


def _of_number(column: int, name: str | None) -> Clock:
    """Packed dates, a spreadsheet's days, or epoch numbers in any unit from seconds to nanoseconds."""
    key = bare(name or "")

    def convert(cells: Array) -> Stamps | None:
        if name and not _EPOCH.fullmatch(key) and not (column == 0 and is_clock_name(name)):
            return None
        numbers = numbers_in(cells)
        if np.isfinite(numbers).sum() < 2 or np.isinf(numbers).any():
            return None
        # Seconds of the day have the size of a spreadsheet's days, but their steps are round numbers.
        step = np.diff(np.unique(numbers[~np.isnan(numbers)])).min(initial=1.0)
        days = re.search("date|datum", key) or (step < 1 and abs(step * 1000 - round(step * 1000)) > 1e-3)
        if days and 2e4 < np.nanmedian(numbers) < 8e4 and not packed.from_numbers(numbers):
            return Stamps((numbers - 25569) * stamps.DAY, local=True)
        late = np.nanquantile(numbers, 0.9)  # the first rows may be from before the clock was set
        # A smaller number could be anything, unless its name says that it is a time.
        if (late > 1e8 or _EPOCH.fullmatch(key)) and (found := packed.from_numbers(numbers, whole=True)):
            return found
        for scale in (1, 1e3, 1e6, 1e9):
            if 6e8 < late / scale < 4.2e9 and (name or packed.is_ordered(np.diff(numbers))):
                return Stamps(numbers / scale)
        return Stamps(numbers) if re.fullmatch(r"(unix|epoch)(time|timestamp)?", key) else None

    return Clock([column], convert)


def _of_packed(column: int) -> Clock:
    return Clock([column], lambda cells: packed.from_numbers(numbers_in(cells)))


def _of_elapsed(column: int, unit: float) -> Clock:
    return Clock([column], lambda cells: Stamps(numbers_in(cells) * unit))


def _unit(name: str | None) -> float | None:
    """The seconds in the unit of a name such as "time (ms)"."""
    match = _ELAPSED.fullmatch((name or "").casefold())
    return stamps.UNITS.get(match[1] or match[2]) if match else None


def numbers_in(cells: Array) -> Floats:
    """The cells as numbers, or all NaN if they are none."""
    for decimal in ".,":
        try:
            return to_numbers(cells, decimal, (), None)
        except ValueError:
            continue
    return np.full(len(cells), np.nan)
