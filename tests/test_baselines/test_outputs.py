import json
from pathlib import Path

import pytest
from PIL import Image

from ehrx_baselines import outputs, sweep


def contents(folder):
    return sorted(path.read_text() for path in Path(folder).iterdir())


def test_a_differing_file_is_kept_unless_it_was_named(tmp_path, capsys):
    path = tmp_path / "rows.csv"
    for text in ("first", "first", "second", "third"):
        outputs.write(path, text)
    assert path.read_text() == "third" and contents(tmp_path) == ["first", "second", "third"]
    said = capsys.readouterr().err
    assert all(str(aside) in said for aside in tmp_path.glob("rows.before-*.csv"))
    outputs.write(path, "fourth", named=True)
    assert contents(tmp_path) == ["first", "fourth", "second"] and not capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [
        "solve --out folder",
        "train q-learning --slots 2000",
        "compare --agent none",
        "sweep harvest-rate 0.5,0.6",
        "figures --step 0.5",
    ],
)
def test_a_second_command_loses_nothing_and_each_records_its_link(command, ehrx):
    assert ehrx(command, "--battery-capacity", 8).status == 0
    first = {path: path.read_bytes() for path in Path().rglob("*.*")}
    for path in first:
        path.chmod(0o640)
    assert "moved aside" in ehrx(command, "--battery-capacity", 9).err
    assert set(first.values()) <= {path.read_bytes() for path in Path().rglob("*.*")}
    assert {path.stat().st_mode & 0o777 for path in Path().rglob("*.*")} == {0o640}
    records = [json.loads(path.read_text()) for path in first if path.suffix == ".json"]
    records += [json.loads(Image.open(path).text["Description"]) for path in first if path.suffix == ".png"]
    assert {record.get("task", record)["link"]["battery_capacity"] for record in records} == {9}
    assert all(record["settings"] for record in records)


def test_a_named_file_is_replaced(ehrx):
    for floor in (0.3, 0.38):
        ehrx("solve --out best.json --min-throughput", floor)
    assert [path.name for path in Path().iterdir()] == ["best.json"]


@pytest.mark.slow
def test_a_report_replaces_its_own_earlier_files_and_keeps_edited_ones(ehrx):
    command = "benchmark --task default --agent q-learning --slots 2000 --workers 1 --out out --seeds"
    ehrx(command, 1)
    Path("out/summary.csv").write_text("my notes")
    ehrx(command, 2)
    assert [path.read_text() for path in Path("out").glob("*.before-*")] == ["my notes"]


@pytest.mark.parametrize(
    ("command", "suffix", "beside"),
    [
        ("sweep harvest-rate 0.5,0.6", ".pdf", "fig/sweep.csv"),
        ("frontier --battery-capacity 8", ".svg", "fig/frontier.csv"),
        ("compare --battery-capacity 8 --agent none", ".SVG", "fig/results.csv"),
        ("fit a.csv --regimes 1", ".pdf", "fig.toml"),
        ("fit-channel a.csv", ".png", "fig.toml"),
        ("show myopic", ".svg", "a.csv"),
    ],
)
def test_an_out_that_names_a_figure_gives_that_figure_with_the_link_in_its_metadata(
    command, suffix, beside, ehrx
):
    Path("a.csv").write_text("x\n" + "0\n1\n1\n" * 40)
    (figure := Path("fig" + suffix)).write_text("an earlier one")
    assert str(figure) in ehrx(command, "--out", figure).err and Path(beside).is_file()
    content, start = (
        figure.read_bytes(),
        {".pdf": b"%PDF", ".svg": b"<?xml", ".png": b"\x89PNG"}[suffix.lower()],
    )
    assert content.startswith(start) and b"battery_capacity" in content and not list(Path().rglob("*before*"))
    assert b"K=4" not in content  # an SVG keeps each text in a comment, so no title lists the link's fields


def test_a_figure_is_the_same_bytes_each_time_and_an_old_folder_stays_a_folder(tmp_path):
    swept = sweep(None, "harvest-rate", [0.5])
    (tmp_path / "old.png").mkdir()
    for name in ("a.svg", "b.svg", "old.png"):
        swept.save(tmp_path / name)
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()
    assert (tmp_path / "old.png" / "sweep.png").is_file()


@pytest.mark.parametrize(
    ("command", "words"),
    [("frontier --out a.eps", ".png, .pdf or .svg"), ("figures --out a.pdf", "two figures")],
)
def test_a_figure_that_cannot_be_given_makes_no_folder_of_its_name(command, words, ehrx):
    assert words in ehrx(command).error and not list(Path().iterdir())
