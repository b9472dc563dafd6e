import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from ehrx_gym import Link, MarkovChannel, evaluate, myopic, optimal
from ehrx_gym.link import independent
from support import BEYOND, CHANNEL_REFERENCE, random_policy, script

pytestmark = pytest.mark.filterwarnings("error")
P = Link().decode_probability
SCARCE = Link(battery_capacity=18, sample_cost=5, decode_cost=1, harvest={0: 0.65, 6: 0.35})


def bursty(csi="sampled", memory=32, base=SCARCE, run=10):
    return replace(base, channel=MarkovChannel.on_off(0.5, run, csi=csi, memory=memory))


@pytest.mark.parametrize("case", CHANNEL_REFERENCE["links"])
def test_reference_values(case):
    link = Link(**case["link"])
    greedy, best = evaluate(myopic(link)), optimal.best_reward(link)
    found = (greedy.pdp, greedy.throughput, optimal.max_throughput(link), best.reward)
    keys = ("myopic_pdp", "myopic_throughput", "max_throughput", "best_reward_at_penalty_5")
    assert best.certified and found == pytest.approx([case[key] for key in keys], rel=1e-8)
    for floor, pdp in case["optimal_pdp"]:
        best = optimal.solve(link, floor)
        assert best.certified and best.throughput >= floor and best.pdp == pytest.approx(pdp, rel=1e-6)


@pytest.mark.parametrize(
    "link",
    [
        Link(channel=MarkovChannel([[1 - P, P]] * 2, [0, 1], memory=4)),
        Link(channel=MarkovChannel([[0.2, 0.8], [0.6, 0.4]], [P, P], "current")),
        Link(harq=[P]),
        Link(leak=0),
        Link(harvest={2: 0.4, 8: 0.6}, leak=2),
    ],
)
def test_features_that_change_nothing_give_the_papers_results(link):
    assert evaluate(myopic(link)).pdp == pytest.approx(evaluate(myopic(Link())).pdp, rel=1e-10)
    assert optimal.solve(link, 0.38).pdp == pytest.approx(0.02619439747, rel=1e-8)
    assert optimal.best_reward(link).reward == pytest.approx(0.3412094364, rel=1e-8)
    assert optimal.frontier(link).pdp == pytest.approx(optimal.frontier(Link()).pdp, rel=1e-8)


@pytest.mark.parametrize(("base", "run"), [*product([Link(), SCARCE], [3, 30])])
def test_more_knowledge_never_hurts(base, run):
    link = bursty(base=base, run=run, memory=48)
    blind = evaluate(optimal.best_reward(independent(link)).policy, link=link).reward()
    knowing = optimal.best_reward(bursty("current", base=base, run=run))
    assert knowing.reward > optimal.best_reward(link).reward > blind


@pytest.mark.slow
def test_a_short_memory_is_flagged_exact_and_still_bounded():
    short, long = bursty(memory=3), bursty(memory=40)
    with pytest.warns(optimal.UncertifiedWarning, match="raise memory") as caught:
        rewarding, floored = optimal.best_reward(short), optimal.solve(short, 0.185)
        highest, frontier = optimal.max_throughput(short), optimal.frontier(short)
        assert optimal.solve(short, highest).throughput >= highest
        lp = optimal.solve(short, 0.185, "dinkelbach")
    assert len(caught) == 6 and not (rewarding.certified or floored.certified or lp.certified)
    for solution in (rewarding, floored, lp):  # on the longer link, the cap is all but never reached
        again = evaluate(solution.policy, link=long)
        assert (again.pdp, again.throughput) == pytest.approx((solution.pdp, solution.throughput), rel=1e-11)
    assert rewarding.reward < optimal.best_reward(long).reward < rewarding.reward_bound
    assert floored.throughput >= 0.185 and floored.lower_bound < optimal.solve(long, 0.185).pdp < floored.pdp
    assert frontier.throughput[-1] >= highest and highest <= optimal.max_throughput(long)
    for throughput, pdp in zip(frontier.throughput, frontier.pdp, strict=True):
        assert pdp >= optimal.solve(long, throughput).pdp * (1 - 1e-9)
    with pytest.raises(optimal.InfeasibleError, match="no policy that was found.*raise memory"):
        optimal.solve(short, highest * 1.001)


@pytest.mark.parametrize("link", BEYOND.values(), ids=BEYOND)
def test_every_function_agrees_with_the_others(link):
    floor, policy = 0.97 * optimal.max_throughput(link), random_policy(link, 0)
    best, rewarding = optimal.solve(link, floor), optimal.best_reward(link)
    assert optimal.frontier(link).pdp_at(floor) == pytest.approx(best.pdp, rel=1e-7)
    assert optimal.solve(link, floor, "dinkelbach").pdp == pytest.approx(best.pdp, rel=1e-6)
    regret = rewarding.reward - evaluate(policy).reward()
    assert rewarding.regret_by_state(policy).sum() == pytest.approx(regret, abs=1e-6)


@pytest.mark.parametrize("seed", range(80))
def test_random_links_meet_their_floor_and_are_certified_or_flagged(seed):
    ours, lp = script("check_solver").check(seed, beyond=True)
    assert lp != "disagrees" and (ours == "certified" or "raise memory" in ours)


@pytest.mark.parametrize("chances", [(1, 1, 0, 0), (1, 0, 1, 0), (0.9, 0.2, 0, 0), (1, 0, 0, 0)])
@pytest.mark.parametrize(
    ("protocol", "csi"), [*product(["adaptive", "non_adaptive"], ["current", "sampled"])]
)
def test_a_periodic_channel_locked_in_step_with_the_attempts(chances, protocol, csi):
    channel = MarkovChannel(np.roll(np.eye(4), 1, axis=1), chances, csi, 8)
    link = Link(protocol, 2, 5, 1, 1, 1, {0: 0.5, 2: 0.5}, channel)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = optimal.best_reward(link)
        assert best.certified != bool(caught)
        highest = optimal.max_throughput(link)
        assert optimal.solve(link, highest).throughput >= highest * (1 - 1e-9)
        assert optimal.frontier(link).throughput[-1] >= highest * (1 - 1e-9)
    rivals = [myopic(link), *(random_policy(link, seed, deterministic=True) for seed in range(20))]
    assert max(evaluate(policy).reward() for policy in rivals) <= best.reward_bound


@pytest.mark.parametrize("leak", [3.7, 6, 50])
def test_a_leak_above_the_mean_harvest(leak):
    best = optimal.solve(Link(leak=leak))
    result = best.evaluation
    assert best.certified and (best.pdp == 1) == (leak >= 6)
    assert result.energy_spent + result.energy_overflow + result.energy_leaked == pytest.approx(3.6)
