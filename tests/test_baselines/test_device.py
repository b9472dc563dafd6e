"""`ehrx device`: quantities, the quantum, the limits, traces, and the hand-over to a header."""

import math
import re
import shlex
import shutil
import subprocess
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from ehrx_baselines import units
from ehrx_baselines.studies import device_files
from ehrx_baselines.studies.device import MOST_STATES_BY_AMOUNTS, Device
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_gym import Link, MarkovChannel
from ehrx_gym.chains.process import MAX_TRANSITIONS
from ehrx_gym.chains.tables import compile_link
from support import ROOT, SAMPLES, python

SAMPLE = (SAMPLES / "device-v1.toml").read_text("utf-8")
LIT = {"harvest": None, "harvester": '"0.23 uW"'}


def write(name="sensor.toml", **changes):
    """The sample, with these lines replaced, added or, for None, left out."""
    lines = dict(line.split(" = ") for line in SAMPLE.splitlines()) | changes
    Path(name).write_text("".join(f"{key} = {text}\n" for key, text in lines.items() if text), "utf-8")


def light(step=60.0, values=None):
    values = np.tile([0, 0, 0, 200, 200, 1000, 1000, 200], 25) if values is None else values
    rows = "".join(f"{n * step:g},{value}\n" for n, value in enumerate(values))
    Path("light.csv").write_text(f"time (s),lux\n{rows}")


def mean_harvest(link):
    arrivals = compile_link(link).arrivals
    return arrivals.chance[-1] @ arrivals.amount


def test_the_saved_sample_gives_the_link_worked_out_by_hand(ehrx):
    result = ehrx("device --json --snr-db -10 --max-attempts 3", SAMPLES / "device-v1.toml").json
    assert result["quantum_joules"] == 5e-6
    assert Link.load("link.toml") == Link(
        "adaptive", 3, 323, 12, 4, 1, {0: 0.08, 1: 0.92}, {"tx_power": 0.1}, leak=0.2
    )
    printed = ehrx("device", SAMPLES / "device-v1.toml").out
    assert re.search(r"sample +59.34 uJ +12 +60 uJ +\+1.11%", printed)
    assert max(map(len, printed.splitlines())) <= 80


def test_the_saved_link_of_a_device_opens():
    path = SAMPLES / "link-of-device-v1.toml"
    device = device_files.for_link(path, Link.load(path))
    assert (device.quantum, device.capacitor, device.edges) == (1e-5, 2.2e-3, (388, 414))


@pytest.mark.parametrize("seed", range(40))
def test_roundings_are_safe_and_close_and_no_much_coarser_quantum_is(seed):
    rng = np.random.default_rng(seed)
    costs = 1e-6 * 10 ** rng.uniform(0, 2, 3) * [1, 1, seed % 5 > 0]
    device = Device(0.1, *costs, 1e-6 * 10 ** rng.uniform(0, 3), (2.0, 3.3), sleep=3e-6, harvest=7e-5)
    link, quantum, battery = device.link(Link()), device.quantum, device.capacitor * 3.445
    rounded = quantum * np.array([link.sample_cost, link.decode_cost, link.feedback_cost])
    assert (costs * (1 - 1e-11) <= rounded).all() and (rounded <= costs * 1.05).all()
    assert 0.95 * battery <= link.battery_capacity * quantum <= battery * (1 + 1e-11)
    assert [link.leak * quantum, mean_harvest(link) * quantum] == pytest.approx([3e-7, 7e-6], rel=1e-9)
    coarser = quantum * np.geomspace(1.06, 30, 20_000)[:, None]
    close = (np.ceil(costs / coarser) * coarser <= 1.05 * costs).all(axis=1)
    assert not (close & (np.floor(battery / coarser) * coarser >= 0.95 * battery).ravel()).any()


def test_the_quantum_stays_with_the_capacitor_or_says_that_it_does_not(ehrx):
    write()
    for size in ("33uF", "100uF", "4.7mF"):
        assert ehrx(f"device sensor.toml --json --capacitor {size}").json["quantum_joules"] == 5e-6
    assert "start from a device file" in ehrx("device link.toml --capacitor 10uF").error
    small = ehrx("device sensor.toml --capacitor 10uF")
    assert "the capacitor is small" in " ".join(small.out.split())
    assert "had a quantum of 5 uJ" in small.err and "cannot hold one sample" in small.err
    finer = device_files.load(Path("link.toml")).quantum
    assert ehrx("device link.toml --capacitor 1mF --json").json["quantum_joules"] == finer < 5e-6
    write(quantum='"1 uJ"')
    assert ehrx("device sensor.toml --json").json["link"]["decode_cost"] == 20


