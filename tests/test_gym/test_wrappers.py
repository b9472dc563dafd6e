import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from ehrx_gym import ENV_ID
from ehrx_gym.wrappers import LinkStatistics, MaskInObservation, VectorLinkStatistics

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
