import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    VecVideoRecorder,
)

from ehrx_agents import BatchedVecEnv
from ehrx_gym import ENV_ID, Link
from support import LISTS, MARKOV, MODES, PROTOCOLS, SAMPLES


@pytest.mark.parametrize("link", [*map(Link, PROTOCOLS), MARKOV])
@pytest.mark.parametrize("mode", MODES)
def test_stable_baselines_checker_has_no_warning(link, mode):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(ENV_ID, link=link, observation=mode))


def pair(**keywords):
    """Ours and stock, on a link where nothing is random."""
    keywords = {"harvest": {4: 1}, "channel": 1, "max_episode_steps": 6} | keywords
    return BatchedVecEnv(3, **keywords), DummyVecEnv([lambda: gym.make(ENV_ID, **keywords)] * 3)


def assert_same_run(ours, theirs, steps=14):
    for actions in np.random.default_rng(0).integers(0, 4, (steps, 3)):
        (*mine, infos), (*other, expected) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine, other)
        assert [part.dtype for part in mine] == [part.dtype for part in other]
        for info, full, done in zip(infos, expected, mine[2], strict=True):
            if done:
                assert np.array_equal(info.pop("terminal_action_mask"), full["action_mask"])
            for each in (info, full):
                each.get("episode", {}).pop("t", None)
            np.testing.assert_equal(info, full)
            assert all(type(info[key]) is type(full[key]) for key in full)
        np.testing.assert_equal(ours.unwrapped.reset_infos, theirs.unwrapped.reset_infos)
        np.testing.assert_equal(get_action_masks(ours), get_action_masks(theirs))


WRAPPERS = {
    "bare": lambda env: env,
    "monitor": lambda env: VecMonitor(env, info_keywords=("cost", "decoded")),
    "normalize": VecNormalize,
    "stack": lambda env: VecFrameStack(env, 3),
    "nan": lambda env: VecCheckNan(env, raise_exception=True),
}


@pytest.mark.parametrize(
    ("wrapper", "mode"),
    [*((name, "features") for name in WRAPPERS), ("bare", "state"), ("bare", "index"), ("monitor", "index")],
)
def test_steps_equal_those_of_dummy_vec_env(wrapper, mode):
    ours, theirs = map(WRAPPERS[wrapper], pair(observation=mode))
    np.testing.assert_equal(ours.reset(), theirs.reset())
    assert_same_run(ours, theirs)


@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"state": (9, 1, 0)},
        [{"state": (9, 1, 0)}, {"state": (2, 3, 1)}, {"state": (0, 0, 0)}],
        [{}, {"state": (2, 3, 1)}, {"trace_start": 4}],
        None,
    ],
)
def test_each_environment_gets_its_own_options_once(options, seed):
    ours, theirs = pair(harvest_trace=[1, 7, 0, 3, 9, 2, 5])
    for again in (True, True, False):
        for env in (ours, theirs) if again else ():
            env.set_options(options)
            assert seed is None or env.seed(seed) == [3, 4, 5]
        np.testing.assert_equal(ours.reset(), theirs.reset())
        assert_same_run(ours, theirs, 7)


def test_attributes_and_methods_are_those_of_each_environment():
    ours, theirs = pair(render_mode="ansi")
    answers = []
    for env in (ours, theirs):
        env.reset()
        env.set_attr("label", "all")
        env.set_attr("label", "last", -1)
        names = ("observation_space", "action_space", "link", "drop_penalty", "render_mode", "label")
        answers.append(
            [
                [env.get_attr(name, indices) for name in names for indices in (None, 1, [2, 0], [])],
                [env.has_attr(name) for name in ("action_masks", "label", "nothing")],
                env.env_method("reset", options={"state": (15, 2, 0)}, indices=[1]),
                env.env_method("action_masks", indices=[1, 0]),
                [method() for method in env.get_attr("action_masks")],
                env.env_method("get_wrapper_attr", "drop_penalty"),
                env.env_method("set_wrapper_attr", "stage", 3, indices=[0]),
                env.env_method("set_wrapper_attr", "stage", 4, force=False),
                env.env_method("has_wrapper_attr", "stage"),
                env.get_attr("stage", 0),
                env.env_method("render"),
                env.render(),
                env.env_is_wrapped(Monitor, [0, 1]),
                env.metadata["render_fps"],
            ]
        )
        with pytest.warns(UserWarning, match="rgb_array"):
            assert env.get_images() == [None] * 3
        with pytest.raises(IndexError):
            env.get_attr("link", 3)
        with pytest.raises(AttributeError, match="nothing"):
            env.env_method("nothing")
    np.testing.assert_equal(*answers)
    assert_same_run(ours, theirs)


