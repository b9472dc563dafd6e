"""Environments over several links. The oracle is the environment of one link, or the exact evaluation."""

import copy
import pickle
import tracemalloc
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from scipy import stats

from ehrx_gym import ENV_ID, Bernoulli, Link, MarkovChannel, MarkovHarvest, evaluate
from ehrx_gym.stepping.walk import Walk
from support import BEYOND, LISTS, MARKOV, MODES, acting, assert_same, random_policy

every_list = pytest.mark.parametrize("links", LISTS.values(), ids=LISTS)
one_and_many = pytest.mark.parametrize(
    "make", [gym.make, partial(gym.make_vec, num_envs=3)], ids=["one", "many"]
)
PLAIN = LISTS["plain"]
# Without chance: the first fills its battery at once, and the second harvests nothing and ACKs no packet.
FULL = Link(battery_capacity=20, harvest={20: 1}, channel=1)
DARK = Link("no_feedback", battery_capacity=8, sample_cost=1, decode_cost=1, harvest={0: 1}, channel=1)


def run(env, steps, seed=0, options=None, actions=None):
    """A reset and the steps that follow, with a reset after each truncation of a single environment."""
    results = [env.reset(seed=seed, options=options)]
    for action in np.random.default_rng(actions or 0).integers(0, 4, (steps, *env.action_space.shape)):
        results.append(env.step(action))
        if results[-1][3] is True:
            results.append(env.reset())
    return results


def without_index(results):
    return [
        (*rest, {key: each for key, each in info.items() if "link_index" not in key})
        for *rest, info in results
    ]


@pytest.mark.parametrize("link", [Link(), MARKOV, BEYOND["all"]])
@one_and_many
def test_a_list_of_one_gives_the_run_of_that_link(link, make):
    listed = run(make(ENV_ID, links=[link], change_every=7, max_episode_steps=40), 100)
    assert_same(without_index(listed), run(make(ENV_ID, link=link, max_episode_steps=40), 100))
    assert not any(np.any(result[-1]["link_index"]) for result in listed)


@pytest.mark.parametrize("name", ["plain", "many amounts", "regimes", "current", "harq"])
def test_an_episode_on_a_chosen_link_is_that_links_own(name):
    env = gym.make(ENV_ID, links=LISTS[name])
    for index, link in enumerate(LISTS[name]):
        listed = run(env, 600, options={"link_index": index})
        assert data_equivalence(without_index(listed), run(gym.make(ENV_ID, link=link), 600))
        assert {result[-1]["link_index"] for result in listed} == {index}
        assert (env.unwrapped.link, env.unwrapped.link_index) == (link, index)


@every_list
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("change_every", [None, 3])
def test_runs_equal_those_of_sync_vector_env(links, mode, change_every):
    observation = MODES[list(AutoresetMode).index(mode)]
    keywords = {
        "links": links,
        "change_every": change_every,
        "observation": observation,
        "max_episode_steps": 9,
    }
    native = gym.make_vec(ENV_ID, 4, autoreset_mode=mode, **keywords)
    sync = gym.make_vec(ENV_ID, 4, "sync", {"autoreset_mode": mode}, **keywords)
    assert native.observation_space == sync.observation_space
    assert_same(native.reset(seed=[3, 4, 5, 6]), sync.reset(seed=3))
    state = np.max([link.state_shape for link in links], axis=0) - 1
    for step, actions in enumerate(np.random.default_rng(0).integers(0, 4, (45, 4))):
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        assert tuple(native.link_index) == sync.get_attr("link_index")
        chosen = result[3] & (mode == AutoresetMode.DISABLED) | (np.arange(4) * 7 + 1 == step)
        if chosen.any():
            options = {1: {"link_index": 1}, 8: {"state": state}}.get(step, {})
            assert_same(*(envs.reset(options=options | {"reset_mask": chosen}) for envs in (native, sync)))


