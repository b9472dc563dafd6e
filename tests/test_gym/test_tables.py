"""The compiled tables against the paper, written out here a second time."""

from itertools import product

import numpy as np
import pytest

from ehrx_gym import Link, evaluate, export, myopic
from ehrx_gym.chains.tables import EVENTS, compile_link
from support import PROTOCOLS, random_link


def feasible_in_paper(link, b, i):
    receive = link.sample_cost + link.decode_cost
    if i == 1:
        adaptive = {(0, 0), (0, 1)} if b >= link.feedback_cost else {(0, 0)}
    elif b >= receive + link.feedback_cost:
        adaptive = {(0, 0), (1, 0), (1, 1)}
    else:
        adaptive = {(0, 0), (1, 0)} if b >= receive else {(0, 0)}
    return adaptive & {"no_feedback": {(0, 0), (1, 0)}, "non_adaptive": {(0, 0), (1, 1)}}.get(
        link.protocol, adaptive
    )


def lemma_3(link, state, action, following):
    (b, k, i), (b2, k2, i2) = state, following
    last, p = link.max_attempts - 1, link.decode_probability
    es, ed, ef = link.sample_cost, link.decode_cost, link.feedback_cost
    next_k = (k + 1) % link.max_attempts

    def lands(used):
        return sum(
            chance for e, chance in link.harvest.items() if b2 == min(b - used + e, link.battery_capacity)
        )

    if action == (0, 0):
        return (k2 == next_k) * lands(0) if (i == i2 and k < last) or (i2 == 0 and k == last) else 0
    if action == (1, 0):
        if k < last:
            return (k2 == k + 1) * ((i2 == 0) * lands(es) * (1 - p) + (i2 == 1) * lands(es + ed) * p)
        return (k2 == 0) * (i2 == 0) * (lands(es) * (1 - p) + lands(es + ed) * p)
    if action == (1, 1):
        return (i2 == 0) * ((k2 == 0) * lands(es + ed + ef) * p + (k2 == next_k) * lands(es) * (1 - p))
    return (k2 == 0) * (i2 == 0) * lands(ef)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    "fields",
    [
        {"harvest": {0: 0.4, 6: 0.6}},
        {"harvest": {0: 0.2, 1: 0.5, 20: 0.3}, "battery_capacity": 8, "sample_cost": 1, "feedback_cost": 2},
        {"harvest": {2: 1}, "battery_capacity": 5, "max_attempts": 2, "decode_cost": 0, "feedback_cost": 0},
    ],
)
def test_tables_equal_lemma_3(protocol, fields):
    link = Link(protocol, **fields)
    mdp, p = export.arrays(link), link.decode_probability
    states = list(np.ndindex(link.state_shape))
    new_packets = compile_link(link).expected(EVENTS.new_packet, np.arange(len(states)))
    for (s, (b, k, i)), (a, action) in product(enumerate(states), enumerate(product((0, 1), repeat=2))):
        assert mdp.masks[s, a] == (action in feasible_in_paper(link, b, i))
        action = action if mdp.masks[s, a] else (0, 0)
        expected = [lemma_3(link, (b, k, i), action, following) for following in states]
        assert np.allclose(mdp.transitions[a, s], expected, rtol=0, atol=1e-15)
        assert mdp.decodes[s, a] == p * (i == 0 and action[0] == 1)
        assert mdp.drops[s, a] == (i == 0 and k == link.max_attempts - 1) * (1 - p * action[0])
        assert new_packets[s, a] == (k == 0)


@pytest.mark.parametrize(("attempts", "p"), [(2, 0.3), (4, 0.66), (12, 0.9)])
def test_remark_2_with_ample_energy(attempts, p):
    results = {name: evaluate(myopic(Link(name, attempts, harvest={7: 1}, channel=p))) for name in PROTOCOLS}
    failure = (1 - p) ** attempts
    assert [result.pdp for result in results.values()] == pytest.approx([failure] * 3, rel=1e-12, abs=0)
    assert results["non_adaptive"].throughput == pytest.approx(p, rel=1e-12)
    assert results["no_feedback"].throughput == pytest.approx((1 - failure) / attempts, rel=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_random_links_have_masks_and_stochastic_rows(seed):
    mdp = export.arrays(random_link(seed), sparse=True)
    assert mdp.masks.any(axis=1).all()
    assert all(np.allclose(matrix.sum(axis=1), 1) for matrix in mdp.transitions)
