"""A score belongs to the code that the user has."""

import json
import math
import os
import re
import shutil
from pathlib import Path

import pytest
from distributed import LocalCluster

from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_baselines.cli import flags
from support import python

AGENT = """
import enum, math
import ehrx_gym
import eager

class Kind(str, enum.Enum):
    PLAIN = "plain"

def mine(task, seed, limit=math.inf, mode="hard_max", kind=Kind.PLAIN, careful=True, sizes=(8, 8), tags=["a"],
         extra=None):
    from parts import lazy
    assert kind is Kind.PLAIN
    return getattr(ehrx_gym, eager.NAME.strip() or lazy.NAME.strip())(task.link)
"""
LISTS = {"sizes": [8, 8], "tags": ["a"]}
RUN = "benchmark --task default --seeds 1 --workers 1 --json"


def edit(path, name):
    """An edit that keeps the size and the time, so that Python would trust its .pyc file."""
    Path(path).write_text(f"NAME = '{name:7}'\n")
    os.utime(path, (1e9, 1e9))


@pytest.fixture(autouse=True)
def project(ehrx, monkeypatch, undrawn):
    Path("code/parts").mkdir(parents=True)
    Path("code/entry.py").write_text(AGENT)
    edit("code/eager.py", "")
    edit("code/parts/lazy.py", "myopic")


def gap(finished):
    return round(finished.json["summary"][0]["gap_closed"], 9)


@pytest.mark.slow
def test_an_edit_to_any_imported_module_is_noticed_and_a_move_is_not(ehrx):
    assert gap(ehrx(RUN, "--agent", "code/entry.py:mine")) == 0
    shutil.move("code", "moved")
    assert "1 of 1 runs are already" in ehrx(RUN, "--agent", "moved/entry.py:mine").err
    for module, before in (("parts/lazy.py", "myopic"), ("eager.py", "")):
        edit(f"moved/{module}", "uniform")
        assert f"mine has changed (see {module})" in ehrx(RUN, "--agent", "moved/entry.py:mine").error
        edit(f"moved/{module}", before)


@pytest.mark.slow
def test_agents_with_modules_of_one_name_each_get_their_own(ehrx):
    shutil.copytree("code", "other")
    Path("other/entry.py").write_text(AGENT.replace("mine", "theirs"))
    edit("other/eager.py", "uniform")
    mine, theirs = ehrx(RUN, "--agent", "code/entry.py:mine,other/entry.py:theirs").json["summary"]
    assert mine["gap_closed"] == pytest.approx(0) and theirs["gap_closed"] < -1


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_run_that_records_one_file_resumes_and_is_checked_by_its_result(ehrx):
    ehrx(RUN, "--agent", "code/entry.py:mine", "--out", "out")
    path = Path("out/runs/default/mine/seed-0.json")
    run = json.loads(path.read_text(), parse_constant=pytest.fail)  # strict JSON
    assert run["settings"] == {"limit": "inf", "mode": "hard_max", "kind": "plain", "careful": True} | LISTS
    settings = {key: value for key, value in run["settings"].items() if key not in LISTS}  # as it was
    old = {key: run[key] for key in run.keys() - {"code", "clock", "trial"}}
    path.write_text(json.dumps(old | {"version": 1, "settings": settings | {"limit": math.inf}}))
    said = ehrx(RUN, "--agent", "code/entry.py:mine", "--out", "out").err
    assert "1 of 1 runs are already" in said and "warning" not in said
    edit("code/parts/lazy.py", "uniform")
    assert "another result" in ehrx(RUN, "--agent", "code/entry.py:mine", "--out", "out").err
    refused = ehrx(RUN, "--agent", "code/entry.py:mine", "--out", "out", "--set", "sizes=4")
    assert "sizes=[8, 8] and not [4]" in refused.error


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
        ("sizes=64,32", (64, 32)),
        ("sizes=(64, 32)", (64, 32)),
        ("sizes=[64,32]", (64, 32)),
        ("sizes=64", (64,)),
        ("sizes=[]", ()),
        ("tags=b,c", ["b", "c"]),
        ("extra=(1,2)", (1, 2)),
    ],
)
def test_a_setting_arrives_as_it_was_written(assignment, value):
    [entrant] = enter(["code/entry.py:mine"], flags.overrides([assignment], None), SUITES[1])
    assert repr(entrant.settings[assignment.partition("=")[0]]) == repr(value)


