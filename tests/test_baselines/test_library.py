"""The Python calls: they give what the commands give, for any callable, and show themselves."""

import doctest
import functools
import gzip
import itertools
import json
import pickle
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from scipy import stats

import ehrx_baselines as bench
from ehrx_agents import Task, online
from ehrx_baselines.benchmark import one_trial, running, trial
from ehrx_baselines.studies import compare, sweep
from ehrx_gym import Bernoulli, Fading, Link, myopic, optimal, score
from support import SAMPLES, in_a_cell, python

WIDE = """
import numpy as np

def wide(trial, seed, hidden=(2, 2)):
    '''Sums that are long enough for the number of threads to change their last digits.'''
    import torch

    env, generator = trial.env(), torch.Generator().manual_seed(seed)
    for _ in range(trial.slots // 2):
        env.step(sum(hidden) % 4)
    numbers = torch.rand(1_000_000, generator=generator)
    share = (float(numbers.sum()) + np.dot(numbers.numpy().astype(float), numbers.numpy().astype(float))) % 1
    return lambda obs, mask: [share / 2, 0, 1 - share / 2, 0]
"""
IN_A_SCRIPT = """
import gzip
import json, os
import ehrx_baselines as bench
from wide import wide

assert "OMP_NUM_THREADS" not in os.environ
trial = dict(seed=1000, slots=400, settings={"hidden": (1, 2)})
scores = [bench.run_trial(wide, "bursts-sampled", **trial).scores]
for workers in (1, 2):  # there is no main guard
    entrants = {"wide": lambda *given, **settings: wide(*given, **settings)}
    report = bench.run_benchmark(entrants, tasks="bursts-sampled", seeds=1, workers=workers, **trial)
    scores += report.runs.to_dict("records")
import torch
print(json.dumps([scores, torch.get_num_threads() == len(os.sched_getaffinity(0))]))
"""
SHORT = {"tasks": ["paper"], "seeds": [1000, 1001], "slots": 200}


