"""The step from one reading to the next, and the steps that have no row.

A step is absent only if the rows after it stay late, and an ambiguity that remains leaves the rows as they
are. A step that the user states takes the place of every estimate.
"""

from dataclasses import replace

import numpy as np

from ehrx_gym.base.arrays import Array, Bools, Floats, Ints
from ehrx_gym.traces.reading.stamps import DAY, HOUR, MINUTE, written
from ehrx_gym.traces.reading.timeline import MAX_STEPS, Timeline, typical

_NEIGHBOURS = 8  # rows on each side of a gap that must agree on it
_EVERY = 'give a step such as every="1min" (--every) to put each reading at its time'
_STEP = "give their spacing with step= (--step)"
_TIME = 'name the right timestamps with time= (--time), or ignore them with time="none"'


class _NoGridError(Exception):
    """Why the rows lie on no grid, the steps that show it, and what the user can do."""

    def __init__(self, problem: str, at: Array, fix: str = _EVERY) -> None:
        self.problem, self.first, self.fix = problem, int(at.argmax()), fix


def on_grid(line: Timeline, places: Ints, stated: float | None) -> Timeline:
    """With the step of the rows and their slots, or else the reason why they lie on no grid."""
    steps = np.diff([] if line.seconds is None else line.seconds)
    moves = steps > 0
    if not moves.any():
        slots = np.arange(len(line.rows))
        return (
            replace(line, seconds=slots.astype(float) * stated, step=stated, slots=slots) if stated else line
        )
    usual = usual_step(steps)
    coarse = moves.mean() < 2 / 3 or bool(stated and stated < 0.95 * usual and not moves.all())
    try:
        if (back := (steps < -0.5 * usual) | ((steps == 0) & (not coarse and usual > MINUTE))).any():
            raise _NoGridError("its timestamps go back or repeat with other readings", back)
        step, absent = (_of_coarse if coarse else _of_fine)(steps, usual, stated)
        if absent.sum() + len(steps) > MAX_STEPS or (steps > max(365 * DAY, 1000 * usual)).any():
            raise _NoGridError(f"its clock jumps by {written(steps.max())}", steps)
    except _NoGridError as error:
        warning = (
            f"{error.problem}, first on line {places[line.rows[error.first + 1]]:,}; the rows were taken as "
            f"they stand, so {error.fix}; or {_TIME}"
        )
        return replace(line, step=stated, warning=warning)
    line = replace(line, step=step, slots=np.cumsum(np.append(0, absent.astype(np.int64) + 1)))
    if step == MINUTE and not stated and _in_rhythm(absent):
        cause = "its timestamps skip a minute in a rhythm, as if the readings were just over a minute apart"
        return replace(line, warning=f"{cause}; these minutes were taken as absent, so {_STEP}")
    return line


def _of_fine(steps: Floats, usual: float, stated: float | None) -> tuple[float, Floats]:
    """The step, and the absent steps after each row, where nearly every row has a stamp of its own."""
    step = stated or usual
    absent = _absent(steps / step)
    # Stamps no finer than the step skip one now and then: at random, or in the rhythm of a slow logger.
    slow = (
        usual < 0.995 * stated and not (steps % usual).any() if stated else step <= 1 and _in_rhythm(absent)
    )
    if slow or 2 * np.count_nonzero(steps == 0) >= np.count_nonzero(absent == 1):
        absent[absent == 1] = 0.0
    _require_even(steps, step, absent, bool(stated))
    # Such stamps are not spaced as the readings are, except on average.
    plain = steps[absent == 0]
    error = max(0.005, 1.5 * np.sqrt(1 + np.count_nonzero(absent)) / max(len(plain), 1))
    if len(plain) and abs(plain.mean() / step - 1) > error:
        if stated:
            raise _NoGridError(
                f"its timestamps are {written(plain.mean())} apart and not {written(step)}",
                steps > 0,
                "check step= (--step)",
            )
        step = _rounded(float(plain.mean()))
        absent = np.where(absent > 0, np.maximum(np.rint(steps / step) - 1, 0), 0.0)
    return step, absent