@pytest.mark.parametrize(
    "flags", ["", "--trace light.csv", "--doppler 0.1 --channel-states 16 --csi current"]
)
def test_the_largest_capacitor_that_is_named_fits_and_little_more_does(flags, ehrx):
    write(harvester='"0.23 uW"')
    light(values=np.random.default_rng(0).integers(0, 20_000, 300))
    error = ehrx(f"device sensor.toml --capacitor 10F {flags}").error
    largest = error.partition("the largest that fits is ")[2]
    assert ehrx(f"device sensor.toml {flags} --capacitor", largest).status == 0
    assert "state limit" in ehrx(f"device sensor.toml {flags} --capacitor", f"1.011 * {largest}").error
    link = Link.load("link.toml")
    states, amounts = (
        math.prod(link.state_shape),
        len(compile_link(replace(link, battery_capacity=0)).net.amount),
    )
    most = 1_000_000 if isinstance(link.channel, MarkovChannel) else 2_000_000
    assert 0.98 < max(states / most, states * amounts / MAX_TRANSITIONS) <= 1
    assert MOST_STATES_BY_AMOUNTS == MAX_TRANSITIONS


@pytest.mark.parametrize(
    ("capacitor", "flags", "kinds"),
    [
        ("0.1F", "--trace light.csv", ["--regimes", "feedback", "--max-attempts"]),
        ("0.5F", "", ["feedback", "--max-attempts"]),
        ("2F", "--trace light.csv", ["decode"]),
    ],
)
def test_each_remedy_that_is_named_makes_a_supercapacitor_fit(capacitor, flags, kinds, ehrx):
    write(harvester='"0.23 uW"')
    light(values=np.tile([0, 0, 100, 200, 400, 1000, 1000, 200], 25))
    command = f"device sensor.toml --capacitor {capacitor} {flags}"
    remedies = re.findall(r"with (.*?) at ([\d,]+) states", ehrx(command).error)
    assert len(remedies) == len(kinds)
    for kind, (remedy, states) in zip(kinds, remedies, strict=True):
        write(harvester='"0.23 uW"', **dict(re.findall(r'(\w+) = ("0 J")', remedy)))
        assert kind in remedy and ehrx(" ".join([command, *re.findall(r"--\S+ \d+", remedy)])).status == 0
        assert f"{math.prod(Link.load('link.toml').state_shape):,}" == states
    assert "would not make it fit" in ehrx(f"device sensor.toml --capacitor 100F {flags}").error


@pytest.mark.parametrize(
    ("text", "joules"),
    [
        ("20uJ", 2e-5),
        ("20 μJ", 2e-5),
        ("2 mAh * 3 V", 21.6),
        ("3 V × 2 mA · 1 ms + 1.5e-06 J", 7.5e-6),
        ("2 mA 3 V 4 ms", 24e-6),
        ("(2 mA)(3 V)(4 ms)", 24e-6),
        ("2 (3 uJ + 1 uJ)", 8e-6),
        ("9 uJ - 2 uJ", 7e-6),
        ("3 uJ+1 uJ", 4e-6),
        ("20 uJ / 80 percent", 25e-6),
        ("(3 V)^2 / 10 kΩ * 1 ms", 9e-7),
        ("4 uW * 1/2 s", 2e-6),
        ("4 uW / 10 Hz", 4e-7),
        ("20 uJ / 2e1", 1e-6),
        ("5 nJ/bit * 8 byte", 32e-8),
        ("4.7·10⁻⁶ J", 4.7e-6),
        ("4.7 × 10^-6 J", 4.7e-6),
        ("2 uW/cm² * 3 cm² * 1 s", 6e-6),
        ("0.5 * 2 uF * ((3 V)² - (2 V)²)", 5e-6),
        ("3 uW * 1 min", 18e-5),
        ("1e+2 uJ", 1e-4),
        ("20 uJ * (1 + 0.1)", 22e-6),
        ("+20 uJ", 2e-5),
    ],
)
def test_quantities_as_people_write_them(text, joules):
    assert units.read("decode", text, "J") == pytest.approx(joules, rel=1e-15)


