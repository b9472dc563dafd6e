"""Suite 4 scores what it should, gives nothing away, and stays as it is."""

import hashlib
import json
import shutil
from itertools import permutations
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import ehrx_baselines as bench
from ehrx_agents import online
from ehrx_baselines.benchmark import suites
from ehrx_baselines.benchmark.disguise import Disguise
from ehrx_baselines.benchmark.model_runs import ModelRun, facts_of
from ehrx_gym import Link, mdp, models, score
from support import MODES, SAMPLES, script

pytestmark = pytest.mark.usefixtures("undrawn")

CHECKS = script("check_suite4")
QUEUE = bench.BLIND_FAMILIES["queue"].draw(0)
SMALL = models.age_of_information(battery_capacity=3, max_age=6)


def following(model, policy, name="custom", seed=0, steps=0):
    """An entrant that is handed the key to the disguise."""
    disguise = Disguise(model, name, seed)
    table = policy[np.ix_(disguise._order, disguise._actions)]

    def entrant(trial, seed):
        env, generator = trial.env("index"), np.random.default_rng(seed)
        state = env.reset()[0]
        for draw in generator.random(steps):
            state = env.step(int(table[state].cumsum().searchsorted(draw, "right")))[0]
        return lambda obs, mask: table[obs]

    return entrant


def uniform(trial, seed):
    return lambda obs, mask: mask / mask.sum()


def seen_in(task, seed, mode="state", steps=0):
    """The seed, the environment, and the results of its reset and of some steps with random actions."""
    seen = []

    def entrant(trial, seed):
        env, generator = trial.env(mode), np.random.default_rng(0)
        seen.extend([seed, env, env.reset()])
        seen.extend(env.step(action) for action in generator.integers(env.action_space.n, size=steps))
        return uniform(trial, seed)

    bench.run_trial(entrant, task, seed, suite=4)
    return seen


@pytest.mark.parametrize("name", bench.BLIND_FAMILIES)
def test_a_family_is_certified_has_a_gap_and_has_no_trap(name):
    for model in map(bench.BLIND_FAMILIES[name].draw, (0, 1000)):
        facts = facts_of(model)
        assert mdp.solve(model).certified and CHECKS.has_no_trap(model)
        assert facts.optimum - facts.baseline > 0.04 * max(abs(facts.optimum), 0.5)


def test_the_check_for_traps_finds_one():
    stay, fall = np.eye(2), [[0, 1], [0, 1]]
    assert not CHECKS.has_no_trap(mdp.Model.from_arrays([stay, fall], [[1, 0], [0, 0]]))


def test_a_seed_gives_the_same_trial_for_good():
    drawn = [
        (name, family.values(seed), suites.conditions(name, seed))
        for name, family in bench.BLIND_FAMILIES.items()
        for seed in range(suites.TRIAL_SEEDS)
    ]
    for name in bench.BLIND_FAMILIES:
        seed, _, *steps = seen_in(name, 0, steps=200)
        drawn += [seed, *((each[0].tolist(), each[-1]["action_mask"].tolist()) for each in steps)]
        drawn += [round(each[1], 9) for each in steps[1:]]
    assert hashlib.sha256(repr(drawn).encode()).hexdigest()[:16] == "f09da8ddde39dbd7"


@pytest.mark.parametrize("name", bench.BLIND_FAMILIES)
def test_the_optimum_scores_1_and_the_best_fixed_order_0(name):
    model = bench.BLIND_FAMILIES[name].draw(0)
    best = bench.run_trial(
        following(model, mdp.solve(model).policy, name, steps=500), name, suite=4, slots=500
    )
    assert (best.online_gap_closed, best.gap_closed) == pytest.approx((1, 1), abs=1e-7)
    count = len(model.actions)
    orders = (np.array(each) for each in permutations(range(count)))
    tables = (np.eye(count)[order[model.mask[:, order].argmax(axis=1)]] for order in orders)
    table = max(tables, key=lambda each: mdp.evaluate(model, each).reward)
    fixed = bench.run_trial(following(model, table, name), name, suite=4)
    assert (fixed.online_gap_closed, fixed.gap_closed) == pytest.approx((0, 0), abs=1e-9)
    assert np.array_equal(fixed.policy, table)


def test_the_meter_agrees_with_the_exact_regret_in_the_models_own_unit():
    table = SMALL.mask / SMALL.mask.sum(axis=1, keepdims=True)
    result = bench.run_trial(following(SMALL, table, steps=20_000), SMALL, suite=4, slots=20_000)
    exact = score(table, SMALL)
    assert (result.scores["regret"], result.gap_closed) == pytest.approx((exact.regret, exact.gap_closed))
    assert result.curve.cumulative_regret.iloc[-1] / 20_000 == pytest.approx(exact.regret, rel=0.05)


