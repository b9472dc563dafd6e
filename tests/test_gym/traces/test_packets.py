"""Radio logs: a lost packet is a loss, and a line that is no packet is none."""

import json
from contextlib import nullcontext

import numpy as np
import pytest

from ehrx_gym.traces import TraceWarning, fit_channel, inspect_trace, read_trace

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(2)
HEARD = np.array([True, *(RNG.random(298) < 0.7), True])
LEVELS = RNG.integers(-99, -60, 300)
NUMBERS = np.flatnonzero(HEARD)


def decodes(path, column, **keywords):
    return fit_channel(
        read_trace(path, column, "drop", packets=True, **keywords), sequence=True
    ).decodes.tolist()


@pytest.mark.parametrize(("period", "jitter"), [(1, 0), (1, 0.1), (1.02, 0.01)])
def test_a_step_without_a_packet_is_a_loss(period, jitter, write):
    seconds = 1.9e9 + period * np.arange(300) + np.random.default_rng(0).uniform(-jitter, jitter, 300)
    rows = (f"{seconds[n] + 0.004 * copy:.3f},{LEVELS[n]}\n" for n in NUMBERS for copy in range(1 + n % 3))
    path = write("time,rssi\n" + "".join(rows))
    trace = inspect_trace(path, "rssi", "zero", every="1s", packets=True)
    assert fit_channel(trace.values, -85).decodes.tolist() == (HEARD & (LEVELS >= -85)).tolist()
    assert trace.missing == trace.absent == (~HEARD).sum()
    assert read_trace(path, "rssi", "drop", every="1s", packets=True).tolist() == LEVELS[HEARD].tolist()
    with pytest.warns(TraceWarning, match='no packet.*missing="zero".*losses'):
        read_trace(path, "rssi", every="1s", packets=True)


def test_levels_that_are_denser_than_the_step_are_averaged_as_signed_readings_are(write):
    path = write("time (ms),rssi\n" + "".join(f"{100 * n},{level}\n" for n, level in enumerate(LEVELS)))
    assert read_trace(path, every="1s", packets=True) == pytest.approx(
        read_trace(path, every="1s", signed=True)
    )


@pytest.mark.parametrize(("stride", "wrap"), [(2, 2**16), (3, 256), (10, 1024), (40, 2**16)])
def test_a_counter_with_a_stride_counts_packets(stride, wrap):
    numbers = (7 + stride * NUMBERS) % wrap
    numbers[[5, 6]] = numbers[[6, 5]]
    with pytest.warns(TraceWarning, match=f"move by {stride} at a time"):
        assert fit_channel(numbers, sequence=True).decodes.tolist() == HEARD.tolist()


def test_heavy_losses_are_no_stride():
    numbers = np.flatnonzero(np.random.default_rng(0).random(3000) < 0.1)
    assert fit_channel(numbers, sequence=True).decodes.mean() == len(numbers) / (np.ptp(numbers) + 1)


@pytest.mark.parametrize(
    "event",
    ["status,,", "status,n/a,3.3", "radio,went,idle", "Rebooting v1.2 ...", "boot,v1.2,", "gps,1,2,3,4,5"],
)
def test_a_row_that_is_no_packet_is_counted_and_passed_over(event, write):
    rows = (f"rx,{n},{LEVELS[n]}\n" + f"{event}\n" * (n % 50 == 1) for n in NUMBERS.tolist())
    path = write("kind,seq,rssi\n" + "".join(rows))
    trace = inspect_trace(path, "seq", "drop", packets=True)
    assert decodes(path, "seq") == HEARD.tolist()
    assert trace.missing + trace.skipped == (NUMBERS % 50 == 1).sum() > 1


@pytest.mark.parametrize(
    "lost", ["", "Request timeout for icmp_seq {}", "From 192.0.2.1 icmp_seq={} Destination Host Unreachable"]
)
def test_ping(lost, write):
    lines = (
        f"[{1900000000 + n}.25] 64 bytes from 192.0.2.7: icmp_seq={n} ttl=60 time={-LEVELS[n]}.4 ms"
        if HEARD[n]
        else lost.format(n)
        for n in range(300)
    )
    path = write("\n".join(["PING 192.0.2.7 56(84) bytes of data.", *lines, "rtt min/avg = 1.2/3.4 ms"]))
    assert decodes(path, "icmp_seq") == HEARD.tolist()
    with (
        pytest.warns(TraceWarning, match="82 lines .* were skipped.*packets=True") if lost else nullcontext()
    ):
        trace = inspect_trace(path, "time", "zero")
    assert trace.values == pytest.approx((0.4 - LEVELS) * HEARD) and trace.step == 1
    assert (trace.first_line, trace.skipped) == (2, 2 + (~HEARD).sum() * bool(lost))
    for column in (None, "seq"):
        with pytest.raises(ValueError, match="'icmp_seq'"):
            read_trace(path, column)


