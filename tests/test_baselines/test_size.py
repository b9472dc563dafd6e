import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ehrx_baselines import size, sweep, units
from ehrx_baselines.studies import sizing_search, sizing_trials
from ehrx_gym import Link, MarkovChannel, evaluate, myopic
from ehrx_gym.base import progress
from ehrx_gym.traces import laps

PERFECT = {"max_attempts": 1, "channel": 1.0}
DAYS = np.tile(np.repeat([0.0, 500, 0], [6, 12, 6]), 2) * np.repeat([1, 0.7], 24)  # hourly
PER_FARAD = (3**2 - 2**2) / 2


@pytest.fixture(autouse=True)
def few_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sizing_trials, "_MOST_RUNS", 8)


def written(readings=DAYS, step="1h", **changes):
    """A device file and a log. With the defaults, a reading of 100 pays for one sample in each slot."""
    values = {"slot": "10 min", "sample": "0.9 mJ", "decode": "0.3 mJ", "feedback": "0.2 mJ"}
    values |= {"voltage": ["2 V", "3 V"], "harvester": "0.02 uW"} | changes
    Path("d.toml").write_text(
        "".join(f"{key} = {json.dumps(each)}\n" for key, each in values.items() if each)
    )
    time = pd.date_range("2031-06-01", periods=len(readings), freq=step)
    pd.DataFrame({"time": time, "lux": readings}).to_csv("log.csv", index=False)
    return "d.toml", "log.csv"


def largest_deficit(net):
    """Over any stretch of the repeating log."""
    sums = np.append(0, np.tile(net, 2).cumsum())
    return (np.maximum.accumulate(sums) - sums).max()


@pytest.mark.parametrize("seed", range(3))
def test_with_no_drops_allowed_the_energy_is_the_largest_running_deficit(seed):
    rng = np.random.default_rng(seed)
    readings = (DAYS * rng.uniform(0.7, 1.3, len(DAYS))).round(1)
    files = written(readings, slot="1 min", sample="0.0731 mJ", decode="0.0047 mJ", sleep="0.137 uW")
    least = size(*files, max_pdp=0, link=PERFECT).least
    cost = 0.0778e-3 + 0.137e-6 * 60
    deficit = largest_deficit(readings.repeat(60) * 0.02e-6 * 60 - cost)
    assert least["capacitor_farads"] * PER_FARAD == pytest.approx(deficit + cost / 2, abs=cost * 0.6)
    assert deficit > 500 * cost and (least["pdp"], least["outage"], least["longest_drop_run"]) == (0, 0, 0)
    assert least["throughput"] == 1 and list(least["threshold_volts"]) == ["sample"]


def test_the_answer_is_the_same_at_whichever_hour_the_log_begins():
    results = [size(*written(np.roll(DAYS, hours)), 0.03, 0.3) for hours in (0, 7, 31)]
    assert results[0].least == results[1].least == results[2].least is not None
    seconds, volts = results[0]._voltages
    assert np.array_equal(results[1]._voltages[1], np.roll(volts, 7 * 6))
    assert seconds[volts.argmin()] / 3600 % 24 == pytest.approx(6, abs=2)  # at dawn


