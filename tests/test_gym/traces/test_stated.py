"""`time` and `step`, the warning that asks for them, and a pandas Series as the way round the reader."""

import json

import numpy as np
import pandas as pd
import pytest

from ehrx_gym.traces import TraceWarning, fit_channel, fit_harvest, inspect_trace, read_trace
from ehrx_gym.traces.channel_fit import about_packet_numbers

pytestmark = pytest.mark.filterwarnings("error")

KEPT = np.arange(90) // 10 % 4 != 2
ALL = np.random.default_rng(0).uniform(1, 900, 90).round(2)
TIMES = pd.date_range("2031-05-17 23:00", periods=90, freq="min")


def log(header, stamp):
    rows = zip(TIMES[KEPT], np.flatnonzero(KEPT), ALL[KEPT], strict=True)
    return f"{header},p\n" + "".join(f"{stamp(time, n)},{value}\n" for time, n, value in rows)


UNKNOWN = {
    "seconds": (log("Sekunden", lambda _, n: 60 * n), "Sekunden", "1s"),
    "minutes": (log("経過", lambda _, n: n + 7), "経過", "1min"),
    "jitter": (log("czas", lambda _, n: 60_000 * n + n * 37 % 90), 0, "1ms"),
    "after an index": (log("i,vreme", lambda _, n: f"{KEPT[:n].sum()},{n / 60:.6f}"), "vreme", "1h"),
    "epoch": (log("Zeitpunkt x,horodatage", lambda t, _: f"7,{t.timestamp():.0f}"), "horodatage", None),
    "fields": (log("an,mois,jour,h,mn", lambda t, _: f"{t:%Y,%m,%d,%H,%M}"), "an,mois,jour,h,mn", None),
    "day of the year": (log("a,j,h,m", lambda t, _: f"{t:%Y,%j,%H,%M}"), [0, 1, 2, 3], None),
    "a date and fields": (log("dia,h,m", lambda t, _: f"{t:%d/%m/%Y,%H,%M}"), ("dia", "h", "m"), None),
    "a time of day": (log("h,min", lambda t, _: f"{t:%H,%M}"), ["h", "min"], None),
    "days and less": (log("d,h,m", lambda t, _: f"{t:%d,%H,%M}"), "d,h,m", None),
    "keys": (json.dumps({"p": {60 * int(n): ALL[n] for n in np.flatnonzero(KEPT)}}), "index", "1s"),
}


@pytest.mark.parametrize(("content", "time", "step"), UNKNOWN.values(), ids=UNKNOWN)
def test_a_clock_of_any_name_is_asked_for_and_then_used(content, time, step, write):
    with pytest.warns(TraceWarning, match="like a clock.*time="):
        assert inspect_trace(write(content), "p", "zero").step is None
    trace = inspect_trace(write(content), "p", "zero", time=time, step=step)
    assert (trace.step, trace.values.tolist()) == (60, (ALL * KEPT).tolist())
    assert read_trace(write(content), "p", "zero", time="None").tolist() == ALL[KEPT].tolist()


@pytest.mark.parametrize("form", ["%d. Mai %Y %H:%M", "%H:%M.0", "%H Uhr %M"])
def test_stamps_that_cannot_be_read_are_noticed_and_refused(form, write):
    path = write(log("Zeit", lambda t, _: t.strftime(form)).replace("Mai", "Mäi"))
    with pytest.warns(TraceWarning, match="'Zeit' rises like a clock"):
        read_trace(path, "p")
    with pytest.raises(ValueError, match="cannot be read.*Series"):
        read_trace(path, "p", time="Zeit")


def test_time_and_step_override_the_guess(write):
    path = write(
        log("uploaded,time (s)", lambda t, n: f"{TIMES[0] + pd.Timedelta(hours=KEPT[:n].sum())},{500 * n}")
    )
    assert inspect_trace(path, "p").step == 3600
    for step, expected in ((None, 500), ("500s", 500), ("1ms", 0.5)):
        trace = inspect_trace(path, None, "zero", time="time", step=step)
        assert (trace.step, trace.absent) == (expected, 20)
    assert inspect_trace(path, "p", time="none", step="2s").step == 2
    with pytest.warns(TraceWarning, match="do not fit a step of 1d"):
        assert inspect_trace(path, "p", step="1d").step == 86400


