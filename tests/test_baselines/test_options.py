"""Where flags meet a file, each flag wins or is refused, and only the link that results is judged."""

from dataclasses import fields, replace
from pathlib import Path

import gymnasium as gym
import pytest

from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import LightOptions, TraceOptions
from ehrx_gym import ENV_ID, Bernoulli, Link, MarkovChannel, Nakagami, Rayleigh, Rician
from ehrx_gym.link import from_description
from support import SAMPLES

pytestmark = pytest.mark.usefixtures("undrawn")

STORED = Link("no_feedback", 3, 9, 2, 2, 2, Bernoulli(0.3, 5), Rician(3, rate=1, tx_power=2), "chase", 0.5)
NAKAGAMI = replace(STORED, channel=Nakagami(2, rate=1, tx_power=2))
BURSTY = replace(STORED, harq=None, channel=MarkovChannel.on_off(0.7, 4, memory=3))
CURRENT = replace(BURSTY, channel=MarkovChannel.on_off(0.7, 4, csi="current", memory=3))
# Each flag at its default, where it has one: the file, and the fields in which the result differs from it.
LINK_FLAGS = {
    "--protocol adaptive": (STORED, {"protocol": "adaptive"}),
    "--max-attempts 4": (STORED, {"max_attempts": 4}),
    "--battery-capacity 15": (STORED, {"battery_capacity": 15}),
    "--sample-cost 3": (STORED, {"sample_cost": 3}),
    "--decode-cost 3": (STORED, {"decode_cost": 3}),
    "--feedback-cost 1": (STORED, {"feedback_cost": 1}),
    "--harvest-rate 0.6": (STORED, {"harvest": Bernoulli(0.6, 5)}),
    "--harvest-amount 6": (STORED, {"harvest": Bernoulli(0.3, 6)}),
    "--harvest 0:0.4,6:0.6": (STORED, {"harvest": Bernoulli()}),
    "--channel rayleigh": (STORED, {"channel": Rayleigh(rate=1, tx_power=2)}),
    "--channel-rate 0.5": (STORED, {"channel": Rician(3, tx_power=2)}),
    "--tx-power 1": (STORED, {"channel": Rician(3, rate=1)}),
    "--snr-db 0": (STORED, {"channel": Rician(3, rate=1)}),
    "--k-factor 1": (STORED, {"channel": Rician(1, rate=1, tx_power=2)}),
    "--nakagami-m 1": (NAKAGAMI, {"channel": Nakagami(1, rate=1, tx_power=2)}),
    "--good-share 0.5": (BURSTY, {"channel": MarkovChannel.on_off(0.5, 4, memory=3)}),
    "--bad-run 10": (BURSTY, {"channel": MarkovChannel.on_off(0.7, 10, memory=3)}),
    "--doppler 0.1 --channel rayleigh": (BURSTY, {"channel": MarkovChannel.rayleigh(0.1, memory=3)}),
    "--channel-states 2 --doppler 0.2 --channel rayleigh": (
        replace(BURSTY, channel=MarkovChannel.rayleigh(0.2, 3, memory=3)),
        {"channel": MarkovChannel.rayleigh(0.2, 2, memory=3)},
    ),
    "--csi sampled": (CURRENT, {"channel": BURSTY.channel}),
    "--memory 32": (BURSTY, {"channel": MarkovChannel.on_off(0.7, 4)}),
    "--harq none": (STORED, {"harq": None}),
    "--leak 0": (STORED, {"leak": 0}),
}
RECORDED = (
    "--column a --missing zero --where node=1 --every 20s --signed --cumulative --decimal , "
    "--encoding cp1252 --regimes 2 --slots-per-reading 3 --time 0 --step 1s"
)
TRACE_FLAGS = {
    "--column b": ("column", "b"),
    "--missing raise": ("missing", "raise"),
    "--where node=2": ("where", ["node=2"]),
    "--every 10s": ("every", "10s"),
    "--time time": ("time", ["time"]),
    "--step 10s": ("step", "10s"),
    "--no-signed": ("signed", False),
    "--no-cumulative": ("cumulative", False),
    "--decimal .": ("decimal", "."),
    "--encoding utf-8": ("encoding", "utf-8"),
    "--regimes 4": ("regimes", 4),
    "--slots-per-reading 1": ("slots_per_reading", 1),
}
ON_A_DEVICE = ["sweep battery-capacity 16 --link", "compare --agent none --battery-capacity 16 --link"]


