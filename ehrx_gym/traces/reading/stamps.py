"""From the text of dates and times to seconds since 1970."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Array, Floats

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0
NO_YEAR = 1904  # the leap year of dates that have none
UNITS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns",
        1e-6: "us μs usec micros microsecond microseconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        MINUTE: "min m mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
    }.items()
    for name in names.split()
}
_BLOCK = 1 << 18
_ORDERS = ("Ymd", "dmY", "mdY", "dmy", "mdy", "ymd", "dbY", "bdY", "Ybd", "dby", "Ym", "bY", "md", "dm", "bd")
_FORMATS = (*(" ".join(f"%{field}" for field in order) for order in _ORDERS), "%Y%m%d")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d\.\d+(?P<zone>Z|[-+][\d:]+)?")
_CLOCK_START = re.compile(
    r"^\s*\d{8}[:T_ -]?(?=\d\d)|(?<![\d:])(?=\d\d?[:h時时]\d)|(?<= )(?=\d\d? ?[ap]m)", re.I
)
_CLOCK = re.compile(
    r"(?P<h>\d\d?|\d{3}(?=:))(?:[:.h時时]?(?P<m>\d\d)(?:[:.分]?(?P<s>\d\d(?:[.,:]\d+)?))?)?[分秒]?\s*(?P<half>[ap]m\b)?"
    r"\s*(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?(?P<rest>.*)",
    re.I,
)
_WORD = re.compile(r"\d+|(?<![a-z])[a-z]{3}")  # a number, or the start of a month
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(t|st|nd|rd|th)\b")


@dataclass(frozen=True)
class Stamps:
    """The time of each row in seconds, or NaN where it cannot be read.

    `local` times are those of a wall clock, which may change in spring and autumn. Without `dated` they
    are times of day. `counted` ones come from a count in a unit that the user gave, and know no calendar.
    """

    seconds: Floats
    local: bool = False
    dated: bool = True
    counted: bool = False


def from_text(cells: Array) -> Stamps:
    """Stamps in any one format, each a date, a time of day, or both."""
    import pandas as pd

    blocks = [slice(start, start + _BLOCK) for start in range(0, len(cells), _BLOCK)]
    iso = _ISO.fullmatch(cells[len(cells) // 2].strip())
    if iso:  # with fractions of a second, no two are alike
        times = (
            pd.to_datetime(cells[at].astype(object), format="ISO8601", errors="coerce", utc=True)
            for at in blocks
        )
        seconds = np.concatenate([_seconds(each) for each in times])
        if not np.isnan(seconds).any():
            return Stamps(seconds, local=not iso["zone"])
    # Dates repeat and so do times of day, so each spelling is read once.
    dates, clocks = dict[str, int](), dict[str, int]()
    codes = np.concatenate([_coded(cells[at].tolist(), dates, clocks) for at in blocks], axis=1)
    read = [_clock(clock) for clock in clocks]
    within = np.array([seconds for seconds, _, _ in read])[codes[1]]
    if not any(map(str.strip, dates)):
        return Stamps(
            np.where(np.array([bool(each) for each in clocks])[codes[1]], within, np.nan), dated=False
        )
    if len(years := {year for _, _, year in read}) == 1 and (year := years.pop()):  # Sat May 17 06:00:00 2031
        dates = {f"{date} {year}": code for date, code in dates.items()}
    return Stamps(_best_order(list(dates), codes[0], within), local=not any(zoned for _, zoned, _ in read))


def _coded(cells: list[str], dates: dict[str, int], clocks: dict[str, int]) -> Array:
    """The number of each cell's date in `dates`, and of its time of day in `clocks`; both grow."""
    codes, starts, date_codes, date = list[int](), list[int](), list[int](), "\n"
    for cell in cells:
        code = clocks.get(cell.removeprefix(date))  # most rows begin with the date of the row before
        if code is None or not (cell and starts):
            cell = cell.rstrip()
            start = _CLOCK_START.search(cell)
            date = cell[: start.end()] if start else cell
            code = clocks.setdefault(cell[len(date) :], len(clocks))
            starts.append(len(codes))
            date_codes.append(dates.setdefault(date, len(dates)))
        codes.append(code)
    return np.array([np.repeat(date_codes, np.diff([*starts, len(codes)])), codes], dtype=np.int32)


def _clock(text: str) -> tuple[float, bool, str]:
    """A time of day in seconds, less its offset; whether it has an offset; and any year that follows it."""
    match = _CLOCK.fullmatch(re.sub(r"(?i)([ap])\.\s?m\.", r"\1m", text) or "0")
    if (
        match is None
        or re.match(r"[.,]?\d\b", match["rest"])
        or int(match["m"] or 0) > 59
        or (match["half"] and int(match["h"]) > 12)
    ):
        return np.nan, False, ""
    hour = int(match["h"]) % 12 + 12 * (match["half"][0] in "pP") if match["half"] else int(match["h"])
    offset = (int(match["zh"] or 0) * HOUR + int(match["zm"] or 0) * MINUTE) * (
        -1 if match["sign"] == "-" else 1
    )
    seconds = hour * HOUR + int(match["m"] or 0) * MINUTE + float(re.sub("[,:]", ".", match["s"] or "0"))
    return (
        seconds - offset,
        bool(match["zone"] or match["sign"]),
        "".join(re.findall(r"\d{4}", match["rest"])),
    )


