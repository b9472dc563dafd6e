"""Stamps whose fields are packed into one number, such as 203105170600 or 063000.

The same digits can be read in several orders, or as a plain count. A wrong reading leaps wherever a minute,
a day or a month ends, so the one whose steps are most even is taken.
"""

import numpy as np

from ehrx_gym.base.arrays import Array, Floats
from ehrx_gym.traces.reading.stamps import DAY, HOUR, MINUTE, Stamps, from_parts
from ehrx_gym.traces.reading.timeline import typical

# In strftime's letters, the likeliest first.
_FORMS = (
    *(date + time for date in ("Ymd", "dmY", "mdY") for time in ("", "HMS", "HM", "H")),
    *(date + time for date in ("ymd", "dmy", "mdy", "Yj") for time in ("HMS", "HM", "H", "")),
    *("Ym", "HM", "HMS", "mdHMS", "mdHM", "dmHMS", "dmHM", "yjHMS", "yjHM"),
)
_FIELDS = {  # the name, the digits, and the range
    "Y": ("year", 4, 1900, 2099),
    "y": ("year", 2, 0, 99),
    "m": ("month", 2, 1, 12),
    "d": ("day", 2, 1, 31),
    "j": ("doy", 3, 1, 366),
    "H": ("hour", 2, 0, 24),
    "M": ("minute", 2, 0, 59),
    "S": ("second", 2, 0, 60),
}
_LONGEST_CHANCE = 120  # no longer even count is all times of day


def from_numbers(numbers: Floats, whole: bool = False) -> Stamps | None:
    """The stamps, unless the numbers make as much sense as they stand. `whole` ones have date and hour."""
    few = numbers[:: len(numbers) // 1000 + 1]
    found = {form: _read(numbers, form) for form in _FORMS if _read(few, form)}
    options = {form: stamps for form, stamps in found.items() if stamps}
    if not options:
        return None
    form = min(options, key=lambda each: len(options) > 1 and _unevenness(options[each]).sum())
    stamps = options[form]
    plain = Stamps(np.where(np.isnan(stamps.seconds), np.nan, numbers))
    if whole and not (stamps.dated and "H" in form):
        return None
    many = len(np.unique(few[np.isfinite(few)] // 1)) > _LONGEST_CHANCE
    if {"Y", "d"} <= set(form) or (many and not stamps.dated):
        return stamps
    if not is_ordered(_steps(stamps)):
        return None
    # Any count that starts over is like a time of day, so there the size of a leap proves nothing.
    ours, theirs = (
        _unevenness(each).clip(max=np.inf if stamps.dated else 1).sum() for each in (stamps, plain)
    )
    return stamps if ours < theirs or (ours == theirs > 0 and form.startswith("ymdHM")) else None


def _read(numbers: Floats, form: str) -> Stamps | None:
    """The stamps, if nearly all the numbers fit the form."""
    valid = (numbers >= 0) & (numbers < 1e14)
    rest = np.where(valid, numbers, 0).astype(np.int64)
    parts, fraction = dict[str, Array](), numbers - rest
    valid &= (fraction == 0) | form.endswith("S")
    for letter in reversed(form):
        name, digits, low, high = _FIELDS[letter]
        rest, parts[name] = rest // 10**digits, (rest % 10**digits).astype(np.int16)
        valid &= (parts[name] >= low) & (parts[name] <= high)
    valid &= rest == 0
    if valid.sum() < max(0.95 * np.isfinite(numbers).sum(), 2):
        return None
    if dated := form[0] != "H":
        seconds = from_parts(parts if "doy" in parts else {"day": np.ones(1)} | parts).seconds
    else:
        seconds = parts["hour"] * HOUR + parts["minute"] * MINUTE + parts.get("second", 0.0)
    return Stamps(np.where(valid, seconds + fraction, np.nan), local=True, dated=dated)


def is_ordered(steps: Floats) -> bool:
    """Whether the steps mostly go one way, as those of a clock do and those of a measurement do not."""
    signs = np.sign(steps)
    return bool(abs(np.nansum(signs)) > max(0.6 * np.nansum(abs(signs)), 2))


def _steps(stamps: Stamps) -> Floats:
    """The steps that are not 0. Times of day take the shorter way round."""
    steps = np.diff(stamps.seconds[~np.isnan(stamps.seconds)])
    steps = np.round(steps if stamps.dated else (steps + DAY / 2) % DAY - DAY / 2, 3)
    return np.asarray(steps[steps != 0])


def _unevenness(stamps: Stamps) -> Floats:
    """For each step, how many times longer or shorter it is than the usual one, less 1."""
    steps = np.abs(_steps(stamps))
    ratios = steps / typical(steps)
    return np.asarray(np.rint(np.maximum(ratios, 1 / ratios)) - 1)