@pytest.mark.parametrize(("change_every", "horizon"), [(1, 90), (511, -1), (512, -1), (700, 900)])
def test_changes_do_not_depend_on_the_blocks_in_which_one_environment_draws(change_every, horizon):
    keywords = {"links": LISTS["all"], "change_every": change_every, "max_episode_steps": horizon}
    native, sync = gym.make_vec(ENV_ID, 2, **keywords), gym.make_vec(ENV_ID, 2, "sync", **keywords)
    assert_same(run(native, 520 + change_every * 2, [1, 2]), run(sync, 520 + change_every * 2, [1, 2]))


@every_list
def test_on_each_link_of_a_batch_a_long_run_agrees_with_evaluate(links):
    policies, count = [random_policy(link, 0) for link in links], 300
    envs = gym.make_vec(ENV_ID, count * len(links), links=links, observation="index", on_invalid="raise")
    states, info = envs.reset(seed=0, options={"link_index": np.repeat(range(len(links)), count)})
    act, totals = acting(policies), 0.0
    for step in range(500):
        states, _, _, _, info = envs.step(act(envs.link_index, states))
        totals += (step >= 100) * np.array([info["decoded"], info["dropped"], info["energy_spent"]]) / 400
    for policy, own in zip(policies, np.split(totals, len(links), axis=1), strict=True):
        exact = evaluate(policy)
        errors = own.mean(axis=1) - (exact.throughput, exact.drop_rate, exact.energy_spent)
        assert (abs(errors) < 4 * own.std(axis=1) / np.sqrt(count)).all()


def test_a_change_keeps_the_packet_and_cuts_the_battery():
    env, seen = gym.make(ENV_ID, links=[FULL, DARK], change_every=2), set()
    for seed in range(8):
        env.reset(seed=seed, options={"link_index": 0})
        env.step(0)
        state, _, _, _, info = env.step(2)
        assert (info["link_index"], info["energy_spent"], info["energy_harvested"]) == (0, 6, 20)
        dark = env.unwrapped.link == DARK
        assert state.tolist() == [8 if dark else 20, 2, 1]
        assert info["action_mask"].tolist() == [1, not dark, 0, 0]
        info = env.step(1)[4]
        assert (info["link_index"], info["invalid_action"], info["energy_harvested"]) == (
            dark,
            dark,
            20 * (not dark),
        )
        seen.add(dark)
    assert seen == {False, True}


def test_links_are_drawn_uniformly_and_independently_at_the_stated_slots():
    envs = gym.make_vec(ENV_ID, 3000, links=PLAIN, change_every=4, max_episode_steps=10)
    results = run(envs, 15)
    played = np.array([result[-1]["link_index"] for result in results])
    assert np.flatnonzero(np.diff(played, axis=0).any(axis=1)).tolist() == [4, 8, 10]  # the last is a reset
    harvested = results[4][-1]["energy_harvested"] > 0  # in the slot whose draws choose the next link
    assert stats.chi2_contingency(stats.contingency.crosstab(harvested, played[5]).count).pvalue > 0.001
    counts = np.bincount(np.ravel_multi_index(played[[0, 5, 9, 11]], [3] * 4), minlength=81)
    assert stats.chisquare(counts).pvalue > 0.001


@one_and_many
def test_a_seed_fixes_the_links_and_the_harvest_whatever_the_actions(make):
    env = make(ENV_ID, links=LISTS["all"], change_every=5, max_episode_steps=33)
    first, second, other = (
        [[result[-1][key] for key in ("link_index", "energy_harvested")] for result in run(env, 200, *given)]
        for given in ((0, None, 1), (0, None, 2), (1, None, 1))
    )
    assert np.array_equal(first, second) and not np.array_equal(first, other)


@pytest.mark.parametrize("mode", MODES)
def test_equal_states_look_equal_on_every_link(mode):
    env, largest = (
        gym.make(ENV_ID, observation=mode, **each) for each in ({"links": [DARK, FULL]}, {"link": FULL})
    )
    assert env.observation_space == largest.observation_space
    expected = largest.reset(options={"state": (7, 2, 1)})[0]
    for index in (0, 1):
        assert np.array_equal(env.reset(options={"state": (7, 2, 1), "link_index": index})[0], expected)