def link_file(text):
    Path("base.toml").write_text(f'format = "ehrx-link"\nversion = 2\n{text}\n')


def device_link(ehrx, flags=RECORDED):
    """Two nodes with two running totals each, every 10 s."""
    sample = (SAMPLES / "device-v1.toml").read_text("utf-8")
    Path("sensor.toml").write_text(sample.replace('harvest = "46', 'harvester = "0.5'), "utf-8")
    totals = [sum(40 + 37 * n % 90 for n in range(count)) for count in range(1, 81)]
    rows = [f"{10 * n};{node};{each};{each + n}\n" for n, each in enumerate(totals) for node in (1, 2)]
    Path("log.csv").write_text("time (s);node;a;b\n" + "".join(rows))
    assert ehrx(f"device sensor.toml --trace log.csv {flags}").status == 0


def test_every_flag_has_a_case():
    names = {words.split()[0][2:].replace("-", "_") for words in LINK_FLAGS}
    assert names == {each.name for each in fields(LinkOptions)} - {"link"}
    assert {name for name, _ in TRACE_FLAGS.values()} == {each.name for each in fields(LightOptions)}
    assert len(fields(TraceOptions)) == len(TRACE_FLAGS) + 2  # the two that a device refuses, below


@pytest.mark.parametrize("words", LINK_FLAGS)
def test_a_link_flag_replaces_its_field_of_a_file_and_no_other(words, ehrx):
    stored, changes = LINK_FLAGS[words]
    stored.save("base.toml")
    link = from_description(ehrx(f"solve --drop-penalty 1 --json --link base.toml {words}").json["link"])
    assert link == replace(stored, **changes) != stored


@pytest.mark.parametrize("words", TRACE_FLAGS)
def test_a_trace_flag_replaces_what_a_devices_link_records(words, ehrx):
    device_link(ehrx)
    name, value = TRACE_FLAGS[words]
    before = device_files.load(Path("link.toml")).light.reading
    assert before[name] != value
    assert ehrx(f"device link.toml --trace log.csv --out again.toml {words}").status == 0
    if name in ("every", "step"):  # the recorded slots were those of another reading
        del before["slots_per_reading"]
    assert device_files.load(Path("again.toml")).light.reading == before | {name: value}
    for command in ON_A_DEVICE[name == "regimes" :]:
        assert ehrx(f"{command} link.toml --trace log.csv --json {words}").json["settings"][name] == value


@pytest.mark.slow
def test_those_flags_reach_the_reader_and_the_fit(ehrx):
    device_link(ehrx, "--column a --where node=1 --missing zero --regimes 2 --slots-per-reading 3")
    sweep, compare = (f"{command} link.toml --trace log.csv" for command in ON_A_DEVICE)
    assert "has 240 slots" in " ".join(ehrx(sweep).err.split())
    assert "has 80 slots" in " ".join(ehrx(sweep, "--slots-per-reading", 1).err.split())
    assert len(ehrx(compare, "--regimes", 4, "--json").json["link"]["harvest"]["regimes"]) == 4
    assert "leave out --regimes" in ehrx(sweep, "--regimes", 4).error
    assert ehrx(sweep, "--regimes", 2, "--quantity", "power").status == 0
    for command in (sweep, compare):
        assert "leave out --mean-harvest" in ehrx(command, "--mean-harvest", 3.6).error
        assert "leave out --quantity" in ehrx(command, "--quantity", "voltage").error
    Path("log.csv").write_text(Path("log.csv").read_text().replace("\n10;1;117;", "\n10;1;NaN;"))
    for command in (sweep, compare, "device link.toml --trace log.csv --out again.toml"):
        assert ehrx(command).status == 0
        assert "1 of 80 readings are missing" in ehrx(command, "--missing", "raise").error


