"""The dense path for small links, held against the general one."""

from dataclasses import astuple

import numpy as np
import pytest

from ehrx_gym import Bernoulli, Link, Policy, evaluate, myopic, optimal
from ehrx_gym.chains import small
from ehrx_gym.chains.tables import compile_link
from ehrx_gym.optimal import lagrangian
from support import BEYOND, MARKOV, random_link, random_policy

LINKS = [
    Link(),
    MARKOV,
    *BEYOND.values(),
    *map(random_link, range(60)),
    Link("adaptive", 12, 15, channel=0.999, harvest=Bernoulli(0.999)),  # a PDP of 1e-30
    Link("adaptive", 1, 47, 1, 1, 0, {0: 1e-9, 3: 1 - 1e-9}),  # weights past a float's range
]


def both(function, monkeypatch):
    quick = function()
    with monkeypatch.context() as patch:
        patch.setattr(small, "_MOST_STATES", 0)
        return quick, function()


@pytest.mark.parametrize("link", LINKS)
def test_an_evaluation_is_the_general_one_in_every_digit_that_counts(link, monkeypatch):
    drawn = random_policy(link, 0)
    for policy in (myopic(link), drawn, Policy(link, np.eye(4)[drawn.probabilities.argmax(axis=-1)])):
        quick, general = both(lambda policy=policy: evaluate(policy), monkeypatch)
        assert quick.occupation == pytest.approx(general.occupation, rel=1e-9, abs=1e-250)
        assert astuple(quick)[:7] == pytest.approx(astuple(general)[:7], rel=1e-9, abs=1e-250)


@pytest.mark.filterwarnings("ignore::ehrx_gym.optimal.UncertifiedWarning")
@pytest.mark.parametrize("link", LINKS)
def test_the_best_reward_is_the_general_solvers_very_policy(link, monkeypatch):
    for penalty in (0, 5):
        quick, general = both(lambda penalty=penalty: optimal.best_reward(link, penalty), monkeypatch)
        assert quick.certified == general.certified
        assert (quick.policy.probabilities == general.policy.probabilities).all()
        assert quick.reward_bound == pytest.approx(general.reward_bound, abs=1e-9)
        assert quick.advantage == pytest.approx(general.advantage, abs=1e-9, nan_ok=True)


def test_the_papers_link_takes_the_quick_way_and_a_tie_does_not():
    def quick(link):
        return lagrangian.best_reward_if_small(link, compile_link(link), 5.0)

    assert quick(Link()).certified and quick(MARKOV).certified
    assert quick(Link(harvest={7: 1.0})) is None and quick(Link(battery_capacity=500)) is None