def test_a_chosen_state_is_cut_to_a_link_that_is_drawn():
    states, info = gym.make_vec(ENV_ID, 30, links=[DARK, FULL]).reset(seed=0, options={"state": (12, 1, 0)})
    assert set(zip(info["link_index"].tolist(), states[:, 0].tolist(), strict=True)) == {(0, 8), (1, 12)}


@every_list
@pytest.mark.parametrize("mode", MODES)
def test_gymnasiums_checker_passes(links, mode):
    env = gym.make(ENV_ID, links=links, change_every=1, observation=mode)
    check_env(env.unwrapped, skip_render_check=links is not PLAIN or mode != "state")


@one_and_many
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(make, clone):
    env = make(ENV_ID, links=LISTS["all"], change_every=4, render_mode="ansi")
    run(env, 13)
    twin = clone(env)
    for action in np.random.default_rng(0).integers(0, 4, (30, *env.action_space.shape)):
        assert_same(twin.step(action), env.step(action))
    assert twin.render() == env.render()


def test_a_link_may_be_a_file_or_a_dict_and_the_spec_survives_json(tmp_path):
    DARK.save(tmp_path / "dark.toml")
    given = [FULL, str(tmp_path / "dark.toml"), {"channel": 0.4}]
    env = gym.make(ENV_ID, links=given, change_every=3, max_attempts=2)
    assert env.unwrapped.links == tuple(
        replace(link, max_attempts=2) for link in (FULL, DARK, Link(channel=0.4))
    )
    spec = EnvSpec.from_json(env.spec.to_json())
    assert data_equivalence(run(gym.make(spec), 50), run(env, 50))
    assert_same(run(gym.make_vec(spec, 2), 50, [0, 1]), run(gym.make_vec(env.spec, 2, "sync"), 50, [0, 1]))


def test_frames_show_the_link_of_each_slot():
    keywords = {"links": [FULL, DARK], "change_every": 2, "render_mode": "ansi"}
    env, batch = gym.make(ENV_ID, **keywords), gym.make_vec(ENV_ID, 1, **keywords)
    env.reset(seed=1, options={"link_index": 0})
    batch.reset(seed=[1], options={"link_index": 0})
    played = [(env.step(0)[4]["link_index"], batch.step([0]))[0] for _ in range(7)]
    _, state, links, *_ = env.render().splitlines()
    assert set(played) == {0, 1} and links.replace("|", " ").split() == ["link", *map(str, played)]
    assert f"/{env.unwrapped.link.battery_capacity} " in state and state.endswith(f"link {played[-1]}")
    assert batch.render() == (env.render(),)


def test_a_batch_names_the_link_of_each_environment():
    envs = gym.make_vec(ENV_ID, 2, links=[FULL, DARK], on_invalid="raise")
    envs.reset(options={"link_index": [0, 1], "state": (8, 0, 0)})
    envs.link_index[:] = 0
    assert (envs.links, envs.link_index.tolist()) == ((FULL, DARK), [0, 1])
    with pytest.raises(AttributeError, match=r"links\[link_index\[j\]\]"):
        _ = envs.link
    with pytest.raises(ValueError, match=r"environment 1 on links\[1\], which allows IDLE, SAMPLE;"):
        envs.step([3, 3])


def test_memory_grows_with_the_links_tables_and_not_with_the_largest_of_them():
    def peak(links):
        tracemalloc.start()
        run(gym.make_vec(ENV_ID, 64, links=links, observation="index"), 2)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    def large(battery):
        return Link(battery_capacity=battery, harvest=dict.fromkeys(range(4000), 1 / 4000))

    small = [Link(battery_capacity=size % 16, harvest=Bernoulli(size / 100)) for size in range(100)]
    assert peak([large(10_000), *small]) < 2.5 * peak([large(10_001)])


