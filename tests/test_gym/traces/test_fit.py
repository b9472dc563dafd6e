import gymnasium as gym
import numpy as np
import pytest

from ehrx_gym import ENV_ID, Link, MarkovHarvest, evaluate, myopic, optimal
from ehrx_gym.traces import fit_harvest, replay

TRANSITION = [[0.95, 0.05, 0.0], [0.1, 0.8, 0.1], [0.02, 0.08, 0.9]]
LAWS = [{0: 0.7, 1: 0.3}, {2: 0.5, 4: 0.5}, {5: 0.2, 9: 0.4, 20: 0.4}]


@pytest.fixture(scope="module")
def drawn():
    """The amounts and regimes of 200,000 slots, drawn without the environment."""
    rng, regimes = np.random.default_rng(0), [0]
    moves = np.array([rng.choice(3, 200_000, p=row) for row in TRANSITION]).T.tolist()
    for move in moves[1:]:
        regimes.append(move[regimes[-1]])
    return np.choose(
        regimes, [rng.choice(list(law), 200_000, p=list(law.values())) for law in LAWS]
    ), np.array(regimes)


def test_a_known_chain_is_recovered(drawn):
    amounts, regimes = drawn
    fit = fit_harvest(amounts * 37.5, amounts.mean(), 3)
    assert np.array(fit.harvest.transition) == pytest.approx(np.array(TRANSITION), abs=0.006)
    for law, known in zip(fit.harvest.regimes, LAWS, strict=True):
        assert dict(law) == pytest.approx(known, abs=0.01)
    assert np.array_equal(fit.to_slots(amounts * 37.5), (amounts, regimes))


@pytest.mark.parametrize(("regimes", "length"), [(1, 1), (4, 1), (3, 7)])
@pytest.mark.parametrize("mean", [0.05, 3.6])
def test_no_energy_is_lost_to_rounding(regimes, length, mean):
    readings = np.random.default_rng(1).gamma(0.5, 80, 2000)
    fit = fit_harvest(readings, mean, regimes, slots_per_reading=length)
    amounts, labels = fit.to_slots(readings)
    assert len(amounts) == len(labels) == 2000 * length
    owed = np.cumsum(readings * length * mean / readings.mean())
    assert abs(amounts.cumsum()[length - 1 :: length] - owed).max() <= 0.5 + 1e-6
    assert dict(fit.iid) == pytest.approx(
        {amount: (amounts == amount).mean() for amount in set(amounts.tolist())}
    )
    for harvest in (fit.harvest, fit.iid):
        assert evaluate(myopic(Link(harvest=harvest))).energy_harvested == pytest.approx(mean, rel=1e-9)


def test_longer_readings_make_longer_regimes():
    fit = fit_harvest([0, 0, 1, 1] * 50, 2, 2, slots_per_reading=10)
    assert np.array(fit.harvest.transition) == pytest.approx(np.array([[0.95, 0.05], [0.05, 0.95]]))


def test_voltage_is_squared():
    assert fit_harvest([1, 3], 5, 1, quantity="voltage").iid == {1: 0.5, 9: 0.5}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0], 1, 1), "all zero"),
        (([1, np.nan], 1, 1), "finite"),
        (([1, 2], 0, 1), "above 0"),
        (([1, 2, 1, 2], 1, 3), "only 2 distinct levels"),
    ],
)
def test_what_cannot_be_fitted_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_harvest(*arguments)


def test_replay_of_a_models_own_trace_gives_its_exact_figures(drawn):
    best = optimal.best_reward(Link(harvest=MarkovHarvest(TRANSITION, LAWS)))
    result = replay(best.policy, drawn[0][:100_000], drawn[1][:100_000], seed=0)
    assert (result.pdp.mean, result.throughput.mean) == pytest.approx((best.pdp, best.throughput), rel=0.04)


def test_replay_equals_the_environment_on_a_certain_channel(drawn):
    amounts, regimes = drawn[0][:500], drawn[1][:500]
    policy = optimal.best_reward(Link(harvest=MarkovHarvest(TRANSITION, LAWS), channel=1)).policy
    env = gym.make(ENV_ID, link=policy.link, harvest_trace=amounts, regime_trace=regimes)
    (observation, _), decoded = env.reset(), 0
    for _ in range(500):
        observation, *_, info = env.step(policy.predict(observation)[0])
        decoded += info["decoded"]
    assert replay(policy, amounts, regimes).throughput.mean == pytest.approx(decoded / 500)
