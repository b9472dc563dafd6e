import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from ehrx_gym import Link, myopic
from ehrx_gym.chains.stack import stack_of
from ehrx_gym.simulation import run_chains, summarise
from ehrx_gym.stepping import compiled
from ehrx_gym.stepping.batch import Batch
from ehrx_gym.traces import fit_harvest, replay, replaying
from ehrx_gym.traces.replaying import replay_readings
from support import BEYOND, MARKOV, random_policy

SUN = 800 * np.sin(np.arange(300) / 20).clip(0)


@pytest.mark.parametrize("link", [Link(), MARKOV, *BEYOND.values()])
def test_the_compiled_loop_counts_what_the_batch_counts(link):
    stack, policy = stack_of(link), random_policy(link, 0)
    regimes, amounts = np.random.default_rng(0).integers([[stack.layout.regimes], [9]], size=(2, 2500))
    rng, batch = np.random.default_rng(7), Batch(stack, 32)
    batch.start(True, rng.spawn(1)[0].random((batch.conditions.width, 32)), regimes[:1], amounts[:1])
    arrivals = zip(np.roll(regimes, -1), np.roll(amounts, -1), strict=True)
    expected = summarise(*run_chains(policy, batch, arrivals, 2500, rng), 2500, 0.95)
    assert replay(policy, amounts, regimes, seed=7) == expected
    assert replay(policy, amounts.astype(np.float32), regimes.astype(np.uint8), seed=7) == expected


def test_readings_replay_as_their_slots_do():
    fit = fit_harvest(SUN, regimes=3, slots_per_reading=7)
    amounts, regimes = fit.to_slots(SUN)
    for harvest, seen in ((fit.harvest, regimes), (fit.iid, None)):
        policy = random_policy(Link(harvest=harvest), 0)
        assert replay_readings(policy, fit, SUN, 1) == replay(policy, amounts, seen, 1)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_slots():
    fit, amounts = fit_harvest(SUN, regimes=1, slots_per_reading=5000), np.full(1_500_000, 4, np.uint8)
    replay(myopic(Link()), [4])  # compiles
    tracemalloc.start()
    results = replay_readings(myopic(Link()), fit, SUN), replay(myopic(Link()), amounts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [result.slots for result in results] == [32 * 1_500_000] * 2 and peak < 3e6


@pytest.mark.parametrize("numba", ["absent", "disabled"])
def test_a_replay_is_the_same_without_numba_and_a_long_one_names_the_extra(numba, monkeypatch):
    fit = fit_harvest(SUN, regimes=3, slots_per_reading=7)
    policy = random_policy(replace(BEYOND["all"], harvest=fit.harvest), 0)
    expected = replay_readings(policy, fit, SUN, 1)
    monkeypatch.setattr(compiled, "play", None)
    if numba == "absent":
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    assert replay_readings(policy, fit, SUN, 1) == expected
    monkeypatch.setattr(replaying, "_LONG", 2000)
    with pytest.warns(RuntimeWarning, match='2,100 slots is slow.*the extra "fast"'):
        replay_readings(policy, fit, SUN, 1)