def test_pictures_and_videos_equal_those_of_dummy_vec_env(tmp_path):
    frames = []
    for name, env in zip("ab", pair(render_mode="rgb_array"), strict=True):
        recorder = VecVideoRecorder(env, str(tmp_path / name), lambda step: step == 0, video_length=5)
        recorder.reset()
        recorder.step(np.array([0, 2, 3]))
        frames.append((recorder.render(), recorder.frames_per_sec))
        recorder.close()
    np.testing.assert_equal(*frames)
    assert len(list(tmp_path.glob("*/*.mp4"))) == 2


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_by_itself(clone):
    ours, theirs = pair()
    ours.reset(), theirs.reset()
    assert_same_run(clone(ours), clone(theirs), 3)
    assert_same_run(ours, theirs)


def test_a_pickle_from_the_first_release_carries_on():
    env = pickle.loads((SAMPLES / "batched-vec-env-v1.pickle").read_bytes())
    steps = [env.step([3, 2]) for _ in range(8)]
    assert steps[-1][0].tolist() == [[6, 2, 0], [0, 2, 1]] and "cost" in steps[-1][3][0]
    assert env.get_attr("link")[1] == Link(battery_capacity=6)


def test_without_full_infos_only_a_truncation_has_one():
    env = BatchedVecEnv(2, full_infos=False, max_episode_steps=2)
    env.reset()
    assert env.step([0, 0])[3] == [{}, {}]
    assert {"cost", "terminal_observation", "TimeLimit.truncated"} < set(env.step([0, 0])[3][1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: env.set_options([{}, {}]), "a list of 3, got 2"),
        (lambda env: env.set_attr("drop_penalty", 1), "make a new BatchedVecEnv"),
        (lambda env: env.env_method("step", 0), "step together"),
        (lambda env: BatchedVecEnv(autoreset_mode="SameStep"), "leave autoreset_mode out"),
    ],
)
def test_what_a_batch_cannot_do_is_explained(call, message):
    with pytest.raises((ValueError, AttributeError), match=message):
        call(BatchedVecEnv(3))


def test_each_member_has_its_own_link():
    links = [Link(harvest={4: 1}, channel=1), Link(battery_capacity=7, harvest={9: 1}, channel=0)]
    ours, theirs = BatchedVecEnv(3, links=links), DummyVecEnv([lambda: gym.make(ENV_ID, links=links)] * 3)
    for envs in (ours, theirs):
        envs.seed(0)
        envs.set_options([{"link_index": index} for index in (1, 0, 1)])
    assert np.array_equal(ours.reset(), theirs.reset())
    assert_same_run(ours, theirs)
    for name in ("link", "link_index", "links"):
        assert ours.get_attr(name) == theirs.get_attr(name)


@pytest.mark.parametrize("full_infos", [True, False])
def test_an_info_names_the_link_that_played_and_a_reset_info_the_next(full_infos):
    envs = BatchedVecEnv(20, links=LISTS["plain"], change_every=2, max_episode_steps=3, full_infos=full_infos)
    envs.seed(0)
    envs.reset()
    for _ in range(3):
        playing = envs.get_attr("link_index")
        infos = envs.step(np.zeros(20, int))[3]
        assert envs.last_info["link_index"].tolist() == playing
    assert [info["link_index"] for info in infos] == playing != envs.get_attr("link_index")
    assert [info["link_index"] for info in envs.reset_infos] == envs.get_attr("link_index")


@pytest.mark.parametrize("mode", MODES)
def test_stable_baselines_checker_takes_links_that_change(mode):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(ENV_ID, links=LISTS["plain"], change_every=2, observation=mode))
