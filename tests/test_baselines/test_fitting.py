"""`ehrx fit` and `ehrx fit-channel`."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ehrx_agents import Task
from ehrx_baselines.plots import channels, style
from ehrx_baselines.studies import fit_checks, replays
from ehrx_gym import Link, MarkovChannel, myopic, traces

CASES = Path(__file__).parents[1] / "test_gym" / "traces" / "cases"
DAYS = np.tile(np.repeat([0.0, 100.0], 100), 10)
LINKS = [
    "harq = 'chase'\nleak = 0.3",
    "[channel]\ntransition = [[0.8, 0.2], [0.1, 0.9]]\ndecode_probabilities = [0, 1]\nmemory = 3",
]


@pytest.fixture(autouse=True)
def without_figures(request, monkeypatch):
    """Drawing takes most of a command's time, and one test of each command does it."""
    if "command" not in request.fixturenames:
        monkeypatch.setattr(style, "save", lambda *_, **__: None)


def column(values, name="log.txt"):
    Path(name).write_text("".join(f"{value}\n" for value in values))
    return name


def link_file(fields):
    Path("base.toml").write_text(f'format = "ehrx-link"\nversion = 2\n{fields}\n')
    return "base.toml"


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        (
            "night_rows_left_out.csv",
            "--missing zero",
            {"rows": 56, "missing": 32, "absent": 32, "step": 3600},
        ),
        ("logged_on_change.csv", "--every 1min", {"rows": 720, "mean": 2.25}),
        ("nodes_interleaved.csv", "--column 5 --where 3=1", {"rows": 12, "mean": 66.75}),
        ("running_total.csv", "--cumulative", {"rows": 11, "mean": 30}),
        ("scope_ac.csv", "--column CH1 --quantity voltage", {"clipped": 0, "scale": 3.6 / 2.866473}),
        ("newest_first.csv", "", {"reversed": True}),
    ],
)
def test_the_flags_of_reading_reach_the_reader(name, flags, expected, ehrx):
    result = ehrx(f"fit --regimes 2 --json {flags}", CASES / name).json
    assert {key: result[key] for key in expected} == pytest.approx(expected)


def test_absent_steps_are_said_and_warned_of(ehrx):
    result = ehrx("fit --regimes 2", CASES / "night_rows_left_out.csv")
    assert "32 steps have no row" in result.out and "32 of 56 steps of 1h are absent" in result.err
    assert "column=value" in ehrx("fit --where sill", CASES / "nodes_same_stamp.csv").error


@pytest.mark.parametrize(("quantity", "edge"), [("power", 5), ("voltage", 34**0.5)])
def test_edges_are_given_in_the_sensors_units(quantity, edge, ehrx):
    result = ehrx(f"fit --regimes 2 --json --quantity {quantity}", column([2, 2, 8, 8] * 20)).json
    assert [row["from_reading"] for row in result["regimes"]] == pytest.approx([0, edge])


def test_a_fit_warns_where_the_battery_feels_a_rhythm_that_the_chain_lacks(ehrx):
    small, large = (ehrx(f"fit --regimes 2 --battery-capacity {size}", column(DAYS)) for size in (7, 300))
    assert "predicted PDP" in small.out and "warning" not in small.err
    assert "warning: the fit predicts a PDP" in large.err


@pytest.mark.parametrize("slots", [4000, 400_000])
def test_a_true_chain_passes_its_check_which_is_bounded(slots, monkeypatch):
    monkeypatch.setattr(fit_checks, "MOST_SLOTS", 8000)
    rng = np.random.default_rng(0)
    readings = np.cumsum(rng.random(slots) < 0.1) % 2 * rng.integers(1, 4, slots)
    fit = traces.fit_harvest(readings, regimes=2)
    check = fit_checks.check(Link(harvest=fit.harvest), fit, readings)
    assert (check["parted"], check["slots"], check["trace_slots"]) == (False, min(slots, 8000), slots)
    assert check["pdp"] == pytest.approx(check["predicted_pdp"], abs=0.01)


def test_a_check_that_would_be_slow_is_left_out_and_that_is_said(ehrx):
    assert "not checked" in ehrx("fit --regimes 2 --slots-per-reading 600000", column(DAYS)).out


def test_a_million_slots_are_checked_in_full(ehrx):
    result = ehrx("fit --regimes 2 --json --slots-per-reading 25000", column([0, 100] * 20)).json["check"]
    assert (result["slots"], result["trace_slots"], result["parted"]) == (10**6, 10**6, False)


def test_a_study_replays_the_unseen_slots_without_listing_them():
    readings = np.append(DAYS, 2 * DAYS)
    seen, unseen = replays.split(readings, 0.5)

    def prepared(slots):
        fit = traces.fit_harvest(seen, regimes=2, slots_per_reading=slots)
        return replays.prepare(Task(Link(harvest=fit.harvest)), seen, replays.Replays(fit, unseen, 4, False))

    study = prepared(3)
    amounts, regimes = study.amounts.fit.to_slots(2 * DAYS)
    assert (len(study.amounts), study.amounts.mean()) == (6000, pytest.approx(7.2))
    policy = myopic(study.task.link)
    row = study.row(replays.Candidate("myopic", policy))
    assert row["pdp"] == traces.replay(policy, amounts, regimes, 4).pdp.mean
    long = prepared(5 * 10**6)
    assert len(long.amounts) == 10**10
    with pytest.raises(ValueError, match="limit of 10,000,000,000.*--slots-per-reading"):
        prepared(6 * 10**6)


