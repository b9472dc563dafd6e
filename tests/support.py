"""Links and independent methods that several test files use."""

import json
import os
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.sparse import csgraph

from ehrx_gym import Bernoulli, Link, MarkovChannel, MarkovHarvest, Policy, export, uniform

NEW_SCIPY = hasattr(stats, "Binomial")  # its distribution classes came in 1.16
ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"
REFERENCE = json.loads((SAMPLES / "reference.json").read_text())
CHANNEL_REFERENCE = json.loads((SAMPLES / "reference-channels.json").read_text())
PROTOCOLS = ("adaptive", "non_adaptive", "no_feedback")
MODES = ("state", "index", "features")
MARKOV = Link(
    battery_capacity=11,
    harvest=MarkovHarvest(
        [[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]], [{0: 1.0}, Bernoulli(0.5, 4), {5: 0.3, 9: 0.7}]
    ),
)
_SPELLS = MarkovHarvest([[0.7, 0.3], [0.2, 0.8]], [{0: 0.5, 2: 0.5}, {0: 0.2, 4: 0.8}])
_SMALL = {"max_attempts": 3, "battery_capacity": 6, "sample_cost": 2, "decode_cost": 1}
BEYOND = {
    "current": Link(channel=MarkovChannel.rayleigh(0.05, 3, csi="current")),
    "sampled": Link(
        battery_capacity=10, channel=MarkovChannel([[0.7, 0.3], [0.2, 0.8]], [0.1, 0.9], memory=24)
    ),
    "harq": Link(channel={"rate": 1.5}, harq="chase"),
    "leak": Link(leak=1.25),
    "harq and spells": Link(**_SMALL, harvest=_SPELLS, harq=[0.2, 0.7], leak=0.3),
    "all": Link(**_SMALL, harvest=_SPELLS, channel=MarkovChannel.on_off(0.6, 2.5, memory=16), leak=0.3),
}
_STORMS = MarkovHarvest([[0.4, 0.6], [0.5, 0.5]], [{1: 1.0}, dict.fromkeys(range(10), 0.1)])
LISTS = {  # of links that one environment can play
    "plain": [
        Link(battery_capacity=9, harvest=Bernoulli(0.4, 5), channel=0.9),
        Link("non_adaptive", 4, 20, 2, 1, 2, harvest={0: 0.2, 1: 0.4, 7: 0.4}, channel=0.4, leak=1),
        Link("no_feedback", battery_capacity=9, harvest={3: 1}),
    ],
    "many amounts": [Link(), Link(battery_capacity=12, harvest=dict.fromkeys(range(11), 1 / 11))],
    "regimes": [Link(**_SMALL, harvest=_SPELLS), Link(max_attempts=3, harvest=_STORMS, channel=0.5)],
    "current": [
        Link(**_SMALL, channel=MarkovChannel.on_off(0.5, 4, csi="current")),
        Link(max_attempts=3, channel=MarkovChannel([[0.2, 0.8], [0.4, 0.6]], [0.9, 0.3], csi="current")),
    ],
    "harq": [BEYOND["harq"], Link(battery_capacity=8, harq=[0.1, 0.9])],
    "all": [
        BEYOND["all"],
        Link(
            max_attempts=3,
            battery_capacity=9,
            harvest=_STORMS,
            channel=MarkovChannel.on_off(0.8, 2, memory=16),
        ),
    ],
}


@cache
def script(name, folder="scripts"):
    """What a file outside the packages defines."""
    return SimpleNamespace(**runpy.run_path(str(ROOT / folder / f"{name}.py")))


def random_link(seed):
    return script("check_solver").random_link(np.random.default_rng(seed))


def random_policy(link, seed, deterministic=False):
    weights = np.random.default_rng(seed).uniform(0.1, 1, (*link.state_shape, 4))
    weights *= uniform(link).probabilities > 0
    if deterministic:
        weights = np.eye(4)[weights.argmax(axis=-1)]
    return Policy(link, weights / weights.sum(axis=-1, keepdims=True))


def rates_by_squaring(mdp, probabilities):
    """(s, d) from the limit of the lazy chain's powers: no classes, no linear solve."""
    chain = np.einsum("sa,ast->st", probabilities, mdp.transitions)
    reached = csgraph.dijkstra(chain > 0, indices=np.flatnonzero(mdp.initial), min_only=True) < np.inf
    limit = (chain + np.eye(len(chain)))[reached][:, reached] / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
        limit[limit < 1e-150] = 0  # their products would be subnormal numbers, which are very slow
    pairs = (mdp.initial[reached] @ limit)[:, None] * probabilities[reached]
    return (pairs * mdp.decodes[reached]).sum(), (pairs * mdp.drops[reached]).sum()


def rates_of(policy):
    return rates_by_squaring(export.arrays(policy.link), policy.probabilities.reshape(-1, 4))


def python(*arguments, cwd=None, status=0, executable=sys.executable):
    """Run a fresh interpreter."""
    environment = os.environ | {"SDL_VIDEODRIVER": "dummy"}
    command = [executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def in_a_cell(code):
    """What a notebook's cell defines: code without a file, in the main module."""
    from IPython.core.compilerop import CachingCompiler

    names = {"__name__": "__main__"}
    exec(compile(code, CachingCompiler().cache(code), "exec"), names)
    return names


def assert_same(ours, theirs):
    """Equal in keys, dtypes and values, all the way down."""
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, tuple | list) or getattr(theirs, "dtype", None) == object:  # noqa: E721
        for mine, other in zip(ours, theirs, strict=True):
            assert_same(mine, other)
    else:
        assert np.array_equal(ours, theirs) and np.asarray(ours).dtype == np.asarray(theirs).dtype


def acting(policies):
    """A function that draws an action for each "index" observation, by the policy with its link's index."""
    most = max(policy.probabilities.size for policy in policies) // 4
    rng, sums = np.random.default_rng(0), np.ones((len(policies), most, 4))
    for own, policy in zip(sums, policies, strict=True):
        own[: policy.probabilities.size // 4] = policy.probabilities.reshape(-1, 4).cumsum(axis=1)
    return lambda links, states: (sums[links, states, :3] <= rng.random((len(states), 1))).sum(axis=1)
