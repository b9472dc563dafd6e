import numpy as np
import pytest
from scipy import stats

from ehrx_baselines.benchmark import ranking


def runs(agent, **families):
    """The rows of runs, with these scores while learning and their negatives at the end."""
    return [
        {"policy": agent, "task": family, "seed": seed, "seconds": None, "published": False}
        | {"online_gap_closed": score, "gap_closed": -score}
        for family, scores in families.items()
        for seed, score in enumerate(scores)
    ]


def test_the_interval_is_scipys_bootstrap_within_each_family():
    easy, hard = np.random.default_rng(1).normal([[0.8], [0.3]], 0.1, (2, 10))
    [row] = ranking.rank(runs("a", easy=easy, hard=hard), {})
    reference = stats.bootstrap(
        (easy, hard),
        lambda *parts, axis: stats.trim_mean(np.concatenate(parts, axis), 0.25, axis),
        method="percentile",
        random_state=2,
    ).confidence_interval
    assert row["worst_gap_closed"] == -max(*easy, *hard)
    assert row["online_gap_closed"] == pytest.approx(np.sort([*easy, *hard])[5:15].mean())
    assert (row["online_gap_closed_low"], row["online_gap_closed_high"]) == pytest.approx(
        reference, abs=0.003
    )


@pytest.mark.parametrize(("seeds", "interval"), [(4, (None, None)), (5, (0.5, 0.5))])
def test_an_interval_needs_five_seeds_and_ignores_the_spread_between_families(seeds, interval):
    [row] = ranking.rank(runs("a", easy=[1] * seeds, hard=[0] * seeds), {})
    assert (row["online_gap_closed_low"], row["online_gap_closed_high"]) == interval


def test_only_entrants_on_equal_terms_are_ranked():
    field = runs("slow", f=[0.1, 0.2]) + runs("fast", f=[0.5, 0.6]) + runs("twin", f=[0.5, 0.6])
    field += runs("picky", f=[0.99]) + runs("informed", f=[0.9, 0.9])
    places = [(row["policy"], row["rank"]) for row in ranking.rank(field, {"informed": "rules"})]
    assert places == [("fast", 1), ("twin", 1), ("slow", 3), ("informed", None), ("picky", None)]


def test_improvement_compares_trial_by_trial():
    field = runs("a", f=[0.2, 0.5, 0.9, 0.4]) + runs("b", f=[0.1, 0.4, 0.8, 0.4])[::-1] + runs("c", f=[1])
    rows = [
        (row["policy"], row["online_gap_closed"], row["gap_closed"]) for row in ranking.improvements(field)
    ]
    assert rows == [("a", 0.875, 0.125), ("b", 0.125, 0.875)]


def test_entrants_that_the_paired_bootstrap_cannot_tell_apart_share_a_rank():
    links = np.linspace(0.2, 0.9, 20)  # they differ far more than the entrants do
    luck = np.tile([0.03, -0.02], 10)
    field = runs("lucky", f=links + luck) + runs("steady", f=links) + runs("just behind", f=links - 0.025)
    places = [(row["policy"], row["rank"]) for row in ranking.rank(field, {})]
    assert places == [("lucky", 1), ("steady", 1), ("just behind", 3)]


def test_a_chain_of_ties_does_not_carry_a_weak_entrant_to_the_top():
    best, swing = np.full(20, 0.8), np.tile([0.1, -0.12], 10)
    field = runs("first", f=best) + runs("second", f=best) + runs("erratic", f=best + swing)
    places = [(row["policy"], row["rank"]) for row in ranking.rank(field + runs("weak", f=best - 0.1), {})]
    assert places == [("first", 1), ("second", 1), ("erratic", 1), ("weak", 4)]
