"""The place of each row in time: its order and its repeats.

Stamps are often odd where the readings are sound, so the jumps of the calendar are taken out first.
"""

import contextlib
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.traces.reading.stamps import DAY, HOUR, MINUTE, NO_YEAR, Stamps, written

MAX_STEPS = 50_000_000
MEANINGS = 'missing="zero" (right for night hours), "hold" or "drop" (--missing)'
_YEAR = 365 * DAY
_ZONES = (  # between them, the days on which nearly all clocks change or changed
    "Europe/Berlin America/New_York America/Mexico_City America/Santiago America/Sao_Paulo "
    "Australia/Sydney Pacific/Auckland Asia/Jerusalem Asia/Tehran Africa/Cairo"
)


@dataclass(frozen=True)
class Timeline:
    """The rows to take, in order, with their times.

    On an even grid, `slots` numbers the step of each row. `warning` says what the stamps leave open.
    """

    rows: Ints
    seconds: Floats | None = None
    reversed: bool = False
    repeated: int = 0
    step: float | None = None
    slots: Ints | None = None
    warning: str | None = None

    @property
    def absent(self) -> int:
        """How many steps of the grid have no row."""
        return 0 if self.slots is None else int(self.slots[-1]) + 1 - len(self.slots)

    def sorted(self) -> "Timeline":
        """With the rows in the order of their stamps, as those on a grid count as being."""
        if self.seconds is None or self.slots is not None:
            return self
        order = np.argsort(self.seconds, kind="stable")
        runs = np.cumsum(np.append(0, np.diff(self.seconds) < 0))  # of rising stamps
        overlaid = 10 * runs[-1] < len(runs) and np.count_nonzero(np.diff(runs[order])) > 4 * runs[-1] + 2
        warning = (
            "its clock starts over, so every= mixes separate recordings; split the file, or give "
            'time="none" and step='
        )
        return replace(
            self, rows=self.rows[order], seconds=self.seconds[order], warning=warning if overlaid else None
        )

    def spread(self, values: Floats) -> Floats:
        """The values of the rows, with NaN for each absent step."""
        if self.slots is None:
            return values
        result = np.full(self.slots[-1] + 1, np.nan)
        result[self.slots] = values
        return result

    def times(self, whole: bool) -> Floats:
        """The time of each row as it is written, and if `whole` of each absent step too.

        Rows that share a stamp follow each other within it.
        """
        if self.seconds is None:
            raise ValueError(
                "every= needs the time of each row, and no column of timestamps could be read; name it "
                "with time= (--time), or give the spacing of the rows with step= (--step)"
            )
        seconds = np.maximum.accumulate(self.seconds)
        if not (steps := np.diff(seconds)).all() and steps.any():
            stamps, first, run, counts = np.unique(seconds, True, True, True)
            apart = np.minimum(np.diff(stamps).min() / counts, self.step or np.inf)
            seconds += (np.arange(len(seconds)) - first[run]) * apart[run]
        if whole and self.slots is not None and self.absent:
            return np.interp(np.arange(self.slots[-1] + 1), self.slots, seconds)
        return seconds

    def warnings(self, places: Ints, gaps_explained: bool) -> list[str]:
        """What the user must settle. `places` are the lines of the rows."""
        found = [self.warning] if self.warning else []
        if not gaps_explained and self.absent and self.slots is not None and self.step is not None:
            found.append(
                f"{self.absent:,} of {self.slots[-1] + 1:,} steps of {written(self.step)} are absent, the "
                f"first after line {places[np.argmax(np.diff(self.slots) > 1)]:,}; say what they mean with "
                f"{MEANINGS}"
            )
        return found


def in_order(stamps: Stamps | None, values: Floats) -> Timeline:
    """The rows from oldest to newest, on a clock that runs on through the calendar's jumps."""
    if stamps is None:
        return Timeline(np.arange(len(values)))
    known = np.flatnonzero(~np.isnan(stamps.seconds))
    seconds, steps = stamps.seconds[known], np.diff(stamps.seconds[known])
    turns = steps if stamps.dated else (steps / _period(seconds) + 0.5) % 1 - 0.5
    backwards = bool((turns < 0).sum() > 2 * (turns > 0).sum())
    if backwards:
        seconds, steps = seconds[::-1], -steps[::-1]
    shifts = np.cumsum(np.append(0.0, _without_jumps(seconds, steps, stamps) - steps))
    seconds = np.round(seconds - seconds[0] + shifts, 9)
    rows = np.arange(len(values))
    if len(known) < len(rows):
        seconds = _between(seconds[::-1] if backwards else seconds, known, rows, values)
        rows, seconds = rows[~np.isnan(seconds)], seconds[~np.isnan(seconds)]
        seconds = seconds[::-1] if backwards else seconds
    return Timeline(rows[::-1] if backwards else rows, seconds, backwards)


def _between(seconds: Floats, known: Ints, rows: Ints, values: Floats) -> Floats:
    """A time for the rows without one; NaN for an empty row, unless a step inside the others is free."""
    usual = float(np.median(np.diff(seconds)))
    beyond = np.minimum(rows - known[0], 0) + np.maximum(rows - known[-1], 0)
    times = np.interp(rows, known, seconds) + beyond * usual
    crowded = np.abs(np.gradient(times)) < 0.75 * abs(usual)
    crowded |= beyond != 0
    crowded[known] = False
    return np.where(crowded & np.isnan(values), np.nan, times)


