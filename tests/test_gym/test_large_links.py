"""The paths that only large links take: iteration in place of factorisation, and chains that barely mix."""

import numpy as np
import pytest
from scipy import sparse

from ehrx_gym import Bernoulli, Link, MarkovChannel, MarkovHarvest, evaluate, myopic, optimal, traces
from ehrx_gym.base import progress
from ehrx_gym.chains import convolution, gmres, krylov, markov
from ehrx_gym.chains.packets import PacketChain
from ehrx_gym.chains.process import reachable_process
from ehrx_gym.chains.tables import true_tables
from support import BEYOND, MARKOV, random_policy

pytestmark = pytest.mark.filterwarnings("error")
WIDE = Link("adaptive", 4, 300, 20, 20, 6, dict.fromkeys(range(40), 1 / 40))


def metrics(link):
    optimal.search.fastest_policy.cache_clear()
    best = optimal.solve(link, 0.97 * optimal.max_throughput(link))
    assert best.certified
    return [best.pdp, *(evaluate(policy).pdp for policy in (myopic(link), random_policy(link, 0)))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [
        WIDE,
        MARKOV,
        BEYOND["harq and spells"],
        Link(battery_capacity=40, channel=MarkovChannel.on_off(csi="current"), leak=0.5),
        Link("adaptive", 12, 250, 5, 5, 2, dict.fromkeys(range(40), 1 / 40), 0.95),  # a PDP of 2e-16
    ],
)
def test_iteration_gives_the_metrics_of_factorisation(link, monkeypatch):
    monkeypatch.setattr(krylov, "budget", lambda _: 0)
    factorised = metrics(link)
    monkeypatch.setattr(krylov, "budget", lambda _: np.inf)
    monkeypatch.setattr(PacketChain, "matrix", property(lambda _: pytest.fail("the matrix was formed")))
    assert metrics(link) == pytest.approx(factorised, rel=1e-9, abs=0)


@pytest.mark.slow
def test_iteration_that_is_slow_or_stalls_gives_way_to_factorisation(monkeypatch):
    expected = metrics(WIDE)
    monkeypatch.setattr(krylov, "budget", lambda _: 3)
    assert metrics(WIDE) == pytest.approx(expected, rel=1e-9)
    monkeypatch.setattr(krylov, "budget", lambda _: np.inf)
    monkeypatch.setattr(gmres, "one_round", lambda system, preconditioner, right, *_: 0 * right)
    assert metrics(WIDE) == pytest.approx(expected, rel=1e-9)


def test_a_wide_link_is_iterated_and_the_papers_is_not(monkeypatch):
    formed, matrix = [], PacketChain.matrix.func
    monkeypatch.setattr(PacketChain, "matrix", property(lambda chain: formed.append(1) or matrix(chain)))
    evaluate(myopic(Link("adaptive", 4, 500, 50, 50, 15, dict.fromkeys(range(100), 0.01))))
    assert not formed
    evaluate(myopic(Link(battery_capacity=2000)))
    assert formed


def test_a_huge_battery_reaches_the_fluid_limit_without_state_reduction(monkeypatch):
    """Every slot but a held packet's is sampled, and what energy is left over buys ACKs."""
    monkeypatch.setattr(markov, "state_reduction", lambda _: pytest.fail("state reduction was needed"))
    link = Link(battery_capacity=6000)
    best, p = optimal.solve(link, 0.38), link.decode_probability
    assert best.certified and best.pdp == pytest.approx((1 - p) ** 4, rel=1e-9)
    assert best.evaluation.energy_overflow < 1e-9
    assert best.throughput == pytest.approx(0.4424074303, rel=1e-9)


def test_ties_all_along_a_long_battery_are_certified():
    link = Link(battery_capacity=4000, harvest=Bernoulli(0.3))
    best, p = optimal.best_reward(link), link.decode_probability
    assert best.certified and best.throughput == pytest.approx(1.8 / (3 / p + 3), rel=1e-9)


def test_values_between_two_wells_follow_the_guess():
    up = np.repeat([0.01, 0.5], 20)
    chain = np.diag(up, 1) + np.diag(up[::-1], -1)
    chain += np.diag(1 - chain.sum(axis=1))
    anchored = markov.anchor(markov.Factorised(sparse.csr_array(chain)), np.zeros(41, int), exact=False)
    values = anchored.bias(np.zeros(41), np.repeat([0.0, 3.0], [20, 21]))
    assert not anchored.exact and values[-1] - values[0] == pytest.approx(3, abs=1e-6)
    assert chain @ values == pytest.approx(values, abs=1e-9)


@pytest.mark.slow
def test_solves_and_replays_report_their_progress():
    heard = []
    with progress.watching(lambda *report: heard.append(report)):
        optimal.solve(Link(), 0.38)
        traces.replay(myopic(Link()), [6] * 9000)
    count = len(heard)
    optimal.solve(Link(), 0.3)
    assert len(heard) == count and heard[:2] == [("solving", 1, None), ("solving", 2, None)]
    assert heard[-1][1] > 8000 and heard[-1][2] == 9000


SPELLS = MarkovHarvest(
    [[0.99, 0.01, 0], [0, 0.98, 0.02], [0.03, 0, 0.97]],
    [{0: 1.0}, {1: 0.5, 4: 0.5}, {3: 0.2, 9: 0.7, 900: 0.1}],
)


@pytest.mark.parametrize(
    "link", [WIDE, Link(battery_capacity=70, harvest=SPELLS, leak=1.3), *BEYOND.values()]
)
def test_a_convolution_is_the_matrix_of_arrivals(link):
    process, rng = reachable_process(true_tables(link)), np.random.default_rng(0)
    for posts, layer in zip(process.post_layers, process.layers, strict=True):
        matrix = process.arrivals[posts, layer]
        operator = convolution.between(process.tables, process.post_states[posts], process.states[layer])
        values, weights = (10 ** rng.uniform(-40, 0, (size, 2)) for size in matrix.shape[::-1])
        assert operator @ values == pytest.approx(matrix @ values, rel=1e-13, abs=0)
        assert operator.T @ weights == pytest.approx(matrix.T @ weights, rel=1e-13, abs=0)


def test_rough_evaluations_save_exact_ones_and_cannot_spoil_the_result(monkeypatch):
    def solved():
        calls.clear()
        return optimal.best_reward(link).reward, len(calls)

    link, calls, assess = Link(battery_capacity=150, harvest=SPELLS, leak=0.3), [], optimal.iteration.assess
    monkeypatch.setattr(
        optimal.iteration, "assess", lambda *args, **more: calls.append(1) or assess(*args, **more)
    )
    monkeypatch.setattr(krylov, "budget", lambda _: 0)
    reward, evaluations = solved()
    expected = optimal.solve(link).pdp
    monkeypatch.setattr(krylov, "budget", lambda _: np.inf)
    assert solved() == (pytest.approx(reward, rel=1e-11), 1) and evaluations > 3
    rng = np.random.default_rng(0)
    monkeypatch.setattr(
        PacketChain, "roughly", lambda _, __, values, *___: (rng.normal(size=len(values)), 0.0)
    )
    monkeypatch.setattr(optimal.iteration, "_MOST_ROUGH_STEPS", 2)
    assert optimal.solve(link).pdp == pytest.approx(expected, rel=1e-9)
