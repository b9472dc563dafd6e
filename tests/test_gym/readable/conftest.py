import functools

import pytest

from ehrx_gym import Link, MarkovChannel, myopic, optimal, uniform
from support import BEYOND, MARKOV, random_policy

_LINKS = {
    "paper": Link(),
    "non-adaptive": Link(protocol="non_adaptive"),
    "no feedback": Link(protocol="no_feedback"),
    "markov": MARKOV,
    "one attempt": Link(max_attempts=1),
    "thousands": Link(
        battery_capacity=2500, max_attempts=2, sample_cost=60, harvest={0: 0.5, 91: 0.5}, leak=3.3
    ),
    "64 sides": Link(channel=MarkovChannel.on_off(0.5, 10)),
    **BEYOND,
}
_POLICIES = {
    **{
        f"optimal, {name}": lambda link=link: optimal.best_reward(link).policy
        for name, link in _LINKS.items()
    },
    "floor": lambda: optimal.solve(Link(), 0.38).policy,
    "no battery": lambda: myopic(Link(battery_capacity=0)),
    "uniform": lambda: uniform(BEYOND["current"]),
    "softmax": lambda: random_policy(BEYOND["harq and spells"], 0),
    "noise": lambda: random_policy(BEYOND["all"], 1, deterministic=True),
    "long noise": lambda: random_policy(Link(battery_capacity=400, max_attempts=2), 2, deterministic=True),
}


@functools.cache
def _made(name):
    return _POLICIES[name]()


@pytest.fixture(params=_POLICIES)
def policy(request):
    """A policy of each kind, on each kind of link."""
    return _made(request.param)
