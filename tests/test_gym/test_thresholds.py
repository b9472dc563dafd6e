from itertools import product

import numpy as np
import pytest

from ehrx_gym import Action, Link, MarkovChannel, Policy, evaluate, myopic, optimal, thresholds
from support import random_link


def every_rule(link):
    """Written a second time, state by state."""
    levels = range(link.battery_capacity + 2)
    adaptive, seen = link.protocol == "adaptive", set()
    for sample, at_once, later in product(levels, *[levels if adaptive else [0]] * 2):
        table = np.zeros((*link.state_shape, 4))
        for battery, attempt in np.ndindex(link.state_shape[:2]):
            early = attempt < link.max_attempts - 1
            affordable = battery >= link.sample_cost + link.decode_cost + link.feedback_cost
            acks = link.protocol == "non_adaptive" or (
                adaptive and early and affordable and battery >= at_once
            )
            table[battery, attempt, 0, ..., (Action.SAMPLE + acks) * (battery >= sample)] = 1
            table[battery, attempt, 1, ..., int(early and battery >= later)] = 1
        policy = Policy(link, table, on_invalid="idle")
        if (key := policy.probabilities.tobytes()) not in seen:
            seen.add(key)
            yield policy


@pytest.mark.parametrize(
    "link",
    [
        Link(battery_capacity=7, sample_cost=1, decode_cost=2, harvest={0: 0.6, 4: 0.4}, leak=0.2),
        Link("adaptive", 3, 6, 2, 0, 1, {0: 0.7, 4: 0.3}, MarkovChannel.on_off(0.6, 4, memory=3)),
        Link("adaptive", 3, 6, 1, 1, 1, {0: 0.5, 2: 0.5}, harq=[0.2, 0.8]),
        *[link for link in map(random_link, range(600, 680)) if 3 < link.battery_capacity < 8][:8],
    ],
)
def test_no_rule_beats_the_one_that_is_found(link):
    rules = list(every_rule(link))
    results = [evaluate(rule) for rule in rules]
    for penalty in (0, 5):
        found = thresholds(link, penalty)
        assert found in rules
        assert evaluate(found).reward(penalty) == pytest.approx(
            max(r.reward(penalty) for r in results), abs=1e-8
        )
    for floor in np.array([0, 0.9, 1]) * max(result.throughput for result in results):
        found = evaluate(thresholds(link, min_throughput=floor))
        least = min(result.pdp for result in results if result.throughput >= floor * (1 - 1e-9))
        assert found.throughput >= floor * (1 - 1e-9) and found.pdp == pytest.approx(least, rel=1e-7)


def test_thresholds_are_optimal_on_the_papers_link_and_not_on_a_bursty_one():
    def gap_closed(link):
        rule, greedy = (evaluate(policy).reward() for policy in (thresholds(link), myopic(link)))
        return (rule - greedy) / (optimal.best_reward(link).reward - greedy)

    assert gap_closed(Link()) == pytest.approx(1, abs=1e-12)
    assert 0 < gap_closed(Link(channel=MarkovChannel.on_off(csi="current"))) < 0.7


def test_what_cannot_be_found_is_explained():
    with pytest.raises(ValueError, match="no threshold policy reaches a throughput of 0.43"):
        thresholds(Link(), min_throughput=0.43)
    with pytest.raises(ValueError, match="coarser energy quantum"):
        thresholds(Link(battery_capacity=50_000))