def test_a_step_gives_rows_without_stamps_their_times(write):
    assert read_trace(write("p\n1\n3\n2\n8\n"), every="1s", step="500ms").tolist() == [2, 5]
    counted = write("n,p\n" + "".join(f"{5 * n},{value}\n" for n, value in enumerate(ALL)))
    assert inspect_trace(counted, step="5min").step == 300


def test_a_stated_step_shows_losses_that_come_in_a_rhythm(write):
    path = write("id,p\n" + "".join(f"{n},{ALL[n]}\n" for n in range(90) if n % 10 != 3))
    assert inspect_trace(path, "p", "zero", time="id", step="1s").absent == 9


def test_row_numbers_and_other_measurements_are_no_clocks(write):
    frame = pd.DataFrame(
        {"node": np.arange(90) % 3, "temp": np.sin(np.arange(90) / 7), "mode": np.arange(90) // 40, "p": ALL}
    )
    assert len(read_trace(write(frame.drop(columns="node").to_csv()), "p")) == 90
    assert len(read_trace(write(frame.drop(columns="temp").to_csv()), "p", where={"node": 1})) == 30


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time": "n"}, "bare count.*step="),
        ({"time": "p"}, "both the readings and the time"),
        ({"time": "m"}, "no column 'm'"),
        ({"time": 1.5}, "time must be a name"),
        ({"step": 5}, "step must be a length of time"),
        ({"packets": "yes"}, "packets must be True or False"),
    ],
)
def test_a_wrong_keyword_is_explained(keywords, message, write):
    with pytest.raises(ValueError, match=message):
        read_trace(write(log("n", lambda _, n: n)), "p", **keywords)


def test_every_record_that_is_not_read_is_counted(write):
    rows = log("time", lambda t, _: t).splitlines()
    trace = inspect_trace(write("\n".join(["Roof", *rows, "20?1-05-18 00:3!,17.5", "# 4,5"])), "p", "drop")
    assert (len(trace.values), trace.skipped) == (70, 1)
    trace = inspect_trace(
        write(log("t", lambda _, n: n).replace("\n", "\n-,-\n", 1)), "p", "zero", time="t", step="1s"
    )
    assert (trace.values.tolist(), trace.skipped) == ((ALL * KEPT).tolist(), 1)
    twice = '{"p": {"0": 4, "60": 2, "60": 2, "120": 3, "180": 1}}'
    trace = inspect_trace(write(twice), "p", time="index", step="1s")
    assert (trace.values.tolist(), trace.repeated) == ([4, 2, 3, 1], 1)
    night = pd.date_range("2031-10-26", periods=12, freq="30min", tz="Europe/Berlin")
    pairs = ", ".join(f'"{time:%Y-%m-%d %H:%M}": {value}' for time, value in zip(night, ALL, strict=False))
    assert read_trace(write(f'{{"p": {{{pairs}}}}}'), "p").tolist() == ALL[:12].tolist()