@pytest.mark.parametrize(
    ("message", "texts"),
    {
        "has a tolerance": "470 uF +- 47 uF|470 uF+-47uF|470 uF -+ 47 uF|470 ± 47 uF|470 uF +/- 47 uF|"
        "470 uF +47 uF|470 uF -47 uF|470 uF (+20)|--470 uF|470 uF-220 uF",
        "stands alone": "470 uF (2)|470 uF(2)|470(47) uF|470² uF|470 uF 20 percent|470 uF 2|(470 uF)2",
        "in pieces": "4·7 uF",
        "no part of a quantity": "1½ F|470 uF †|470 uF ①",
        "two values": "220/470 uF|(220/470) uF|1/1.2 F|1/2/3 F|(1/2/3) F|"
        "1 mF / 2.2 mF / 3.3 mF|470 uF/1 mF/2 mF",
        "footnote": "(3)470 uF|2 * (2) 470 uF",
        "per cent": "470 uF 10%",
        "mega": "470 MF",
        "as a minute": "470 uF min",
        "is in .* / (turn|byte)": "470 uF/cycle|470 uF/byte",
    }.items(),
)
def test_a_mark_from_a_datasheet_is_never_taken_for_arithmetic(message, texts):
    for text in texts.split("|"):
        with pytest.raises(ValueError, match=message):
            units.read("capacitor", text, "F")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decode": '"20 uW"'}, "decode = '20 uW' is a power; give an energy"),
        ({"sample": '"4.6 mA * 4.3 ms"'}, 'lacks its voltage; write it as in "4.6 mA * 4.3 ms * 3 V"'),
        ({"sleep": '"3 uA"'}, 'write it as in "3 uA * 3 V"'),
        ({"capacitor": '"1 mAh"'}, "is in milliampere_hour; give a capacitance"),
        ({"harvest": '"-13 dBm"'}, "is in decibels"),
        ({"decode": "20"}, "decode = 20 has no unit"),
        ({"voltage": '["2.0", "3.3 V"]'}, "has no unit; give a voltage"),
        ({"decode": '"uJ"'}, "has no number"),
        ({"decode": '"20 uj"'}, "unknown unit 'uj'"),
        ({"decode": '"4,6 uJ"'}, "has a comma"),
        ({"decode": '"1 000 uJ"'}, "number in pieces"),
        ({"decode": '"-20 uJ"'}, "must be 0, or from"),
        ({"decode": '"(20 uJ"'}, "cannot be read"),
        ({"decode": '"9**9**9**9 J"'}, "no finite value"),
        ({"decode": '"1 J * (min/s)^999999999"'}, "no finite value"),
        ({"decode": "\"open('x', 'w')\""}, "has a comma"),
        ({"decode": '["20 uJ"]'}, "must be one quantity"),
        ({"decode": None}, "lacks decode"),
        ({"harvest": None}, "lacks a harvest"),
        ({"capacitance": '"1 mF"'}, "did you mean 'capacitor'"),
        ({"voltage": '["3.3 V", "2 V"]'}, "the lowest and then the highest"),
        ({"voltage": '"3.3 V"'}, "the lowest and then the highest"),
        ({"slot": '"0 s"'}, "slot must be above 0"),
        ({"slot": "100 ms"}, "not a TOML device file"),
        ({"version": "2"}, "upgrade"),
        ({"quantum": '"8 uJ"'}, "past 5%"),
        (LIT, "add --trace"),
    ],
)
def test_a_faulty_file_gets_one_line(changes, message, ehrx):
    write(**changes)
    assert message in ehrx("device sensor.toml").error and not Path("link.toml").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--battery-capacity 9", "leave out --battery-capacity"),
        ("--column lux", "--column needs --trace"),
        ("--trace light.csv", "harvester ="),
        ("--out sensor.toml", "would overwrite sensor.toml"),
    ],
)
def test_flags_that_do_not_fit_get_one_line(flags, message, ehrx):
    write()
    assert message in ehrx(f"device sensor.toml {flags}").error
    assert Path("sensor.toml").read_text("utf-8") == SAMPLE


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows(encoding, tmp_path):
    (path := tmp_path / "d.toml").write_bytes(SAMPLE.replace("\n", "\r\n").encode(encoding))
    assert device_files.load(path) == device_files.load(SAMPLES / "device-v1.toml")


@pytest.mark.parametrize(("step", "slots"), [(60, 600), (0.31, 3), (0.15, 2), (0.025, 1)])
def test_a_trace_keeps_its_brightness_and_its_time(step, slots, ehrx):
    write(**LIT)
    light(step)
    result = ehrx("device sensor.toml --trace light.csv --regimes 2 --json").json
    assert result["slots_per_reading"] == slots
    assert mean_harvest(Link.load("link.toml")) * 5e-6 == pytest.approx(325 * 0.23e-6 * 0.1, rel=0.01)