@pytest.mark.parametrize("mode", MODES)
def test_an_entrant_gets_rewards_from_0_to_1_and_only_the_mask(mode):
    _, env, (first, info), *steps = seen_in(SMALL, 3, mode, steps=500)
    assert first in env.observation_space and all(each[0] in env.observation_space for each in steps)
    assert list(info) == ["action_mask"] and all(list(each[4]) == ["action_mask"] for each in steps)
    assert sorted({round(each[1], 9) for each in steps}) == [0, 0.2, 0.4, 0.6, 0.8, 1]
    assert env.spec is None and env.unwrapped is env and not hasattr(env, "model")


def test_a_trial_has_no_drop_penalty():
    with pytest.raises(AttributeError, match="suite 4 has slots and env"):
        bench.run_trial(lambda trial, seed: trial.drop_penalty, suite=4)


def test_every_shuffle_and_reversal_comes_and_the_start_shows_none():
    disguises = [Disguise(QUEUE, "queue", seed) for seed in range(300)]
    battery = np.array([state.battery for state in QUEUE.states])
    slopes, starts = [], []
    for each in disguises:
        shown = np.array(each.shown.states)
        [at] = np.flatnonzero(shown.max(axis=0) == battery.max())
        slopes.append((at, round(np.corrcoef(shown[:, at], battery[each._order])[0, 1])))
        starts.append(each.start[at])
        assert each.shown.states == tuple(sorted(each.shown.states))
    assert len(set(slopes)) == 6 and len({tuple(each._actions) for each in disguises}) == 24
    assert abs(np.corrcoef(starts, [sign for _, sign in slopes])[0, 1]) < 0.15


def test_the_entrants_seed_follows_from_what_it_sees_at_first():
    disguises = [Disguise(SMALL, name, seed) for name in ("queue", "receiver") for seed in range(200)]
    seen = [(tuple(np.max(each.shown.states, axis=0)), each.start) for each in disguises]
    seeds = [each.entrants_seed for each in disguises]
    assert len(set(seen)) == len(set(seeds)) == len(set(zip(seen, seeds, strict=True))) < 300
    assert seen_in("queue", 0)[0] == Disguise(QUEUE, "queue", 0).entrants_seed != 0


def test_a_masked_action_plays_the_first_feasible_one_as_shown():
    def lowest(trial, seed):
        return lambda obs, mask: int(mask.argmax())

    def masked(trial, seed):
        return lambda obs, mask: int(mask.argmin())

    for seed in range(4):
        assert np.array_equal(
            *(bench.run_trial(each, SMALL, seed, suite=4).policy for each in (lowest, masked))
        )


@pytest.mark.slow
def test_a_rule_that_takes_no_step_gains_nothing():
    trials = [(name, seed) for name in bench.BLIND_FAMILIES for seed in (0, 1000)]
    for rule in list(CHECKS.rules_without_a_step())[::10]:
        assert (
            stats.trim_mean([bench.run_trial(rule, *each, suite=4).gap_closed for each in trials], 0.25)
            < 0.05
        )


