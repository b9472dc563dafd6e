"""`ehrx frontier`, several series, decibels, and sweeps on a trace."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ehrx_baselines.studies import series_plots, sweep
from ehrx_baselines.studies.series import values
from ehrx_gym import Link, Rayleigh, optimal, traces
from ehrx_gym.link import from_description
from support import PROTOCOLS, SAMPLES

LIGHT = np.tile(np.repeat([0, 200, 1000, 200], [3, 5, 6, 2]), 20)


def rows_in(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def log(name="light.csv", values=LIGHT, step=1):
    rows = "".join(f"{n * step},{20 + n % 3},{value}\n" for n, value in enumerate(values))
    Path(name).write_text(f"time (s),celsius,lux\n{rows}")


@pytest.mark.parametrize("flag", ["--series protocol=", "--protocol "])
def test_the_frontiers_of_three_protocols_go_into_one_file(flag, ehrx):
    finished = ehrx(f"frontier {flag}{','.join(PROTOCOLS)}")
    assert max(map(len, finished.out.splitlines())) <= 80 and "no_feedback" in finished.out
    rows = rows_in("results/frontier/frontier.csv")
    for protocol in PROTOCOLS:
        own, link = [row for row in rows if row["protocol"] == protocol], Link(protocol=protocol)
        assert [float(row["pdp"]) for row in own] == optimal.frontier(link).pdp.tolist()
        middle = own[len(own) // 2]
        assert optimal.solve(link, float(middle["throughput"])).pdp == pytest.approx(float(middle["pdp"]))
    record = json.loads(Path("results/frontier/frontier.json").read_text())
    assert record["settings"]["series"] == [{"protocol": each} for each in PROTOCOLS]
    assert json.loads(Image.open("results/frontier/frontier.png").info["Description"]) == record


def test_a_frontier_says_where_it_is_not_certified(ehrx):
    assert {row["certified"] for row in ehrx("frontier --json").json["results"]} == {True}
    short = ehrx("frontier --json --bad-run 10 --memory 2 --battery-capacity 8")
    assert {row["certified"] for row in short.json["results"]} == {False} and "warning" in short.err


@pytest.mark.parametrize("flags", ["--harvest-rate 0", "--channel 1 --harvest-rate 1"])
def test_a_frontier_at_a_pdp_of_one_or_zero(flags, ehrx):
    finished = ehrx(f"frontier --json {flags}")
    assert finished.json["results"][0]["pdp"] in (0, 1) and "warning" not in finished.err


@pytest.mark.slow
def test_series_combine_and_each_row_is_its_own_problem(ehrx):
    words = "sweep snr-db -3:3:6 --series max-attempts=2,3 --series min-throughput=0,0.3 --json"
    rows = ehrx(words).json["results"]
    assert (
        len({(row["max_attempts"], row["min_throughput"], row["snr_db"]) for row in rows}) == len(rows) == 8
    )
    for row in filter(lambda row: row["feasible"], rows):
        link = Link(max_attempts=row["max_attempts"], channel=Rayleigh(tx_power=10 ** (row["snr_db"] / 10)))
        assert row["pdp"] == optimal.solve(link, row["min_throughput"]).pdp


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.3:0:-0.1", [0.3, 0.2, 0.1, 0]),
        ("-0.3:0.1:0.1", [-0.3, -0.2, -0.1, 0, 0.1]),
        ("0:1:0.33333333334", [0, 0.33333333334, 0.66666666668, 1]),
        ("8:11:2", [8, 10]),
    ],
)
def test_a_range_has_its_values_as_written_and_ends_on_its_last(text, expected):
    assert repr(values("leak", text)) == repr(expected)


def test_a_range_may_end_on_a_bound_of_its_parameter(ehrx):
    rows = ehrx("sweep leak 0.3:0:-0.1 --max-attempts 1 --json").json["results"]
    assert rows[-1]["pdp"] == optimal.solve(Link(max_attempts=1)).pdp


def test_one_series_has_the_released_keys(ehrx):
    result = ehrx("sweep max-attempts 2 --json").json
    assert list(result) == ["parameter", "results", "link", "settings"]
    assert list(result["settings"]) == ["parameter", "values", "min_throughput"]
    assert ",".join(rows_in("results/sweep/sweep.csv")[0]) == (
        "max_attempts,feasible,pdp,throughput,certified,max_throughput,myopic_pdp,myopic_throughput,"
        "myopic_feasible"
    )


@pytest.mark.parametrize("flags", ["", "--k-factor 2", "--doppler 0.1 --csi current", "--harq chase"])
def test_decibels_work_where_power_does(flags, ehrx):
    links = [ehrx(f"solve --json {flags} {each}").json["link"] for each in ("--snr-db -10", "--tx-power 0.1")]
    assert from_description(links[0]) == from_description(links[1]) != Link()


def test_decibels_are_headed_and_labelled_as_such(ehrx):
    assert "\nSNR dB  vertex" in ehrx("frontier --series snr-db=-3,0 --max-attempts 1").out
    assert [row["snr_db"] for row in rows_in("results/frontier/frontier.csv")] == ["-3", "0"]
    assert "SNR -3 dB:" in ehrx("sweep leak 0 --series snr-db=-3,0").out


@pytest.mark.slow
def test_a_flag_that_also_varies_is_warned_of(ehrx):
    assert "leak varies, so its flag's 0.5" in ehrx("sweep leak 0 --leak 0.5").err
    assert "protocol varies" in ehrx("frontier --series protocol=no_feedback --protocol adaptive").err
    assert "warning" not in ehrx("frontier --protocol adaptive,no_feedback --max-attempts 1").err


def test_a_devices_battery_is_swept_by_its_capacitor(ehrx):
    ehrx("device", SAMPLES / "device-v1.toml")
    printed = ehrx("sweep battery-capacity 47uF,0.1mF,30 --link link.toml --max-pdp 0.9").out
    quanta = [int(row["battery_capacity"]) for row in rows_in("results/sweep/sweep.csv")]
    assert quanta == [47 * 3.445 // 5, 100 * 3.445 // 5, 30]
    assert sum(line.startswith("─") for line in printed.splitlines()) == 1
    assert "give a capacitance" in ehrx("sweep battery-capacity 3mJ --link link.toml").error


@pytest.mark.slow
def test_max_pdp_names_the_least_value_of_each_series(ehrx):
    words = "sweep snr-db 6,-3,3,0 --protocol adaptive,non_adaptive --max-pdp 0.01"
    assert [row["snr_db"] for row in ehrx(f"{words} --json").json["least"]] == [3, None]
    printed = ehrx(words).out
    assert "adaptive: The least SNR (dB) with a PDP of at most 0.01 is 3." in printed
    assert "non_adaptive: No SNR (dB) among these" in printed


@pytest.mark.slow
def test_a_trace_is_replayed_beside_the_prediction_and_decides(ehrx):
    log()
    words = "sweep battery-capacity 15,90 --trace light.csv --column lux --regimes 3 --slots-per-reading 5"
    rows = ehrx(f"{words} --json").json["results"]
    fit = traces.fit_harvest(LIGHT, regimes=3, slots_per_reading=5)
    for row in rows:
        best = optimal.solve(Link(battery_capacity=row["battery_capacity"], harvest=fit.harvest))
        replayed = traces.replay(best.policy, *fit.to_slots(LIGHT), seed=0).pdp
        assert (row["pdp"], row["replayed_pdp"], row["replayed_pdp_low"]) == (
            best.pdp,
            replayed.mean,
            replayed.low,
        )
    between = (rows[1]["pdp"] + rows[1]["replayed_pdp"]) / 2
    [least] = ehrx(f"{words} --json --max-pdp {between}").json["least"]
    assert least["battery_capacity"] == (90 if rows[1]["replayed_pdp"] < rows[1]["pdp"] else None)
    infeasible = ehrx(f"{words} --min-throughput 0.9 --max-pdp 1")
    assert "A dash marks" in infeasible.out and "No battery capacity" in infeasible.out


def device_in_the_light(ehrx):
    """Write link.toml: 0.0046 quanta per slot for each lux, a leak of 0.2, and costs of 12, 4 and 1."""
    sample = (SAMPLES / "device-v1.toml").read_text("utf-8")
    Path("sensor.toml").write_text(sample.replace('harvest = "46', 'harvester = "0.23'), "utf-8")
    log()
    assert ehrx("device sensor.toml --trace light.csv --column lux --regimes 3").status == 0


@pytest.mark.slow
def test_compare_keeps_the_scale_of_a_devices_link(ehrx):
    device_in_the_light(ehrx)
    log("autumn.csv", np.concatenate([LIGHT, LIGHT // 2]), step=2)
    words = "compare --link link.toml --battery-capacity 100 --agent none --trace autumn.csv"
    finished = ehrx(f"{words} --json")
    settings = finished.json["settings"]
    assert (settings["slots_per_reading"], settings["regimes"], settings["column"]) == (20, 3, "lux")
    assert settings["mean_harvest"] == pytest.approx(LIGHT.mean() * 0.0046) and "warning" not in finished.err
    per_packet = 12 / Link().decode_probability + 4  # all that is harvested is spent
    best = finished.json["results"][-1]
    assert best["throughput"] == pytest.approx((LIGHT.mean() / 2 * 0.0046 - 0.2) / per_packet, rel=0.06)
    assert "leave out --mean-harvest" in ehrx(f"{words} --mean-harvest 2").error
    for share in ("0", "1e-9", "nan"):
        assert "--fit-share must" in ehrx(f"{words} --fit-share {share}").error
    assert "give 0 quanta per slot" in ehrx(f"{words} --fit-share 0.003").error


@pytest.mark.slow
def test_a_devices_link_keeps_its_scale_on_any_log(ehrx):
    device_in_the_light(ehrx)
    log("winter.csv", LIGHT // 2, step=2)
    runs = [
        ehrx(f"sweep battery-capacity 100 --link link.toml --trace {name} --json").json
        for name in ("light.csv", "winter.csv")
    ]
    assert [run["settings"]["slots_per_reading"] for run in runs] == [10, 20]
    [summer], [winter] = (run["results"] for run in runs)
    assert summer["pdp"] == winter["pdp"] and summer["capacitor_farads"] == math.ceil(500 / 3.445) / 1e6
    for row, lux in ((summer, LIGHT.mean()), (winter, LIGHT.mean() / 2)):  # all that is harvested is spent
        per_packet = 12 / Link().decode_probability + 4
        assert row["replayed_throughput"] == pytest.approx((lux * 0.0046 - 0.2) / per_packet, rel=0.06)
    assert "leave out --regimes" in ehrx("sweep leak 0 --link link.toml --trace light.csv --regimes 2").error


@pytest.mark.slow
@pytest.mark.parametrize("command", ["sweep leak 0", "compare --agent none"])
def test_a_link_that_loses_its_harvest_to_a_trace_is_warned_of(command, ehrx):
    log()
    Link(harvest={1: 1}).save("link.toml")
    words = f"{command} --link link.toml --trace light.csv --column lux --regimes 2"
    assert "give --mean-harvest" in ehrx(words).err and "warning" not in ehrx(f"{words} --mean-harvest 1").err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("frontier --series protocol", "takes flag=values"),
        ("frontier --series protocl=adaptive", "did you mean 'protocol'"),
        ("sweep max-atempts 2", "did you mean 'max-attempts'"),
        ("sweep battery-capacity 1mF", "give a --link from ehrx device"),
        ("frontier --series leak=0:1:0.01", "101 series"),
        ("sweep leak 0,1 --series leak=2,3", "both the parameter and a series"),
        ("sweep protocol adaptive --max-pdp 0.1", "not all numbers"),
        ("sweep leak 0 --max-pdp 5", "from 0 to 1"),
        ("sweep leak 0 --column lux", "--column needs --trace"),
        ("sweep harvest-rate 0.5 --trace light.csv", "cannot vary"),
        ("sweep leak 0 --trace light.csv --harvest-rate 0.5", "the trace gives the harvest"),
        ("sweep snr-db loud", "--snr-db must be"),
        ("solve --snr-db 3 --tx-power 2", "give one of them"),
        ("solve --snr-db 3 --bad-run 5", "describe the whole channel"),
    ],
)
def test_what_does_not_fit_gets_one_line(words, message, ehrx):
    assert message in ehrx(words).error


@pytest.mark.parametrize(("chances", "scale"), [((0.3, 0.4), "linear"), ((0.3, 0.8), "log")])
def test_a_sweeps_pdp_is_logarithmic_only_over_a_wide_range(chances, scale):
    rows = [{"channel": each} | sweep.sweep_point(Link(channel=each), 0) for each in chances]
    assert series_plots.sweep("channel", [{}], [rows], None).axes[0].get_yscale() == scale
