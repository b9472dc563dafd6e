import sys
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest

from ehrx_gym import Link, evaluate, myopic
from ehrx_gym.chains.stack import stack_of
from ehrx_gym.optimal.rules import Rule, as_policy
from ehrx_gym.simulation import run_chains, summarise
from ehrx_gym.stepping import loop
from ehrx_gym.stepping.batch import Batch
from ehrx_gym.traces import fit_harvest, replay, replaying
from ehrx_gym.traces.laps import NEVER, Laps, Radio, Supply
from ehrx_gym.traces.replaying import replay_supply, supply_of
from ehrx_gym.traces.tuning import Tuner
from support import BEYOND, MARKOV, PROTOCOLS, random_policy

SUN = 800 * np.sin(np.arange(300) / 20).clip(0)
NIGHT_FIRST = np.tile(np.repeat([0, 14], 30), 3)


def replay_readings(policy, fit, readings, seed=None):
    return replay_supply(policy, supply_of(fit, readings), seed)


def supply(amounts):
    return Supply(len(amounts), lambda places: (0 * places, amounts[places]))


def settled(radio, amounts, acting, runs=4):
    return Laps(radio, supply(amounts), acting, runs, np.random.default_rng(0)).settled()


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
    ruled = (Radio.of(policy.link), NIGHT_FIRST // 4, [Rule(3, 5, 2), Rule(4, NEVER, NEVER)])
    counts = settled(*ruled).counts
    monkeypatch.setattr(loop, "_compiled", None)
    if numba == "absent":
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    assert replay_readings(policy, fit, SUN, 1) == expected
    assert np.array_equal(settled(*ruled).counts, counts) and np.all(counts)
    monkeypatch.setattr(replaying, "_LONG", 2000)
    with pytest.warns(RuntimeWarning, match='2,100 slots is slow.*the extra "fast"'):
        replay_readings(policy, fit, SUN, 1)


@pytest.mark.parametrize(
    "link", [*(Link(each, 3, 20) for each in PROTOCOLS), BEYOND["current"], BEYOND["harq"], BEYOND["leak"]]
)
def test_a_rule_replays_as_its_table_does_and_agrees_with_evaluate(link):
    amounts = 6 * (np.random.default_rng(1).permutation(60_000) < 36_000)
    rules = [Rule(6, 7, 1), Rule(8, 13, 9), Rule(6, NEVER, 12), Rule(7, NEVER, NEVER)]
    rules = [Rule(6, NEVER, NEVER), rules[-1]] if link.protocol == "no_feedback" else rules
    decodes, drops, outages, _ = settled(Radio.of(link), amounts, rules).counts
    for place, rule in enumerate(rules):
        exact = evaluate(policy := as_policy(link, rule))
        table = settled(Radio.of(link), amounts, policy).counts
        assert (
            np.abs(np.array(table[:2])[:, 0] - [decodes[place], drops[place]]).max() <= 10
        )  # they start apart
        assert decodes[place].mean() / 60_000 == pytest.approx(exact.throughput, rel=0.01)
        assert drops[place].mean() / 60_000 == pytest.approx(exact.drop_rate, rel=0.06)
        poor = exact.occupation[: 7 if link.protocol == "non_adaptive" else 6].sum()
        assert outages[place].mean() / 60_000 == pytest.approx(poor, abs=0.01)


def test_outages_and_runs_of_drops_by_hand():
    """A packet costs 6 and lasts 2 slots. Of 20 dark slots, the battery of 18 pays for the first 6."""
    radio = Radio.of(Link("no_feedback", 2, 18, channel=1.0))
    counts = settled(radio, np.repeat([9, 0, 9], [11, 19, 10]), [Rule(6, NEVER, NEVER)], 1).counts
    assert np.ravel(counts).tolist() == [13, 7, 15, 7]


@pytest.mark.parametrize(("capacity", "bright"), [(15, 14), (150, 14), (3000, 9), (3000, 5)])
def test_a_warm_replay_is_the_long_run_of_the_repeated_trace(capacity, bright):
    policy, day = myopic(Link(battery_capacity=capacity)), np.repeat([0, bright], 30)
    with warnings.catch_warnings(action="ignore"):
        long = replay(policy, np.tile(day, 4000), seed=0)
    for first in (0, 45):
        warm = replay(policy, np.roll(day, first), seed=1, warm_up=True)
        assert warm.pdp.mean == pytest.approx(long.pdp.mean, rel=0.03) and warm.slots == 32 * 10_020
        assert warm.throughput.mean == pytest.approx(long.throughput.mean, rel=0.005)


@pytest.mark.parametrize(
    ("extra", "ack", "drops"), [(1, NEVER, 0), (-6, NEVER, 1), (-600, NEVER, 100), (70, 5 * 10**11, 0)]
)
def test_a_huge_battery_settles_in_few_laps_and_gives_no_free_charge(extra, ack, drops, monkeypatch):
    """A lap's 500 packets cost 3,000, so it would take 1e9 laps to fill the battery or to run it down.

    One more packet takes two acknowledgements, and so costs 8.
    """
    played, play = [], Laps._play
    monkeypatch.setattr(Laps, "_play", lambda *arguments: played.append(play(*arguments)))
    radio = Radio.of(Link(max_attempts=2, channel=1.0))._replace(capacity=10**12)
    amounts = np.zeros(1000, int)
    amounts[500] = 3000 + extra
    counts = settled(radio, amounts, [Rule(6, ack, ack)], 1).counts
    assert counts.drops.item() == drops and len(played) <= (5 if ack == NEVER else 80)
    assert counts.decodes.item() == pytest.approx(500 - drops + (ack < NEVER) * extra / 8, abs=1)


@pytest.mark.parametrize("capacity", [20_000, 100_000])
def test_every_settled_run_spends_what_it_harvests(capacity):
    """The battery keeps near the ACK's level, far below full. A lap from a full one has energy to spare."""
    radio, amounts = Radio.of(Link())._replace(capacity=capacity), np.tile(np.repeat([0, 8], 500), 10)
    rules = [Rule(6, level, level) for level in range(capacity // 10, capacity, capacity // 10)]
    laps = settled(radio, amounts, rules, 16)
    assert np.abs(laps._records[-1, loop.BATTERY] - laps._first[loop.BATTERY]).max() < 60


def test_an_empty_start_that_matters_is_warned_of():
    policy = myopic(Link(battery_capacity=200, channel=0.9))
    with pytest.warns(
        RuntimeWarning, match=r"empty battery, which gives a PDP of 0\.0[4-9].*give warm_up=True"
    ) as caught:
        cold = replay(policy, NIGHT_FIRST + 1 * (NIGHT_FIRST > 0), seed=0)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        warm = replay(policy, NIGHT_FIRST + 1 * (NIGHT_FIRST > 0), seed=0, warm_up=True)
        replay(myopic(Link()), np.tile(NIGHT_FIRST, 5), seed=0)  # a small battery forgets its start
    assert cold.pdp.low > 2 * warm.pdp.high


@pytest.mark.parametrize("floor", [None, 0.0, 0.3, 0.9])
def test_tuning_finds_the_best_level(floor):
    radio, amounts = Radio.of(Link(battery_capacity=150)), np.tile(np.repeat([0, 7], [40, 60]), 100)
    rule = Tuner(radio, supply(amounts), 2, np.random.default_rng(0)).best(floor, 5.0)
    levels = [rule.ack_at_once, *range(1, 151, 3), NEVER]
    decodes, drops = (
        np.mean(settled(radio, amounts, [Rule(6, each, each) for each in levels], 2).counts[:2], -1) / 10_000
    )
    if floor is None or floor > decodes.max():
        scores = decodes - (5 if floor is None else 0) * drops
        assert scores[0] >= scores.max() - 0.003 and np.ptp(scores) > 0.05
    else:
        pdp = drops / (decodes + drops)
        assert decodes[0] >= floor and pdp[0] <= pdp[decodes >= floor].min() + 0.002 and np.ptp(pdp) > 0.03
