import pickle
from itertools import product

import numpy as np
import pytest
from scipy.optimize import OptimizeResult, linprog

from ehrx_gym import Link, MarkovHarvest, evaluate, export, myopic, optimal
from ehrx_gym.chains.tables import compile_link
from ehrx_gym.optimal import certificate, dinkelbach, mixing
from ehrx_gym.optimal.communicating import communicating_class
from support import MARKOV, REFERENCE, random_link, random_policy, rates_by_squaring, rates_of, script

pytestmark = pytest.mark.filterwarnings("error")


def least_pdp_by_multichain_lp(link, floor):
    """Kallenberg's LP from the first slot over all states, made linear by Charnes and Cooper's scaling."""
    mdp = export.arrays(link)
    states, actions = np.nonzero(mdp.masks)
    at = np.eye(len(mdp.masks))[states].T
    flow = at - mdp.transitions[actions, states].T
    decodes, drops, none = mdp.decodes[states, actions], mdp.drops[states, actions], np.zeros(len(states))
    equalities = np.block(
        [[flow, 0 * flow, 0 * at[:, :1]], [at, flow, -mdp.initial[:, None]], [decodes + drops, none, 0]]
    )
    right = np.eye(len(equalities))[-1]
    return linprog(np.r_[drops, none, 0], [np.r_[-decodes, none, floor]], [0], equalities, right).fun


@pytest.mark.parametrize("case", REFERENCE["ordinary"])
@pytest.mark.parametrize("method", ["lagrangian", "dinkelbach"])
def test_ordinary_reference_values(case, method):
    link = Link(**case["link"])
    assert optimal.max_throughput(link) == pytest.approx(case["max_throughput"], rel=1e-8)
    assert optimal.best_reward(link).reward == pytest.approx(case["best_reward_at_penalty_5"], rel=1e-8)
    for floor, pdp in case["optimal_pdp"]:
        if pdp is None:
            with pytest.raises(optimal.InfeasibleError):
                optimal.solve(link, floor, method)
        else:
            best = optimal.solve(link, floor, method)
            assert best.certified and best.pdp == pytest.approx(pdp, rel=1e-7)


@pytest.mark.parametrize("case", REFERENCE["hard"], ids=lambda case: case["why"][:30])
def test_hard_reference_values(case):
    best = optimal.solve(Link(**case["link"]), case["min_throughput"])
    assert best.certified and best.throughput >= case["min_throughput"]
    assert (best.pdp, best.lower_bound) == pytest.approx([case["pdp"]] * 2, rel=1e-6, abs=0)


def test_the_link_on_which_the_lp_shares_time_has_a_stationary_optimum():
    case = REFERENCE["hard"][4]
    decodes, drops = rates_of(optimal.solve(Link(**case["link"]), case["min_throughput"]).policy)
    assert (decodes, drops / (decodes + drops)) == pytest.approx(
        (case["min_throughput"], case["pdp"]), rel=1e-9
    )


def test_the_link_of_the_speed_benchmark():
    best = optimal.solve(Link("adaptive", 8, 1500, 300, 301, 100, {0: 0.4, 600: 0.6}), 0.38)
    assert best.certified and best.pdp == pytest.approx(0.00118499, abs=5e-9)


@pytest.mark.parametrize("seed", range(150))
def test_random_links_are_certified_and_agree_with_the_papers_algorithm(seed):
    ours, lp = script("check_solver").check(seed)
    assert ours == "certified" and lp != "disagrees"


@pytest.mark.parametrize(
    "seed", [seed for seed in range(200, 300) if np.prod(random_link(seed).state_shape) < 150]
)
def test_no_policy_from_the_first_slot_beats_the_communicating_class(seed):
    link = random_link(seed)
    floor = 0.9 * optimal.max_throughput(link)
    assert optimal.solve(link, floor).pdp == pytest.approx(least_pdp_by_multichain_lp(link, floor), abs=2e-6)


@pytest.mark.parametrize(
    "link",
    [
        MARKOV,
        Link("no_feedback", 2, 3, 1, 1, 0, MarkovHarvest([[0, 1], [1, 0]], [{0: 1}, {0: 0.2, 3: 0.8}]), 0.5),
    ],
)
@pytest.mark.parametrize("method", ["lagrangian", "dinkelbach"])
def test_markov_solutions_agree_with_the_lp(link, method):
    floor = 0.97 * optimal.max_throughput(link)
    best = optimal.solve(link, floor, method)
    assert best.certified and best.pdp == pytest.approx(least_pdp_by_multichain_lp(link, floor), rel=1e-6)


@pytest.mark.parametrize(
    "link",
    [
        Link("adaptive", 2, 3, 1, 1, 1, {0: 0.5, 2: 0.5}, 0.7),
        Link("adaptive", 3, 2, 1, 0, 1, {1: 1}, 1.0),
        Link("adaptive", 2, 2, 1, 0, 1, {0: 0.3, 1: 0.7}, 0.4),
        Link("non_adaptive", 3, 5, 1, 1, 1, {0: 0.4, 2: 0.6}, 0.6),
        Link("no_feedback", 3, 4, 2, 0, 0, {0: 0.6, 3: 0.4}, 0.5),
    ],
)
def test_no_deterministic_policy_beats_the_solver(link):
    mdp = export.arrays(link)
    reached = (
        mdp.initial @ np.linalg.matrix_power(mdp.transitions.mean(axis=0) + np.eye(len(mdp.masks)), 40) > 0
    )
    choices = [np.flatnonzero(mask) if seen else [0] for mask, seen in zip(mdp.masks, reached, strict=True)]
    decodes, drops = np.array([rates_by_squaring(mdp, np.eye(4)[list(each)]) for each in product(*choices)]).T
    assert optimal.max_throughput(link) == pytest.approx(decodes.max(), rel=1e-10)
    assert optimal.best_reward(link, 3).reward == pytest.approx((decodes - 3 * drops).max(), abs=1e-10)
    for floor in np.linspace(0, decodes.max(), 12):
        rivals = (drops / (decodes + drops))[decodes >= floor]
        assert optimal.solve(link, floor).pdp <= rivals.min() + 1e-10