@pytest.mark.parametrize("most", [1, 2, 8, 9, 40])
@pytest.mark.parametrize("states", [1, 3])
def test_an_outcome_is_the_inverse_of_its_own_links_distribution(most, states):
    rng = np.random.default_rng(most)
    chances = [
        rng.integers(0, 3, (states + 1, count)) + np.eye(count)[count // 2]
        for count in (most, 1, most // 2 + 1)
    ]
    walk = Walk(chances, [np.zeros(each.shape[1], int) for each in chances])
    links, before = rng.integers([[3], [states]], size=(2, 500))
    sums = [chances[link][state].cumsum() for link, state in zip(links, before, strict=True)]
    draws = np.array([rng.integers(0, row[-1]) / row[-1] for row in sums])  # many lie exactly on an edge
    expected = [np.count_nonzero(row / row[-1] <= draw) for row, draw in zip(sums, draws, strict=True)]
    assert walk.across(links, before, draws).tolist() == expected


_TWO_REGIMES = MarkovHarvest([[0.5, 0.5]] * 2, [{0: 1}, {6: 1}])


@one_and_many
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"links": []}, "links is empty"),
        ({"links": Link()}, "links must be a list .* got Link"),
        ({"links": "link.toml"}, "links must be a list .* got str"),
        ({"link": [Link(), Link()]}, r"give a list of them as links=\["),
        ({"links": [{}, {}, {"max_attempts": 3}, {"max_attempts": 2}]}, r"links\[2\] has max_attempts=3 and"),
        ({"links": [{}, {"harq": "chase"}, MARKOV]}, r"links\[1\] has failures \(0 to 3\) .* has nothing"),
        ({"links": [MARKOV, {"harvest": _TWO_REGIMES}]}, r"links\[1\] has regime \(0 to 1\) .* \(0 to 2\)"),
        (
            {"links": [{"channel": MarkovChannel.on_off(memory=size)} for size in (4, 5)]},
            r"skipped \(0 to 4\)",
        ),
        ({"links": [{}, {"channel": 2}]}, r"links\[1\]: .*from 0 to 1"),
        ({"links": [{}, {"batery_capacity": 2}]}, r"links\[1\]: unknown .* 'battery_capacity'"),
        ({"links": [{}, 7]}, r"links\[1\]: link must be a Link"),
        ({"links": [{}, None]}, r"links\[1\]: None is not a link"),
        ({"links": PLAIN, "link_index": 1}, r'reset\(options={"link_index"'),
        ({"link": Link(), "links": [Link()]}, "link or links, not both"),
        ({"links": PLAIN, "change_every": 0}, "change_every must be a whole number of at least 1, got 0"),
        ({"links": [Link()], "change_every": 2.5}, "change_every must be a whole number"),
        ({"change_every": 5}, "change_every needs links"),
        (
            {"links": PLAIN, "harvest_trace": [1, 2]},
            "a trace replaces the harvest of one link, but links has 3",
        ),
        (
            {"links": [{"battery_capacity": 99_999}] * 3},
            "3 links have 2,400,000 states together .* 2,000,000",
        ),
    ],
)
def test_a_bad_list_gets_one_clear_line(make, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message) as error:
        make(ENV_ID, **keywords)
    assert "\n" not in str(error.value)


@one_and_many
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"link_index": bad}, f"from 0 to 1, got {bad!r}") for bad in (2, -1, 0.5, True, "1")),
        ({"link_index": [0, 1]}, "once, or once per environment"),
        ({"link_index": 1, "state": (9, 0, 0)}, r"battery of 9, but links\[1\] has a battery_capacity of 8"),
    ],
)
def test_a_refused_reset_changes_nothing(make, options, message):
    env, twin = (make(ENV_ID, links=[FULL, DARK], change_every=2) for _ in range(2))
    run(env, 3), run(twin, 3)
    with pytest.raises(ValueError, match=message):
        env.reset(seed=5, options=options)
    assert_same(run(env, 9, None), run(twin, 9, None))


def test_link_index_needs_links():
    with pytest.raises(ValueError, match="link_index needs an environment made with links"):
        gym.make(ENV_ID).reset(options={"link_index": 0})


def test_a_synchronous_batch_is_told_where_its_autoreset_mode_goes():
    with pytest.raises(TypeError, match="vector_kwargs"):
        gym.make_vec(ENV_ID, 2, "sync", links=PLAIN, autoreset_mode="SameStep")
