"""Every record that is dropped or made up is counted, and a warning tells of many or of doubtful ones."""

import json

import numpy as np
import pytest

from ehrx_gym.traces import TraceWarning, fit_channel, inspect_trace, read_trace

pytestmark = pytest.mark.filterwarnings("error")
START = 1_936_000_000


def table(*columns):
    return "time,lux\n" + "".join(f"{START + at},{lux}\n" for at, lux in zip(*columns, strict=True))


@pytest.mark.parametrize(
    "keywords", [{"missing": "raise"}, {"missing": "zero"}, {"missing": "drop"}, {"cumulative": True}]
)
def test_an_outage_among_uneven_stamps_is_counted_and_warned_of(keywords, write):
    gaps = np.random.default_rng(0).integers(1, 20, 400)
    gaps[200] = 86_400
    times = gaps.cumsum()
    readings = np.arange(1, 401) if "cumulative" in keywords else 300 + gaps % 7
    with pytest.warns(TraceWarning, match='1,440 steps of 1min were made up.*after line 201.*missing="hold"'):
        trace = inspect_trace(write(table(times, readings)), every="1min", **keywords)
    assert trace.absent == len(trace.values) - len({(at - times[0]) // 60 for at in times[:-1]}) == 1439


def test_either_way_out_of_an_outage_works(write):
    gaps = np.random.default_rng(0).integers(1, 20, 400)
    gaps[200] = 86_400
    held = inspect_trace(write(table(gaps.cumsum(), [5] * 400)), every="1min", missing="hold")
    blank = write(table(gaps.cumsum(), [5] * 199 + [""] + [5] * 200))
    assert len(held.values) - len(read_trace(blank, every="1min", missing="drop")) == held.absent == 1439


def test_absent_steps_of_a_grid_are_dropped_under_every_too(write):
    path = write(table([*range(0, 600, 60), *range(6000, 6600, 60)], [1] * 9 + [3] + [5] * 10))
    assert read_trace(path, every="2min", missing="drop").tolist() == [1] * 4 + [2] + [5] * 5


@pytest.mark.parametrize("odd", ["B7000011", "#7", "%", "// 7", "total"])
@pytest.mark.parametrize("keywords", [{"packets": True}, {"signed": True}])
def test_no_other_field_makes_a_json_record_pass_for_a_title_or_a_comment(odd, keywords, write):
    records = [{"address": odd if n % 10 == 0 else "26000011", "rssi": -80 - n * n % 7} for n in range(100)]
    assert read_trace(write(json.dumps(records)), "rssi", **keywords).tolist() == [
        each["rssi"] for each in records
    ]


def test_many_lines_that_pass_for_events_are_warned_of(write):
    rows = (f"{'B7000011' if 100 <= n < 160 else 26000011},{-80 - n * n % 7}\n" for n in range(300))
    with pytest.warns(TraceWarning, match="60 lines that could be records were skipped, and 240 were read"):
        assert inspect_trace(write("address,rssi\n" + "".join(rows)), "rssi", packets=True).skipped == 60


def test_records_keyed_by_id_are_a_table_unless_each_holds_one(write):
    records = {f"-Kx{n}aZ": {"lux": 100 + n * n % 13} for n in range(50)}
    assert read_trace(write(json.dumps({"light": records})), "lux").tolist() == [
        each["lux"] for each in records.values()
    ]
    nodes = {"roof": {"lux": [4, 2, 3]}, "wall": {"lux": [7, 1, 8]}}
    assert read_trace(write(json.dumps(nodes)), "lux", where={"part": "wall"}).tolist() == [7, 1, 8]


def test_sensors_that_take_turns_are_warned_of_though_their_levels_are_alike(write):
    levels = np.random.default_rng(0).integers(1, 500, 120)
    path = write("".join(f"{START + 2 * n},{level},roof/cell{n % 6}\n" for n, level in enumerate(levels)))
    with pytest.warns(TraceWarning, match="splits the rows into 6 series.*where={2: 'roof/cell0'}"):
        read_trace(path, 1)
    assert read_trace(path, 1, where={2: "roof/cell0"}).tolist() == levels[::6].tolist()


@pytest.mark.filterwarnings("ignore:.*uneven")
def test_the_record_of_a_lost_packet_is_a_loss_wherever_its_neighbours_are(write):
    times, lost = np.cumsum([5 if n in (20, 21) else 8 for n in range(60)]), (10, 20, 30)
    heard = [{} if n in lost else {"time": START + int(at), "rssi": -70} for n, at in enumerate(times)]
    trace = inspect_trace(
        write(json.dumps([{"gain": 2.5} | each for each in heard])), "rssi", "zero", packets=True
    )
    assert (len(trace.values), *np.flatnonzero(np.isnan(trace.values))) == (60, *lost)


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (120, "wrap at 128, though they run only from 1 to 120, which makes up 133 losses"),
        (10, "wrap at 16, though they run only from 1 to 10, which makes up 95 losses"),
        (16, "come again in 285 of 300 rows, which were dropped"),
        (70, "start over 19 times"),
    ],
)
def test_a_restarted_ping_is_never_read_in_silence(count, message):
    numbers = [n for _ in range(20) for n in range(1, count + 1) if n != 5]
    with pytest.warns(TraceWarning, match=message):
        fit_channel(numbers, sequence=True)


def test_the_lines_between_the_runs_of_a_ping_are_not_taken_for_losses_in_silence(write):
    replies = "".join(f"64 bytes from h: icmp_seq={n} ttl=64 time=1.5 ms\n" for n in (1, 2, 4, 5))
    run = f"PING h 56 bytes\n{replies}--- h ping statistics ---\n5 packets transmitted, 4 received\n"
    with pytest.warns(TraceWarning, match="27 lines of 3 kinds among its packets count as missing ones"):
        read_trace(write(run * 10), "time", "zero", packets=True, time="none")
    with pytest.warns(TraceWarning, match="come again in 15 of 114 rows"):
        fit_channel([*range(1, 16), *range(1, 50), *range(51, 101)], sequence=True)
