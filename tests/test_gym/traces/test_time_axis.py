from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from ehrx_gym.traces import TraceWarning, inspect_trace, read_trace

pytestmark = pytest.mark.filterwarnings("error")

START = datetime(2031, 1, 30, 20)
BERLIN = ZoneInfo("Europe/Berlin")


def epoch(time):
    return int(time.replace(tzinfo=UTC).timestamp())


LAYOUTS = {  # the header, and a row's stamp
    "iso": ("time,p", "{:%Y-%m-%d %H:%M:%S}".format),
    "iso in UTC": ("time,p", "{:%Y-%m-%dT%H:%M:%S}.000Z".format),
    "iso with an offset": ("time,p", "{:%Y-%m-%dT%H:%M}-07:00".format),
    "compact": ("time,p", "{:%Y%m%d:%H%M}".format),
    "basic iso": ("time,p", "{:%Y%m%dT%H%M%S}".format),
    "day first": ("time;p", "{:%d.%m.%Y %H:%M}".format),
    "day first, short year": ("time,p", "{:%d/%m/%y %H:%M}".format),
    "year first": ("time,p", "{:%Y/%m/%d %H:%M}".format),
    "month first": ("time,p", lambda t: f"{t.month}/{t.day}/{t.year} {t.hour}:{t:%M}"),
    "twelve hours": ("time,p", "{:%m/%d/%Y %I:%M:%S %p}".format),
    "twelve hours between spaces": ("date time p", "{:%m/%d/%Y %I:%M %p}".format),
    "month names": ("time\tp", "{:%d-%b-%Y %H:%M}".format),
    "long names": ("time;p", "{:%A, %B %d, %Y %H:%M}".format),
    "ctime": ("time,p", datetime.ctime),
    "japanese": ("time,p", lambda t: f"{t.year}年{t.month}月{t.day}日 {t.hour}時{t:%M}分"),
    "quoted": ("time,p", '"{:%Y-%m-%d %H:%M}"'.format),
    "date and time": ("date,time,p", "{:%d/%m/%Y,%H:%M}".format),
    "time and date": ("time,date,p", "{:%H:%M:%S,%Y-%m-%d}".format),
    "date as a number": ("date,time,p", "{:%Y%m%d,%H:%M}".format),
    "date and a number": ("date,hhmm,p", "{:%Y-%m-%d,%H%M}".format),
    "start and end": ("from,to,p", lambda t: f"{t},{t + timedelta(minutes=10)}"),
    "fields": ("Year,Month,Day,Hour,Minute,p", "{:%Y,%m,%d,%H,%M}".format),
    "day of the year": ("Year,DOY,MST,p", "{:%Y,%j,%H%M}".format),
    "packed": ("TIMESTAMP_START,p", "{:%Y%m%d%H%M}".format),
    "packed, short year": ("time,p", "{:%y%m%d%H%M%S}".format),
    "packed, shorter": ("time,p", "{:%y%m%d%H%M}".format),
    "packed, day first": ("time,p", "{:%d%m%Y%H%M}".format),
    "packed, month first": ("time,p", "{:%m%d%y%H%M%S}".format),
    "packed, day of the year": ("time,p", "{:%Y%j%H%M}".format),
    "packed, no year": ("time,p", "{:%m%d%H%M%S}".format),
    "date and time as numbers": ("date,time,p", "{:%Y%m%d,%H%M%S}".format),
    "epoch": ("ts,p", epoch),
    "epoch in ms": ("n,timestamp,p", lambda t: f"7,{epoch(t)}000"),
    "epoch in ns": ("time,p", lambda t: epoch(t) * 10**9),
    "spreadsheet days": ("time,p", lambda t: f"{epoch(t) / 86400 + 25569:.6f}"),
    "elapsed": ("time (s),p", lambda t: (t - START).total_seconds()),
}


def light(count, seed=0):
    """Readings with runs of equal ones, as at night."""
    levels = np.random.default_rng(seed).uniform(1, 900, count).round(2)
    return np.where(np.arange(count) % 24 < 9, 0.0, levels)


def log(stamps, values, header="time,p"):
    separator = header[-2]
    return header + "\n" + "".join(f"{t}{separator}{v}\n" for t, v in zip(stamps, values, strict=True))


