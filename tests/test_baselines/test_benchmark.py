import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster

from ehrx_agents import train
from ehrx_baselines.benchmark import summary
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_baselines.benchmark.runs import Run
from ehrx_gym import __version__, evaluate
from support import SAMPLES

pytestmark = pytest.mark.slow

AGENT = """
import os, pathlib, time
from ehrx_baselines.plots import style
from ehrx_gym import myopic

def mine(task, seed, note="<script>alert(1)</script>"):
    here = pathlib.Path(__file__).parent
    with (here / "started.log").open("a") as log:
        print(seed, file=log)
    print("chatter that must stay out of the JSON")
    if (here / "faulty").exists() and seed == 1:
        raise RuntimeError("seed one is unlucky")
    if (here / "faulty").exists() and seed == 2:
        os._exit(9)
    while (here / "stuck").exists() and seed == 2:
        time.sleep(0.05)
    return myopic(task.link)
"""
MINE = "benchmark --task default --agent agent.py:mine --seeds 4 --workers 1 --out out"


@pytest.fixture(autouse=True)
def agent_file(ehrx, undrawn):
    Path("agent.py").write_text(AGENT)


def started():
    return Path("started.log").read_text().split() if Path("started.log").exists() else []


def stored(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.json")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_failed_runs_lose_no_other_and_are_retried(ehrx):
    Path("faulty").touch()
    failed = ehrx(MINE)
    assert failed.status == 1 and "seed one is unlucky" in failed.err and "worker process died" in failed.err
    assert [run.seed for run in Folder(Path("out"), SUITES[1]).runs()] == [0, 3]
    assert "with status 9" in failed.err and "memory" not in failed.err
    assert "raise RuntimeError" in Path("out/failures/default/mine/seed-1.txt").read_text()
    Path("faulty").unlink()
    [row] = ehrx(MINE, "--json").json["summary"]
    assert started() == ["0", "1", "2", "3", "0", "1", "2"]  # the first is repeated, as a check
    assert (row["seeds"], row["gap_closed"]) == pytest.approx((4, 0))
    assert not list(Path("out/failures").rglob("*.txt"))
    page = Path("out/report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert all(target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)"', page))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_benchmark_leaves_no_worker_and_resumes(stop, ehrx):
    Path("stuck").touch()
    with subprocess.Popen(
        [sys.executable, "-m", "ehrx_baselines", *MINE.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        try:
            wait_for(lambda: "2" in started())
            assert "another benchmark is writing" in ehrx(MINE).error
            workers = psutil.Process(process.pid).children()
        finally:
            os.kill(process.pid, stop)
        errors = process.communicate(timeout=60)[1]
    assert stop == signal.SIGKILL or (process.returncode == 130 and "Traceback" not in errors)
    wait_for(lambda: all(not each.is_running() or each.status() == psutil.STATUS_ZOMBIE for each in workers))
    Path("stuck").unlink()
    before = stored()
    assert ehrx(MINE).status == 0
    assert started() == ["0", "1", "2", "0", "2", "3"] and before.items() < stored().items()


def test_other_settings_are_never_mixed_in(ehrx):
    command = "benchmark --agent q-learning,agent.py:mine --seeds 1 --workers 1 --out out"
    assert ehrx(command, "--slots", 2000, "--feedback-cost", 2).status == 0
    before = stored()
    assert "slots=2000 and not 3000" in ehrx(command, "--slots", 3000, "--feedback-cost", 2).error
    assert "another link" in ehrx(command, "--slots", 2000, "--feedback-cost", 3).error
    Path("agent.py").write_text(AGENT + "\nEDITED = True\n")
    assert "code of mine has changed" in ehrx(command, "--slots", 2000, "--feedback-cost", 2).error
    assert "not a benchmark folder" in ehrx("benchmark --agent q-learning --out .").error
    assert stored() == before


@pytest.mark.filterwarnings("ignore::ehrx_agents.FloorWarning")
def test_a_dask_cluster_gives_the_same_runs(ehrx):
    command = "benchmark --task default,floor-0.35 --agent dqn,ppo-lagrangian --seeds 2 --slots 2000"
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        assert ehrx(command, "--scheduler", cluster.scheduler_address, "--out", "there").status == 0
    runs = Folder(Path("there"), SUITES[1]).runs()
    assert len({(run.agent, run.seed) for run in runs}) == 4
    assert all(run.policy == train(run.agent, run.task, run.seed, **run.settings) for run in runs)


def test_a_version_1_folder_opens_whole(ehrx):
    shutil.copytree(SAMPLES / "benchmark-v1", "out")
    run = Run.load("out/runs/default/q-learning/seed-0.json")
    assert (run.agent, run.seed, run.settings["slots"], run.task.drop_penalty) == ("q-learning", 0, 5000, 5)
    assert evaluate(run.policy).throughput == pytest.approx(run.curve[-1].throughput, rel=1e-12)
    rows = ehrx(MINE.replace("--seeds 4", "--seeds 1"), "--json").json["summary"]
    assert [row["policy"] for row in rows] == ["q-learning", "mine"]


def test_a_folder_of_an_earlier_release_resumes_without_repeating_its_run(ehrx):
    shutil.copytree(SAMPLES / "benchmark-v1", "out")
    before = stored()
    assert Run.load("out/runs/default/q-learning/seed-0.json").versions["ehrx-gym"] == "0.1.0" != __version__
    finished = ehrx("benchmark --task default --agent q-learning --slots 5000 --seeds 1 --out out")
    assert finished.status == 0 and "1 of 1 runs are already" in finished.err
    assert before.items() <= stored().items()


def test_a_damaged_run_is_named_and_kept(ehrx):
    shutil.copytree(SAMPLES / "benchmark-v1", "out")
    Path("out/runs/default/q-learning/seed-0.json").write_text("{}")
    before = stored()
    assert "seed-0.json is not a readable run" in ehrx(MINE).error and stored() == before


def test_the_interquartile_mean_ignores_outliers_and_its_interval_holds_it():
    result = summary.estimate([-1000, 1, 2, 3, 4, 5, 6, 1000])
    assert result.mean == 3.5 and result.low < 3 and result.high > 4
