"""A score belongs to the code that the user has."""

import json
import math
import os
import shutil
from pathlib import Path

import pytest
from distributed import LocalCluster

from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_baselines.cli import flags

AGENT = """
import enum, math
import ehrx_gym
import eager

class Kind(str, enum.Enum):
    PLAIN = "plain"

def mine(task, seed, limit=math.inf, mode="hard_max", kind=Kind.PLAIN, careful=True):
    from parts import lazy
    assert kind is Kind.PLAIN
    return getattr(ehrx_gym, eager.NAME.strip() or lazy.NAME.strip())(task.link)
"""
RUN = "benchmark --task default --seeds 1 --workers 1 --json"


def edit(path, name):
    """An edit that keeps the size and the time, so that Python would trust its .pyc file."""
    Path(path).write_text(f"NAME = '{name:7}'\n")
    os.utime(path, (1e9, 1e9))


@pytest.fixture(autouse=True)
def project(ehrx):
    Path("code/parts").mkdir(parents=True)
    Path("code/entry.py").write_text(AGENT)
    edit("code/eager.py", "")
    edit("code/parts/lazy.py", "myopic")


def gap(finished):
    return round(finished.json["summary"][0]["gap_closed"], 9)


def test_an_edit_to_any_imported_module_is_noticed_and_a_move_is_not(ehrx):
    assert gap(ehrx(RUN, "--agent", "code/entry.py:mine")) == 0
    shutil.move("code", "moved")
    assert "1 of 1 runs are already" in ehrx(RUN, "--agent", "moved/entry.py:mine").err
    for module, before in (("parts/lazy.py", "myopic"), ("eager.py", "")):
        edit(f"moved/{module}", "uniform")
        assert f"mine has changed (see {module})" in ehrx(RUN, "--agent", "moved/entry.py:mine").error
        edit(f"moved/{module}", before)


def test_agents_with_modules_of_one_name_each_get_their_own(ehrx):
    shutil.copytree("code", "other")
    Path("other/entry.py").write_text(AGENT.replace("mine", "theirs"))
    edit("other/eager.py", "uniform")
    mine, theirs = ehrx(RUN, "--agent", "code/entry.py:mine,other/entry.py:theirs").json["summary"]
    assert mine["gap_closed"] == pytest.approx(0) and theirs["gap_closed"] < -1


def test_a_dask_worker_runs_the_code_that_was_entered_or_fails(ehrx, monkeypatch):
    shutil.copytree("code", "copy")
    monkeypatch.chdir("code")
    here = "127.0.0.1:0"
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=here,
        worker_dashboard_address=here,
    ) as cluster:
        command = f"{RUN} --agent entry:mine --scheduler {cluster.scheduler_address} --out"
        assert gap(ehrx(command, "first")) == 0
        edit("parts/lazy.py", "uniform")
        assert gap(ehrx(command, "second")) < -1
        monkeypatch.chdir("../copy")  # the worker stays with the edited code
        refused = ehrx(command, "third")
    assert refused.status == 1 and "not the code that was entered (see parts/lazy.py)" in refused.err
    assert Folder(Path("third"), SUITES[1]).runs() == []


def test_a_run_that_records_one_file_resumes_with_a_warning(ehrx):
    ehrx(RUN, "--agent", "code/entry.py:mine", "--out", "out")
    path = Path("out/runs/default/mine/seed-0.json")
    run = json.loads(path.read_text(), parse_constant=pytest.fail)  # strict JSON
    assert run["settings"] == {"limit": "inf", "mode": "hard_max", "kind": "plain", "careful": True}
    old = {key: run[key] for key in run.keys() - {"code", "clock", "trial"}}
    path.write_text(json.dumps(old | {"version": 1, "settings": run["settings"] | {"limit": math.inf}}))
    said = ehrx(RUN, "--agent", "code/entry.py:mine", "--out", "out").err
    assert "1 of 1 runs are already" in said and "record only its own file" in said


@pytest.mark.parametrize(
    ("assignment", "value"),
    [
        ('mode="soft_max"', "soft_max"),
        ("mode=soft_max", "soft_max"),
        ('mode="1_0"', "1_0"),
        ("mode=inf", "inf"),
        ("mode=64,64", "64,64"),
        ('mode=["a_b", 1_000]', ["a_b", 1000]),
        ("limit=1_000", 1000),
        ("limit=-.5", -0.5),
        ("limit=-inf", -math.inf),
        ("careful=False", False),
    ],
)
def test_a_setting_arrives_as_it_was_written(assignment, value):
    [entrant] = enter(["code/entry.py:mine"], flags.overrides([assignment], None), SUITES[1])
    assert repr(entrant.settings[assignment.partition("=")[0]]) == repr(value)