@pytest.mark.parametrize(
    "form",
    [
        "seq={0} rssi={1}dBm",
        "rssi={1},seq={0}",
        'I (4{0}) lora: [RSSI={1}] (seq={0}); note="a b=3"',
        "rssi={1}",
    ],
)
def test_lines_of_keys_and_values(form, write):
    path = write("".join(form.format(n, level) + "\n" for n, level in enumerate(LEVELS)))
    assert read_trace(path, "rssi", packets=True, time="none").tolist() == LEVELS.tolist()


def test_a_table_with_pairs_in_a_column_of_notes_is_still_a_table(write):
    path = write("p,note\n" + "".join(f"{-level},gain=2 p=7\n" for level in LEVELS))
    assert read_trace(path, "p").tolist() == read_trace(path, 0).tolist() == (-LEVELS).tolist()


@pytest.mark.parametrize("count", [20, 300])
@pytest.mark.parametrize("column", ["rssi", "gateways.rssi"])
def test_the_strongest_gateway_counts(count, column, write):
    def uplink(n):
        levels = np.roll(LEVELS[n] - 5 * np.arange(1 + n % 3), n).tolist()
        return {
            "time": 1900000000 + 60 * n,
            "up": {"gateways": [{"time": 5, "rssi": each} for each in levels]},
        }

    path = write("".join(json.dumps(uplink(n)) + "\n" for n in range(count)))
    with pytest.warns(TraceWarning, match="up to 3; the strongest"):
        trace = inspect_trace(path, column, packets=True)
    assert (trace.values.tolist(), trace.step) == (LEVELS[:count].tolist(), 60)


def test_a_timeout_without_a_number_or_a_stamp_is_a_missing_packet(write):
    reply = "Reply from 192.0.2.7: bytes=32 time={}ms TTL=60\n"
    path = write(
        "".join(reply.format(-LEVELS[n]) if HEARD[n] else "Request timed out.\n" for n in range(300))
    )
    levels = read_trace(path, "time", "zero", packets=True)
    assert fit_channel(levels, 80, below=True).decodes.tolist() == (HEARD & (LEVELS > -80)).tolist()
    with pytest.raises(ValueError, match="readings are missing"):
        read_trace(path, "time", packets=True)


def test_lines_that_could_be_losses_and_are_not_read_so_are_mentioned(write):
    lines = [f"seq={n} len=12 " + (f"rssi={LEVELS[n]}\n" if HEARD[n] else "timeout\n") for n in range(300)]
    with pytest.warns(TraceWarning, match="lack a key such as 'rssi'"):
        read_trace(write("".join(lines)), "seq", packets=True)
    assert (
        ~np.isnan(read_trace(write("".join(lines)), "rssi", "zero", packets=True, time="none")) == HEARD
    ).all()
    with pytest.warns(TraceWarning, match="after its last packet.*2 in all"):
        decodes(write("".join(lines[n] for n in NUMBERS) + "seq=300 lost\n" * 2), "seq")


def test_a_status_row_between_packets_is_no_loss(write):
    rows = (f"{n},{LEVELS[n] if HEARD[n] else ''}\n" + f"{n}.5,\n" * (n % 20 == 7) for n in range(300))
    trace = inspect_trace(write("time (s),rssi\n" + "".join(rows)), "rssi", "zero", packets=True)
    assert trace.step == 1 and (~np.isnan(trace.values) == HEARD).all()


def test_short_counters_and_those_that_skip_zero():
    heard = HEARD & (np.arange(300) // 10 != 9) | (np.arange(300) == 89) | (np.arange(300) == 100)
    for numbers in (np.flatnonzero(heard) % 16, 1 + np.flatnonzero(heard) % 63):
        assert fit_channel(numbers, sequence=True).decodes.tolist() == heard.tolist()


def test_hexadecimal_numbers_are_refused(write):
    with pytest.raises(ValueError, match="'0a' is not a number"):
        decodes(write("seq,len\n" + "".join(f"{n:02x},5\n" for n in range(100))), "seq")
