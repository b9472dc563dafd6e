"""Commands work whatever the terminal and the user's set-up, and with every value that their help offers."""

import json
import os
import random
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import ehrx_gym
from ehrx_agents import AGENTS
from ehrx_baselines import TASKS, references
from ehrx_baselines.cli import app, bars, console, sweep
from ehrx_gym.base import progress
from support import python

COMMANDS = typer.main.get_command(app).commands


def apart(words, **variables):
    command = [sys.executable, "-m", "ehrx_baselines", *words.split()]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("seed", range(20))
def test_any_table_fits_80_columns_and_loses_no_value(seed, capsys):
    draw = random.Random(seed)
    keys = ["policy", *(f"{'long_' * draw.randrange(4)}key_{n}" for n in range(draw.randrange(1, 14)))]
    rows = [{key: "x" * draw.choice([1, 8, 30, 120]) for key in keys} | {"policy": "p" * (1 + 5 * seed)}] * 2
    console.table(rows, keys)
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= 80
    assert out.count("x") == sum(value.count("x") for row in rows for value in row.values())


@pytest.mark.slow
def test_output_in_cp1252_or_ascii(ehrx):
    Path("sun-Ω.csv").write_text("ghi\n" + "0\n5\n9\n2\n" * 50)
    assert b"decoded - penalty" in apart("train --help", PYTHONIOENCODING="cp1252", COLUMNS="200")
    assert b"sun-\\u03a9.csv" in apart("fit sun-Ω.csv", PYTHONIOENCODING="cp1252")
    assert b"-----" in apart("sweep harvest-rate 0.5", PYTHONIOENCODING="ascii")


@pytest.mark.slow
def test_no_matplotlib_setting_changes_a_figure(ehrx):
    ehrx("sweep harvest-rate 0.5,0.6 --out plain")
    Path("matplotlibrc").write_text(
        "text.usetex: True\nsavefig.bbox: tight\nlines.linewidth: 9\nbackend: qtagg\n"
    )
    apart("sweep harvest-rate 0.5,0.6 --out notebook", MPLBACKEND="a_notebooks_backend")
    assert Path("notebook/sweep.png").read_bytes() == Path("plain/sweep.png").read_bytes()


@pytest.mark.parametrize("words", ["tx-power -5:10:5", "tx-power --json -5,5", "tx-power -- -5:10:5"])
def test_negative_values_of_a_sweep_reach_the_link(words, ehrx):
    assert re.search("tx_power must be.*-5", ehrx(f"sweep {words}").error)


def test_a_falling_range_through_zero_is_no_option(ehrx):
    rows = ehrx("sweep min-throughput -0:0.2:0.1 --json").json["results"]
    assert [row["min_throughput"] for row in rows] == [0, 0.1, 0.2]


@pytest.mark.parametrize(
    ("command", "parameter", "values"),
    [
        ("solve --protocol", "protocol", "adaptive non_adaptive no_feedback"),
        ("solve --channel", "channel", "rayleigh rician nakagami"),
        ("solve --method", "method", "auto lagrangian dinkelbach"),
        ("solve --harvest", "harvest", "0:0.3,2:0.5,9:0.2"),
        ("evaluate", "policy", "myopic random thresholds optimal"),
        ("sweep max-attempts", "values", "2,4,8"),
    ],
)
def test_the_values_that_help_offers_work(command, parameter, values, ehrx):
    [text] = [each.help for each in COMMANDS[command.split()[0]].params if each.name == parameter]
    for value in values.split():
        assert value in text and ehrx(command, value).status == 0


@pytest.mark.parametrize("flags", ["", "--min-throughput 0.38"])
def test_compare_without_agents(flags, ehrx):
    finished = ehrx(f"compare --agent none {flags}")
    assert finished.status == 0 and "optimal" in finished.out and Path("results/compare/compare.png").exists()


@pytest.mark.parametrize("agent", AGENTS)
def test_every_agent_that_help_offers_trains(agent, ehrx):
    floor = "--min-throughput 0.3" * (agent == "ppo-lagrangian")
    assert ehrx(f"train {agent} --slots 200 --json {floor}").json["policy"] == agent