def _without_jumps(seconds: Floats, steps: Floats, stamps: Stamps) -> Floats:
    """The steps, with those that only the calendar or the setting of a clock made put right."""
    usual, steps = typical(steps), steps.copy()
    if stamps.counted:
        return steps
    if not stamps.dated:
        return _round_the_clock(seconds, steps, usual)
    odd = np.flatnonzero(np.abs(steps - usual) > max(usual / 2, 1))
    before, after, jump = seconds[odd], seconds[odd + 1], steps[odd]
    # A typical year takes each month from another year, and has no 29 February.
    (year, start), (next_year, end) = _in_year(before), _in_year(after)
    folded = (end - start) % _YEAR
    spliced = (
        (year != next_year) | (year == NO_YEAR) | ((np.abs(jump - folded - DAY) < 1) & (start <= 59 * DAY))
    )
    mended = np.where(spliced & (folded > 0) & (folded < DAY + usual), folded, jump)
    # A logger counts from 1970 or 2000 until its clock is set.
    unset = np.minimum(before, after)
    unset = (unset < _YEAR) & (unset > -DAY) | (np.abs(unset - 10972 * DAY) < 16 * DAY)
    mended[unset & (np.abs(mended) > max(_YEAR, 1000 * usual))] = usual
    mended[stamps.local & (jump < 0) & (after >= 0) & (after < 10 * MINUTE)] = usual  # and starts over
    if stamps.local and usual <= HOUR:
        for at in np.flatnonzero(np.abs(np.abs(jump - usual) - HOUR) < max(usual / 2, 2)):
            mended[at] -= _clock_change(before[at], np.sign(jump[at] - usual) * HOUR)
    steps[odd] = mended
    # Some write the midnight that ends a day under that day's date.
    early = np.flatnonzero((steps[:-1] == usual - DAY) & (steps[1:] == usual + DAY))
    steps[early] = steps[early + 1] = usual
    if steps[-1] == usual - DAY < 0 and seconds[-1] % DAY == 0:
        steps[-1] = usual
    return steps


def _period(seconds: Floats) -> float:
    """When times without a date come round: after 24 hours, 12 if none is 13:00, or 60 if they are mm:ss."""
    low, high = seconds.min() / HOUR, seconds.max() / HOUR
    return HOUR * (12 if 1 <= low < 2 and 12 <= high < 13 else 60 if high > 25 else 24)


def _round_the_clock(seconds: Floats, steps: Floats, usual: float) -> Floats:
    """Times without a date that go back have come round, and an hour's jump at night is summer time."""
    changed = (np.abs(steps - usual) == HOUR) & (seconds[:-1] >= HOUR / 2) & (seconds[:-1] < 4 * HOUR)
    steps = np.where(changed & ((usual < HOUR) | (steps == 0)), usual, steps)
    return np.where(steps < -HOUR, steps % _period(seconds), steps)


def _in_year(seconds: Floats) -> tuple[Ints, Floats]:
    """The year, and the seconds into it as if it had 365 days."""
    years = seconds.astype(np.int64).astype("M8[s]").astype("M8[Y]")
    start, end = (each.astype("M8[s]").astype(float) for each in (years, years + np.timedelta64(1, "Y")))
    into = seconds - start
    return years.astype(int) + 1970, into - DAY * ((end - start > _YEAR) & (into >= 60 * DAY))


def _clock_change(seconds: float, shift: float) -> float:
    """`shift`, if clocks somewhere moved by that much within about an hour of this local time; else 0."""
    if seconds > 0 and (seconds + 2 * HOUR) % DAY < 6 * HOUR:
        moment = datetime(1970, 1, 1) + timedelta(seconds=seconds)
        for name in _ZONES.split():
            with contextlib.suppress(ZoneInfoNotFoundError):
                old, new = (ZoneInfo(name).utcoffset(moment + timedelta(hours=each)) for each in (-2, 3))
                if old is not None and new == old + timedelta(seconds=shift):
                    return shift
    return 0.0


def without_repeats(line: Timeline, values: Floats) -> Timeline:
    """Without the rows whose time and reading have come before, where a time can name only one row."""
    if line.seconds is None or ((steps := np.diff(line.seconds)) > 0).all():
        return line
    import pandas as pd

    frame = pd.DataFrame({"time": line.seconds, "value": values[line.rows]})
    again = frame.duplicated().to_numpy()
    differing = frame["time"].duplicated().to_numpy() & ~again
    # Where neighbours share a stamp and differ, the stamps are coarse, and equal readings are chance.
    coarse = (differing[1:] & (steps == 0)).any() or (
        frame["value"].nunique() == 1 and (steps == 0).mean() > 0.3
    )
    usual = typical(steps)
    if usual < 1.5 and (steps >= 0).all() and (steps == 0).sum() > 2:  # as many early stamps as late ones
        coarse = coarse or abs(line.seconds[-1] - line.seconds[0] - usual * len(steps)) <= usual
    if coarse or differing.sum() > (steps < 0).sum():
        return line
    return replace(line, rows=line.rows[~again], seconds=line.seconds[~again], repeated=int(again.sum()))


def typical(steps: Floats) -> float:
    """The middle one of the steps that go forward."""
    forward = steps[steps > 0]
    return float(np.quantile(forward, 0.5, method="lower")) if len(forward) else 1.0