@pytest.fixture(autouse=True)
def in_an_empty_folder(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    if "notebook" not in request.node.name:
        request.getfixturevalue("undrawn")


def from_level(level):
    def entrant(trial, seed):
        return lambda obs, mask: 3 if mask[3] and obs[0] >= level else 2 * mask[2]

    return entrant


def read(path):
    return pd.read_csv(path, float_precision="round_trip")


@pytest.mark.slow
def test_the_calls_and_the_command_agree_to_the_last_digit(ehrx, monkeypatch):
    Path("wide.py").write_text(WIDE)
    Path("script.py").write_text(IN_A_SCRIPT)
    words = "--suite 2 --task bursts-sampled --seed 1000 --seeds 1 --slots 400 --set hidden=1,2 --out out"
    assert ehrx(f"benchmark --agent wide.py:wide {words}").status == 0
    monkeypatch.delenv("OMP_NUM_THREADS")
    calls, threads_restored = json.loads(python("script.py").stdout)
    [command] = read("out/runs.csv").to_dict("records")
    assert [row | {"seconds": 0} for row in calls] == [command | {"seconds": 0}] * 3 and threads_restored


def test_a_trial_writes_nothing_and_its_parts_agree(tmp_path):
    result = bench.run_trial("q-learning", "harq", seed=3, slots=1000)
    exact = score(result.policy)
    assert result.gap_closed == exact.gap_closed and result.policy.link == bench.FAMILIES["harq"].draw(3).link
    last, myopic_regret = result.curve.iloc[-1], score(myopic(result.policy.link)).regret
    assert list(result.curve) == ["slots", "cumulative_regret"] and last.slots == 1000
    assert result.online_gap_closed == pytest.approx(1 - last.cumulative_regret / 1000 / myopic_regret)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_trial_takes_any_callable_link_and_suite():
    class Callable:
        def __call__(self, trial, seed, level):
            return from_level(level)(trial, seed)

    def dqn(trial, seed, **settings):  # the name of a learner of ours
        return from_level(**settings)(trial, seed)

    link = Link(feedback_cost=2)
    expected = score(from_level(12)(None, 0), link).gap_closed
    for entrant, settings in ((from_level(12), None), (Callable(), {"level": 12}), (dqn, {"level": 12})):
        assert bench.run_trial(entrant, link, settings=settings).gap_closed == expected
    assert bench.run_trial(functools.partial(dqn, level=12), Task(link)).gap_closed == expected
    trained = bench.run_trial(lambda task, seed: myopic(task.link), "large", suite=1)
    assert trained.gap_closed == pytest.approx(0) and trained.online_gap_closed is None


def test_what_an_entrant_raises_prints_and_warns_of_reaches_the_caller(capsys):
    def faulty(trial, seed):
        print("here")
        raise KeyError(seed)

    with pytest.raises(KeyError, match="7") as caught:
        bench.run_trial(faulty, seed=7)
    assert caught.traceback[-1].name == "faulty" and capsys.readouterr().out == "here\n"
    with pytest.warns(UserWarning, match="divide by zero"):
        bench.run_trial(lambda trial, seed: np.ones(1) / 0 and from_level(9)(trial, seed))


def test_a_trials_environment_has_one_default():
    assert online.Trial.env.__defaults__ == bench.Trial.env.__defaults__ == ("state",)


@pytest.mark.slow
def test_a_notebooks_closure_runs_here_and_in_workers():
    cell = in_a_cell(
        "import os, dataclasses\nCOST = 1\n"
        "@dataclasses.dataclass\nclass Rule:\n    level: int\n"
        "    def __call__(self, obs, mask): return 3 if mask[3] and obs[0] >= self.level + COST else 2\n"
        "def make(level, places):\n"
        "    return lambda trial, seed: places.append(os.getpid()) or Rule(level)\n"
    )
    places = []
    entrants = {"low": cell["make"](8, places), "lr=0.5": cell["make"](12, places)}
    here, there = (bench.run_benchmark(entrants, **SHORT, workers=count) for count in (1, 2))
    assert len(places) == 4 and here.policies == there.policies
    assert here.policies["paper", "low", 1000] != here.policies["paper", "lr=0.5", 1000]
    pd.testing.assert_frame_equal(here.ranking.drop(columns="seconds"), there.ranking.drop(columns="seconds"))


@pytest.mark.slow
def test_the_command_resumes_a_calls_folder_and_the_tables_are_its_files(ehrx, monkeypatch):
    Path("resumed.py").write_text("def mine(trial, seed):\n    return lambda obs, mask: 2\n")
    monkeypatch.syspath_prepend(Path.cwd())
    mine = __import__("resumed").mine
    report = bench.run_benchmark([mine, "q-learning"], **SHORT, out="out")
    words = "benchmark --suite 2 --task paper --seed 1000 --seeds 3 --slots 200 --out out"
    report.save("copy")
    for name in ("ranking", "runs", "summary", "improvement", "curves"):
        assert getattr(report, name).to_csv(index=False) == read(f"copy/{name}.csv").to_csv(index=False)
    assert Path("copy/report.html").read_text() == Path("out/report.html").read_text()
    assert "2 of 3 runs are already" in ehrx(words, "--agent", "resumed.py:mine").err
    assert len(bench.run_benchmark(mine, **SHORT | {"seeds": [1002]}, out="out").runs) == 1


def test_a_failed_run_loses_no_other_and_its_traceback_is_at_hand():
    def unlucky(trial, seed):
        return 1 / (seed - 1000) and from_level(9)(trial, seed)

    with pytest.warns(RuntimeWarning, match=r"(?s)1 of 2 runs failed.*in unlucky.*ZeroDivisionError"):
        report = bench.run_benchmark(unlucky, **SHORT)
    assert report.runs.seed.tolist() == [1001] and "1 / (seed - 1000)" in report.failures.traceback[0]
    report.save("copy")
    assert Path("copy/failures/paper/unlucky/seed-1000.txt").read_text() == report.failures.traceback[0]
    with pytest.warns(RuntimeWarning):
        nothing = bench.run_benchmark(unlucky, **SHORT | {"seeds": [1000]})
    assert nothing.ranking.empty and "1 of 1 runs failed" in nothing._repr_html_()


def test_a_workers_traceback_shows_the_lines_of_a_notebooks_cell():
    cell = in_a_cell("def inner():\n    return {}['absent']\ndef mine(trial, seed):\n    inner()\n")
    with pytest.warns(RuntimeWarning, match=r"(?s)line 4, in mine\s+inner\(\).*return {}\['absent'\]"):
        bench.run_benchmark(cell["mine"], tasks=["paper"], seeds=1, workers=2)


@pytest.mark.slow
def test_compare_gives_the_commands_table_and_files(ehrx):
    words = "--agent model-based --slots 3000 --seeds 2 --seed 4 --min-throughput 0.3 --feedback-cost 2"
    printed = ehrx(f"compare {words} --out command").out
    result = bench.compare(
        Link(feedback_cost=2), ["model-based"], slots=3000, seeds=[4, 5], min_throughput=0.3
    )
    result.save("call")
    assert f"{result}\n" == printed and result.table.to_csv() == read("command/results.csv").to_csv()
    assert Path("call/results.json").read_text() == Path("command/results.json").read_text()
    assert score(result.policies["model-based-seed5"]).pdp == result.table.pdp.iloc[-1]


def test_sweep_gives_the_commands_table_and_files(ehrx):
    Path("log.csv").write_text("node,lux\n" + "1,0\n2,7\n1,5\n2,7\n1,9\n2,7\n" * 40)
    words = "--series harq=none,chase --max-pdp 0.5 --trace log.csv --column lux --where node=1 --regimes 2"
    printed = ehrx(f"sweep battery-capacity 8:10:2 {words} --out command").out
    options = {"column": "lux", "where": {"node": 1}, "regimes": 2}
    keywords = {
        "series": {"harq": [None, "chase"]},
        "max_pdp": 0.5,
        "trace": "log.csv",
        "trace_options": options,
    }
    result = bench.sweep(None, "battery_capacity", np.array([8, 10]), **keywords, out="call")
    assert (
        f"{result}\n" == printed
        and Path("call/sweep.csv").read_text() == Path("command/sweep.csv").read_text()
    )
    assert result.table.to_csv() == read("call/sweep.csv").to_csv() and len(result.least) == 2


def test_a_sweep_keeps_a_channel_that_no_file_could_hold():
    link = Link(channel=Fading(stats.gamma(2)), harq="chase", max_attempts=2)
    [pdp] = bench.sweep(link, "tx-power", [0.5], series={"harvest-rate": [0.5]}).table.pdp
    changed = {"channel": Fading(stats.gamma(2), tx_power=0.5), "harvest": Bernoulli(0.5)}
    assert pdp == optimal.solve(Link(harq="chase", max_attempts=2, **changed)).pdp


@pytest.mark.slow
def test_each_result_shows_itself_in_a_notebook_as_inert_text_and_survives_a_pickle():
    results = [
        bench.run_trial(from_level(12)),
        bench.run_benchmark({"mine": from_level(12)}, tasks=["paper"], seeds=1),
        bench.run_benchmark(
            {"mine": lambda task, seed: myopic(task.link)}, suite=1, tasks=["default"], seeds=1
        ),
        bench.compare(agents=[]),
        bench.sweep(None, "harvest-rate", [0.4, 0.5]),
    ]
    for result in results:
        shown = DisplayFormatter().format(result)[0]
        assert "<table>" in shown["text/html"] and "base64,iVBOR" in shown["text/html"]
        assert "───" in shown["text/plain"] and repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "image/png" in DisplayFormatter().format(results[0].figure())[0]
    with pytest.warns(RuntimeWarning):
        failed = bench.run_benchmark({"mine": lambda trial, seed: {}["<b>"]}, tasks=["paper"], seeds=1)
    assert "&lt;b&gt;" in failed._repr_html_() and "<b>" not in failed._repr_html_()


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bench.run_trial("dqm"), "did you mean 'dqn'"),
        (lambda: bench.run_trial("dqn", "default"), "give suite=1"),
        (lambda: bench.run_trial("dqn", suite=7), "suite must be one of 1, 2"),
        (lambda: bench.run_trial("dqn", seed=-1), "seed must be"),
        (lambda: bench.run_trial(from_level(9), settings={"level": 3}), "unknown setting 'level'"),
        (lambda: bench.run_trial(lambda trial: 0), "must take two arguments"),
        (lambda: bench.run_trial(lambda trial, seed, rate: 0), "needs the setting 'rate'"),
        (lambda: bench.run_trial(myopic(Link())), "a name or a function"),
        (lambda: bench.run_benchmark([lambda trial, seed: 0]), "name it in a dict"),
        (lambda: bench.run_benchmark({"dqn": from_level(9)}), "is reserved for a built-in policy"),
        (lambda: bench.run_benchmark({"../x": from_level(9)}), "cannot name a folder"),
        (lambda: bench.run_benchmark({"mine": "dqn"}), "keeps its name"),
        (lambda: bench.run_benchmark([]), "nothing to run"),
        (lambda: bench.run_benchmark("dqn", seeds=[]), "seeds is empty"),
        (lambda: bench.run_benchmark("dqn", seeds=10**10), "seeds has too many"),
        (lambda: bench.run_benchmark("dqn", seeds=itertools.count()), "seeds has too many"),
        (lambda: bench.run_benchmark("dqn", seeds=2, seed=2**32 - 1), "seed must be"),
        (lambda: bench.run_benchmark({"接" * 90: from_level(9)}, out="out"), "too long to name a folder"),
        (lambda: bench.run_benchmark("dqn", seeds=[1], seed=5), "leave it out"),
        (lambda: bench.run_benchmark("dqn", workers=0), "workers must be"),
        (lambda: bench.run_benchmark("dqn", tasks=[Link(), Link()]), "one link, task or model"),
        (
            lambda lock=LOCK: bench.run_benchmark({"a": lambda *_: lock}, workers=2),
            "cannot be sent.*workers=1",
        ),
        (lambda: bench.compare(trace_options={"colum": 1}), "did you mean 'column'"),
        (lambda: bench.sweep(None, "leak", []), "one or more"),
        (lambda: bench.sweep(None, "leak", [None]), "a number or a word"),
        (lambda: bench.sweep(None, "leak", [0], trace_options={"regimes": 2}), "`regimes` needs `trace`"),
        (lambda: bench.published_scores(1), "no published scores"),
    ],
)
def test_bad_input_gets_one_line_in_the_words_of_a_call(call, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        call()
    assert "\n" not in str(caught.value) and "--" not in str(caught.value) and not list(tmp_path.iterdir())


@pytest.mark.parametrize("module", [one_trial, running, trial, compare, sweep])
def test_the_docstrings_examples_hold(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_a_users_pickle_of_each_result_opens_whole():
    exact, single, report, compared, swept = pickle.loads(
        gzip.decompress((SAMPLES / "results-v1.pickle.gz").read_bytes())
    )
    assert exact.pdp == pytest.approx(score(exact.policy).pdp)
    gaps = single.gap_closed, report.runs.gap_closed[0]  # one is worked out anew, and one was stored
    assert gaps == pytest.approx((score(single.policy).gap_closed,) * 2, rel=1e-12)
    assert single.curve.slots.iloc[-1] == 100 and "mine" in set(report.ranking.policy)
    assert compared.table.pdp[0] == pytest.approx(score(compared.policies["optimal"]).pdp)
    assert swept.table.pdp[0] == pytest.approx(optimal.solve(exact.policy.link).pdp)
    for number, result in enumerate((report, compared, swept)):
        result.save(str(number))
        assert list(Path(str(number)).glob("*.csv")) and "───" in repr(result)