def test_equal_pdp_goes_to_the_higher_throughput():
    best = optimal.solve(Link(harvest={7: 1}, channel=0.5))
    assert (best.pdp, best.throughput) == pytest.approx((1 / 16, 0.5))


@pytest.mark.parametrize("seed", range(300, 330))
def test_the_policy_is_optimal_from_every_state(seed):
    link = random_link(seed)
    link = link if len(link.state_shape) == 3 else Link(battery_capacity=16, feedback_cost=3)
    best, mdp = optimal.best_reward(link), export.arrays(link)
    for start in np.random.default_rng(seed).integers(0, len(mdp.initial), 3):
        mdp.initial[:] = np.arange(len(mdp.initial)) == start
        decodes, drops = rates_by_squaring(mdp, best.policy.probabilities.reshape(-1, 4))
        assert decodes - 5 * drops >= best.reward - 1e-9


def test_the_solution_is_reward_optimal_at_its_penalty():
    for floor in (0.0, 0.3, 0.38, optimal.max_throughput(Link())):
        best = optimal.solve(Link(), floor)
        assert best.reward == pytest.approx(optimal.best_reward(Link(), best.penalty).reward, abs=1e-8)


@pytest.mark.parametrize("link", [Link(), MARKOV, *map(random_link, range(400, 425))])
def test_advantages_split_the_regret_by_state(link):
    best, policy = optimal.best_reward(link), random_policy(link, 0)
    assert np.array_equal(np.isnan(best.advantage), policy.probabilities == 0)
    losses = best.regret_by_state(policy)
    assert losses.min() > -1e-9
    assert losses.sum() == pytest.approx(best.reward - evaluate(policy).reward(), abs=1e-9)
    assert abs(best.regret_by_state(best.policy)).max() < 1e-9


def test_the_bound_holds_for_any_function_of_the_state():
    mdp, best = communicating_class(compile_link(Link())), optimal.best_reward(Link())
    proof = certificate.certify(mdp, 5.0, optimal.search.fastest_policy(mdp))
    assert proof.reward_bound == pytest.approx(best.reward, abs=1e-12)
    for noise in (1e-6, 1e-2, 10):
        values = proof.values + np.random.default_rng(0).normal(0, noise, len(proof.values))
        assert certificate.reward_bound(mdp, 5.0, values) > best.reward + noise / 10


@pytest.mark.parametrize("floor", [0.3, 0.38, 0.42])
def test_blending_state_by_state_takes_over_where_mixed_occupations_fail(floor, monkeypatch):
    expected = optimal.solve(Link(), floor).pdp
    monkeypatch.setattr(mixing, "from_occupation", lambda pairs, elsewhere: elsewhere)
    best = optimal.solve(Link(), floor)
    assert best.certified and best.throughput >= floor and best.pdp == pytest.approx(expected, rel=1e-9)


def test_a_policy_short_of_the_bound_is_not_certified(monkeypatch):
    monkeypatch.setattr(mixing, "candidates", lambda mdp, edge, *_: [np.eye(4)[edge.high.actions]])
    with pytest.warns(optimal.UncertifiedWarning, match="two closed classes"):
        best = optimal.solve(Link(), 0.38)
    assert not best.certified and best.throughput > 0.38
    assert best.lower_bound == pytest.approx(0.02619439747, rel=1e-7) and best.pdp > best.lower_bound


def test_dinkelbach_reports_its_iterations():
    history = optimal.solve(Link(), 0.38, "dinkelbach").history
    assert [step.q for step in history] == [1, *(step.pdp for step in history[:-1])]
    assert history[0].objective < history[1].objective < -1e-3 and abs(history[-1].objective) < 1e-12


@pytest.mark.slow
def test_dinkelbach_admits_a_pdp_below_its_tolerances():
    case = REFERENCE["hard"][3]
    with pytest.warns(optimal.UncertifiedWarning, match="tolerances of the linear programs"):
        best = optimal.solve(Link(**case["link"]), 0, "dinkelbach")
    assert not best.certified and best.pdp > case["pdp"] * (1 + 1e-7) > best.lower_bound


def test_a_false_infeasible_from_the_lp_is_not_passed_on(monkeypatch):
    monkeypatch.setattr(dinkelbach, "linprog", lambda *_, **__: OptimizeResult(status=2))
    with pytest.raises(optimal.NumericalError, match="is feasible"):
        optimal.solve(Link(), 0.38, "dinkelbach")


def test_an_infeasible_floor_names_the_highest_throughput():
    with pytest.raises(ValueError, match="0.4248411943") as caught:
        optimal.solve(Link(), 0.43)
    assert pickle.loads(pickle.dumps(caught.value)).max_throughput == optimal.max_throughput(Link())


@pytest.mark.parametrize("keywords", [{"min_throughput": np.nan}, {"min_throughput": -1}, {"method": "lp"}])
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        optimal.solve(Link(), **keywords)


def test_regret_needs_the_same_link():
    with pytest.raises(ValueError, match="protocol"):
        optimal.solve(Link()).regret_by_state(myopic(Link("no_feedback")))
