import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ehrx_baselines.studies import device_files
from ehrx_gym import Link, Policy, export, myopic, thresholds
from ehrx_gym.readable import sensors
from support import BEYOND, ROOT, SAMPLES, random_policy


def test_solve_and_show_print_the_same_rules(ehrx):
    solved = ehrx("solve --min-throughput 0.38 --out best.json").out
    rules = export.rules(Policy.load("best.json"))
    assert "with chance" in rules and solved.endswith(rules + "\n")
    for shown in (ehrx("show best.json").out, ehrx("show optimal --min-throughput 0.38").out):
        assert shown.endswith(rules + "\n") and max(map(len, shown.splitlines())) <= 80
    assert (
        export.rules(thresholds(Link(battery_capacity=9))) in ehrx("show thresholds --battery-capacity 9").out
    )


def test_show_is_short_unless_asked_for_all(ehrx):
    policy = random_policy(BEYOND["all"], 0)
    policy.save("noise.json")
    assert len(ehrx("show noise.json").out.splitlines()) < 100
    assert export.rules(policy) in ehrx("show noise.json --all").out


@pytest.mark.slow
def test_show_draws_a_png_or_a_pdf_whatever_the_policys_name(ehrx):
    myopic(Link()).save(name := "$\\oops$ [red].json")
    assert name in ehrx("show --out new/map.png", name).out
    assert json.loads(Image.open("new/map.png").info["Description"])["settings"] == {"policy": name}
    assert ehrx("show myopic --out map.PDF").status == 0 and Path("map.PDF").read_bytes().startswith(b"%PDF")


def test_the_csv_is_the_whole_table(ehrx):
    policy = random_policy(BEYOND["harq and spells"], 0)
    policy.save("p.json")
    assert ehrx("export p.json --out p.csv").status == 0
    headings, *rows = csv.reader(Path("p.csv").read_text().splitlines())
    assert ",".join(headings) == "battery,attempt,decoded,regime,failures,idle,ack,sample,sample_ack"
    table = np.full_like(policy.probabilities, np.nan)
    for row in rows:
        table[tuple(map(int, row[:5]))] = row[5:]
    assert (table == policy.probabilities).all()


@pytest.mark.parametrize("source", ["p.json", "link.toml", "--link link.toml", "--battery-capacity 7"])
def test_prism_takes_the_link_from_a_policy_a_file_or_flags(ehrx, source):
    link = Link(battery_capacity=7)
    link.save("link.toml"), myopic(link).save("p.json")
    assert ehrx(f"export {source} --out m.prism").status == 0
    assert Path("m.prism").read_text() == export.prism(link)


def test_a_header_has_the_policy_and_with_a_device_its_conversion(ehrx):
    shutil.copy(SAMPLES / "device-v1.toml", "device.toml")
    device = device_files.load(Path("device.toml"))
    myopic(link := device.link(Link())).save("p.json")
    printed = ehrx("export p.json --out p.h").out
    plain = Path("p.h").read_text()
    assert plain.endswith(export.c_header(myopic(link)).partition("*/")[2]) and "ehrx_quanta" not in plain
    assert f"PDP {printed.split()[1]}," in plain
    assert ehrx("export p.json --out p.h --device device.toml").status == 0
    text = Path("p.h").read_text()
    assert sensors.quanta(device.quantum, 470e-6, (2.0, 3.3)) in text and "ehrx_regime" not in text
    assert "not for the device" in ehrx("export myopic --out p.h --device device.toml").error
    assert Path("p.h").read_text() == text


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("show absent.json", "absent.json"),
        ("show p.json --out map.jpg", ".png, .pdf or .svg"),
        ("show p.json --battery-capacity 9", "another link"),
        ("show p.json --min-throughput 0.3", "apply only to optimal and thresholds"),
        ("export p.json --out p.json", "C header (.h)"),
        ("export --out p.h", "holds a policy"),
        ("export link.toml --out p.csv", "holds a policy"),
        ("export link.toml --link link.toml --out m.prism", "two link files"),
        ("export p.json --out p.csv --device link.toml", "--device adds conversions"),
        ("export p.json --out p.h --device link.toml", "records no device"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(ehrx, words, cause):
    Link().save("link.toml"), myopic(Link()).save("p.json")
    assert cause in ehrx(words).error
    assert sorted(path.name for path in Path().iterdir()) == ["link.toml", "p.json"]


def test_the_docs_show_what_is_printed(ehrx):
    printed = ehrx("show optimal --min-throughput 0.38").out.partition("\n\n")[2]
    assert f"```text\n{printed}```" in (ROOT / "docs" / "policies.md").read_text()


def test_a_prefix_names_a_header_and_nothing_else(ehrx):
    assert ehrx("export myopic --prefix day --out p.h").status == 0
    assert Path("p.h").read_text().endswith(export.c_header(myopic(Link()), "day").partition("*/")[2])
    assert "names in a C header" in ehrx("export myopic --prefix day --out p.csv").error


def test_a_header_gets_the_regimes_of_the_devices_trace(ehrx):
    device = (SAMPLES / "device-v1.toml").read_text().replace('harvest = "46 uW"', 'harvester = "0.23 uW"')
    Path("device.toml").write_text(device)
    Path("lux.csv").write_text("lux\n" + "".join(f"{lux}\n" * 20 for lux in (20, 200, 600, 200) * 5))
    assert ehrx("device device.toml --trace lux.csv --regimes 3 --slots-per-reading 10").status == 0
    for source in ("device.toml", "link.toml"):
        assert ehrx(f"export myopic --link link.toml --device {source} --out p.h").status == 0
        assert sensors.regime([110, 400]) in Path("p.h").read_text()


def test_a_named_policy_is_made_for_the_link_that_is_given_as_the_device(ehrx):
    ehrx("device --snr-db 3", SAMPLES / "device-v1.toml")
    assert ehrx("export myopic --device link.toml --out short.h").status == 0
    ehrx("export myopic --device link.toml --link link.toml --out long.h")
    assert Path("short.h").read_text() == Path("long.h").read_text()
