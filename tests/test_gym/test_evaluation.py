from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from ehrx_gym import Action, Bernoulli, Link, MarkovHarvest, Policy, evaluate, myopic, optimal
from ehrx_gym.chains import markov
from support import REFERENCE, random_link, random_policy, rates_of


@pytest.mark.parametrize("case", REFERENCE["ordinary"])
def test_myopic_matches_the_reference(case):
    result = evaluate(myopic(Link(**case["link"])))
    assert result.pdp == pytest.approx(case["myopic_pdp"], rel=1e-8)
    assert result.throughput == pytest.approx(case["myopic_throughput"], rel=1e-8)


@pytest.mark.parametrize("seed", range(60))
def test_random_policies_match_matrix_powers_and_conserve_energy(seed):
    policy = random_policy(random_link(seed), seed, deterministic=seed % 3 > 0)
    result = evaluate(policy)
    assert (result.throughput, result.drop_rate) == pytest.approx(rates_of(policy), abs=1e-10)
    assert result.energy_spent + result.energy_overflow == pytest.approx(result.energy_harvested, abs=1e-10)
    assert result.occupation.sum() == pytest.approx(1)
    assert result.occupation[:, 0].sum() == pytest.approx(result.throughput + result.drop_rate)


def test_closed_classes_count_by_the_chance_of_ending_in_them():
    # The regime alternates in step with k, and only one of the two equally likely offsets ever samples.
    locked = Link("no_feedback", 2, 1, 1, 0, 0, MarkovHarvest([[0, 1], [1, 0]], [{1: 1}, {1: 1}]), 1.0)
    half = evaluate(Policy.from_callable(locked, lambda s: Action.SAMPLE * (s[1] == 0 and s[3] == 0)))
    assert (half.throughput, half.pdp) == pytest.approx((0.25, 0.5))


def test_absorption_from_transient_states():
    chain = sparse.csr_array([[0.5, 0.1, 0.4, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    assert markov.long_run(chain, np.array([1.0, 0, 0, 0]))[1] == pytest.approx([0, 0.2, 0.4, 0.4])


def test_two_wells_joined_by_a_tiny_probability_keep_their_digits():
    up = [Fraction(1, 1000)] * 10 + [Fraction(1, 2)] * 11
    down = [Fraction(1, 2)] * 10 + [Fraction(1, 1000)] * 11
    exact = [Fraction(1)]
    for rise, fall in zip(up, down, strict=True):
        exact.append(exact[-1] * rise / fall)
    chain = np.diag(np.array(up, float), 1) + np.diag(np.array(down, float), -1)
    chain += np.diag(1 - chain.sum(axis=1))
    shares = markov.long_run(sparse.csr_array(chain), np.eye(22)[0])[1]
    assert shares == pytest.approx([float(weight / sum(exact)) for weight in exact], rel=1e-10, abs=0)


@pytest.mark.parametrize("transition", [[[1.0]], [[0.9, 0.1], [0.3, 0.7]], [[0, 1], [1, 0]]])
def test_identical_regimes_give_the_iid_results(transition):
    link = Link(harvest=MarkovHarvest(transition, [Bernoulli()] * len(transition)))
    assert evaluate(myopic(link)).pdp == pytest.approx(evaluate(myopic(Link())).pdp, rel=1e-10)
    assert optimal.solve(link, 0.38).pdp == pytest.approx(0.02619439747, rel=1e-8)
    assert optimal.best_reward(link).reward == pytest.approx(0.3412094364, rel=1e-8)
    assert optimal.frontier(link).pdp == pytest.approx(optimal.frontier(Link()).pdp, rel=1e-8)


def test_evaluate_explains_what_it_takes():
    with pytest.raises(TypeError, match="from_callable"):
        evaluate(lambda observation: 0)
