import numpy as np
import pytest
from scipy import optimize, special

from ehrx_agents.estimation import Estimator, fit_chain, rules_of
from ehrx_gym import Link, MarkovChannel, MarkovHarvest, evaluate, uniform
from ehrx_gym.vector import ReceiverVectorEnv

CHAIN = [[0.85, 0.1, 0.05], [0.05, 0.7, 0.25], [0.2, 0.05, 0.75]]
CHANCES = [0.1, 0.5, 0.9]
SPELLS = MarkovHarvest([[0.9, 0.1], [0.3, 0.7]], [{0: 0.5, 4: 0.5}, {6: 0.2, 30: 0.8}])


def estimated(link, pieces=(400,)):
    """The estimate after 400 random slots of each of 200 receivers, added in pieces that end there."""
    envs, policy = ReceiverVectorEnv(200, link=link, max_episode_steps=None), uniform(link)
    policy.seed(0)
    states, slots = [envs.reset(seed=0)[0]], []
    for _ in range(400):
        actions = policy.predict(states[-1], mode="state")[0]
        following, _, _, _, info = envs.step(actions)
        states.append(following)
        slots.append((actions, info["decoded"], info["energy_harvested"]))
    estimator = Estimator(rules_of(link))
    for start, stop in zip((0, *pieces), pieces, strict=False):
        estimator.add(np.array(states[start : stop + 1]), *np.swapaxes(slots[start:stop], 0, 1))
    return estimator.link()


@pytest.mark.parametrize(("csi", "memory"), [("current", 32), ("sampled", 32), ("sampled", 1)])
def test_a_markov_channel_and_harvest_are_recovered_together(csi, memory):
    link = Link(channel=MarkovChannel(CHAIN, CHANCES, csi, memory), harvest=SPELLS)
    model = estimated(link)
    assert model.state_shape == link.state_shape
    assert np.allclose(model.channel.transition, CHAIN, atol=0.015)
    assert np.allclose(model.channel.decode_probabilities, CHANCES, atol=0.015)
    assert np.allclose(model.harvest.transition, SPELLS.transition, atol=0.01)


def test_gaps_are_counted_across_the_pieces_in_which_slots_come():
    link = Link(channel=MarkovChannel(CHAIN, CHANCES), harvest={0: 0.8, 4: 0.2})
    assert estimated(link) == estimated(link, range(1, 401)) == estimated(link, (7, 8, 150, 400))


def test_harq_s_chances_are_recovered():
    assert estimated(Link(harq=[0.2, 0.4, 0.7])).harq == pytest.approx([0.2, 0.4, 0.7, 0.7], abs=0.05)


def test_a_harvest_above_the_capacity_still_pays_for_the_leak():
    link = Link(battery_capacity=7, harvest={0: 0.3, 30: 0.7}, leak=2.5)
    rates = [evaluate(uniform(each)).throughput for each in (link, estimated(link))]
    assert rates[1] == pytest.approx(rates[0], rel=0.03)


def test_the_fitted_chain_is_the_maximum_that_a_general_optimiser_finds():
    rng, moves = np.random.default_rng(0), np.zeros((9, 3, 3))
    for gap in (2, 3, 8):  # no single step is ever seen
        moves[gap] = rng.multinomial(500, np.linalg.matrix_power(CHAIN, gap))

    def surprise(logits):
        chain = special.softmax(logits.reshape(3, 3), axis=1)
        return -sum((moves[gap] * np.log(np.linalg.matrix_power(chain, gap))).sum() for gap in (2, 3, 8))

    best = optimize.minimize(surprise, np.log(CHAIN).ravel()).x.reshape(3, 3)
    assert np.allclose(fit_chain(moves), special.softmax(best, axis=1), atol=1e-3)


def test_forgetting_weighs_the_later_slots_more():
    estimator, regime = Estimator(rules_of(Link(harvest=SPELLS))), np.array([0, 0, 0, 1])
    for share, harvested, decoded in ((1.0, 4, True), (0.25, 6, False)):
        estimator.forget(share)
        slots = (np.full((40, 1), value) for value in (2, decoded, harvested))
        estimator.add(np.tile(regime, (41, 1, 1)), *slots)
    link = estimator.link()
    assert link.harvest.regimes[1] == pytest.approx({4: 10 / 50, 6: 40 / 50})
    assert link.decode_probability == pytest.approx((10 + 0.5) / (50 + 1))
    assert link.harvest.transition[1][0] == pytest.approx(0.001 / 50.002)
