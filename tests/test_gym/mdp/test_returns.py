"""Discounted values, horizons and biases, against dense algebra, QuantEcon and a linear program."""

import gzip
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize

from ehrx_gym import mdp, models, score
from ehrx_gym.chains import slots
from support import MODES, SAMPLES, script

pytestmark = pytest.mark.filterwarnings("error")

DISCOUNTS = (0.0, 0.5, 0.99, 0.9999)
drawn = script("check_models").drawn


def dense(model, metric=None):
    """The steps as [state, action, next state], the rewards, and the start."""
    tables = model._tables
    rewards = tables.expected(tables.weighted({metric: 1} if metric else model.reward))
    return tables.transitions.toarray().reshape(*rewards.shape, -1), rewards, tables.first_slot


def some_policy(model, seed=0):
    weights = model.mask * np.random.default_rng(seed).random(model.mask.shape) ** 4
    return weights / weights.sum(axis=1, keepdims=True)


def close(expected):
    return pytest.approx(expected, abs=1e-9 * np.nanmax(np.abs(expected)), nan_ok=True)


def small_models():
    """With traps, cycles, tiny probabilities, states that cannot be reached, and several starts."""
    return [*(drawn(seed).model() for seed in range(15)), models.queue(), mdp.Model.from_link()]


def assert_solves_the_dense_system(model, policy, discount):
    steps, rewards, start = dense(model)
    system = np.eye(len(start)) - discount * np.einsum("sa,sat->st", policy, steps)
    values = np.linalg.solve(system, (policy * rewards).sum(axis=1))
    truth = mdp.evaluate(model, policy, discount=discount)
    assert truth.values == close(values)
    assert truth.value == pytest.approx(start @ values, abs=1e-9 * np.abs(values).max())
    assert truth.action_values == close(np.where(model.mask, rewards + discount * steps @ values, np.nan))
    assert truth.occupation == close((1 - discount) * np.linalg.solve(system.T, start)[:, None] * policy)


@pytest.mark.parametrize("discount", DISCOUNTS)
def test_discounted_values_are_those_of_a_dense_solve(discount):
    for model in small_models():
        assert_solves_the_dense_system(model, some_policy(model), discount)


@pytest.mark.parametrize("discount", [0.9, 0.9999])
def test_a_model_that_is_iterated_has_those_values_too(discount, monkeypatch):
    monkeypatch.setattr(slots, "_CHEAP", 0)
    monkeypatch.setattr(slots, "_OUT_OF_REACH", 1)
    model = models.dual_harvest()
    assert slots.Experience.like(mdp.evaluation.chain_of(model, some_policy(model))).must_iterate
    assert_solves_the_dense_system(model, some_policy(model), discount)
    best = mdp.solve(model, discount=discount)
    assert best.certified and np.nanmax(best.action_values, axis=1) == close(best.values)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("discount", DISCOUNTS)
def test_the_optimum_and_a_policys_values_are_quantecons_in_every_state(discount):
    from quantecon.markov import DiscreteDP

    for model in small_models():
        steps, rewards, start = dense(model)
        peer = DiscreteDP(np.where(model.mask, rewards, -np.inf), steps, discount)
        best, theirs = mdp.solve(model, discount=discount), peer.solve("policy_iteration").v
        size = np.abs(theirs).max()
        assert best.certified and best.values == close(theirs)
        assert [best.value, best.bound] == pytest.approx([start @ theirs] * 2, abs=1e-9 * size + 1e-11)
        actions = some_policy(model).argmax(axis=1)
        assert mdp.evaluate(model, actions, discount=discount).values == close(peer.evaluate_policy(actions))


def test_states_that_cannot_be_reached_get_their_best_action_however_late_it_pays():
    """From state 1, the second action costs 2,000 at once, for 1 more in every later slot."""
    steps = np.array([np.eye(3), np.eye(3)[[0, 2, 2]]])
    model = mdp.Model.from_arrays(steps, [[0, 0], [0, -2000], [1, 1]])
    assert mdp.solve(model, discount=0.9999).values == close([0, 7999, 10_000])
    assert mdp.solve(model.with_reward({"reward": -1}), minimize="reward", discount=0.9999).values[
        1
    ] == close(0)


