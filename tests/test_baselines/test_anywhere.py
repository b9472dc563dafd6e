"""A benchmark gives the same scores wherever it is called, and leaves the process as it found it."""

import multiprocessing
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ehrx_baselines as bench
from support import in_a_cell, python

AGENT = """
from helper import LEVEL

def mine(trial, seed):
    return lambda obs, mask: 3 if mask[3] and obs[0] >= LEVEL else 2 * mask[2]
"""
SHORT = {"tasks": "paper", "seeds": [1000, 1001], "slots": 20}


@pytest.fixture(autouse=True)
def two_agents(monkeypatch, tmp_path, undrawn):
    monkeypatch.chdir(tmp_path)
    for level in (8, 12):
        Path(str(level)).mkdir()
        Path(f"{level}/agent.py").write_text(AGENT)
        Path(f"{level}/helper.py").write_text(f"LEVEL = {level}")


def scores(entrant, **keywords):
    return bench.run_benchmark({"mine": entrant}, **SHORT | keywords).runs.gap_closed.tolist()


def expected(level):
    mine = in_a_cell(AGENT.replace("from helper import LEVEL", f"LEVEL = {level}"))["mine"]
    return [bench.run_trial(mine, "paper", seed, slots=20).gap_closed for seed in SHORT["seeds"]]


@pytest.mark.slow
def test_threads_each_get_their_own_scores_and_leave_the_modules_as_they_were():
    right, gate = [expected(8), expected(12)], threading.Barrier(2)
    before = dict(sys.modules), list(sys.path), list(sys.meta_path)

    def work(level):
        gate.wait()
        return scores(f"{level}/agent.py:mine")

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(work, (8, 12))) == right
    assert all(sys.modules[name] is module for name, module in before[0].items())
    assert (sys.path, sys.meta_path) == before[1:] and not {"agent", "helper"} & sys.modules.keys()


@pytest.mark.slow
def test_a_process_that_may_have_no_children_or_has_a_start_method_of_its_own_gets_the_same(monkeypatch):
    """A Pool's worker is such a daemon, and joblib's has the start method "loky"."""

    class Loky(multiprocessing.context.SpawnContext):
        _name = "loky"

    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    monkeypatch.setitem(multiprocessing.context._concrete_contexts, "loky", Loky())
    monkeypatch.setattr(multiprocessing.context._default_context, "_actual_context", Loky())
    assert scores("8/agent.py:mine") == expected(8) and multiprocessing.get_start_method() == "loky"


IN_A_POOL = """
import multiprocessing
from helper import LEVEL

def mine(trial, seed):
    return lambda obs, mask: 3 if mask[3] and obs[0] >= LEVEL else 2 * mask[2]

def job():
    import ehrx_baselines as bench
    return bench.run_benchmark(mine, tasks="paper", seeds=[1000], slots=20, workers=2).runs.gap_closed[0]

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.apply(job))
"""


@pytest.mark.slow
def test_a_scripts_entrant_reaches_workers_from_a_spawned_pool():
    Path("8/script.py").write_text(IN_A_POOL)
    assert float(python("8/script.py").stdout) == expected(8)[0]


CACHES = """
import functools, sys

@functools.lru_cache(maxsize=8)
def count(to):
    return to and 1 + count(to - 1)

class Rule:
    @functools.cached_property
    def level(self):
        return count(int(sys.argv[1]))

def mine(trial, seed, more=[3, 1], less=()):
    level = Rule().level + more.pop() - less.pop()
    return lambda obs, mask: 3 if mask[3] and obs[0] >= level else 2 * mask[2]
"""


@pytest.mark.slow
def test_caches_arguments_and_settings_that_a_run_changes_give_the_same_with_any_workers(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["script.py", "13"])
    mine, less = in_a_cell(CACHES)["mine"], [6, 2]
    for workers in (1, 2):
        report = bench.run_benchmark(mine, **SHORT, settings={"less": less}, workers=workers)
        assert report.runs.gap_closed.tolist() == expected(12)
        assert [run.settings for run in report.finished] == [{"more": [3, 1], "less": [6, 2]}] * 2


def test_a_setting_that_has_no_copy_is_passed_as_it_is():
    def mine(trial, seed, lock):
        lock.acquire(blocking=False)
        return lambda obs, mask: 0

    bench.run_trial(mine, slots=20, settings={"lock": (lock := threading.Lock())})
    assert lock.locked()


def test_no_text_in_a_warning_an_error_or_a_setting_stops_the_report(ehrx):
    text = "\udcff \0 [/bold] {{ 1 }} $x^$ <b>"

    def mine(trial, seed, label):
        warnings.warn(label, stacklevel=1)
        if seed == 1001:
            raise ValueError(label)
        return lambda obs, mask: 0

    with pytest.warns(RuntimeWarning, match="1 of 2 runs failed"):
        report = bench.run_benchmark(mine, **SHORT, settings={"label": text}, out="out")
    assert "trials: \\udcff \0 [/bold] {{ 1 }} $x^$ &lt;b&gt;" in Path("out/report.html").read_text()
    assert b"udcff" in str(report).encode()


def test_a_name_that_is_too_long_for_a_policys_file_is_refused_before_any_run():
    with pytest.raises(ValueError, match="too long for the name of a file"):
        bench.compare(agents={"接" * 84: lambda task, seed: pytest.fail("it ran")}, out="out")
