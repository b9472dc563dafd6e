"""`ehrx benchmark --suite 2`, and the threshold rule beside the entrants of either suite."""

import re
import shutil
from pathlib import Path

import pytest
from distributed import LocalCluster

from ehrx_baselines import references
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_gym import Link, MarkovChannel, evaluate, optimal
from pages import DOCS, examples
from support import SAMPLES

pytestmark = pytest.mark.slow

ENTRANTS = """
import numpy as np

def thresholds(trial, seed, note="<script>alert(1)</script>"):
    return lambda obs, mask: int(np.flatnonzero(mask)[-1])

def greedy(trial, seed):
    env = trial.env()
    env.reset()
    for _ in range(trial.slots + (seed == 1)):
        env.step(3)
    return lambda obs, mask: 3

def sampler(trial, seed):
    rng = np.random.default_rng(seed)
    return lambda obs, mask: rng.choice(np.flatnonzero(mask))

def maskless(trial, seed):
    return lambda obs: 2
"""
SUITE = "benchmark --suite 2 --task paper --slots 400 --workers 1"


@pytest.fixture(autouse=True)
def entrants(ehrx, undrawn):
    Path("entrants.py").write_text(ENTRANTS)


def test_an_overspender_fails_alone_and_the_rest_resume(ehrx, monkeypatch):
    command = f"{SUITE} --seeds 5 --agent q-learning,model-based,entrants.py:greedy,entrants.py:thresholds"
    first = ehrx(command)
    assert first.status == 1 and "1 of 20 runs failed" in first.err
    assert re.search(r"greedy on paper, seed 1: .* past the end of its trial of 400 slots", first.err)
    assert max(map(len, first.out.splitlines())) <= 80 and "No rank for greedy: lacks trials" in first.out
    monkeypatch.setattr(references, "thresholds", lambda *_: pytest.fail("the rule was searched for twice"))
    second = ehrx(command.replace("entrants.py:greedy,", ""), "--json")
    assert "15 of 15 runs are already" in second.err and second.json["suite"] == 2
    rows = {row["policy"]: row for row in second.json["ranking"]}
    assert {name for name, row in rows.items() if row["rank"]} == {"q-learning", "thresholds"}
    assert (rows["model-based"]["told"], rows["thresholds-rule"]["told"]) == ("rules", "link")
    assert rows["thresholds"]["gap_closed"] == 0 and rows["thresholds-rule"]["online_gap_closed"] > 0.95
    intervals = {row["policy"]: row["online_gap_closed_low"] for row in second.json["summary"]}
    assert intervals["greedy"] is None and intervals["q-learning"] is not None
    page = Path("results/suite2/report.html").read_text()
    assert "<script>" not in page and "not the suite's standard trials" in page


def test_an_agent_that_cannot_be_tabulated_fails_and_the_report_says_so(ehrx):
    done = ehrx(f"{SUITE} --seeds 1 --agent entrants.py:sampler,entrants.py:maskless,entrants.py:thresholds")
    assert done.status == 1 and "not the suite's standard trials" in " ".join(done.out.split())
    for text in (done.err, Path("results/suite2/report.html").read_text()):
        assert re.search("sampler on paper.*return its four probabilities", text)
        assert re.search(r"maskless on paper.*agent\(obs, mask\)", text)


def test_seeds_for_tuning_stay_out_of_the_suites_ranking(ehrx):
    both = f"{SUITE} --seeds 1 --json --agent q-learning,entrants.py:thresholds"
    before = ehrx(both).json["ranking"]
    tuned = ehrx(f"{SUITE} --seeds 2 --seed 1000 --json --agent q-learning").json["ranking"]
    assert {row["policy"]: row["trials"] for row in tuned} == {
        "q-learning": 2,
        "thresholds": 2,
        "no learning": 2,
    }
    assert ehrx(both).json["ranking"] == before


def test_an_edited_entrant_can_be_replaced_as_the_refusal_says(ehrx):
    command = f"{SUITE} --seeds 1 --agent q-learning,entrants.py:thresholds --out out"
    assert ehrx(command).status == 0
    Path("entrants.py").write_text(ENTRANTS + "EDITED = True")
    for folder in Path().glob(re.search(r"remove (\S+)", ehrx(command).error)[1]):
        shutil.rmtree(folder)
    assert "1 of 2 runs are already" in ehrx(command).err


def test_a_forgotten_suite_flag_is_named(ehrx):
    assert "give --suite 2" in ehrx("benchmark --task paper").error
    assert "--suite 2" in ehrx("train entrants.py:greedy").error


