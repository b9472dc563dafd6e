import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from ehrx_gym import ENV_ID, Link, evaluate
from ehrx_gym.vector import ReceiverVectorEnv
from support import MARKOV, MODES, assert_same, random_policy

TRACE = {"link": MARKOV, "harvest_trace": list(range(11)), "regime_trace": [0, 1, 2] * 3 + [1, 1]}


def started(count=3, seed=0, **keywords):
    envs = gym.make_vec(ENV_ID, count, **keywords)
    envs.reset(seed=seed)
    return envs


def rollout(envs, steps=12):
    return [envs.step(np.full(envs.num_envs, step * 3 % 4)) for step in range(steps)]


def harvests(envs, steps):
    return np.array([info["energy_harvested"] for *_, info in rollout(envs, steps)]).T


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("keywords", [*({"observation": name} for name in MODES), {"link": MARKOV}, TRACE])
def test_runs_equal_those_of_sync_vector_env(mode, keywords):
    keywords = keywords | {"max_episode_steps": 7}
    native = gym.make_vec(ENV_ID, 4, autoreset_mode=mode, **keywords)
    sync = gym.make_vec(ENV_ID, 4, "sync", {"autoreset_mode": mode}, **keywords)
    assert isinstance(native, ReceiverVectorEnv)
    assert (native.observation_space, native.action_space) == (sync.observation_space, sync.action_space)
    assert_same(native.reset(seed=[3, 4, 5, 6]), sync.reset(seed=3))
    rng = np.random.default_rng(0)
    for step in range(80):
        actions = rng.integers(0, 4, 4)
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        chosen = result[3] & (mode == AutoresetMode.DISABLED) | (np.arange(4) * 9 == step)
        if chosen.any():
            assert_same(*(envs.reset(options={"reset_mask": chosen}) for envs in (native, sync)))


@pytest.mark.parametrize("how", ["sync", "async", "vector_entry_point"])
def test_horizon_and_link_keywords_hold_in_every_mode(how):
    envs = started(2, vectorization_mode=how, max_episode_steps=5, battery_capacity=2, harvest={9: 1})
    steps = rollout(envs, 11)
    envs.close()
    assert [step[3].tolist() for step in steps] == [[index in (4, 10)] * 2 for index in range(11)]
    assert all((step[0][:, 0] == 2).all() for step in steps)


def test_the_default_horizon_and_none():
    assert [step[3][0] for step in rollout(started(), 1000)] == [False] * 999 + [True]
    assert not any(step[3][0] for step in rollout(started(max_episode_steps=-1), 1001))


def test_the_mode_is_declared_per_instance():
    made = {mode: gym.make_vec(ENV_ID, 2, autoreset_mode=mode.value) for mode in AutoresetMode}
    assert all(envs.autoreset_mode is envs.metadata["autoreset_mode"] is mode for mode, envs in made.items())


@pytest.mark.parametrize("link", [Link(), Link(harvest={0: 0.3, 2: 0.3, 9: 0.4}), MARKOV])
def test_a_long_run_agrees_with_evaluate(link):
    policy = random_policy(link, 0)
    policy.seed(1)
    envs = gym.make_vec(ENV_ID, 1024, link=link, on_invalid="raise")
    observations, _ = envs.reset(seed=1)
    totals = np.zeros((2, 1024))
    for step in range(1000):
        observations, *_, info = envs.step(policy.predict(observations)[0])
        totals += np.array([info["decoded"], info["dropped"]]) * (step >= 200) / 800
    exact = evaluate(policy)
    assert (
        abs(totals.mean(axis=1) - [exact.throughput, exact.drop_rate]) < 4 * totals.std(axis=1) / 32
    ).all()


def test_no_stream_is_shared_within_a_batch_or_between_seeds():
    streams = np.vstack([harvests(started(16, seed), 900) for seed in (0, 1)])
    assert abs(np.corrcoef(streams) - np.eye(32)).max() < 0.15
    texts = ["".join(map(str, stream)) for stream in streams]
    assert all(" ".join(texts).count(text[400:460]) == 1 for text in texts)


