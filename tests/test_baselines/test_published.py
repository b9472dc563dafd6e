"""The scores that ship are true, and stand beside a user's."""

import re
from pathlib import Path

import pytest
from scipy import stats

import ehrx_baselines as bench
from ehrx_agents import online
from ehrx_baselines.benchmark import published, ranking
from ehrx_baselines.benchmark.online_suite import OnlineSuite
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_gym import score, thresholds
from support import ROOT

pytestmark = pytest.mark.usefixtures("undrawn")

OF_SUITE = {
    n: bench.published_scores(n).set_index(["policy", "task", "seed"]).sort_index() for n in (2, 3, 4)
}
SHIPPED = OF_SUITE[2]
REFERENCES = {2: ["thresholds", "no learning"], 3: ["thresholds", "no learning", "penalty-5-optimal"], 4: []}


def mine(trial, seed):
    return lambda obs, mask: int(mask.nonzero()[0][-1])


@pytest.mark.parametrize("suite", OF_SUITE)
def test_there_is_one_row_for_each_entrant_and_standard_trial(suite):
    entrants = [*SUITES[suite].learners.keys() - SUITES[suite].optional, *REFERENCES[suite]]
    assert list(OF_SUITE[suite].index) == sorted(
        (a, f, seed) for a in entrants for f in SUITES[suite].tasks for seed in range(10)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entrant", "family", "seed"),
    [
        ("q-learning", "markov-harvest", 7),
        ("q-learning", "bursts-sampled", 2),
        ("model-based", "harq", 9),
        ("dqn", "paper", 4),
        ("ppo", "non-adaptive", 1),
        ("ucrl", "harq", 3),
        ("psrl", "paper", 6),
        ("factored", "bursts-current", 0),
        ("cmdp-ucrl", "costly-ack-floor", 2),
        ("dqn-lagrangian", "paper-floor", 5),
        ("ppo-lagrangian", "scarce-floor", 8),
        ("model-based", "paper-floor", 1),
        ("structured", "dual-harvest", 3),
    ],
)
def test_a_fresh_run_gives_the_shipped_scores(entrant, family, seed):
    [suite] = (number for number in OF_SUITE if family in SUITES[number].tasks)
    if SUITES[suite].learners[entrant].needs_torch:
        from torch.backends.cpu import get_cpu_capability

        if get_cpu_capability() != "AVX2":
            pytest.skip("this processor has no AVX2, and learning amplifies any difference in rounding")
    shipped, fresh = (
        OF_SUITE[suite].loc[entrant, family, seed].to_dict(),
        bench.run_trial(entrant, family, seed, suite=suite).scores,
    )
    assert {key: fresh[key] for key in shipped} == pytest.approx(shipped, rel=1e-9)


def test_the_shipped_threshold_rule_is_the_one_that_a_search_finds():
    exact = score(thresholds(bench.FAMILIES["harq"].draw(5).link))
    shipped = SHIPPED.loc["thresholds", "harq", 5]
    assert (shipped.gap_closed, shipped.online_gap_closed) == pytest.approx((exact.gap_closed,) * 2)


@pytest.mark.parametrize(("suite", "family"), [(2, "large"), (3, "harq-floor")])
def test_the_row_no_learning_is_a_legal_entrant_that_takes_no_step(suite, family):
    def rule(trial, seed):
        levels, attempts = trial.env().observation_space.nvec[:2]

        def agent(obs, mask):
            acks = obs[1] + 1 < attempts and obs[0] + 4 * obs[2] >= 0.9 * (levels - 1)
            return next(each for each in ([3, 1, 2, 0] if acks else [2, 3, 0]) if mask[each])

        return agent

    report = bench.run_benchmark({"no learning": rule}, suite=suite, tasks=family, seeds=1)
    table = report.ranking.set_index("policy")
    assert table.gap_closed["no learning"] == pytest.approx(table.gap_closed["no learning-published"])
    assert table["rank"].isna()[["no learning", "no learning-published"]].tolist() == [False, True]


@pytest.mark.parametrize("suite", OF_SUITE)
def test_the_ranking_names_each_entrants_worst_family(suite):
    scores = [
        row | {"seconds": None, "published": True} for row in published.scores(suite) if row["seed"] < 4
    ]
    typical = OF_SUITE[suite].query("seed < 4").online_gap_closed.groupby(["policy", "task"]).median()
    for row in ranking.rank(scores, {}):  # the interquartile mean of four values is their median
        own = typical[row["policy"]]
        assert row["worst_family_gap_closed"] == pytest.approx(own.min()) == own[row["worst_family"]]