@pytest.mark.parametrize(
    "words",
    [
        "sweep leak 0 --missing raise",
        "compare --regimes 4",
        "compare --fit-share 0.7",
        "device link.toml --missing raise",
    ],
)
def test_a_flag_with_no_trace_to_act_on_is_refused_at_any_value(words, ehrx):
    device_link(ehrx)
    assert "--trace" in ehrx(words).error


def test_a_default_that_was_given_counts_as_chosen(ehrx):
    Path("log.csv").write_text("lux\n" + "0\n5\n9\n2\n" * 20)
    STORED.save("base.toml")
    assert "give --mean-harvest" in ehrx("fit log.csv --link base.toml").err
    assert "is replaced by the trace" not in ehrx("fit log.csv --link base.toml --mean-harvest 3.6").err
    assert "min-throughput varies" in ehrx("sweep min-throughput 0.3 --min-throughput 0").err


@pytest.mark.parametrize(
    ("text", "words", "link"),
    [
        ("battery_capacity = 1000000", "--battery-capacity 9", Link(battery_capacity=9)),
        ("harq = 'chase'\nchannel = 0.5", "--channel rayleigh", Link(harq="chase")),
        ("harq = 'chase'\nchannel = 0.5", "--harq none", Link(channel=0.5)),
        ("harvest = {rate = 60, amount = 5}", "--harvest-rate 0.6", Link(harvest=Bernoulli(0.6, 5))),
        ("channel = {k_factor = -3, rate = 1}", "--k-factor 2", Link(channel=Rician(2, rate=1))),
        (
            "channel = {transition = [[0.5, 0.5], [0.5, 0.5]], decode_probabilities = [0, 1], memory = 0}",
            "--memory 2",
            Link(channel=MarkovChannel.on_off(0.5, 2, memory=2)),
        ),
    ],
)
def test_a_flag_can_mend_a_file(text, words, link, ehrx):
    link_file(text)
    assert "base.toml is not a valid TOML link file" in ehrx("solve --link base.toml").error
    assert from_description(ehrx(f"solve --json --link base.toml {words}").json["link"]) == link


def test_a_keyword_can_mend_a_file_and_its_own_fault_is_not_the_files(ehrx):
    link_file("battery_capacity = 1000000")
    assert gym.make(ENV_ID, link="base.toml", battery_capacity=9).unwrapped.link == Link(battery_capacity=9)
    assert "base.toml" not in ehrx("solve --link base.toml --battery-capacity -1").error


@pytest.mark.slow
def test_what_a_command_measures_replaces_the_files_before_the_link_is_judged(ehrx):
    Path("log.csv").write_text("ok\n" + "1\n1\n1\n0\n0\n" * 40)
    Link(battery_capacity=20_000, harq="chase").save("base.toml")
    fitted = ehrx("fit-channel log.csv --link base.toml --harq none --memory 2 --json").json["link"]
    assert (fitted["battery_capacity"], fitted["channel"]["memory"]) == (20_000, 2)
    link_file("harvest = {rate = 60}")
    for command in ("fit", "sweep leak 0 --trace", "compare --agent none --trace"):
        assert ehrx(f"{command} log.csv --link base.toml --regimes 2").status == 0
    ehrx("device --capacitor 100mF", SAMPLES / "device-v1.toml")
    small = ehrx("device link.toml --capacitor 470uF --bad-run 5 --json").json["link"]
    assert (small["battery_capacity"], small["channel"]["memory"]) == (323, 32)


def test_a_devices_link_takes_any_letter_case_and_says_which_edits_it_undoes(ehrx):
    ehrx("device --harq chase", SAMPLES / "device-v1.toml")
    again = ehrx("device link.toml --harq NONE --json")
    assert "harq" not in again.json["link"] and "warning" not in again.err
    Path("link.toml").write_text(
        Path("link.toml").read_text().replace("feedback_cost = 1", "feedback_cost = 2")
    )
    assert "its device sets feedback_cost again" in ehrx("device link.toml --capacitor 1mF").err
