import pickle
import warnings
from functools import partial
from itertools import permutations

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import Autoreset

from ehrx_gym import ENV_ID, Link, evaluate, score
from ehrx_gym.wrappers import (
    LinkStatistics,
    MaskInObservation,
    RegretMeter,
    ThroughputFloor,
    VectorLinkStatistics,
    VectorRegretMeter,
    VectorThroughputFloor,
    readings,
)
from support import assert_same

# With 2 quanta a slot and 6 a decode, the packets of slots 0-1, 2-3, 4-5 and 6-7 are dropped, decoded,
# decoded and dropped.
FIXED = {
    "protocol": "no_feedback",
    "max_attempts": 2,
    "harvest": {2: 1},
    "channel": 1,
    "max_episode_steps": 8,
}
EXPECTED = {"slots": 8, "pdp": 0.5, "throughput": 0.25, "energy_spent": 1.5, "energy_harvested": 2.0}


@pytest.mark.parametrize(
    ("preset", "key", "mask_key", "dtype"),
    [
        ("gymnasium", "observation", "action_mask", np.int8),
        ("tianshou", "obs", "mask", bool),
        ("rllib", "observations", "action_mask", np.float32),
        ("torchrl", "observation", "action_mask", bool),
    ],
)
def test_mask_presets(preset, key, mask_key, dtype):
    env = gym.make(MaskInObservation(gym.make(ENV_ID), preset).spec)
    for observation, *_, info in (env.reset(seed=0, options={"state": (9, 1, 1)}), env.step(0)):
        assert observation in env.observation_space and set(observation) == {key, mask_key}
        assert observation[mask_key].dtype == dtype
        assert observation[mask_key].tolist() == info["action_mask"].tolist() == [1, 1, 0, 0]


def test_episode_statistics_of_one_environment():
    env = gym.wrappers.RecordEpisodeStatistics(LinkStatistics(gym.make(ENV_ID, **FIXED)))
    for played in (3, 8, 8):
        env.reset()
        infos = [env.step(2)[4] for _ in range(played)]
        assert [info.get("link") for info in infos] == ([None] * 7 + [EXPECTED])[:played]
    assert list(env.return_queue) == [2 - 5 * 2] * 2


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("native", [True, False])
def test_episode_statistics_of_a_batch_leave_out_dummy_steps(mode, native):
    how = {"autoreset_mode": mode}
    how = how if native else {"vectorization_mode": "sync", "vector_kwargs": how}
    envs = VectorLinkStatistics(gym.make_vec(ENV_ID, 2, **how, **FIXED))
    envs.reset(seed=0)
    reports = []
    for step in range(30):
        *_, truncated, info = envs.step(np.array([2, 2]))
        for index in np.flatnonzero(info.get("_link", [])):
            reports.append({name: values[index] for name, values in info["link"].items()})
        chosen = truncated & (mode == AutoresetMode.DISABLED) | np.array([step == 2, False])
        if chosen.any():
            envs.reset(options={"reset_mask": chosen})
    assert reports == [EXPECTED] * 6


def test_gymnasiums_vector_statistics_work():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ENV_ID, 2, **FIXED))
    envs.reset(seed=0)
    for _ in range(17):
        envs.step(np.array([2, 2]))
    assert list(envs.return_queue) == [-8] * 4 and list(envs.length_queue) == [8] * 4


@pytest.mark.parametrize("order", list(permutations([Autoreset, LinkStatistics, MaskInObservation, "floor"])))
def test_every_order_with_autoreset_reports_the_same_episodes(order):
    def reports(wrappers):
        env = gym.make(ENV_ID, max_episode_steps=5)
        for each in wrappers:
            env = ThroughputFloor(env, 0.38) if each == "floor" else each(env)
        env = RegretMeter(env)
        env.reset(seed=0)
        steps = [env.step(2) for _ in range(17)]
        ends = [(info["link"], info["mean_regret"]) for *_, truncated, info in steps if truncated]
        return ends, [(reward, info["cost"], info["regret"]) for _, reward, _, _, info in steps]

    ends, slots = reports(order)
    assert (ends, slots) == reports([LinkStatistics, "floor", Autoreset])
    assert [each["slots"] for each, _ in ends] == [5] * 3