def firmware(farads, thresholds, seed, days=400):
    """The rule in volts and joules, on DAYS with four attempts at p = 0.8, with no code of the package."""
    good, energy, attempt, held = iter(np.random.default_rng(seed).random(days * 144) < 0.8), 0.0, 0, False
    decodes = drops = outage = 0
    for lux in np.tile(DAYS.repeat(6), days // 2):
        volts, works = (4 + 2 * energy / farads) ** 0.5 + 1e-12, next(good)
        outage += energy < 1.2e-3
        acks = volts >= thresholds.get("ack", 9) and attempt < 3
        if not held and volts >= thresholds["sample"]:
            energy, held, decodes = energy - 0.9e-3 - 0.3e-3 * works, works, decodes + works
        acks &= held
        drops += attempt == 3 and not held
        attempt, held = (0, False) if acks or attempt == 3 else (attempt + 1, held)
        energy = min(max(energy - 0.2e-3 * acks + lux * 12e-6 - 0.12e-3, 0), farads * PER_FARAD)
    return drops / (decodes + drops), decodes / days / 144, outage / days / 144


@pytest.mark.parametrize("floor", [None, 0.6])
def test_firmware_that_follows_the_rule_gets_what_is_reported_and_no_less_will_do(floor):
    least = size(*written(sleep="0.2 uW"), 0.02, floor, link={"channel": 0.8}).least
    farads, thresholds = least["capacitor_farads"], least["threshold_volts"]
    pdp, throughput, outage = firmware(farads, thresholds, 0)
    assert least["pdp"] <= 0.02 and least["pdp"] == pytest.approx(pdp, abs=0.002)
    assert least["throughput"] >= (floor or 0) and least["throughput"] == pytest.approx(throughput, rel=0.01)
    assert (
        least["outage"] == pytest.approx(outage, abs=0.005)
        and least["pdp_low"] < least["pdp"] < least["pdp_high"]
    )
    for ack in (2.5, 2.7, 2.8, 2.9, 2.95, 3):
        smaller = {"sample": (4 + 2.4e-3 / (0.9 * farads)) ** 0.5, "ack": ack}
        pdp, throughput, _ = firmware(0.9 * farads, smaller, 1, days=100)
        assert pdp > 0.02 or throughput < (floor or 0)


def test_leakage_leaves_a_narrow_range_and_its_lower_end_is_found():
    """A night of 72 slots needs 2.5 C = 72 (1.2 mJ + k C) for a leak of k C joules a slot, and a day pays for
    2 (1.2 mJ + k C) a slot. So C runs from 86.4 mJ / (2.5 − 72 k) to 0.6 mJ / k, here 8% more."""
    files = written(np.repeat([300.0, 0], 12))
    k = 2.5 / (72 + 144 * 1.08)
    result = size(*files, 0, link=PERFECT, leakage=f"{k / 1800 * 1e6} uA/F")
    assert result.least["capacitor_farads"] == pytest.approx(86.4e-3 / (2.5 - 72 * k), rel=0.02)
    assert result.least["standard_farads"] == 0.068 and "68 mF, but that one misses the goal" in " ".join(
        repr(result).split()
    )
    assert not result.table.enough.iloc[-1]


def test_a_capacitor_that_leaks_most_of_its_charge_overnight_is_found():
    files = written(np.repeat([9000.0, 0], 12), slot="5 s", sample="10 uJ", decode="0 J", feedback="0 J")
    least = size(*files, 0, link=PERFECT, leakage=f"{0.8 * PER_FARAD / 43_200 / 3} A/F").least
    assert least["capacitor_farads"] == pytest.approx(8640 * 10e-6 / (0.2 * PER_FARAD), rel=0.002)


def test_a_harvester_that_is_too_small_gets_its_factor():
    result = size(*written(harvester="2 nW"), 0, link=PERFECT)
    assert result.least is None and result.harvester_factor == pytest.approx(
        1.2e-3 / (DAYS.mean() * 1.2e-6), rel=0.011
    )
    assert "harvester is too small by a factor of 4.7" in result.reason and not result.table.enough.any()


def test_with_leakage_the_factor_also_pays_for_the_capacitor_that_the_night_needs():
    k = 0.015  # joules a slot for each farad
    result = size(*written(np.repeat([100.0, 0], 12)), 0, link=PERFECT, leakage=f"{k / 1800} A/F")
    assert result.harvester_factor == pytest.approx(
        2 * (1.2e-3 + k * 86.4e-3 / (2.5 - 72 * k)) / 1.2e-3, rel=0.05
    )


def test_leakage_that_empties_any_capacitor_overnight_is_named():
    result = size(*written(), 0, link=PERFECT, leakage="20 uA/F")
    assert (result.least, result.harvester_factor) == (None, None) and "leakage empties any" in result.reason


@pytest.mark.parametrize(
    ("link", "goal", "words"),
    [
        (
            {"channel": 0.5, "max_attempts": 3},
            (0.1, None),
            "3 attempts for a packet cannot reach a PDP below 0.125.",
        ),
        ({"channel": 0.999}, (0, None), "cannot reach a PDP below 1e-12."),
        ({"channel": 0.5}, (0.5, 0.6), "cannot reach a throughput above 0.5."),
        ({"channel": 1.0, "protocol": "no_feedback"}, (0.5, 0.3), "cannot reach a throughput above 0.25."),
    ],
)
def test_a_goal_beyond_the_channel_is_named(link, goal, words):
    result = size(*written(), *goal, link=link)
    assert (result.least, result.harvester_factor) == (None, None) and words in result.reason


@pytest.mark.parametrize(
    "link",
    [
        Link("non_adaptive", channel=0.7),
        Link("no_feedback", channel=MarkovChannel.on_off(0.7, 2)),
        Link("non_adaptive", channel={"rate": 1.5}, harq="chase"),
    ],
)
def test_on_a_steady_harvest_a_row_is_the_exact_value_of_that_link(link):
    files = written(np.full(9, 50.0), sample="0.6 mJ", decode="0.6 mJ", feedback="0.6 mJ")
    row = size(*files, 0, link=link).table.iloc[1]  # it holds four packets' energy; a slot brings one quantum
    costs = {"sample_cost": 1, "decode_cost": 1, "feedback_cost": 1, "harvest": {1: 1.0}}
    own = Link(
        link.protocol,
        4,
        round(row.capacitor_farads * PER_FARAD / 0.6e-3),
        **costs,
        channel=link.channel,
        harq=link.harq,
    )
    exact = evaluate(myopic(own))
    assert row.pdp == pytest.approx(exact.pdp, abs=row.pdp_high - row.pdp_low)
    assert row.throughput == pytest.approx(exact.throughput, rel=0.01)


@pytest.mark.parametrize("protocol", ["adaptive", "non_adaptive"])
def test_in_every_row_the_thresholds_leave_the_energy_for_what_they_allow(protocol):
    table = size(*written(feedback="2.5 mJ"), 0.02, link={"channel": 0.8, "protocol": protocol}).table
    sampling, acking = (
        table.capacitor_farads * (table[key].astype(float) ** 2 - 4) / 2
        for key in ("sample_volts", "ack_volts")
    )
    assert list(sampling) == pytest.approx([1.2e-3 if protocol == "adaptive" else 3.7e-3] * len(table))
    assert not (acking < 3.7e-3 - 1e-12).any() and acking.notna().any() == (protocol == "adaptive")
    assert (table.throughput[table.outage == 0] > 0.3).all()  # a surplus is not left to overflow


def test_a_log_without_its_nights_is_refused_or_warned_of():
    files = written()
    log = pd.read_csv("log.csv")
    log.query("lux > 0").to_csv("log.csv", index=False)
    with (
        pytest.warns(UserWarning),
        pytest.raises(ValueError, match="12 time steps .* have no row.*missing='zero'"),
    ):
        size(*files, 0, link=PERFECT)
    log[6:18].to_csv("log.csv", index=False)
    with pytest.warns(UserWarning, match="repeat every 12 h, which is no whole number of days"):
        assert size(*files, 0, link=PERFECT).least["capacitor_farads"] == pytest.approx(1.2e-3 / PER_FARAD)


def test_a_reading_need_not_last_a_whole_number_of_slots():
    least = size(
        *written(np.repeat([900.0, 0], 100), step="104s", slot="10 s", sample="0.06 mJ", decode="0 J"),
        0,
        link=PERFECT,
    ).least
    assert least["capacitor_farads"] * PER_FARAD == pytest.approx(1040 * 0.06e-3, rel=0.002)


@pytest.mark.parametrize(
    ("farads", "expected"), [(0.47, 0.47), (0.4701, 0.68), (6.9e-5, 1e-4), (1.0, 1.0), (1.001e3, 1.5e3)]
)
def test_the_standard_size_is_the_next_of_the_e6_series(farads, expected):
    assert sizing_search.standard(farads) == expected


def test_the_command_is_the_call_and_writes_its_files(ehrx):
    result = size(*written(), 0.02, 0.3, link={"channel": 0.8}, leakage="1 uA/F", seed=3)
    command = "size d.toml --trace log.csv --max-pdp 0.02 --min-throughput 0.3 --channel 0.8 --seed 3"
    found = ehrx(command, "--leakage", "1uA/F", "--json", "--out", "paper.svg").json
    assert found["least"] == result.least and found == json.loads(Path("paper/size.json").read_text())
    assert all({"pdp", "throughput", "outage", "longest_drop_run"} <= set(row) for row in found["rows"])
    pd.testing.assert_frame_equal(pd.read_csv("paper/size.csv"), result.table)
    assert "<svg" in Path("paper.svg").read_text() and found["link"]["channel"] == 0.8
    curve, volts = result.figure().axes
    assert result.least["capacitor_farads"] in curve.lines[0].get_xdata() and "(h)" in volts.get_xlabel()
    assert 2 <= volts.lines[0].get_ydata().min() < 2.1 and volts.lines[0].get_ydata().max() == pytest.approx(
        3
    )
    text = " ".join(repr(pickle.loads(pickle.dumps(result))).split())
    assert f"From {np.ceil(result.least['ack_volts'] * 1000) / 1000:.3f} V, acknowledge" in text


def test_a_link_from_ehrx_device_stands_in_for_the_device_file(ehrx, undrawn):
    direct = size(*written(), 0, link=PERFECT).least
    ehrx(
        "device d.toml --capacitor 20mF --trace log.csv --regimes 2 --channel 1 --max-attempts 1 --out l.toml"
    )
    assert ehrx("size l.toml --trace log.csv --max-pdp 0 --json").json["least"] == direct
    refusal = ehrx("device d.toml --capacitor 5000F --trace log.csv --regimes 2").error
    assert "ehrx size takes a capacitor of any size" in refusal


def test_without_numba_the_cost_is_told_before_the_work_and_the_work_shows_progress(monkeypatch):
    def stop(what, done, total):
        raise KeyboardInterrupt(what)

    monkeypatch.setitem(sys.modules, "numba", None)
    with (
        pytest.warns(
            RuntimeWarning, match=r'without Numba, .* about \d+ h, in place of about \d+ s; .*"fast"'
        ),
        progress.watching(stop),
        pytest.raises(KeyboardInterrupt, match="trying capacitors"),
    ):
        size(*written(slot="20 ms"), 0.02)


@pytest.mark.parametrize(
    ("flags", "changes", "words"),
    [
        ("--max-pdp 2", {}, "--max-pdp must be a finite number from 0 to 1"),
        ("--max-pdp 0.1 --min-throughput -1", {}, "--min-throughput must be"),
        ("--max-pdp 0.1 --leakage 2uA", {}, 'give a current for each farad such as "2 uA/F"'),
        ("--max-pdp 0.1", {"harvester": "1 uW/lux"}, "without the unit of the readings"),
        ("--max-pdp 0.1 --sample-cost 2", {}, "the device file gives every energy"),
        ("--max-pdp 0.1 --out a.jpg", {}, "a figure is written as .png, .pdf or .svg"),
        (
            "--max-pdp 0.1",
            {"harvester": None, "harvest": "1 mW"},
            "needs the power for each unit of a reading",
        ),
        ("--max-pdp 0.1", {"readings": np.zeros(9)}, "no energy in it"),
        ("--max-pdp 0.1 --signed", {"readings": DAYS - 1}, "has negative readings"),
        ("--max-pdp 0.1", {"slot": "1 us"}, f"past the limit of {laps.MOST_SLOTS:,}"),
        ("", {}, "--max-pdp"),
    ],
)
def test_bad_input_gets_one_line(flags, changes, words, ehrx):
    written(**changes)
    assert words in ehrx(f"size d.toml --trace log.csv {flags}").error


def test_a_sweep_warns_once_of_the_empty_start_and_warm_up_makes_the_hour_irrelevant(ehrx, undrawn):
    command, found = "sweep battery-capacity 1mF,20mF,50mF --link l.toml --trace log.csv --json", []
    for hours in (0, -6):
        written(
            np.roll(np.tile(DAYS[:24], 7), hours),
            sample="1 mJ",
            decode="0 J",
            feedback="1 mJ",
            capacitor="5 mF",
        )
        ehrx("device d.toml --trace log.csv --regimes 2 --channel 0.9 --out l.toml")
        cold, warm = ehrx(command), ehrx(command, "--warm-up")
        assert cold.err.count("give --warm-up") == (hours == 0) and "warning" not in warm.err
        assert warm.json["settings"]["warm_up"] and not cold.json["settings"]["warm_up"]
        found.append([row["replayed_pdp"] for row in warm.json["results"]])
    assert found[0] == pytest.approx(found[1], rel=0.05, abs=2e-4)
    assert "--warm-up needs --trace" in ehrx("sweep leak 0 --warm-up").error


def test_a_sweep_writes_each_capacitor_in_the_unit_that_suits_it(ehrx, undrawn):
    written(capacitor="20 mF", sample="1 mJ", decode="0 J", feedback="0 J", harvester=None, harvest="1 uW")
    ehrx("device d.toml --out l.toml")
    swept = sweep("l.toml", "battery-capacity", ["0.8mF", "1.2F"])
    assert "800 uF" in repr(swept) and "1.2 F" in repr(swept)
    axis = swept.figure().axes[0].xaxis
    assert [axis.get_major_formatter()(each) for each in (1e-4, 0.01, 1)] == ["100 µF", "10 mF", "1 F"]
    assert [units.written(each, "s") for each in (0.1, 90, 600, 3600, 604_800)] == [
        "100 ms",
        "90 s",
        "10 min",
        "60 min",
        "7 days",
    ]


def test_a_comparison_warms_up_too_and_its_thresholds_beat_myopic_over_the_nights(ehrx, undrawn):
    written(np.tile(DAYS[:24], 4))
    command = (
        "compare --agent none --trace log.csv --slots-per-reading 6 --regimes 2 --battery-capacity 300 --json"
    )
    cold, warm = ehrx(command), ehrx(command, "--warm-up")
    assert "give --warm-up" in cold.err and "--warm-up" not in warm.err
    rows = {row["policy"]: row for row in warm.json["results"]}
    assert rows["thresholds"]["reward"] > rows["myopic"]["reward"] + 0.05
    assert rows["thresholds"]["reward"] > rows["markov-optimal"]["reward"] - 0.01
