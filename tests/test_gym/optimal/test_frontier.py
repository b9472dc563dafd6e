from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest

from ehrx_gym import Bernoulli, Link, MarkovHarvest, evaluate, myopic, optimal
from support import BEYOND, random_link

GRID = [Link(max_attempts=k, harvest=Bernoulli(rate)) for k, rate in product((2, 4, 6), (0.2, 0.4, 0.6, 0.9))]


def test_the_default_frontier():
    frontier = optimal.frontier(Link())
    assert len(frontier.pdp) == 33
    assert frontier.throughput[[0, -1]] == pytest.approx([0.24602, 0.42484], abs=5e-6)
    assert frontier.pdp[[0, -1]] == pytest.approx([0.01591, 0.07375], abs=5e-6)
    assert (np.diff(np.diff(frontier.drop_rate) / np.diff(frontier.throughput)) > 0).all()
    assert np.isnan(frontier.pdp_at(0.43))


@pytest.mark.slow
def test_the_drop_rate_is_linear_between_vertices_by_the_lp():
    frontier = optimal.frontier(Link())
    for low, high in pairwise(frontier.throughput):
        floor = (low + high) / 2
        assert frontier.pdp_at(floor) == pytest.approx(
            optimal.solve(Link(), floor, "dinkelbach").pdp, rel=1e-8
        )


@pytest.mark.parametrize("seed", range(500, 530))
def test_random_frontiers_agree_with_solve(seed):
    link = random_link(seed)
    frontier = optimal.frontier(link)
    assert (np.diff(frontier.throughput) > 0).all()
    for floor in np.array([0, 0.7, 0.95]) * optimal.max_throughput(link):
        assert frontier.pdp_at(floor) == pytest.approx(optimal.solve(link, floor).pdp, rel=1e-7, abs=1e-100)


@pytest.mark.parametrize("link", [Link("non_adaptive"), BEYOND["harq"], *map(random_link, range(500, 508))])
def test_the_whole_frontier_has_the_optimum_of_every_penalty_and_the_same_answer_to_a_floor(link):
    whole, usual = optimal.frontier(link, whole=True), optimal.frontier(link)
    assert (np.diff(whole.throughput) > 0).all() and (np.diff(whole.drop_rate) > 0).all()
    for penalty in (0, 5, 100, 1e6):
        best = optimal.best_reward(link, penalty).reward
        assert (whole.throughput - penalty * whole.drop_rate).max() == pytest.approx(best, rel=1e-8)
    floors = np.linspace(0, usual.throughput[-1], 9)
    assert whole.pdp_at(floors) == pytest.approx(usual.pdp_at(floors), rel=1e-7)


def test_a_frontier_that_ends_in_rounding_error_ends():
    cycle = MarkovHarvest(np.roll(np.eye(4), 1, axis=1), [{3: 1}, {4: 1}, {3: 1}, {3: 1}])
    frontier = optimal.frontier(Link("non_adaptive", 6, 33, 3, 2, 2, cycle, 0.5))
    assert frontier.throughput[-1] == pytest.approx(3.25 / 10, rel=1e-10)  # a decode costs 10 on average


@pytest.mark.parametrize("link", GRID)
class TestThePapersClaims:
    def test_proposition_1_myopic_is_optimal_without_feedback(self, link):
        link = replace(link, protocol="no_feedback")
        assert evaluate(myopic(link)).throughput == pytest.approx(optimal.max_throughput(link), rel=1e-12)

    def test_adaptive_equals_no_feedback_wherever_that_is_feasible(self, link):
        silent = optimal.solve(replace(link, protocol="no_feedback"))
        for share in (0, 0.5, 1):
            assert optimal.solve(link, share * silent.throughput).pdp == pytest.approx(silent.pdp, rel=1e-8)

    def test_no_feedback_then_beats_non_adaptive(self, link):
        pdps = [optimal.solve(replace(link, protocol=name)).pdp for name in ("no_feedback", "non_adaptive")]
        assert pdps[0] < pdps[1]

    def test_the_no_feedback_region_is_a_rectangle(self, link):
        assert len(optimal.frontier(replace(link, protocol="no_feedback")).pdp) == 1


@pytest.mark.parametrize("protocol", ["adaptive", "non_adaptive"])
def test_regions_shrink_as_feedback_costs_more(protocol):
    for cheap, dear in pairwise(optimal.frontier(Link(protocol, feedback_cost=cost)) for cost in range(5)):
        floors = np.linspace(0, dear.throughput[-1], 50)
        assert dear.throughput[-1] < cheap.throughput[-1]
        assert (dear.pdp_at(floors) >= cheap.pdp_at(floors) * (1 - 1e-9)).all()