@pytest.mark.slow
def test_every_task_that_help_offers_runs(ehrx, monkeypatch, undrawn):
    monkeypatch.setattr(references, "best_rule", lambda *_: None)  # ten searches would take most of the time
    rows = ehrx("benchmark --agent model-based --slots 2000 --seeds 1 --workers 1 --json").json["summary"]
    assert [row["task"] for row in rows] == list(TASKS)


def test_a_long_solve_or_replay_shows_a_bar_that_stays_out_of_the_result(ehrx, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    exactly = ehrx_gym.evaluate

    def slowly(policy):
        progress.report("grinding", 1, 4)
        return exactly(policy)

    monkeypatch.setattr(ehrx_gym, "evaluate", slowly)
    assert "grinding" not in ehrx("evaluate --json").err
    monkeypatch.setattr(bars, "PATIENCE", 0)
    finished = ehrx("evaluate --json")
    assert "grinding" in finished.err and "25%" in finished.err and finished.json["policy"] == "myopic"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_takes_json(name):
    assert any("--json" in each.opts for each in COMMANDS[name].params)


def test_every_command_has_examples_that_parse():
    for name, command in COMMANDS.items():
        examples = [each for each in command.help.split("\n\n") if "Example" in each]
        assert 1 <= len(examples) <= 2, name
        for example in examples:
            assert example.startswith(f"Example: ehrx {name}") and len(example) <= 78  # one line of the help
            command.make_context(name, sweep.with_negative_values(shlex.split(example)[2:])[1:])


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_fits_a_narrow_terminal_and_has_every_flag_with_its_text(ehrx, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "60")
    printed = ehrx(f"{name} --help").out
    assert max(map(len, printed.splitlines())) <= 60
    for flag in (each for each in COMMANDS[name].params if not each.hidden):
        assert f"  {flag.opts[0]}" in printed and " ".join(flag.help.split()) in " ".join(printed.split())


def test_the_version_is_that_of_the_code_and_not_of_its_installation(ehrx, monkeypatch):
    monkeypatch.setattr(ehrx_gym, "__version__", "9.8.7")
    assert ehrx("--version").out == "ehrx-gym 9.8.7\n"
    assert ehrx("train q-learning --slots 200 --out p.json").status == 0
    assert json.loads(Path("p.run.json").read_text())["versions"]["ehrx-gym"] == "9.8.7"


def test_show_and_export_print_one_json_value(ehrx):
    shown = ehrx("show optimal --min-throughput 0.38 --out map.png --json").json
    best = ehrx_gym.optimal.solve(ehrx_gym.Link(), 0.38)
    assert shown["probabilities"] == best.policy.probabilities.tolist() and Path(shown["file"]).exists()
    assert shown["rules"] == ehrx_gym.export.rules(best.policy) and shown["components"][0] == "battery"
    assert shown["map"] in ehrx("show optimal --min-throughput 0.38").out
    header = ehrx("export optimal --min-throughput 0.38 --out policy.h --json").json
    assert header.pop("file") == "policy.h"
    assert header == pytest.approx({"pdp": best.pdp, "throughput": 0.38}, rel=1e-4)
    assert ehrx("export --out link.prism --json").json == {"file": "link.prism"}


@pytest.mark.slow
def test_the_help_loads_nothing_heavy():
    code = """
import contextlib, sys
from ehrx_baselines.cli import app, main
commands = [each.callback.__name__.replace("_", "-") for each in app.registered_commands]
for words in (["--help"], ["--version"], *([name, "--help"] for name in commands)):
    with contextlib.suppress(SystemExit):
        main(words)
print(*sys.modules)"""
    loaded = set(python("-c", code).stdout.splitlines()[-1].split())
    heavy = {"scipy", "pandas", "matplotlib", "torch", "numba", "pint", "jinja2", "PIL", "filelock"}
    assert "typer" in loaded and not loaded & heavy