@pytest.mark.parametrize("discount", [None, 0.0, 0.9, 1 - 1e-12])
@pytest.mark.parametrize("horizon", [1, 2, 37])
def test_a_horizon_is_backward_induction(discount, horizon):
    factor = 1 if discount is None else discount
    for model in small_models()[10:]:
        (steps, rewards, start), policy = dense(model), some_policy(model)
        values, visits, now = np.zeros(len(start)), 0, start
        for slot in range(horizon):
            options = rewards + factor * steps @ values
            values, visits = (policy * options).sum(axis=1), visits + factor**slot * now[:, None] * policy
            now = np.einsum("s,sa,sat->t", now, policy, steps)
        truth = mdp.evaluate(model, policy, discount=discount, horizon=horizon)
        assert truth.action_values == close(np.where(model.mask, options, np.nan))
        assert truth.values == close(values) and truth.occupation == close(visits / visits.sum())
        assert truth.value == pytest.approx(start @ values, abs=1e-12 * np.abs(values).max())


@pytest.mark.parametrize("leaving", [0.1, 1e-3])
def test_a_huge_horizon_has_its_closed_form_at_once(leaving):
    """The start pays 1 until it is left, for a trap that pays 2 or one that pays 0."""
    steps = [[[1 - leaving, leaving / 4, 3 * leaving / 4], [0, 1, 0], [0, 0, 1]]]
    truth = mdp.evaluate(mdp.Model.from_arrays(steps, [[1], [2], [0]]), [0, 0, 0], horizon=10**9)
    expected = [0.5 * 10**9 + 0.5 / leaving, 2 * 10**9, 0]
    assert [truth.value, *truth.values] == pytest.approx([expected[0], *expected], rel=1e-10)


def test_a_periodic_chain_is_summed_slot_by_slot():
    model = mdp.Model.from_arrays([[[0, 1], [1, 0]]], [[1], [0]])
    truth = mdp.evaluate(model, [0, 0], horizon=2051)
    assert [truth.value, *truth.values] == pytest.approx([1026, 1026, 1025], rel=1e-14)


@pytest.mark.parametrize("seed", range(6))
def test_the_bias_is_the_deviation_matrix_times_the_rewards(seed):
    rng = np.random.default_rng(seed)
    steps = np.zeros((2, 9, 9))
    steps[:, :3] = rng.dirichlet(np.ones(9), (2, 3))  # transient; then a closed class, a cycle and a trap
    steps[:, 3:6, 3:6], steps[:, [6, 7, 8], [7, 6, 8]] = rng.dirichlet(np.ones(3), (2, 3)), 1
    model = mdp.Model.from_arrays(steps, rewards := rng.normal(size=(9, 2))) if seed else models.queue()
    (steps, rewards, _), policy = dense(model), some_policy(model, seed)
    chain, earned = np.einsum("sa,sat->st", policy, steps), (policy * rewards).sum(axis=1)
    limit = np.linalg.matrix_power((np.eye(len(chain)) + chain) / 2, 2**13)
    bias = np.linalg.solve(np.eye(len(chain)) - chain + limit, earned - limit @ earned)
    truth = mdp.evaluate(model, policy)
    assert truth.value == truth.reward and truth.values == close(bias)
    expected = rewards - (limit @ earned)[:, None] + steps @ bias
    assert truth.action_values == close(np.where(model.mask, expected, np.nan))


def test_values_that_may_have_lost_digits_are_warned_of():
    rare = 1e-11
    steps = [[[0, 1, 0, 0], [1 - rare, 0, rare, 0], [0, 0, 0, 1], [rare, 0, 1 - rare, 0]]]
    truth = mdp.evaluate(mdp.Model.from_arrays(steps, [[1], [1], [0], [0]]), [0] * 4)
    assert truth.value == pytest.approx(0.5, abs=1e-14)
    with pytest.warns(RuntimeWarning, match="values and action_values may have lost digits"):
        assert truth.values[0] > 0


