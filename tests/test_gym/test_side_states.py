"""Stepping, evaluation and simulation on the links beyond the paper, against a second implementation."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from ehrx_gym import ENV_ID, Action, Link, MarkovChannel, Policy, evaluate, myopic, optimal, simulate, traces
from ehrx_gym.link import components, independent
from support import BEYOND, MARKOV, MODES, random_policy

every_link = pytest.mark.parametrize("link", BEYOND.values(), ids=BEYOND)
FORGETFUL = Link(battery_capacity=9, channel=MarkovChannel([[0.8, 0.2], [0.05, 0.95]], [0.1, 0.9], memory=2))


def test_a_forgetful_policy_is_evaluated_on_the_true_channel():
    """The chain of (b, k, i, seen, skipped, c), written out from the definition."""
    link, policy = FORGETFUL, random_policy(FORGETFUL, 3)
    shape, channel = (*link.state_shape, 2), link.channel
    chain, rates = np.zeros(shape * 2), np.zeros((*shape, 2))
    for state in np.ndindex(shape):
        b, k, i, seen, skipped, c = state
        for action in np.flatnonzero(policy.probabilities[state[:-1]]):
            samples, p = action >= 2, channel.decode_probabilities[c]
            for good, chance in [(0, 1 - p), (1, p)] if samples else [(0, 1)]:
                chance *= policy.probabilities[(*state[:-1], action)]
                have = i or good
                acks = have and action % 2
                phase = (0, 0) if acks or k == 3 else (k + 1, have)
                rates[state] += chance * np.array([good, k == 3 and not have])
                for amount, share in ((0, 0.4), (6, 0.6)):
                    battery = min(b - 3 * samples - 3 * good - acks + amount, 9)
                    known = (c, 0) if samples else (seen, min(skipped + 1, 1))
                    chain[(*state, battery, *phase, *known)] += (
                        chance * share * np.array(channel.transition[c])
                    )
    size = np.prod(shape)
    law = np.linalg.matrix_power(chain.reshape(size, size), 4096)[0]
    result = evaluate(policy)
    assert (result.throughput, result.drop_rate) == pytest.approx(law @ rates.reshape(-1, 2), rel=1e-9)
    assert result.occupation.sum(axis=-1) == pytest.approx(law.reshape(shape).sum(axis=-1), abs=1e-10)


@pytest.mark.parametrize("link", [*BEYOND.values(), FORGETFUL], ids=[*BEYOND, "forgetful"])
@pytest.mark.parametrize("kind", ["random", "myopic"])
def test_long_runs_agree_with_evaluate(link, kind):
    policy = random_policy(link, 5) if kind == "random" else myopic(link)
    exact, envs = (
        evaluate(policy),
        gym.make_vec(ENV_ID, 1000, link=link, observation="index", on_invalid="raise"),
    )
    policy.seed(0)
    observations, totals = envs.reset(seed=0)[0], 0.0
    for step in range(600):
        observations, _, _, _, info = envs.step(policy.predict(observations)[0])
        totals += (step >= 100) * np.array([info["decoded"], info["dropped"], info["energy_spent"]]) / 500
    expected = (exact.throughput, exact.drop_rate, exact.energy_spent)
    assert (abs(totals.mean(axis=1) - expected) < 4 * totals.std(axis=1) / np.sqrt(1000)).all()
    assert exact.energy_spent + exact.energy_overflow + exact.energy_leaked == pytest.approx(
        exact.energy_harvested
    )
    run = simulate(policy, 500_000, seed=0, confidence=0.9999)
    assert exact.pdp in run.pdp and exact.throughput in run.throughput


@every_link
@pytest.mark.parametrize("mode", MODES)
def test_single_environments_run_exactly_as_the_batch(link, mode):
    keywords = {"link": link, "observation": mode, "max_episode_steps": 550}
    native, sync = gym.make_vec(ENV_ID, 2, **keywords), gym.make_vec(ENV_ID, 2, "sync", **keywords)
    assert np.array_equal(native.reset(seed=[1, 2])[0], sync.reset(seed=[1, 2])[0])
    for actions in np.random.default_rng(0).integers(0, 4, (600, 2)):
        assert data_equivalence(native.step(actions)[:4], sync.step(actions)[:4])
    check_env(gym.make(ENV_ID, **keywords).unwrapped, skip_render_check=True)
    policy = random_policy(link, 0, deterministic=True)
    every_state = gym.make_vec(ENV_ID, policy.probabilities[..., 0].size, **keywords)
    states = np.argwhere(np.ones(link.state_shape))
    actions = policy.predict(every_state.reset(options={"state": states})[0])[0]
    assert np.array_equal(actions, policy.probabilities.argmax(axis=-1).ravel())


@pytest.mark.parametrize("csi", ["current", "sampled"])
def test_a_seed_fixes_the_channel_whatever_the_actions(csi):
    link = Link("non_adaptive", 4, 0, 0, 0, 0, channel=MarkovChannel.on_off(csi=csi, memory=2), leak=0.5)
    eager, lazy = gym.make(ENV_ID, link=link), gym.make(ENV_ID, link=link)
    before, _ = eager.reset(seed=1)
    lazy.reset(seed=1)
    for step in range(900):
        (state, *_, first), second = eager.step(3), lazy.step(3 * (step % 5 == 0))[4]
        assert first["decoded"] == (before if csi == "current" else state)[3]
        assert step % 5 or first["decoded"] == second["decoded"]
        before = state


def test_a_chosen_state_sets_the_hidden_channel():
    link = Link(channel=MarkovChannel(np.roll(np.eye(3), 1, axis=1), [1, 0, 0], memory=5))
    for env in (gym.make(ENV_ID, link=link), gym.make_vec(ENV_ID, 1, link=link)):
        for seen, skipped in np.ndindex(3, 5):
            env.reset(options={"state": (15, 0, 0, seen, skipped)})
            state = env.step(np.full(env.action_space.shape, Action.SAMPLE))[0]
            assert state.ravel()[3:].tolist() == [(seen + skipped + 1) % 3, 0]


def test_harq_counts_failures_until_a_decode_or_a_drop():
    env = gym.make(ENV_ID, harvest={9: 1}, harq=[0, 0, 1])
    env.reset(seed=0)
    assert [env.step(action)[0][3] for action in (2, 0, 2, 0, 2, 2, 2, 0)] == [1, 1, 2, 0, 1, 2, 0, 0]


@every_link
def test_replaying_a_links_own_harvest_gives_its_figures(link):
    env, policy = gym.make(ENV_ID, link=link, max_episode_steps=-1), myopic(link)
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(15_000)]
    regimes = [step[0][3] for step in steps] if "regime" in components(link) else None
    result = traces.replay(policy, [step[4]["energy_harvested"] for step in steps], regimes, seed=0)
    assert result.throughput.mean == pytest.approx(evaluate(policy).throughput, rel=0.05)


@every_link
def test_frames_name_every_component(link):
    env = gym.make(ENV_ID, link=link, render_mode="ansi")
    env.reset(seed=0)
    state = [env.step(2)[0] for _ in range(5)][-1]
    assert all(
        f"{name} {value}" in env.render() for name, value in [*zip(components(link), state, strict=True)][3:]
    )


def test_a_policy_ignores_the_components_that_it_lacks():
    link = BEYOND["all"]
    blind = optimal.best_reward(independent(replace(link, harvest={0: 0.5, 4: 0.5}))).policy
    by_hand = Policy.from_callable(link, lambda state: blind.probabilities[tuple(state[:3])])
    assert evaluate(blind, link=link) == evaluate(by_hand)
    assert evaluate(by_hand, link=blind.link) == evaluate(blind)
    assert evaluate(myopic(Link()), link=Link(battery_capacity=40)) == evaluate(
        myopic(Link(battery_capacity=40))
    )
    assert (
        evaluate(myopic(Link()), link=Link("non_adaptive")).pdp == evaluate(myopic(Link("non_adaptive"))).pdp
    )


@pytest.mark.parametrize(
    ("own", "other", "message"),
    [
        (MARKOV, Link(), "acts on 'regime', which the other link does not show"),
        (BEYOND["current"], BEYOND["sampled"], "acts on 'channel'"),
        (BEYOND["sampled"], FORGETFUL, "memory of 24"),
        (Link(), Link(max_attempts=5), "'attempt' has 4 values for the policy and 5"),
    ],
)
def test_a_policy_that_needs_more_than_the_link_shows_is_refused(own, other, message):
    with pytest.raises(ValueError, match=message):
        evaluate(random_policy(own, 0), link=other)