def as_tensors(value):
    if isinstance(value, dict):
        return {key: as_tensors(each) for key, each in value.items()}
    return tuple(map(as_tensors, value)) if isinstance(value, tuple) else torch.as_tensor(value)


def over_tensors(env):
    """What Gymnasium's NumpyToTorch does, which needs a package that we do not install."""

    class Tensors(gym.Wrapper if isinstance(env, gym.Env) else gym.vector.VectorWrapper):
        def step(self, action):
            return as_tensors(self.env.step(action))

    return Tensors(env)


def played(env, key):
    env.reset(seed=0)
    actions = np.array([2, 0]) if hasattr(env, "num_envs") else 2
    return [env.step(actions)[4] for _ in range(8)][-1][key]


@pytest.mark.parametrize(
    ("wrapper", "key"),
    [
        (LinkStatistics, "link"),
        (RegretMeter, "mean_regret"),
        (partial(ThroughputFloor, min_throughput=0.1), "cost"),
        (VectorRegretMeter, "mean_regret"),
    ],
)
def test_these_wrappers_work_over_tensors(wrapper, key):
    make = partial(gym.make_vec, num_envs=2) if wrapper is VectorRegretMeter else gym.make
    assert_same(
        *(played(wrapper(inner(make(ENV_ID, **FIXED))), key) for inner in (over_tensors, lambda env: env))
    )


@pytest.mark.parametrize(
    "wrapper", [VectorLinkStatistics, partial(VectorThroughputFloor, min_throughput=0.38)]
)
def test_the_others_say_where_they_belong(wrapper):
    for inner, name in (
        (over_tensors, "NumpyToTorch"),
        (gym.wrappers.vector.DictInfoToList, "DictInfoToList"),
    ):
        with pytest.raises(TypeError, match=f"put it under.*{name}"):
            played(wrapper(inner(gym.make_vec(ENV_ID, 2))), "cost")
    with pytest.raises(TypeError, match="MaskInObservation needs NumPy arrays"):
        played(MaskInObservation(over_tensors(gym.make(ENV_ID))), "cost")


def test_a_floor_over_a_batch_of_meters_warns_unless_they_have_a_floor():
    def floor_over(*wrappers):
        return VectorThroughputFloor(
            SyncVectorEnv([lambda each=each: each(gym.make(ENV_ID)) for each in wrappers]), 0.38
        )

    for wrappers in ([RegretMeter] * 2, [gym.Wrapper, RegretMeter]):
        with pytest.warns(RuntimeWarning, match="put the meter over the floor"):
            floor_over(*wrappers)
    with warnings.catch_warnings(action="error"):
        floor_over(*[partial(RegretMeter, min_throughput=0.38)] * 2)


@pytest.mark.parametrize("penalty", [5, 1e6, 1e9, 1e12])
def test_at_any_penalty_the_meters_mean_is_the_exact_regret(penalty):
    link = Link(channel=0.99, max_attempts=6, harvest={4: 0.5, 6: 0.5})
    exact = score(lambda state, mask: 2 * mask[2], link, drop_penalty=penalty)
    occupation = evaluate(exact.policy).occupation.reshape(-1, 4)
    assert (occupation * readings.table(link, penalty)[0]).sum() == pytest.approx(exact.regret, rel=1e-6)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_spec_with_numpys_numbers_becomes_json(make):
    amounts, chances = np.array([0, 6]), np.array([0.25, 0.75], np.float32)
    keywords = {"harvest": dict(zip(amounts, chances, strict=True)), "harq": chances, "channel": chances[1]}
    keywords |= {"max_episode_steps": np.int64(20)} if make is gym.make_vec else {}
    env = make(ENV_ID, battery_capacity=np.int64(12), drop_penalty=np.int8(3), **keywords).unwrapped
    twin = make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).unwrapped
    assert (twin.link, twin.drop_penalty) == (env.link, 3) and pickle.loads(
        pickle.dumps(env)
    ).spec == env.spec