def _of_coarse(steps: Floats, usual: float, stated: float | None) -> tuple[float, Floats]:
    """The same where several rows share a stamp. Those that a stamp lacks are absent at its end."""
    moves = steps > 0
    ends, absent = np.flatnonzero(moves), np.zeros(len(steps))
    counts, absent[ends] = np.diff(ends, prepend=-1), _absent(steps[ends] / usual)
    _require_even(steps, usual, absent, bool(stated))
    if stated:
        rows, room = usual / stated, steps[ends] / stated
    else:
        full = counts[1:][(absent[ends][1:] == 0) & (absent[ends][:-1] == 0)]
        middle = np.median(full) if len(full) else np.nan
        alike = full[np.abs(full - middle) <= max(1, 0.1 * middle)]
        # Rows under a bare date often leave out the night.
        if len(alike) <= 0.7 * len(full) or (usual == DAY and middle % 24):
            raise _NoGridError(
                "its timestamps are too coarse to show the step of its readings", ~moves, _STEP
            )
        rows = usual / _rounded(usual / float(alike.mean()))
        room = (absent[ends] + 1) * rows
    lacking = room - counts
    lacking[0] = max(room[0] - rows, min(lacking[0], 0))  # the file may begin within a stamp
    leeway = 0.999 if stated and lacking.min() > -0.999 else max(1, 0.1 * rows) + 1e-6
    absent[ends] = np.where(np.abs(lacking) > leeway, np.rint(lacking), 0.0)
    if absent.min() < 0:
        raise _NoGridError(f"a timestamp has too many rows for a step of {written(usual / rows)}", absent < 0)
    return stated or usual / rows, absent


def usual_step(steps: Floats) -> float:
    """The usual one of the steps that go forward, which is the shortest if all are its multiples."""
    steps = steps[steps > 0] if (steps > 0).any() else np.ones(1)
    usual, short = typical(steps), float(np.quantile(steps, 0.2, method="lower"))
    if usual > 1.9 * short and (np.abs(steps / short - np.rint(steps / short)) < 0.1).mean() > 0.95:
        usual = short
    near = steps[np.abs(steps / usual - 1) < 0.6]
    return round(usual, 9) if np.ptp(near) < 1e-8 else _rounded(float(near.mean()))


def _rounded(step: float) -> float:
    """A step that is nearly round is round."""
    unit = next((each for each in (DAY, HOUR, MINUTE) if step > 0.99 * each), 1.0)
    rounded = min(
        (float(f"{step / each:.2g}") * each for each in (unit, 1.0)), key=lambda each: abs(each - step)
    )
    return rounded if abs(rounded / step - 1) < 0.005 else step


def _absent(ratios: Floats) -> Floats:
    """How many steps are absent after each row, given the time to the next in steps."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    if ratios.max() < 1.35:
        return np.zeros(len(ratios))
    late = np.cumsum(np.append(0.0, ratios - 1))
    before = maximum_filter1d(late, _NEIGHBOURS, mode="nearest", origin=_NEIGHBOURS // 2 - 1)
    after = minimum_filter1d(late, _NEIGHBOURS, mode="nearest", origin=-_NEIGHBOURS // 2)
    rise = after[1:] - before[:-1]
    jitter = max(-float(np.median(rise[ratios < 1.5])), 0.0) if ratios.min() < 1.5 else 0.0
    return np.where((rise > 0.3) & (ratios > 1.35), np.rint(rise + jitter), 0.0)


def _in_rhythm(absent: Floats) -> bool:
    """Whether single steps are absent at even intervals."""
    spacing = np.diff(np.flatnonzero(absent == 1))
    if len(spacing) <= 2 or spacing.max() == 1:
        return False
    low, middle, high = np.quantile(spacing, [0.1, 0.5, 0.9])
    return bool(0.8 * middle - 1 <= low and high <= 1.2 * middle + 1)


def _require_even(steps: Floats, step: float, absent: Floats, stated: bool) -> None:
    moves = steps > 0
    if (odd := _uneven(steps[moves] / step, absent[moves], stated)).any():
        sizes = f"from {written(steps[moves].min())} to {written(steps.max())}"
        problem = f"do not fit a step of {written(step)}" if stated else "are uneven"
        raise _NoGridError(f"its time steps {problem}, {sizes}", np.bincount(np.flatnonzero(moves), odd))


def _uneven(ratios: Floats, absent: Floats, stated: bool) -> Bools:
    """The steps that show that the rows lie on no grid; none if they do."""
    off = (ratios < 0.5) | ((ratios > 1.5) & (np.abs(ratios - np.rint(ratios)) > 0.3))
    made_up = np.abs(ratios[1:] + ratios[:-1] - 2) < 0.5  # a late stamp, and the next on time
    off &= ~(np.append(made_up, False) | np.append(False, made_up))
    if off.sum() > max(0.05 * len(ratios), 1):
        return off
    gaps = (absent > 0) & (not stated)
    slower = gaps[2:] & (absent[2:] == absent[1:-1]) & (absent[2:] == absent[:-2])  # the rate has changed
    sparse = absent.sum() > 9 * len(ratios) and gaps.mean() > 0.1 and gaps.sum() > 1  # logged on change
    return gaps & bool(sparse or slower.sum() > max(gaps.sum() / 2, 2))