def after(seconds, start=START):
    return [start + timedelta(seconds=float(each)) for each in seconds]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_series_reads_back_with_rows_left_out_repeated_or_reversed(layout, seed, write):
    rng = np.random.default_rng([seed, len(layout)])
    (header, stamp), count, step = LAYOUTS[layout], 400, int(rng.choice([60, 600, 900, 3600]))
    values, times = light(count, seed), after(step * np.arange(count))
    kept = rng.random(count) > rng.choice([0, 0.05, 0.4])
    kept[100 : 100 + rng.integers(60)], kept[[0, -1]] = False, True
    once = np.flatnonzero(kept)
    rows = np.concatenate([once[:150], once[150 - rng.integers(40) :]])
    rows = np.repeat(rows, 1 + (rng.random(len(rows)) < rng.choice([0, 0.1, 1])))[:: -1 if seed % 2 else 1]
    trace = inspect_trace(write(log([stamp(times[row]) for row in rows], values[rows], header)), "p", "zero")
    assert trace.values.tolist() == (values * kept).tolist() and trace.filled.tolist() == (~kept).tolist()
    assert (trace.step, trace.reversed, trace.repeated) == (step, seed % 2, len(rows) - len(once))
    assert trace.absent == trace.missing == count - len(once)


def wall_clock(start, step, count, zone=BERLIN):
    return [time.astimezone(zone) for time in after(step * np.arange(count), start.replace(tzinfo=UTC))]


def typical_year(years, ending=False):
    hours = after(3600 * np.arange(24 * 100), datetime(2031, 1, 1))
    moved = [hour.replace(year=years[hour.month - 1]) for hour in hours]
    return [f"{hour:%m/%d/%Y},{hour.hour + 1:02}:00" for hour in moved] if ending else moved