def test_signed_levels_are_not_said_to_be_clipped(ehrx):
    assert "clipped" not in ehrx("fit-channel --threshold -85", column([-70, -70, -99] * 9)).out


@pytest.mark.parametrize("fields", LINKS, ids=["harq", "markov channel"])
@pytest.mark.parametrize("regimes", [1, 2])
def test_fit_and_compare_take_links_with_a_side_state(fields, regimes, ehrx):
    flags = f"--regimes {regimes} --link {link_file(fields)} --json"
    trace = column(np.tile(np.random.default_rng(0).integers(2, size=2000), 2))
    assert not ehrx(f"fit {flags}", trace).json["check"]["parted"]
    for row in ehrx(f"compare --agent none {flags} --trace", trace).json["results"]:
        assert row["throughput"] == pytest.approx(row["predicted_throughput"], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit --regimes 2", "fit-channel"])
def test_no_file_is_lost_and_the_result_says_what_made_it(command, ehrx):
    trace = column([0, 0, 1, 1, 1] * 20, 'a\nleak = 1 "é".txt')
    for name in ("mine.png", "mine.toml", "link.toml"):
        Path(name).write_text(f"my {name}")
    assert "moved aside" in ehrx(f"{command} --out mine.toml", trace).err
    assert "moved aside" in ehrx(command, trace).err
    assert "moved aside" not in ehrx(command, trace).err
    assert sorted(path.read_text() for path in Path().glob("*.before-*")) == ["my link.toml", "my mine.png"]
    assert (
        Link.load("mine.toml").leak == 0
        and f"#   trace = {json.dumps(trace)}" in Path("mine.toml").read_text()
    )
    with Image.open("mine.png") as image:
        assert json.loads(image.info["Description"])["settings"]["trace"] == trace


GOOD = np.tile(np.repeat([1, 0, 1], [4, 4, 4]), 20)


@pytest.mark.parametrize(
    ("values", "flags"),
    [
        (GOOD, ""),
        (np.where(GOOD, -70, -99), "--threshold -85"),
        (np.where(GOOD, -99, -70), "--threshold -85 --below"),
        (np.where(GOOD, "-70", "NaN"), "--threshold -85 --missing zero"),
        (np.flatnonzero(GOOD), "--sequence"),
    ],
)
def test_each_kind_of_log_gives_the_same_link(values, flags, ehrx):
    result = ehrx(f"fit-channel --json --battery-capacity 9 {flags}", column(values)).json
    assert (result["slots"], result["good_share"], result["independent"]) == (
        240,
        pytest.approx(2 / 3),
        False,
    )
    channel = MarkovChannel([[0.75, 0.25], [20 / 159, 139 / 159]], [0, 1])
    assert Link.load(result["file"]) == Link(battery_capacity=9, channel=channel)


def test_losses_count_neither_as_packets_read_nor_towards_the_mean_level(ehrx):
    said = ehrx("fit-channel --threshold -85 --missing zero", column(np.where(GOOD, "-70", "NaN"))).out
    assert "Read 160 rows" in said and "mean -70; 80 missing taken as lost" in said
    numbers = column(np.where(GOOD, np.arange(240), np.nan))
    assert "Read 160 packet numbers" in ehrx("fit-channel --sequence --missing zero", numbers).out


def test_fit_channel_takes_a_lost_packet_for_a_loss_and_an_event_for_nothing(ehrx):
    rows = [f"{60 * n},{n},-70" if good else f"{60 * n},," for n, good in enumerate(GOOD)]
    heard = column(["Sekunden,seq,rssi", *(row for row in rows if "-" in row)], "heard.csv")
    flags = "--json --column rssi --threshold -85 --time Sekunden --step 1s --every 1min --missing zero"
    share = np.trim_zeros(GOOD).mean()
    assert ehrx(f"fit-channel {flags}", heard).json["good_share"] == pytest.approx(share)
    said = ehrx("fit-channel --sequence --column seq", column(["Sekunden,seq,rssi", *rows]))
    assert f"{share:.6f} are good" in said.out and "warning" not in said.err
    assert f"Skipped {(~GOOD.astype(bool)).sum()} other" in " ".join(said.out.split())
    assert "leave out --every" in ehrx("fit-channel --sequence --every 1s", heard).error


def test_fit_channel_says_when_the_log_could_be_independent(ehrx):
    said = ehrx("fit-channel", column(np.random.default_rng(0).integers(2, size=300))).out
    assert "cannot tell this channel from an independent one" in said
    assert "has memory" in ehrx("fit-channel", column(GOOD)).out


def test_fit_channel_keeps_what_the_receiver_knows_and_refuses_another_channel(ehrx):
    ehrx(f"fit-channel --link {link_file(LINKS[1])}", column(GOOD))
    assert Link.load("link.toml").channel.memory == 3
    assert "the log gives the channel" in ehrx("fit-channel --channel 0.5", column(GOOD)).error


def test_the_plotted_run_lengths_are_those_of_the_chain():
    slots = np.arange(1, 400)
    assert channels.lasting(MarkovChannel.on_off(0.5, 4), False, slots) == pytest.approx(0.75 ** (slots - 1))
    ring = MarkovChannel([[0.5, 0.5, 0], [0, 0.8, 0.2], [0.1, 0, 0.9]], [0, 1, 1])
    assert channels.lasting(ring, True, slots).sum() == pytest.approx(5 + 10)