def test_as_the_discount_nears_one_the_value_nears_the_mean_reward():
    model = models.queue()
    policy = some_policy(model)
    mean, best = mdp.evaluate(model, policy), mdp.solve(model)
    for rest in 2.0 ** -np.array([14, 20, 30, 44]):  # the next term of the series is the bias
        value = mdp.evaluate(model, policy, discount=1 - rest).value
        assert rest * value == pytest.approx(mean.reward + rest * mean.values[0], abs=1e4 * rest**2 + 1e-12)
        found = mdp.solve(model, discount=1 - rest)
        assert found.certified and rest * found.value == pytest.approx(best.value, abs=100 * rest + 1e-12)


@pytest.mark.parametrize("per", [None, "sent"])
def test_discounted_constraints_and_ratios_are_a_linear_programs(per):
    model, discount, floor = models.queue(battery_capacity=5, queue_capacity=4), 0.9, 0.3
    limit = 0.85 * mdp.solve(model, discount=discount).means["energy_spent"]
    steps, queue, start = dense(model, "queue")
    spent, sent = (dense(model, name)[1][model.mask] for name in ("energy_spent", "sent"))
    flows = (np.eye(len(start))[:, None] - discount * steps)[model.mask].T
    # The last variable is the sum of the others, which are scaled so that the denominator is 1.
    equal = np.block([[flows, -(1 - discount) * start[:, None]], [sent if per else sent * 0 + 1, 0]])
    below = [[*(spent - limit), 0], [*(floor - sent), 0]]
    peer = optimize.linprog([*queue[model.mask], 0], below, [0, 0], equal, np.eye(len(equal))[-1])
    limits = {"at_most": {"energy_spent": limit}, "at_least": {"sent": floor}}
    best = mdp.solve(model, minimize="queue", per=per, discount=discount, **limits)
    assert best.certified and best.value == pytest.approx(peer.fun / (1 if per else 1 - discount), rel=1e-7)
    assert best.means["energy_spent"] <= limit * (1 + 1e-9) and (per or best.penalties["energy_spent"] > 0)
    assert best.values[0] == pytest.approx(best.means["queue"] / (1 - discount), rel=1e-9)


@pytest.mark.parametrize("discount", [1, 1.5, -0.1, float("nan"), "0.9", True])
def test_a_discount_out_of_range_is_refused(sensor, discount):
    with pytest.raises(ValueError, match="discount must be at least 0 and below 1, got .*leave it out"):
        mdp.evaluate(sensor, lambda state: "wait", discount=discount, horizon=10)
    with pytest.raises(ValueError, match="discount must be at least 0 and below 1"):
        mdp.solve(sensor, discount=discount)


@pytest.mark.parametrize("horizon", [0, 2.5, float("inf"), "10"])
def test_a_horizon_is_a_whole_number(sensor, horizon):
    with pytest.raises(ValueError, match="horizon must be a whole number of at least 1"):
        mdp.evaluate(sensor, lambda state: "wait", horizon=horizon)


def test_results_print_their_criterion_and_pickle_without_their_caches():
    model = models.queue()
    best = mdp.solve(model, minimize="queue", discount=0.99999999)
    truth = mdp.evaluate(model, best.policy, discount=0.0, horizon=5)
    assert str(truth).split()[:6] == ["value", "0", "discount", "0.0", "horizon", "5"]
    assert "0.99999999" in str(best).split() and "discount" in best._repr_html_()
    for result in (best, truth, score(best.policy, model)):
        size, values = len(pickle.dumps(result)), result.values
        assert len(stored := pickle.dumps(result)) == size
        assert np.array_equal(pickle.loads(stored).values, values)


def test_results_that_were_stored_without_a_criterion_have_values():
    stored = pickle.loads(gzip.decompress((SAMPLES / "models-v1.pickle.gz").read_bytes()))
    old = stored["score"]
    assert old.discount is None and old.values == close(mdp.evaluate(old.model, old.policy).values)
    with pytest.raises(ValueError, match="did not keep its objective; solve it again"):
        assert replace(stored["solution"], value=123.0).values is None


@pytest.mark.parametrize("mode", [None, *MODES])
def test_observations_are_those_that_the_environment_emits(sensor, mode):
    env, table = gym.make("EHModel-v0", model=sensor, observation=mode), sensor.observations(mode)
    emitted = np.array([env.reset(options={"state": state})[0] for state in sensor.states])
    assert table.dtype == emitted.dtype and np.array_equal(table, emitted)
    table[:] = 0
    assert np.array_equal(sensor.observations(mode), emitted)
