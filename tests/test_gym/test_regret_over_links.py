"""The regret meters over several links."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from ehrx_gym import ENV_ID, Bernoulli, Link, evaluate, myopic, optimal
from ehrx_gym.wrappers import RegretMeter, ThroughputFloor, VectorRegretMeter, VectorThroughputFloor, readings
from support import LISTS, acting, assert_same, random_policy

PLAIN = LISTS["plain"]
BINDING, FLOOR = [Link(), Link(battery_capacity=18, harvest=Bernoulli(0.62))], 0.38
pytestmark = pytest.mark.filterwarnings("ignore:the floor .* does not bind")


def meters(**keywords):
    return RegretMeter(gym.make(ENV_ID, **keywords)), VectorRegretMeter(gym.make_vec(ENV_ID, 1, **keywords))


@pytest.fixture
def solved(monkeypatch):
    """The links whose readings have been worked out."""
    links, table = [], readings.table
    readings.for_links.cache_clear()
    monkeypatch.setattr(readings, "table", lambda link, *rest: links.append(link) or table(link, *rest))
    return links


@pytest.mark.parametrize("name", LISTS)
@pytest.mark.parametrize("floored", [False, True])
def test_on_each_link_the_metered_means_are_the_exact_ones(name, floored):
    links, count = LISTS[name], 200
    floor = 0.95 * min(evaluate(myopic(link)).throughput for link in links) if floored else None
    policies = [random_policy(link, 0) for link in links]
    envs = VectorRegretMeter(
        gym.make_vec(ENV_ID, count * len(links), links=links, observation="index"), floor
    )
    states, info = envs.reset(seed=0, options={"link_index": np.repeat(range(len(links)), count)})
    keys, act, totals = readings.UNDER_A_FLOOR[: 3 if floored else 1], acting(policies), 0.0
    for step in range(400):
        states, _, _, _, info = envs.step(act(envs.unwrapped.link_index, states))
        totals += (step >= 100) * np.array([info[key] for key in keys]) / 300
    for policy, own in zip(policies, np.split(totals, len(links), axis=1), strict=True):
        best = optimal.solve(policy.link, floor) if floored else optimal.best_reward(policy.link)
        exact = evaluate(policy)
        expected = [best.reward - exact.reward(best.penalty), exact.throughput, exact.drop_rate][: len(keys)]
        assert (abs(own.mean(axis=1) - expected) < 4 * own.std(axis=1) / np.sqrt(count) + 1e-7).all()


def test_each_slot_is_charged_against_the_link_that_played_it():
    advantages = [optimal.best_reward(link).advantage for link in PLAIN]
    env = RegretMeter(gym.make(ENV_ID, links=PLAIN, change_every=3))
    state, info = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(300):
        action, before = env.action_space.sample(info["action_mask"]), state
        state, _, _, _, info = env.step(action)
        assert info["regret"] == pytest.approx(-advantages[info["link_index"]][(*before, action)], abs=1e-8)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("floored", [False, True])
def test_native_and_synchronous_batches_read_the_same(mode, floored):
    keywords = {"links": BINDING if floored else LISTS["all"], "change_every": 3, "max_episode_steps": 7}
    batches = [
        VectorRegretMeter(VectorThroughputFloor(envs, FLOOR) if floored else envs)
        for envs in (
            gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **keywords),
            gym.make_vec(ENV_ID, 3, "sync", {"autoreset_mode": mode}, **keywords),
        )
    ]
    assert_same(*(envs.reset(seed=[0, 1, 2]) for envs in batches))
    for actions in np.random.default_rng(0).integers(0, 4, (40, 3)):
        native, sync = (envs.step(actions) for envs in batches)
        assert_same(native, sync)
        assert ("metered_throughput" in native[4]) == floored
        if mode == AutoresetMode.DISABLED and native[3].any():
            assert_same(*(envs.reset(options={"reset_mask": native[3]}) for envs in batches))


@pytest.mark.parametrize("which", [0, 1])
def test_a_link_is_solved_once_and_only_when_it_is_first_played(solved, which):
    envs = meters(links=PLAIN)
    env, idle = envs[which], [0, [0]][which]
    env.reset(options={"link_index": 0})
    assert solved == []
    for index in (2, 2, 1, 2):
        env.reset(options={"link_index": index})
        env.step(idle)
    envs[1 - which].reset(options={"link_index": 1})
    envs[1 - which].step([[0], 0][which])
    assert solved == [PLAIN[2], PLAIN[1]]


def test_a_pickled_meter_solves_the_links_that_it_has_not_met(solved):
    for env, idle in zip(meters(links=PLAIN, change_every=4, drop_penalty=3), (0, [0]), strict=True):
        env.reset(seed=0)
        env.step(idle)
        twin = pickle.loads(pickle.dumps(env))
        assert_same([twin.step(idle) for _ in range(60)], [env.step(idle) for _ in range(60)])
    assert set(solved) == set(PLAIN)


def test_a_step_that_is_interrupted_while_it_solves_can_be_repeated(solved, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    for penalty, idle in enumerate((0, [0])):
        env, twin = (meters(links=PLAIN, drop_penalty=penalty)[penalty] for _ in range(2))
        env.reset(seed=0), twin.reset(seed=0)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(readings, "table", interrupt)
            env.step(idle)
        assert_same([env.step(idle) for _ in range(9)], [twin.step(idle) for _ in range(9)])


@pytest.mark.parametrize("wrapper", [RegretMeter, ThroughputFloor])
def test_a_floor_that_one_link_cannot_reach_is_refused_at_once(wrapper):
    env = gym.make(ENV_ID, links=[*BINDING, Link(harvest=Bernoulli(0.1))])
    with pytest.raises(optimal.InfeasibleError, match=r"^links\[2\]: no policy reaches .* 0.38") as error:
        wrapper(env, FLOOR)
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)


def test_a_floor_that_does_not_bind_gets_a_warning_when_such_a_link_is_played(solved):
    env = RegretMeter(gym.make(ENV_ID, links=[Link(), Link(harvest={9: 1})]), FLOOR)
    with warnings.catch_warnings(action="error"):
        env.reset(options={"link_index": 0})
        env.step(0)
    env.reset(options={"link_index": 1})
    with pytest.warns(RuntimeWarning, match="does not bind on every link"):
        env.step(0)


def test_a_link_that_is_drawn_as_the_episode_ends_is_not_solved(solved):
    envs = VectorRegretMeter(gym.make_vec(ENV_ID, 20, links=PLAIN, change_every=1, max_episode_steps=1))
    envs.reset(seed=0, options={"link_index": 0})
    for _ in range(2):
        envs.step(np.zeros(20, int))
    assert solved == PLAIN[:1]


@pytest.mark.parametrize("name", LISTS)
def test_the_best_action_of_the_link_in_force_has_no_regret(name):
    advantages = [optimal.best_reward(link).advantage for link in LISTS[name]]
    env = RegretMeter(gym.make(ENV_ID, links=LISTS[name], change_every=5))
    state, _ = env.reset(seed=0)
    for _ in range(500):
        state, _, _, _, info = env.step(np.nanargmax(advantages[env.unwrapped.link_index][tuple(state)]))
        assert info["regret"] < 1e-6