SENT = """
import argparse, multiprocessing
import gymnasium as gym
from ehrx_gym import myopic

argparse.ArgumentParser().parse_args()

class Half(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 2

def mine(task, seed):
    keywords = {"wrappers": [Half], "vector_kwargs": {"context": "spawn"}}
    envs = gym.make_vec("ehrx_gym:EHReceiverARQ-v0", 1, "async", **keywords)
    envs.reset(seed=seed)
    envs.close()
    if __name__ == "sent":  # plain pickle, which finds a class by the name of its module
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            assert pool.apply(getattr, (Half, "__name__")) == "Half"
    return myopic(task.link)
"""
PLAIN = "\nimport ehrx_gym\ndef mine(task, seed):\n    return ehrx_gym.myopic(task.link)\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sent.py", "sent.v2.py"])
def test_an_agents_classes_can_be_sent_to_another_process(name, ehrx):
    Path("code", name).write_text(SENT)
    assert gap(ehrx(RUN, "--agent", f"code/{name}:mine")) == 0


def test_a_file_that_can_be_run_only_once_is_imported_only_once(ehrx):
    Path("once.py").write_text(f"import os\nos.mkdir('logs'){PLAIN}")
    assert ehrx("train once.py:mine").status == 0
    said = ehrx("train once.py:mine").error
    assert "FileExistsError" in said and "give file.py" not in said


def test_a_file_beside_a_package_of_its_name_can_import_it(ehrx):
    Path("code/parts/__init__.py").write_text("THERE = True")
    Path("code/parts.py").write_text(f"from parts import THERE{PLAIN}")
    assert ehrx("train code/parts.py:mine").status == 0


def test_a_file_with_the_name_of_a_library_leaves_the_library_alone(ehrx):
    Path("json.py").write_text(f"import json\nassert json.loads('1') == 1\n{PLAIN}")
    assert ehrx("train json.py:mine --json").json["gap_closed"] == pytest.approx(0)


@pytest.mark.slow
def test_what_a_script_does_as_it_loads_ends_in_a_run():
    start = """
import argparse, multiprocessing, os, sys
import loaded

assert loaded is sys.modules[__name__]
argparse.ArgumentParser().parse_args()
multiprocessing.set_start_method("spawn")
os.chdir(os.path.dirname(__file__))
os.system("echo chatter")
"""
    Path("code/loaded.py").write_text(start + PLAIN)
    done = python("-m", "ehrx_baselines", *RUN.split(), "--agent", "code/loaded.py:mine", "--out", "out")
    assert json.loads(done.stdout)["summary"][0]["seeds"] == 1 and Path("out/report.html").exists()


@pytest.mark.parametrize("command", [f"{RUN} --agent", "train"])
@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("import sys; sys.exit()", "exits while it is imported"),
        ("import os; os._exit(0)", "exits while it is imported"),
        ("raise GeneratorExit", "GeneratorExit"),
        ("import absent", r"No module named 'absent' \(at .*loaded.py, line 1\)"),
        ("import ehrx_baselines as b; b.run_benchmark(__file__ + ':mine')", "starts a benchmark.*__main__"),
    ],
)
def test_or_else_in_one_line_and_a_failing_status(start, message, command, ehrx):
    Path("loaded.py").write_text(start + PLAIN)
    assert re.search(message, ehrx(command, "loaded.py:mine").error)


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_or_is_told_of_the_guard():
    start = f"{PLAIN}from ehrx_baselines import cli, run_benchmark\n"
    Path("script.py").write_text(f"{start}cli.main('{RUN} --agent code/entry.py:mine'.split())")
    assert len(json.loads(python("script.py").stdout)["summary"]) == 1
    Path("script.py").write_text(f"{start}cli.main('{RUN} --agent __main__:mine --out other'.split())")
    said = python("script.py", status=1).stderr.split("failed: mine")[-1]
    assert "__main__" in said and "memory" not in said
    Path("module.py").write_text(f"{start}run_benchmark(mine, suite=1, tasks='default', seeds=1, workers=2)")
    assert "starts a benchmark while it is imported" in python("-c", "import module").stderr


@pytest.mark.parametrize(
    ("command", "file"),
    [
        (RUN.replace("--json", "--agent"), "results/benchmark/failures/default/mine/seed-0.txt"),
        ("compare --agent", "results/compare/failures/mine-seed0.txt"),
        ("train", "results/train/mine-seed0.traceback.txt"),
    ],
)
def test_a_failed_run_keeps_its_full_traceback_and_the_command_says_where(command, file, ehrx):
    Path("failing.py").write_text(
        "import sys\ndef inner():\n    sys.exit(0)\ndef mine(task, seed):\n    inner()\n"
    )
    done = ehrx(command, "failing.py:mine")
    assert done.status == 1 and str(Path(file).parent) in done.err
    assert re.search(r"line 5, in mine.*line 3, in inner.*SystemExit", Path(file).read_text(), re.S)