INDEXES = {
    "naive": TIMES,
    "zoned": TIMES.tz_localize("Asia/Tokyo"),
    "seconds": TIMES.as_unit("s"),
    "periods": TIMES.to_period("min"),
    "elapsed": TIMES - TIMES[0],
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_series_is_timed_by_its_index(index):
    whole = pd.Series(ALL, index, dtype="Float64")
    fit = fit_harvest(whole[::-1])
    assert fit.harvest == fit_harvest(ALL).harvest and (fit.levels(whole[::-1]) == fit.levels(ALL)).all()
    with pytest.warns(TraceWarning, match="read_trace takes it too.*20 of 90 steps of 1min are absent"):
        fit_harvest(whole[KEPT])
    assert read_trace(whole[KEPT], missing="zero").tolist() == (ALL * KEPT).tolist()
    assert fit_channel(-whole[KEPT], -500).decodes.tolist() == (KEPT & (ALL <= 500)).tolist()
    assert fit_channel(pd.Series(range(90), index)[KEPT], sequence=True).decodes.tolist() == KEPT.tolist()


@pytest.mark.parametrize("index", [TIMES.astype(str), 60 * np.arange(90), np.arange(90) / 2])
def test_an_index_that_is_not_read_as_time_is_mentioned(index):
    for function in (read_trace, fit_harvest):
        with pytest.warns(TraceWarning, match="index was not read as time.*to_datetime"):
            function(pd.Series(ALL, index))
        function(pd.Series(ALL))


def test_columns_whose_units_nothing_tells_are_refused(write):
    with pytest.raises(ValueError, match="cannot be read"):
        read_trace(write(log("jour,heure", lambda _, n: f"{1 + n // 24},{n % 24}")), "p", time=[0, 1])


def test_equal_readings_under_one_stamp_are_no_repeats_once_the_step_says_so(write):
    path = write("time (s),p\n" + "".join(f"{n // 2},{1 + n // 6 % 2}\n" for n in range(60)))
    assert inspect_trace(path).repeated == 30
    assert read_trace(path, None, "zero", step="500ms").tolist() == [1 + n // 6 % 2 for n in range(60)]


def test_every_says_when_it_mixes_the_runs_of_a_clock(write):
    path = write("millis,p\n" + "".join(f"{n % 45 * 1000},{value}\n" for n, value in enumerate(ALL)))
    with pytest.warns(TraceWarning, match="clock starts over"):
        read_trace(path, every="10s")


def test_what_a_series_lacks_is_explained():
    with pytest.warns(TraceWarning, match="1 repeated or empty rows"):
        fit_harvest(pd.Series(ALL, TIMES).iloc[[0, *range(90)]])
    with pytest.raises(ValueError, match="must hold numbers"):
        fit_harvest(pd.Series("dark", TIMES))
    with pytest.raises(ValueError, match="20 of 90 readings are missing"):
        fit_harvest(pd.Series(ALL, TIMES).where(KEPT))
    with pytest.raises(TypeError, match="one column as a pandas Series, got DataFrame"):
        read_trace(pd.DataFrame({"p": ALL}))


@pytest.mark.parametrize(
    "content",
    [
        b"PAR1\x15",
        b"\x1f\x8b\x08",
        b"\xd0\xcf\x11\xe0",
        b"\0\1\2" * 9,
        '{"a": 1}',
        '{"a": [1,}',
        "<a>5</a>\n" * 9,
    ],
)
def test_each_refusal_of_a_format_names_the_series(content, write):
    with pytest.raises(ValueError, match="pandas.*Series with a time index"):
        read_trace(write(content))


def timed(seconds):
    times = TIMES[0] + pd.to_timedelta(seconds, "s")
    return "time,p\n" + "".join(f"{time},{n + 5}\n" for n, time in enumerate(times))


DOUBTS = {
    "are uneven": timed(np.random.default_rng(0).integers(1, 100, 90).cumsum()),
    "too coarse": timed(np.repeat(np.arange(12) * 60, [2, 9, 4, 20, 6, 13] * 2)),
    "in a rhythm": timed(np.arange(400) * 63 // 60 * 60),
    "are absent": timed(np.flatnonzero(KEPT) * 60),
    "like a clock": UNKNOWN["seconds"][0],
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_no_doubt_about_the_step_concerns_packet_numbers(doubt, tmp_path):
    """The filter knows these warnings by their words, so a rewording must not slip past it."""
    (path := tmp_path / "log.csv").write_text(DOUBTS[doubt])
    with pytest.warns(TraceWarning) as caught:
        warned = read_trace(path, "p", packets=True)
    assert doubt in str(caught[0].message)
    with about_packet_numbers():
        assert read_trace(path, "p", packets=True).tolist() == warned.tolist()