@pytest.mark.parametrize("seed", [None, 0])
def test_a_partial_reset_does_not_disturb_the_others(seed):
    envs, twin = started(), started()
    envs.reset(seed=seed, options={"reset_mask": np.array([True, False, False])})
    assert (harvests(envs, 50)[1:] == harvests(twin, 50)[1:]).all()


@pytest.mark.parametrize("actions", [[0, 0], [[0, 0, 0]], 0, [0, 1.5, 0], [0, -1, 0], [0, 0, 4], [0, 1, 0]])
def test_a_refused_batch_leaves_the_state_as_it_was(actions):
    envs, twin = started(on_invalid="raise"), started(on_invalid="raise")
    with pytest.raises(ValueError, match="shape|from 0 to 3|ACK is masked .* of environment 1"):
        envs.step(actions)
    assert data_equivalence([envs.step([0] * 3) for _ in range(9)], [twin.step([0] * 3) for _ in range(9)])


def test_a_step_needs_a_reset_first_and_after_truncation_when_disabled():
    with pytest.raises(ResetNeeded):
        gym.make_vec(ENV_ID, 2).step([0, 0])
    with pytest.raises(ResetNeeded, match="reset_mask"):
        rollout(started(autoreset_mode="Disabled", max_episode_steps=3), 4)


def test_the_dummy_step_ignores_its_action():
    envs = started(on_invalid="raise", max_episode_steps=1)
    envs.step([0, 0, 0])
    _, rewards, _, truncated, info = envs.step([1, 1, 1])
    assert not rewards.any() and not truncated.any()
    assert not any(info[name].any() for name in info if name[0] != "_" and name != "action_mask")


def test_same_step_keeps_the_observation_and_mask_from_before_the_reset():
    envs = gym.make_vec(ENV_ID, 2, autoreset_mode="SameStep", max_episode_steps=1, harvest={1: 1})
    envs.reset(options={"state": [(9, 1, 1), (9, 1, 0)]})
    observations, *_, info = envs.step([0, 0])
    assert np.stack(info["final_obs"]).tolist() == [[10, 2, 1], [10, 2, 0]]
    assert info["final_info"]["action_mask"].tolist() == [[1, 1, 0, 0], [1, 0, 1, 1]]
    assert observations.tolist() == [[1, 0, 0]] * 2 and info["action_mask"].tolist() == [[1, 0, 0, 0]] * 2


@pytest.mark.parametrize("mode", MODES)
def test_returned_arrays_are_the_callers_own(mode):
    envs, twin = (started(observation=mode, link=MARKOV, max_episode_steps=5) for _ in range(2))
    kept, copies = [], []
    for step in range(20):
        *arrays, info = result = envs.step([step % 4] * 3)
        kept.append(twin.step([step % 4] * 3))
        copies.append(copy.deepcopy(kept[-1]))
        assert_same(result, kept[-1])
        for array in [*arrays, *info.values(), envs.action_masks()]:
            array[...] = 1
    assert_same(kept, copies)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_continues_identically_and_independently(clone):
    envs = started(max_episode_steps=9, autoreset_mode="SameStep")
    rollout(envs, 13)
    twin = clone(envs)
    assert_same(rollout(envs, 30), rollout(twin, 30))


def test_a_reset_just_after_truncation_gives_a_full_horizon():
    envs = started(max_episode_steps=4)
    for played in (4, 2):
        rollout(envs, played)
        envs.reset()
        assert [step[3].all() for step in rollout(envs, 4)] == [False, False, False, True]


@pytest.mark.parametrize(("limit", "truncations"), [(None, 1), (-1, 0), (400, 2)])
def test_a_batch_made_from_a_spec_keeps_its_limit(limit, truncations):
    envs = gym.make_vec(gym.make(ENV_ID, max_episode_steps=limit).spec, 2)
    for batch in (envs, gym.make_vec(envs.spec)):
        batch.reset(seed=0)
        assert sum(batch.step([0, 0])[3].all() for _ in range(1100)) == truncations


def test_an_absurd_batch_is_refused_in_words():
    with pytest.raises(ValueError, match="num_envs can be 100,000,000 at most"):
        gym.make_vec(ENV_ID, 10**10)
