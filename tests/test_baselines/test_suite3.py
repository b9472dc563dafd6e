"""A trial under a throughput floor, and `ehrx benchmark --suite 3`."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import ehrx_baselines as bench
from ehrx_agents import Task
from ehrx_baselines.benchmark.floor_score import floor_score
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_baselines.benchmark.runs import Run
from ehrx_gym import Link, Policy, evaluate, myopic, optimal, wrappers
from support import SAMPLES, script

pytestmark = pytest.mark.usefixtures("undrawn")

SUITE = "benchmark --suite 3 --task paper-floor --slots 400 --workers 1"
TASK = bench.FLOOR_FAMILIES["paper-floor"].draw(0)
BEST = optimal.solve(TASK.link, TASK.min_throughput)
following = script("check_scores").following


def test_an_entrant_gets_the_constrained_form_and_no_reading_of_the_meter():
    seen = []

    def entrant(trial, seed):
        env = trial.env()
        info = env.reset()[1]
        for _ in range(500):
            _, reward, _, _, info = env.step(int(np.flatnonzero(info["action_mask"])[-1]))
            seen.append((reward, info, trial.cost_limit, env.cost_limit))
        return lambda obs, mask: 0

    bench.run_trial(entrant, "paper-floor", suite=3)
    assert {reward for reward, *_ in seen} == {0, -1}
    for reward, info, *limits in seen:
        assert (reward, info["cost"]) == (-int(info["dropped"]), 1 - info["decoded"])
        assert limits == [1 - TASK.min_throughput] * 2 and not any(
            "regret" in k or "meter" in k for k in info
        )


@pytest.mark.slow
def test_the_optimal_policys_score_hardly_varies_between_trials():
    results = [bench.run_trial(following(BEST.policy), TASK, seed, suite=3) for seed in range(6)]
    online = [each.online_gap_closed for each in results]
    assert max(online) <= 1 and 0 < np.std(online) < 0.005 and min(online) > 0.99
    assert (results[0].gap_closed, results[0].pdp_ratio, results[0].shortfall) == pytest.approx(
        (1, 1, 0), abs=1e-8
    )


@pytest.mark.parametrize("steps", [0, 10_000, None])
def test_the_free_optimum_falls_behind_the_floor_alike_in_used_and_unused_slots(steps):
    free = optimal.solve(TASK.link)
    result = bench.run_trial(following(free.policy, steps), "paper-floor", suite=3)
    short, end = TASK.min_throughput - free.throughput, result.curve.iloc[-1]
    assert (result.gap_closed, result.shortfall) == pytest.approx((0, short), abs=1e-6)
    assert result.online_gap_closed == pytest.approx(0, abs=0.06)
    assert end.cumulative_violation / 20_480 == pytest.approx(result.online_shortfall)
    assert result.online_shortfall == pytest.approx(short, rel=0.06)
    assert end.cumulative_regret == pytest.approx(
        end.cumulative_violation + BEST.penalty * end.cumulative_excess_drops, abs=1e-3
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("slots", [1, 300])
def test_an_agent_that_never_decodes_has_a_finite_score_and_a_figure(slots):
    idle = Policy.from_callable(TASK.link, lambda obs: 0)
    with pytest.warns(RuntimeWarning, match="largely the meter's noise"):
        result = bench.run_trial(following(idle), "paper-floor", suite=3, slots=slots)
    assert -100 < result.gap_closed < -1 and np.isfinite(result.online_gap_closed)
    assert [axes.get_title() for axes in result.figure().axes][1] == "cumulative violation"


@pytest.mark.slow
def test_the_command_ranks_resumes_and_reports(ehrx):
    command = f"{SUITE} --seeds 2 --agent cmdp-ucrl,model-based"
    first, second = ehrx(command), ehrx(command, "--json")
    assert (
        first.status == 0 and first.err.count("warning") == 1 and max(map(len, first.out.splitlines())) <= 80
    )
    assert "4 of 4 runs are already" in second.err
    rows = {row["policy"]: (row["rank"], row["told"]) for row in second.json["ranking"]}
    assert rows == {
        "cmdp-ucrl": (1, None),
        "model-based": (None, "rules"),
        "thresholds": (None, "link"),
        "no learning": (None, "receiver"),
        "penalty-5-optimal": (None, "link"),
    }
    page = Path("results/suite3/report.html").read_text()
    assert re.search("Cumulative regret on each.*Cumulative violation on each.*exact frontier", page, re.S)
    assert "cumulative_violation" in Path("results/suite3/curves.csv").read_text()
    [run] = [each for each in Folder(Path("results/suite3"), SUITES[3]).runs() if each.seed == 1][:1]
    with pytest.warns(RuntimeWarning, match="noise"):
        alone = bench.run_trial("cmdp-ucrl", "paper-floor", 1, suite=3, slots=400)
    assert alone.scores | {"seconds": 0} == run.key | run.row() | {"seconds": 0}


def test_the_references_are_scored_as_their_exact_policies():
    report = bench.run_benchmark({"mine": following(BEST.policy, 0)}, suite=3, tasks=[TASK], seeds=1)
    rows, at_five = report.ranking.set_index("policy"), evaluate(optimal.best_reward(TASK.link, 5).policy)
    expected = floor_score(TASK)(at_five.throughput, at_five.pdp)
    scores = rows.loc["penalty-5-optimal", ["online_gap_closed", "gap_closed"]].tolist()
    assert scores == pytest.approx([expected] * 2) and expected < 0.99
    assert (
        rows.floor_held_share["mine"] == 1
        and rows.shortfall["thresholds"] == 0
        and rows.online_gap_closed["mine"] == pytest.approx(1)
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--suite 3 --feedback-cost 2", "--min-throughput between"),
        ("--suite 3 --min-throughput 0.9", "0.9"),
        ("--suite 3 --min-throughput 0.38 --drop-penalty 3", "leave out --drop-penalty"),
        ("--suite 3 --agent dqn", "give --suite 2, or choose from ppo-lagrangian"),
        ("--agent cmdp-ucrl", "give --suite 3"),
        ("--suite 3 --task paper", "give --suite 2"),
        ("--suite 2 --task paper-floor", "give --suite 3"),
        ("--suite 2 --min-throughput 0.38", "--suite 3"),
    ],
)
def test_a_request_that_does_not_fit_the_suite_gets_one_line(ehrx, words, message):
    assert message in ehrx(f"benchmark {words}").error


@pytest.mark.slow
def test_a_saved_folder_opens_whole(ehrx):
    shutil.copytree(SAMPLES / "benchmark-suite3", "out")
    [path] = Path("out").glob("runs/*/*/*.json")
    stored, run = json.loads(path.read_text()), Run.load(path)
    assert stored["version"] == 3 and run.task == TASK
    assert run.row()["online_throughput"] == stored["trial"]["decodes"][-1] / 400
    run.save(Path("again.json"))
    assert json.loads(Path("again.json").read_text()) == stored
    rows = ehrx(f"{SUITE} --seeds 1 --agent model-based --out out --json").json["ranking"]
    exact = evaluate(run.policy)
    assert rows[0]["gap_closed"] == pytest.approx(floor_score(TASK)(exact.throughput, exact.pdp))


@pytest.mark.parametrize("damage", [lambda trial: trial.pop("drops"), lambda trial: trial["decodes"].pop()])
def test_a_run_that_lacks_readings_is_refused_by_name(damage, tmp_path):
    stored = json.loads(next((SAMPLES / "benchmark-suite3").glob("runs/*/*/*.json")).read_text())
    damage(stored["trial"])
    (path := tmp_path / "damaged.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match=r"damaged\.json"):
        Run.load(path)


def test_a_users_own_link_and_floor_make_a_trial():
    task = Task(Link(), min_throughput=0.38)
    assert bench.run_trial(following(myopic(Link()), 0), task, suite=3).gap_closed == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.slow
def test_the_ranking_shows_a_rare_miss_that_the_interquartile_mean_hides():
    def mostly(trial, seed):
        return following(BEST.policy if seed else optimal.solve(TASK.link).policy, 0)(trial, seed)

    report = bench.run_benchmark([mostly], suite=3, tasks=[TASK], seeds=4)
    row = report.ranking.set_index("policy").loc["mostly"]
    assert row.shortfall < 1e-9 and row.worst_shortfall > 0.025 and row.floor_held_share == 0.75
    assert "1.000*" in repr(report)


def test_a_constrained_entrant_is_told_of_a_forgotten_suite_and_of_a_needless_wrapper():
    with pytest.raises(AttributeError, match="no cost_limit; give `?suite=3"):
        bench.run_trial(lambda trial, seed: trial.cost_limit, "paper")
    with pytest.raises(TypeError, match="already has its meter and any floor"):
        bench.run_trial(lambda trial, seed: wrappers.ThroughputFloor(trial.env(), 0.3), TASK, suite=3)


def test_cmdp_ucrl_tries_again_an_action_whose_bad_start_put_the_floor_out_of_reach():
    assert bench.run_trial("cmdp-ucrl", "costly-ack-floor", 109, suite=3, slots=4000).shortfall < 0.02