def many_actions(scale):
    """Seven actions, of which each of five states pays for another."""
    generator = np.random.default_rng(0)
    return mdp.Model.from_arrays(generator.dirichlet(np.ones(5), (7, 5)), scale * np.eye(5, 7, 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["structured", "q-learning", "ucrl", "psrl", "dqn", "ppo"])
def test_a_learner_takes_any_number_of_actions_and_any_scale_of_rewards(name):
    settings, model = (
        {"rollout": 16, "window": 256, "learning_rate": 0.003} if name == "ppo" else {},
        many_actions(1e4),
    )

    def on_other_scale(trial, seed):
        env = trial.env
        trial.env = lambda observation: gym.wrappers.TransformReward(env(observation), lambda r: 3 + r / 1024)
        return online.learn(name, trial, seed, settings)

    plain = bench.run_trial(name, model, suite=4, slots=1500, settings=settings)
    other = bench.run_trial(on_other_scale, model, suite=4, slots=1500)
    assert plain.gap_closed > 0.9
    assert other.online_gap_closed == pytest.approx(plain.online_gap_closed, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sb3-ppo", "sb3-dqn"])
def test_the_stock_learners_can_enter(name):
    assert bench.run_trial(name, many_actions(1), suite=4, slots=120).scores["slots"] == 120


@pytest.mark.slow
def test_the_best_learner_learns_river_swim_and_a_gridworld():
    with pytest.warns(RuntimeWarning, match="count from the uniform policy"):
        river = bench.run_trial("structured", CHECKS.river_swim(), suite=4, slots=5000)
    rooms = bench.run_trial("structured", CHECKS.four_rooms(), suite=4, slots=10_000)
    assert min(river.gap_closed, rooms.gap_closed) > 0.95
    assert min(river.online_gap_closed, rooms.online_gap_closed) > 0.65


@pytest.mark.parametrize(
    ("task", "suite", "message"),
    [
        (Link(), 4, "from_link"),
        (SMALL, 2, "for a model, give suite=4"),
        ("queue", 2, "give suite=4"),
        (mdp.Model.from_arrays([[[1]], [[1]]], [[1, 1]]), 4, "nothing to learn"),
    ],
)
def test_a_task_that_does_not_suit_the_suite_is_refused(task, suite, message):
    with pytest.raises(ValueError, match=message):
        bench.run_trial(uniform, task, suite=suite)


@pytest.mark.slow
def test_a_users_model_is_run_in_workers_reported_and_resumed(tmp_path):
    trial = {"suite": 4, "seeds": 2, "slots": 300, "out": tmp_path}
    first = bench.run_benchmark({"mine": uniform, "ucrl": "ucrl"}, tasks=SMALL, workers=2, **trial)
    again = bench.run_benchmark({"mine": uniform}, tasks=SMALL, **trial)
    assert first.runs.equals(again.runs) and set(again.ranking.worst_family) == {"custom"}
    alone = bench.run_trial("ucrl", SMALL, 1, suite=4, slots=300)
    assert np.array_equal(again.policies["custom", "ucrl", 1], alone.policy)
    page = (tmp_path / "report.html").read_text()
    assert "your own model, of 48 states" in page and "myopic" not in page and "threshold" not in page
    with pytest.raises(ValueError, match="has another model"):
        bench.run_benchmark("ucrl", tasks=SMALL.with_reward({"age": -1, "energy_spent": -1}), **trial)
    with pytest.warns(RuntimeWarning, match="which this call lacks"):
        assert len(bench.run_benchmark({"mine": uniform}, tasks="queue", **trial).runs) == 6


def test_a_stored_folder_opens_whole(ehrx):
    shutil.copytree(SAMPLES / "benchmark-suite4", "out")
    [path] = Path("out").glob("runs/*/*/*.json")
    stored, run = json.loads(path.read_text()), ModelRun.load(path)
    run.save(Path("again.json"))
    assert stored["version"] == 4 and json.loads(Path("again.json").read_text()) == stored
    words = "benchmark --suite 4 --task queue --slots 400 --seeds 1 --agent ucrl --workers 1 --out out --json"
    [row] = ehrx(words).json["ranking"]
    assert row["gap_closed"] == pytest.approx(score(run.policy, QUEUE).gap_closed)
    assert json.loads(path.read_text()) == stored


@pytest.mark.parametrize(
    "damage",
    [
        lambda run: run["policy"].pop(),
        lambda run: run.update(trial=None),
        lambda run: run["task"]["model"].update(optimum="high"),
        lambda run: run["task"]["model"].update(optimum=np.inf),
        lambda run: run["task"].pop("model"),
    ],
)
def test_a_damaged_run_is_named(damage, tmp_path):
    stored = json.loads(next((SAMPLES / "benchmark-suite4").glob("runs/*/*/*.json")).read_text())
    damage(stored)
    (path := tmp_path / "damaged.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match=r"damaged\.json"):
        ModelRun.load(path)


def test_where_a_fixed_order_is_optimal_every_result_names_the_uniform_policy():
    with pytest.warns(RuntimeWarning, match="count from the uniform policy"):
        report = bench.run_benchmark(uniform, suite=4, tasks=CHECKS.river_swim(), seeds=1)
    assert report.runs.gap_closed[0] == pytest.approx(0, abs=1e-9) and "from the uniform policy" in repr(
        report
    )
    assert [each.get_text() for each in report.figure().legends[0].texts] == ["uniform", "uniform policy"]


def test_wrong_probabilities_are_quoted_as_the_agent_gave_them():
    with pytest.raises(ValueError, match=r"state \(0, 0, 0\).*got \[0.1, 0.2, 0.3, 0.3\]"):
        bench.run_trial(lambda trial, seed: lambda obs, mask: [0.1, 0.2, 0.3, 0.3], "queue", suite=4)