@pytest.mark.slow
def test_a_users_entrant_is_ranked_among_ours_on_the_trials_that_it_ran():
    report = bench.run_benchmark(mine, tasks=["paper", "large"], seeds=range(5))
    table = report.ranking.set_index("policy")
    assert table.published.to_dict() == dict.fromkeys(SHIPPED.index.levels[0], True) | {"mine": False}
    assert table["rank"]["mine"] == 9 and set(table.trials) == {10} and set(report.runs.policy) == {"mine"}
    same_trials = SHIPPED.online_gap_closed["dqn"].loc[["paper", "large"], :4]
    assert table.online_gap_closed["dqn"] == pytest.approx(stats.trim_mean(same_trials, 0.25))
    assert "dqn †" in repr(report) and "10 of the suite's 70 standard trials" in " ".join(
        repr(report).split()
    )


@pytest.mark.parametrize(
    ("suite", "ranks"),
    [(2, [1, 2, 2, 2, 5, 5, 7, 8, None, None, None]), (3, [1, 2, 3, *[None] * 4]), (4, [1, 2, 2, 2, 5, 5])],
)
def test_the_published_ranking_is_that_of_the_docs(suite, ranks):
    scores = [row | {"seconds": None, "published": True} for row in published.scores(suite)]
    rows = ranking.rank(scores, {"model-based": "rules"} | dict.fromkeys(REFERENCES[suite], "link"))
    assert [row["rank"] for row in rows] == ranks
    page = (ROOT / "docs" / "results.md").read_text()
    for row in rows:
        rank, percent = row["rank"] or "-", f"{row['online_gap_closed']:.1%}"
        assert f"| {rank} | {row['policy']} | {percent} [" in page
    readme = (ROOT / "README.md").read_text()
    lines = (
        f"| {row['rank'] or '-'} | `{row['policy']}` | {row['online_gap_closed']:.0%} "
        f"| {row['gap_closed']:.0%} | {row['worst_family']}, {row['worst_family_gap_closed']:z.0%} |\n"
        for row in rows
    )
    assert f"---|\n{''.join(lines)}\n" in readme


@pytest.mark.parametrize("keywords", [{"seeds": [9, 10]}, {"seeds": 1, "slots": 500}])
def test_no_published_score_stands_beside_other_trials(keywords):
    report = bench.run_benchmark(mine, tasks=["paper"], **keywords)
    assert set(report.ranking.policy) == {"mine", "thresholds", "no learning"}
    assert not report.ranking.published.any()


@pytest.mark.slow
def test_our_own_learners_runs_replace_their_published_ones_unless_their_settings_differ(ehrx):
    Path("agent.py").write_text("def mine(trial, seed):\n    return lambda obs, mask: 2\n")
    words = "benchmark --suite 2 --task paper --workers 1 --json --agent"
    first = ehrx(f"{words} q-learning,model-based --set growth=2 --seeds 1").json["ranking"]
    rows = {row["policy"]: (row["published"], row["told"]) for row in first}
    assert rows["q-learning"] == (False, None) and "q-learning-published" not in rows
    assert (rows["model-based"], rows["model-based-published"]) == ((False, "rules"), (True, "rules"))
    rows = {row["policy"]: row for row in ehrx(f"{words} agent.py:mine --seeds 2").json["ranking"]}
    assert rows["q-learning"]["complete"] and rows["q-learning"]["published"] and rows["mine"]["rank"] > 1
    assert re.search("dqn †.*† Published scores", Path("results/suite2/report.html").read_text(), re.S)


def test_an_entrant_is_not_ranked_on_the_trials_that_it_survived():
    def fragile(trial, seed):
        return 1 / (seed % 2) and mine(trial, seed)

    with pytest.warns(RuntimeWarning, match="2 of 4 runs failed"):
        table = bench.run_benchmark(fragile, tasks=["paper"], seeds=4).ranking.set_index("policy")
    assert (table.trials["dqn"], table.trials["fragile"]) == (4, 2) and table["rank"].isna()["fragile"]


@pytest.mark.slow
def test_a_users_entrant_may_have_the_name_of_a_learner_that_came_later(monkeypatch, tmp_path):
    monkeypatch.setattr(OnlineSuite, "learners", {name: online.LEARNERS[name] for name in ("ucrl", "psrl")})
    trial = {"tasks": ["paper"], "seeds": 1, "out": tmp_path}
    table = bench.run_benchmark({"ucrl": mine}, **trial).ranking.set_index("policy")
    assert table.gap_closed["ucrl"] == 0 and table.published["ucrl-published"]
    runs = bench.run_benchmark(**trial).runs.set_index("policy")  # all of ours, in the same folder
    assert runs.gap_closed["ucrl"] == 0 and runs.gap_closed["psrl"] > 0.5