RNG = np.random.default_rng(5)
SOUND = {
    "typical year": typical_year([1988, 1996, 1975, 2003]),
    "typical year, rising": typical_year([2005, 2008, 2008, 2011]),
    "typical year to 24:00": [
        each.replace(",", " ") for each in typical_year([1988, 1996, 1990, 1980], True)
    ],
    "no leap day": typical_year([2020] * 4),
    "no year": [f"{each:%m/%d %H:%M}" for each in after(3600 * np.arange(2000), datetime(2030, 12, 20))],
    **{
        f"{zone} on {day:%d %b}, each {step} s": [
            f"{time:%Y-%m-%d %H:%M}" for time in wall_clock(day, step, 200, ZoneInfo(zone))
        ]
        for zone, day in [
            ("Europe/London", datetime(2031, 3, 29, 23)),
            ("Europe/Berlin", datetime(2031, 10, 25, 23)),
            ("Europe/Athens", datetime(2031, 10, 25, 23)),
            ("America/Denver", datetime(2024, 3, 10, 7)),
            ("America/Denver", datetime(2024, 11, 3, 6)),
            ("Australia/Adelaide", datetime(2024, 4, 6, 15)),
        ]
        for step in (60, 900, 3600)
    },
    "offsets that change": wall_clock(datetime(2031, 10, 25, 23), 900, 100),
    "local midnights in UTC": [
        each.astimezone(UTC) for each in after(86400 * np.arange(400), datetime(2031, 1, 1, tzinfo=BERLIN))
    ],
    "jitter": after(10 * np.arange(3000) + RNG.uniform(-3, 3, 3000)),
    "a wandering step": after(np.cumsum(RNG.uniform(8, 12, 3000))),
    "a late stamp": after(60 * np.arange(30) + 45 * (np.arange(30) == 12)),
    "jitter in whole seconds": after(np.floor(np.arange(3000) + RNG.uniform(-0.3, 0.3, 3000))),
    "a slow logger": after(np.floor(1.03 * np.arange(3000))),
    "a very slow logger": after(np.floor(1.5 * np.arange(300))),
    "a fast logger": after(np.floor(0.9 * np.arange(3000))),
    "ten to a stamp": after(np.arange(3, 500) // 10),
    "two to a stamp": after(np.arange(500) // 2 * 60),
    "2.5 to a stamp": after(np.arange(500) // 2.5),
    "dates alone": [f"{each:%d.%m.%Y}" for each in after(3600 * np.arange(500))],
    "months": [f"{month % 12 + 1:02}/01/{2020 + month // 12}" for month in range(40)],
    "years": [f"{year}-01-01" for year in range(1960, 2020)],
    "dates as numbers": [f"{each:%Y%m%d}" for each in after(86400 * np.arange(100))],
    "quarters of an hour as mm:ss": [f"{n % 4 * 15:02}:00" for n in range(40)],
    "times of day in autumn": [f"{each:%H:%M}" for each in wall_clock(datetime(2031, 10, 25, 23), 900, 60)],
    "times of day": [f"{each:%H:%M}" for each in after(1800 * np.arange(200))],
    "twelve hours unmarked": [f"{each:%I:%M}" for each in after(1800 * np.arange(200))],
    "hours past 24": [f"{n // 6}:{n % 6}0:00" for n in range(400)],
    "midnight under the old date": [
        f"{each - timedelta(seconds=1):%Y-%m-%d} {each:%H:%M}" for each in after(3600 * np.arange(101))
    ],
    "1970 throughout": after(60 * np.arange(50), datetime(1970, 1, 1)),
    "1970 at first": after(60 * np.arange(20), datetime(1970, 1, 1)) + after(60 * np.arange(50)),
    "2000 at first": after(60 * np.arange(20), datetime(2000, 1, 1)) + after(60 * np.arange(50)),
    "1970 later": after(60 * np.arange(50)) + after(60 * np.arange(20), datetime(1970, 1, 1)),
    "1970 again and again": after(60 * (np.arange(72) % 24), datetime(1970, 1, 1)),
    "epoch 0 at first": [*range(0, 200, 10), *range(1936742400, 1936743000, 10)],
    "a stamp left out": [each if n != 30 else "" for n, each in enumerate(after(60 * np.arange(50)))],
}


@pytest.mark.parametrize("missing", ["raise", "zero"])
@pytest.mark.parametrize("case", SOUND)
def test_odd_stamps_on_sound_readings_change_nothing_and_raise_no_doubt(case, missing, write):
    values = light(len(SOUND[case]))
    assert read_trace(write(log(SOUND[case], values)), "p", missing).tolist() == values.tolist()


@pytest.mark.parametrize(
    ("case", "first", "count"),
    [
        ("typical year", 738, 12),
        ("typical year to 24:00", 900, 5),
        ("Europe/Berlin on 25 Oct, each 900 s", 40, 3),
        ("jitter", 500, 1),
        ("jitter", 500, 300),
        ("ten to a stamp", 97, 30),
        ("months", 14, 2),
        ("times of day", 40, 30),
        ("1970 at first", 40, 2),
    ],
)
def test_a_gap_is_found_among_odd_stamps(case, first, count, write):
    values = light(len(SOUND[case]))
    rows = np.delete(np.arange(len(values)), slice(first, first + count))
    path = write(log([SOUND[case][row] for row in rows], values[rows]))
    values[first : first + count] = 0
    assert read_trace(path, "p", "zero").tolist() == values.tolist()


PACKED = [
    *((form, 600) for form in ("ymdHMS", "ymdHM", "YmdHM", "dmYHM", "dmyHMS", "mdyHM", "HMS", "HM")),
    *((form, 3600) for form in ("YmdH", "ymdH", "ymdHM", "dmYH")),
    *((form, 86400) for form in ("Ymd", "ymd", "dmy")),
]


@pytest.mark.parametrize(("form", "step"), PACKED)
def test_packed_stamps_of_any_year_keep_their_step_and_their_gaps(form, step, write):
    for year, count in {1999: 100, 2000: 500, 2003: 100, 2010: 100, 2019: 100, 2020: 60}.items():
        values, kept = light(count), np.arange(count) // 7 != 6
        times = after(step * np.flatnonzero(kept), datetime(year, 1 + year % 2 * 11, 1 + year % 2 * 29, 20))
        stamps = [time.strftime("%" + "%".join(form)) for time in times]
        for cells in (stamps, map(int, stamps)):  # a spreadsheet drops the leading zeros
            trace = inspect_trace(write(log(cells, values[kept])), "p", "zero")
            assert (trace.step, trace.values.tolist()) == (step, (values * kept).tolist()), year


def test_times_of_day_that_fit_a_form_with_a_date_are_still_times_of_day(write):
    stamps = [f"{each:%H%M%S}" for each in after(60 * np.arange(500))]
    assert inspect_trace(write(log(stamps, light(500))), "p", "zero").step == 60


def test_one_wrong_stamp_does_not_make_epoch_numbers_of_packed_ones(write):
    stamps = [0 if n == 40 else f"{each:%Y%m%d%H}" for n, each in enumerate(after(3600 * np.arange(90)))]
    trace = inspect_trace(write(log(stamps, light(90))), "p", "zero")
    assert (trace.step, trace.values.tolist()) == (3600, light(90).tolist())


@pytest.mark.parametrize(
    ("numbers", "step"),
    [
        (range(1701011200, 1701011250), 1),
        (range(0, 2400, 50), None),
        ([*range(0, 1600, 100)] * 3, None),
        ([*range(20), *range(30, 50)], None),
        (range(10101, 10125), None),
        (range(82022, 82522), None),
        (np.tile(np.arange(300) / 10, 3), None),
        *((np.random.default_rng(seed).normal(20, 1, 300).round(2), None) for seed in range(4)),
    ],
)
def test_a_count_that_could_be_packed_stamps_stays_a_count(numbers, step, write):
    steps = np.diff(numbers)
    rises = (steps > 0).mean() > 0.9 and (steps != 1).any()  # and is no row number
    with pytest.warns(TraceWarning, match="like a clock") if rises else nullcontext():
        trace = inspect_trace(write(log(numbers, light(len(numbers)))), "p", "zero")
    assert (trace.step, len(trace.values)) == (step, len(numbers))


def test_a_gap_that_begins_on_a_leap_day_is_a_gap(write):
    times = after(3600 * np.delete(np.arange(60), slice(8, 34)), datetime(2024, 2, 29))
    assert inspect_trace(write(log(times, light(34))), "p", "zero").absent == 26


def test_what_absent_steps_become(write):
    path = write(log(after([0, 60, 120, 300, 360]), [4, 2, 3, 1, 5]))
    with pytest.warns(
        TraceWarning, match="2 of 7 steps of 1min are absent, the first after line 4.*missing="
    ):
        trace = inspect_trace(path)
    assert (trace.values.tolist(), trace.absent, trace.missing) == ([4, 2, 3, 1, 5], 2, 0)
    assert read_trace(path, missing="drop").tolist() == [4, 2, 3, 1, 5]
    assert read_trace(path, missing="hold").tolist() == [4, 2, 3, 3, 3, 1, 5]
    assert read_trace(path, missing="zero", every="2min").tolist() == [3, 1.5, 0.5, 5]


@pytest.mark.parametrize(
    ("seconds", "cause"),
    [
        (np.cumsum(RNG.exponential(60, 200)), "uneven"),
        ([*range(0, 3000, 60), *range(3000, 12000, 300)], "uneven, from 1min to 5min"),
        ([*range(0, 600, 60), *range(1200, 1800, 60), *range(600, 1200, 60)], "go back.*line 22"),
        (RNG.permutation(50) * 60, "go back"),
        ([0, 3600, 7200, 7200, 10800, 14400], "repeat with other readings"),
        ([*range(20), *range(10**8, 10**8 + 20)], "jumps by 1157d"),
    ],
)
def test_rows_on_no_grid_are_left_as_they_stand(seconds, cause, write):
    values = np.random.default_rng(0).uniform(1, 9, len(seconds)).round(2)
    with pytest.warns(TraceWarning, match=f"{cause}.*every="):
        assert read_trace(write(log(after(seconds), values)), "p", "zero").tolist() == values.tolist()


def test_every_gives_the_mean_of_readings_that_hold_until_the_next(write):
    rng = np.random.default_rng(3)
    seconds = np.append(np.sort(rng.choice(np.arange(1, 3600), 60, replace=False)), [3600, 0])
    values, order = rng.uniform(1, 9, 62).round(2), np.argsort(seconds)
    by_second = np.repeat(values[order][:-1], np.diff(seconds[order]))
    trace = inspect_trace(write(log(after(seconds), values)), every=timedelta(minutes=5))
    assert trace.values == pytest.approx(by_second.reshape(12, 300).mean(axis=1)) and trace.step == 300


def test_every_keeps_the_power_of_signed_readings(write):
    path = write(log(after(range(8)), [3, -3, 3, -3, 1, -1, 1, -1]))
    assert np.abs(read_trace(path, signed=True, every="4s")).tolist() == [3, 1]
    assert read_trace(path, signed=True, every="1 s").tolist() == [3, -3, 3, -3, 1, -1, 1, -1]


@pytest.mark.parametrize(
    ("every", "message"),
    [(60, "such as"), ("1M", "such as"), ("0s", "such as"), ("-1s", "such as"), ("1ns", "would give")],
)
def test_a_wrong_step_is_explained(every, message, write):
    with pytest.raises(ValueError, match=message):
        read_trace(write(log(after(range(3)), [1, 3, 2])), every=every)


def test_every_works_from_the_stamps_as_they_are_written(write):
    held, values = np.array([5] * 40 + [1, 20, 1]), np.array([2, 3] * 20 + [300, 1000, 3])
    path = write(log(after(np.cumsum([0, *held, *held])), [*values, *values, 2]))
    by_second = np.repeat(values, held).tolist()
    assert read_trace(path, missing="hold", every="1s").tolist() == [*by_second, *by_second, 2]


def test_every_counts_each_row_of_a_shared_stamp(write):
    path = write(log(after([0, 0, 0, 1, 2, 2, 3, 3, 3, 3, 3, 3, 4]), [1, 2, 6, 4, 1, 2, 7, 1, 2, 3, 4, 1, 5]))
    assert read_trace(path, every="1s") == pytest.approx([3, 4, 1.5, 3])


@pytest.mark.parametrize(
    ("step", "resolution"),
    [
        (0.1, 1),
        (0.3, 1),
        (0.75, 1),
        (0.9, 1),
        (1.03, 1),
        (1.5, 1),
        (2.5, 1),
        (7, 60),
        (45, 60),
        (3600, 86400),
    ],
)
@pytest.mark.parametrize("stated", [False, True])
def test_the_step_is_right_under_coarser_stamps(step, resolution, stated, write):
    rows = np.delete(np.arange(5, 1205), slice(499, 739))
    path = write(
        log(after((rows * step + 1e-6) // resolution * resolution, datetime(2031, 5, 1)), light(960))
    )
    trace = inspect_trace(path, "p", "zero", step=timedelta(seconds=step) if stated else None)
    assert trace.step == pytest.approx(step, rel=0.005) and trace.repeated == 0
    assert abs(trace.absent - 240) <= (1 if stated else 2)


@pytest.mark.parametrize(
    ("seconds", "step", "absent"),
    [
        (np.arange(120) // 12 * 86400, "1h", 8 * 12),
        (np.arange(40) // 20 * 60, "3s", 0),
        (np.repeat(np.arange(9), [10, 4, 7, 10, 2, 9, 5, 10, 3]), "100ms", 23),
        (np.arange(200) * 90 // 60 * 60, "90s", 0),
    ],
)
def test_stamps_that_cannot_show_the_step_ask_for_it(seconds, step, absent, write):
    path = write(log(after(seconds), np.random.default_rng(0).uniform(1, 9, len(seconds)).round(3)))
    with pytest.warns(TraceWarning, match="step= "):
        inspect_trace(path, "p", "zero")
    trace = inspect_trace(path, "p", "zero", step=step)
    assert (trace.step, trace.absent) == (pd.Timedelta(step).total_seconds(), absent)


def test_every_needs_stamps(write):
    with pytest.raises(ValueError, match="needs the time of each row"):
        read_trace(write("p\n1\n3\n2\n"), every="1s")


def test_an_empty_row_is_a_reading_only_where_a_step_is_free(write):
    content = "time,p\n2031-05-17 01:00,4\n,\n2031-05-17 02:00,2\n2031-05-17 03:00,3\n2031-05-17 04:00,1\n,\n"
    assert read_trace(write(content + "2031-05-17 06:00,5\n"), "p", "zero").tolist() == [4, 2, 3, 1, 0, 5]


def test_a_date_that_is_written_once_holds_for_its_day(write):
    stamps = [f"{'' if hour else f'1{day}/05/2031'},{hour:02}:00" for day in (3, 5) for hour in range(24)]
    trace = inspect_trace(write(log(stamps, light(48), "date,time,p")), "p", "zero")
    assert (len(trace.values), trace.absent, trace.skipped) == (72, 24, 0)


def test_one_repeated_stamp_does_not_hide_the_single_gaps(write):
    seconds = np.sort([*np.delete(np.arange(400), [30, 71, 95, 180, 260, 333]), 130])
    trace = inspect_trace(write(log(after(seconds), np.arange(395) % 7 + 1)), "p", "zero")
    assert (trace.step, trace.absent) == (1, 6)