def test_other_trials_are_never_mixed_in(ehrx):
    command = "--agent entrants.py:thresholds --seeds 1 --out out"
    assert ehrx(f"{SUITE} {command}").status == 0
    assert "400 slots and not 500" in ehrx(f"{SUITE} {command} --slots 500").error
    assert "it is for suite 2" in ehrx(f"benchmark {command}").error
    assert "takes no floor" in ehrx(f"{SUITE} {command} --min-throughput 0.3").error
    assert "no gap to close" in ehrx(f"{SUITE} {command} --protocol no_feedback").error
    assert ehrx(f"{SUITE} {command} --seed 1000 --feedback-cost 2").status == 0
    held = [(run.task_name, run.seed) for run in Folder(Path("out"), SUITES[2]).runs()]
    assert held == [("paper", 0), ("paper", 1000), ("custom", 1000)]


def test_a_dask_cluster_holds_the_same_trials(ehrx):
    here, common = "127.0.0.1:0", "--seeds 2 --agent entrants.py:thresholds"
    commands = {
        2: f"{SUITE} {common},q-learning",
        3: f"benchmark --suite 3 --task paper-floor --slots 400 --workers 1 {common},cmdp-ucrl",
    }
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=here,
        worker_dashboard_address=here,
    ) as cluster:
        for suite, command in commands.items():
            assert ehrx(command, "--out", f"here{suite}").status == 0
            assert (
                ehrx(command, "--scheduler", cluster.scheduler_address, "--out", f"there{suite}").status == 0
            )
            local, remote = (
                [(run.policy, run.trial) for run in Folder(Path(f"{name}{suite}"), SUITES[suite]).runs()]
                for name in ("here", "there")
            )
            assert len(local) == 4 and local == remote


def test_the_docs_recipe_enters_a_stock_maskable_ppo(ehrx):
    blocks = examples(DOCS / "entering.md")
    Path("mine.py").write_text(next(block for block in blocks if "MaskablePPO" in block))
    assert ehrx(SUITE, "--slots", 2100, "--seeds", 1, "--agent", "mine.py:maskable").status == 0
    [run] = Folder(Path("results/suite2"), SUITES[2]).runs()
    assert run.row()["slots"] == 2048 and not run.notes


def test_a_saved_folder_opens_whole(ehrx):
    shutil.copytree(SAMPLES / "benchmark-suite2", "out")
    [run] = Folder(Path("out"), SUITES[2]).runs()
    best = optimal.best_reward(run.task.link, 5.0)
    regret = best.reward - evaluate(run.policy).reward(5.0)
    assert (run.trial.slots, run.trial.checkpoints[-1], run.clock) == (400, 400, "cpu")
    rows = ehrx(SUITE, "--seeds", 1, "--agent", "entrants.py:thresholds", "--out", "out", "--json").json[
        "summary"
    ]
    [row] = [row for row in rows if row["policy"] == "q-learning"]
    assert row["regret"] == pytest.approx(regret)
    assert (1 - row["online_gap_closed"]) / (1 - row["gap_closed"]) == pytest.approx(
        run.trial.regret[-1] / 400 / regret
    )


def test_the_rule_is_a_built_in_policy_and_a_row_that_yields_its_name(ehrx):
    assert ehrx("evaluate thresholds --json").json["gap_closed"] == pytest.approx(1)
    assert ehrx("evaluate thresholds --min-throughput 0.38 --json").json["throughput"] >= 0.38
    Path("old.py").write_text("import ehrx_gym\nthresholds = lambda task, seed: ehrx_gym.myopic(task.link)\n")
    rows = ehrx("compare --agent old.py:thresholds --json").json["results"]
    assert {row["policy"]: round(row["gap_closed"]) for row in rows[3:]} == {
        "thresholds-rule": 1,
        "thresholds": 0,
    }
    [row] = ehrx("benchmark --task default --seeds 1 --agent old.py:thresholds --json").json["summary"]
    page = Path("results/benchmark/report.html").read_text()
    assert row["policy"] == "thresholds" and "<td>thresholds-rule</td>" in page and "%]" not in page


def test_a_rule_that_cannot_be_found_is_left_out_with_a_remark(ehrx, monkeypatch):
    def refuse(*_):
        raise ValueError("the link is too large")

    monkeypatch.setattr(references, "thresholds", refuse)
    for command in ("compare --agent none", f"{SUITE} --seeds 1 --agent q-learning"):
        finished = ehrx(command)
        assert finished.status == 0 and "thresholds" not in finished.out
        assert "threshold policy is left out: the link is too large" in finished.err


def test_compare_shows_what_assuming_an_independent_channel_costs(ehrx):
    link = Link(channel=MarkovChannel.on_off(0.66, 10, csi="current"))
    link.save("bursts.toml")
    rows = {
        row["policy"]: row for row in ehrx("compare --link bursts.toml --agent none --json").json["results"]
    }
    assumed = evaluate(optimal.best_reward(Link(channel=0.66), 5.0).policy, link=link)
    assert rows["independent-optimal"]["reward"] == pytest.approx(assumed.reward(5.0))
    assert 0 < rows["independent-optimal"]["gap_closed"] < 0.9