def test_a_trace_without_a_time_axis_asks_for_its_slots(ehrx):
    write(**LIT)
    Path("light.csv").write_text("lux\n" + "0\n300\n900\n" * 9)
    assert "--slots-per-reading" in ehrx("device sensor.toml --trace light.csv --regimes 2").error
    assert ehrx("device sensor.toml --trace light.csv --regimes 2 --slots-per-reading 7").status == 0


def test_a_link_finds_its_device_without_the_trace(ehrx):
    write(**LIT)
    light()
    ehrx("device sensor.toml --trace light.csv --regimes 3 --protocol no_feedback")
    Path("light.csv").unlink()
    assert ehrx("device link.toml --capacitor 1mF --out sized.toml").status == 0
    link, sized = Link.load("link.toml"), Link.load("sized.toml")
    assert sized == replace(link, battery_capacity=689) and sized.protocol == "no_feedback"
    for name, own in (("sensor.toml", link), ("link.toml", link), ("sized.toml", sized)):
        assert device_files.for_link(Path(name), own).edges == pytest.approx((100, 600))
    for other, fault in (
        (sized, "a capacitor of 1 mF and the device's is 470 uF"),
        (replace(link, sample_cost=13), "sample_cost is 13"),
        (replace(link, harvest={1: 1}), "harvest is not the one"),
    ):
        with pytest.raises(ValueError, match=fault):
            device_files.for_link(Path("link.toml"), other)
    Path("link.toml").unlink()
    with pytest.raises(ValueError, match="at which readings"):
        device_files.for_link(Path("sensor.toml"), link)


@pytest.mark.slow
def test_the_help_lists_the_link_flags_that_are_taken_and_no_others(ehrx):
    listed = set(re.findall(r"--[a-z-]+", ehrx("device --help").out))
    for each in fields(LinkOptions):
        flag = f"--{each.name.replace('_', '-')}"
        assert (flag in listed) != ("gives every energy" in ehrx(f"device absent.toml {flag} 1").error), flag
    assert "--snr-db" in listed and "--leak" not in listed


@pytest.mark.parametrize("words", ["solve --link", "sweep leak 0 --link", "export --out m.prism"])
def test_a_device_file_in_place_of_a_link_names_the_missing_step(words, ehrx):
    write()
    assert "make its link with ehrx device" in ehrx(f"{words} sensor.toml").error


def test_a_damaged_record_gets_one_line(ehrx):
    Path("link.toml").write_text((SAMPLES / "link-of-device-v1.toml").read_text().replace('"slot"', '"slit"'))
    assert "make the link again" in ehrx("device link.toml").error


@pytest.mark.slow
def test_other_commands_do_not_load_pint(tmp_path):
    code = f"""
import sys, ehrx_baselines.cli, ehrx_baselines.studies.device_files as files, pathlib
device = files.recorded(pathlib.Path({str(SAMPLES / "link-of-device-v1.toml")!r}))
print(device.quantum, "pint" in sys.modules)"""
    assert python("-c", code, cwd=tmp_path).stdout.split() == ["1e-05", "False"]


@pytest.mark.slow
def test_the_worked_example_prints_what_it_shows(ehrx):
    page = (ROOT / "docs" / "device.md").read_text("utf-8")

    def blocks(kind):
        return "".join(re.findall(rf"^```{kind}\n(.*?)^```", page, re.S | re.M))

    for name, text in re.findall(r"as `(\w+\.toml)`.*?^```toml\n(.*?)^```", page, re.S | re.M):
        Path(name).write_text(text)
    exec(blocks("python"), {})
    for step in blocks("console").split("$ ehrx ")[1:]:
        command, *shown = step.splitlines()
        finished = ehrx("", *shlex.split(command))
        assert finished.status == 0 and "warning" not in finished.err, finished.err
        assert [line for line in shown if line not in finished.out.splitlines()] == []
    if not shutil.which("cc"):
        pytest.skip("the header needs a C compiler")
    Path("main.c").write_text(
        '#include <stdio.h>\n#include "policy.h"\n'
        'int main(void) { printf("%u %u %u %u", ehrx_quanta(3000), ehrx_quanta(3300), '
        "ehrx_regime(0), ehrx_regime(400 * EHRX_READING_SCALE)); }\n"
    )
    subprocess.run(["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "main.c", "-o", "main"], check=True)
    at_3_volts, *others = map(int, subprocess.check_output(["./main"]).split())
    assert at_3_volts in (549, 550) and others == [757, 0, 1]  # 2.2 mF · (3² − 2²) / 2 is 550 · 10 uJ
