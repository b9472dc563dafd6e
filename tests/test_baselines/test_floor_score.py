"""Suite 3's families and its score."""

import hashlib
import math

import numpy as np
import pytest

from ehrx_agents import Task
from ehrx_baselines import FLOOR_FAMILIES
from ehrx_baselines.benchmark import suites
from ehrx_baselines.benchmark.floor_score import floor_score
from ehrx_gym import Link, evaluate, myopic, optimal
from support import ROOT, random_policy, script

TRIALS = [(name, seed) for name in FLOOR_FAMILIES for seed in range(suites.TRIAL_SEEDS)]


@pytest.mark.slow
def test_a_seed_draws_the_same_link_floor_and_conditions_for_good():
    drawn = [
        (name, FLOOR_FAMILIES[name].values(seed), suites.conditions(name, seed)) for name, seed in TRIALS
    ]
    assert hashlib.sha256(repr(drawn).encode()).hexdigest()[:16] == "b2af4029abec3b83"


@pytest.mark.slow
def test_each_floor_binds_by_a_margin_and_the_myopic_policy_meets_it():
    for name, seed in TRIALS:
        task = FLOOR_FAMILIES[name].draw(seed)
        free, best = optimal.solve(task.link), optimal.solve(task.link, task.min_throughput)
        assert best.certified and best.throughput == pytest.approx(task.min_throughput, abs=1e-9)
        assert free.throughput + 0.025 <= task.min_throughput < evaluate(myopic(task.link)).throughput


@pytest.mark.parametrize("name", FLOOR_FAMILIES)
def test_the_optimum_scores_one_and_the_myopic_policy_and_the_free_optimum_nothing(name):
    task = FLOOR_FAMILIES[name].draw(0)
    ends = (
        optimal.solve(task.link, task.min_throughput),
        evaluate(myopic(task.link)),
        optimal.solve(task.link),
    )
    scores = [floor_score(task)(each.throughput, each.pdp) for each in ends]
    assert scores == pytest.approx([1, 0, 0], abs=1e-6)


@pytest.mark.parametrize("name", FLOOR_FAMILIES)
def test_along_the_frontier_the_score_falls_on_both_sides_of_the_floor(name):
    task = FLOOR_FAMILIES[name].draw(1)
    score, floor = floor_score(task), task.min_throughput
    for end in (score.frontier.throughput[0], score.frontier.throughput[-1]):
        along = [score(each, score.frontier.pdp_at(each)) for each in np.linspace(floor, end, 30)]
        assert (np.diff(along) < 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_score_is_the_formula_with_a_solve_for_each_of_its_terms(seed):
    task = FLOOR_FAMILIES["paper-floor"].draw(seed)
    link, floor = task.link, task.min_throughput
    under = optimal.solve(link, floor - 0.02)
    for s, q in [(floor + 0.01, 0.05), (under.throughput, 1.3 * under.pdp), (0.2, 0.3)]:
        scale = math.log(evaluate(myopic(link)).pdp / optimal.solve(link, floor).pdp)
        lost = max(math.log(q / optimal.solve(link, min(s, floor)).pdp), 0) / scale
        short = max(floor - s, 0) / (floor - optimal.solve(link).throughput)
        assert floor_score(task)(s, q) == pytest.approx(1 - lost - short, abs=1e-6)
    any_policy = evaluate(random_policy(link, seed))
    assert floor_score(task)(any_policy.throughput, any_policy.pdp) < 1


@pytest.mark.slow
def test_no_one_penaltys_optimum_scores_over_85_per_cent():
    penalty, score = script("check_scores").best_single_penalty()
    assert 0.7 < score < 0.85
    said = f"at most {score:.1%}, at a penalty near {penalty:.0f}"
    assert said in " ".join((ROOT / "docs" / "results.md").read_text("utf-8").split())


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (Task(Link()), r"min_throughput` between 0\.\d+ and 0\.41883"),
        (Task(Link(), min_throughput=0.05), "a floor that binds"),
        (Task(Link(), min_throughput=0.419), "the myopic policy meets"),
        (Task(Link("no_feedback"), min_throughput=0.1), "this link has none"),
    ],
)
def test_a_task_on_which_the_score_has_no_scale_is_refused(task, message):
    with pytest.raises(ValueError, match=message):
        floor_score(task)