def _best_order(dates: list[str], codes: Array, within: Floats) -> Floats:
    """The times under the order of day, month and year that reads most dates, then most evenly."""
    import pandas as pd

    words = (_WORD.findall(_WEEKDAY.sub(" ", date.lower())) for date in dates)
    plain = pd.Index([" ".join(each) for each in words], dtype=object)
    choices = []
    for form in _FORMATS:
        texts, form = (plain, form) if "y" in form.lower() else (plain + f" {NO_YEAR}", form + " %Y")
        days = _seconds(pd.to_datetime(texts, format=form, errors="coerce", utc=True))
        if form == "%Y%m%d":  # pandas would take 2031517 as well
            days[plain.str.len() != 8] = np.nan
        choices.append(days)
    fewest = min(np.isnan(days).sum() for days in choices)
    timed = np.ptp(np.nan_to_num(within)) > 2 * HOUR

    def unevenness(days: Floats) -> tuple[int, float]:
        """Rows with times of day follow each other closely; bare dates may be a month apart."""
        steps = np.abs(np.diff(days[~np.isnan(days)]))
        long = steps > 1.2 * max(steps.min(initial=np.inf), DAY)
        return 0 if timed else int(long.sum()), float(steps.sum())

    days = min((days for days in choices if np.isnan(days).sum() == fewest), key=unevenness)
    return np.asarray(days[codes] + within)


def from_parts(parts: dict[str, Floats]) -> Stamps:
    """Stamps from columns: a date in seconds, or a year with a month and day or a doy; then the clock."""
    hour = parts.get("hour", np.zeros(1))
    if "minute" not in parts and (hour > 24).any():  # 1330 and 133000 are half past one
        hour, rest = np.divmod(hour if np.nanquantile(hour, 0.9) > 2400 else hour * 100, 10_000)
        minute, second = np.divmod(rest, 100)
        valid = (hour <= 24) & (minute < 60) & (second < 60)
        parts = {"minute": np.where(valid, minute, np.nan), "second": second} | parts
    within = hour * HOUR + parts.get("minute", 0.0) * MINUTE + parts.get("second", 0.0)
    if "date" in parts:
        return Stamps(parts["date"] + within, local=True)
    year, month = parts.get("year", NO_YEAR), parts.get("month", 1.0) if "day" in parts else 1.0
    day = parts["day"] if "day" in parts else parts["doy"]
    months = (
        (np.where(year < 100, year + np.where(year < 69, 2000, 1900), year) - 1970) * 12 + month - 1 + 0 * day
    )
    valid = (
        (np.abs(months) < 3000)
        & (month >= 1)
        & (month <= 12)
        & (day >= 1)
        & (day < (32 if "day" in parts else 367))
    )
    first = np.where(valid, months, 0).astype(int).astype("M8[M]").astype("M8[D]").astype(int)
    return Stamps(np.where(valid, (first + day - 1) * DAY + within, np.nan), local=True)


def from_index(index: Any) -> Stamps | None:
    """The stamps of a pandas index of dates, periods or lengths of time. Any other has none."""
    import pandas as pd

    if isinstance(index, pd.TimedeltaIndex):
        return Stamps(np.array(index.total_seconds()), counted=True)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(index, pd.DatetimeIndex):
        return None
    return Stamps(_seconds(index if index.tz is None else index.tz_convert("UTC")), local=index.tz is None)


def _seconds(times: Array) -> Floats:
    """pandas' times in seconds, whichever resolution it chose for them."""
    naive = times.tz_localize(None).to_numpy().astype("M8[us]")  # type: ignore[attr-defined]
    return np.asarray((naive - np.datetime64(0, "us")) / np.timedelta64(1, "s"))


def duration(keyword: str, value: object) -> float:
    """The seconds in a text such as "1min" or "0.5 s", or in a timedelta."""
    text = f"{value.total_seconds()}s" if hasattr(value, "total_seconds") else str(value)
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e-?\d\d?)?)?\s*(\D+?)\s*", text)
    unit = match and match[2] != "M" and UNITS.get(match[2].casefold())
    if not match or not unit or not 0 < float(match[1] or 1) < 1e15:
        raise ValueError(f'{keyword} must be a length of time such as "10s", "1min" or "1h", got {value!r}')
    return float(match[1] or 1) * unit


def written(seconds: float) -> str:
    """A length of time as `duration` reads it."""
    units = [unit for unit in ("d", "h", "min", "s", "ms", "us") if seconds >= 0.999 * UNITS[unit]] or ["ns"]
    unit = next((each for each in units[:2] if round(seconds / UNITS[each], 3) % 1 == 0), units[0])
    return f"{seconds / UNITS[unit]:.4g}{unit}"
