"""Suite 2's families are fixed, and can tell learners apart."""

import hashlib

import pytest

from ehrx_baselines import FAMILIES
from ehrx_baselines.benchmark import suites
from ehrx_baselines.scoring import scorer_of
from ehrx_gym import thresholds


def test_a_seed_draws_the_same_link_and_conditions_for_good():
    drawn = [
        (name, family.values(seed), suites.conditions(name, seed))
        for name, family in FAMILIES.items()
        for seed in range(suites.TRIAL_SEEDS)
    ]
    assert hashlib.sha256(repr(drawn).encode()).hexdigest()[:16] == "b17f21368c7e7f75"


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("paper", 0.309386),
        ("non-adaptive", 0.122463),
        ("large", 0.212613),
        ("markov-harvest", 0.229591),
        ("harq", 0.167854),
        ("bursts-current", 0.195218),
        ("bursts-sampled", 0.199273),
    ],
)
def test_the_first_link_of_a_family_keeps_its_gap(name, gap):
    assert scorer_of(FAMILIES[name].draw(0)).gap == pytest.approx(gap, abs=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_optimum_is_certified_and_far_from_myopic(name):
    scales = [scorer_of(FAMILIES[name].draw(seed)) for seed in (*range(10), *range(1000, 1010))]
    assert all(scale.optimum.certified and scale.gap > 0.04 for scale in scales)
    assert len({scale.link for scale in scales}) >= 18


@pytest.mark.parametrize("name", ["non-adaptive", "harq", "bursts-current", "bursts-sampled"])
def test_no_threshold_rule_is_near_the_optimum(name):
    scales = [scorer_of(FAMILIES[name].draw(seed)) for seed in range(3)]
    assert sum(scale.score(thresholds(scale.link))["gap_closed"] for scale in scales) / 3 < 0.9
