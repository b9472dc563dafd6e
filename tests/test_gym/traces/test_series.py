"""Several series in one table, running totals, and signs."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from ehrx_gym.traces import TraceWarning, fit_harvest, inspect_trace, read_trace

pytestmark = pytest.mark.filterwarnings("error")


def log(seconds, labels, values, name="tag"):
    times = (datetime(2031, 5, 17) + timedelta(seconds=float(each)) for each in seconds)
    rows = zip(times, labels, values, strict=True)
    return f"time,{name},p\n" + "".join(f"{time},{label},{value}\n" for time, label, value in rows)


N = np.arange(240)
NOISE = np.random.default_rng(0).uniform(1, 50, len(N)).round(2)
SUN = (800 * np.sin((N - 6) * np.pi / 12).clip(0)).round(1)


@pytest.mark.parametrize("spelling", ["{}".format, "room {}".format])
@pytest.mark.parametrize(
    ("seconds", "nodes", "levels"),
    [
        (N // 3 * 60, N % 3, 0),
        (N // 2 * 60 + N % 2 * 7, N % 2, 0),
        (N * 30, N % 2, 500),
        (N % 80 * 60, N // 80, 0),
        (N % 80 * 60 + N // 80, N // 80, 0),
        (-(N // 3) * 60, N % 3, 0),
    ],
    ids=["same stamp", "in turn", "evenly in turn", "stacked", "stacked and offset", "newest first"],
)
def test_series_are_noticed_and_where_takes_one(seconds, nodes, levels, spelling, write):
    values = NOISE + levels * nodes
    path = write(log(seconds, map(spelling, nodes), values))
    with pytest.warns(TraceWarning, match=f"column 'tag' .* {nodes.max() + 1} series.*where=") as caught:
        assert read_trace(path, "p", "zero").tolist() == values.tolist()
    assert len(caught) == 1
    expected = values[nodes == 1][np.argsort(seconds[nodes == 1])].tolist()
    for where in ({"TAG": spelling(1).upper()}, {1: spelling(1)}):
        assert read_trace(path, "p", where=where).tolist() == expected
    with pytest.warns(TraceWarning, match="where="):
        read_trace(path, "p", every="1h")


def test_blocks_without_a_time_are_noticed(write):
    for header, row in [("parameter,p", "{0},{2}"), ("kind,year,p", "{0},{1},{2}")]:
        rows = [row.format("ab"[n // 8], 2000 + n % 8 - n // 8, NOISE[n]) for n in range(16)]
        with pytest.warns(TraceWarning, match="stacks 2 series"):
            read_trace(write("\n".join([header, *rows])), "p")


def test_a_packet_counter_that_wraps_is_no_series(write):
    assert (
        len(read_trace(write(log(range(900), np.arange(900) % 256, np.resize(NOISE, 900), "id")), "p")) == 900
    )


def test_named_nodes_that_report_at_random_are_noticed(write):
    rng = np.random.default_rng(1)
    with pytest.warns(TraceWarning, match="'node_id' splits"):
        read_trace(write(log(N * 5, rng.integers(4, size=len(N)), NOISE, "node_id")), "p")


@pytest.mark.parametrize(
    ("seconds", "labels", "values"),
    [
        (N * 3600, N % 24, SUN),
        (N * 3600, np.where(SUN > 0, "day", "night"), SUN),
        (N * 60, np.where(NOISE > 25, "high", "low"), NOISE),
        (N * 60, N % 2, NOISE),
        (N * 60, np.where(N < 100, "old", "new"), NOISE),
        (N // 24 * 86400, N % 24, SUN),
        (N // 2, NOISE.astype(int) % 20, NOISE),
        (N // 6 * 60, N % 6 * 10, NOISE),
        (N // 10, N % 10, NOISE),
    ],
    ids=["hour", "daylight", "range", "toggle", "new sensor", "hour of a date", "level", "second", "tenth"],
)
def test_other_columns_that_repeat_are_no_series(seconds, labels, values, write):
    assert read_trace(write(log(seconds, labels, values)), "p").tolist() == values.tolist()


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"tag": 7}, "no row has 7 in column 'tag', which holds '0', '1'"),
        ({"node": 1}, "no column"),
        ("a", "map"),
    ],
)
def test_a_wrong_where_is_explained(where, message, write):
    with pytest.raises(ValueError, match=message):
        read_trace(write(log(N, N % 2, NOISE)), "p", where=where)


@pytest.mark.parametrize("daily", [False, True])
def test_a_running_total_is_noticed_and_gives_its_rises(daily, write):
    totals = (SUN.reshape(-1, 24).cumsum(axis=1).ravel() if daily else 5e4 + SUN.cumsum()).round(1)
    path = write(log(N * 3600, N * 0, totals))
    with pytest.warns(TraceWarning, match="never fall.*cumulative=True"):
        read_trace(path, "p")
    assert read_trace(path, "p", cumulative=True) == pytest.approx(SUN[1:])
    assert read_trace(path, "p", cumulative=True, every="1d") == pytest.approx([SUN[:24].sum()] * 10)


def test_a_total_loses_nothing_over_a_gap_and_gains_nothing_from_a_dropout(write):
    path = write(log([0, 60, 120, 300, 360, 420, 480], [0] * 7, [900, 901, 903, 909, 0, 911, 914]))
    assert read_trace(path, "p", "zero", cumulative=True).tolist() == [1, 2, 0, 0, 6, 0, 2, 3]
    assert read_trace(path, "p", "hold", cumulative=True).tolist() == [1, 2, 2, 2, 2, 1, 1, 3]
    assert read_trace(path, "p", "drop", cumulative=True).tolist() == [1, 2, 6, 2, 3]


def test_a_meter_that_reads_0_at_night_and_one_that_starts_over_after_a_dull_day(write):
    nightly = write("p\n0\n0\n9000\n9004\n0\n0\n9005\n9008\n0\n")
    assert read_trace(nightly, cumulative=True).tolist() == [0, 0, 4, 0, 0, 1, 3, 0]
    assert read_trace(write("p\n0\n2\n3\n0\n9\n20\n"), cumulative=True).tolist() == [2, 1, 0, 9, 11]


@pytest.mark.parametrize("values", [SUN[:13], N, N % 24, N // 10, N**2, N % 2 * 5])
def test_a_sunrise_or_a_ramp_is_no_total(values, write):
    assert read_trace(write("p\n" + "\n".join(map(str, values)))).tolist() == values.tolist()


def test_signed_voltages_are_squared(write):
    path = write("v\n3\n-1\n-3\n1\n")
    with pytest.raises(ValueError, match="signed=True"):
        read_trace(path)
    with pytest.raises(ValueError, match='quantity="voltage"'):
        fit_harvest(read_trace(path, signed=True))
    assert fit_harvest(read_trace(path, signed=True), 5, 1, quantity="voltage").iid == {1: 0.5, 9: 0.5}
    with pytest.warns(TraceWarning, match="line 3: -2 .*signed=True"):
        assert read_trace(write("v\n5\n-2\n1\n")).tolist() == [5, 0, 1]


def test_among_signed_readings_only_a_towering_marker_is_missing(write):
    trace = inspect_trace(write("dBm\n-98\n-99\n-9999\n-71\n"), missing="drop", signed=True)
    assert (trace.values.tolist(), trace.missing, trace.clipped) == ([-98, -99, -71], 1, 0)
