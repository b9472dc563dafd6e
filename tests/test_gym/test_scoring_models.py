"""A model's score holds in its environment, with every member and wrapper, or a warning says why not."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import QRDQN, MaskablePPO
from sb3_contrib.common import wrappers as contrib_wrappers
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import atari_wrappers, monitor, vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from ehrx_agents import BatchedVecEnv
from ehrx_gym import ENV_ID, Link, score
from ehrx_gym.env import ReceiverEnv
from ehrx_gym.policy import feasible
from ehrx_gym.wrappers import LinkStatistics, MaskInObservation, RegretMeter, ThroughputFloor

pytestmark = pytest.mark.filterwarnings("ignore:the agent picks a masked action")


def make(**keywords):
    return gym.make(ENV_ID, **{"observation": "features", "max_episode_steps": 100_000} | keywords)


def model_on(env, algorithm=PPO):
    """A small model whose choices depend much on what it sees."""
    joined = isinstance(env.observation_space, gym.spaces.Dict)
    small = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "policy_kwargs": {"net_arch": []}}
    model = algorithm("MultiInputPolicy" if joined else "MlpPolicy", env, seed=0, **small)
    torch.nn.init.normal_(model.policy.action_net.weight)
    model.policy.action_net.bias.data += torch.tensor([-1.0, 0, 1, 1])[: len(model.policy.action_net.bias)]
    return model


def heard(agent, *link, **keywords):
    """The score, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        exact = score(agent, *link, **keywords)
    said = [str(each.message) for each in caught if each.category is not DeprecationWarning]
    return exact, "\n".join(each for each in said if "picks a masked action" not in each)


def shipped_wrappers():
    """Every wrapper class of the three libraries. Some load only with a package that we do not install."""
    found = {}
    for module in (gym.wrappers, atari_wrappers, monitor, contrib_wrappers, vec_env):
        for name, each in vars(module).items():
            if isinstance(each, type) and issubclass(each, gym.Wrapper | vec_env.VecEnvWrapper):
                found[name] = each
    return {name: each for name, each in found.items() if name != "VecEnvWrapper"}


SHIPPED = shipped_wrappers()
ARGUMENTS = {
    "ActionMasker": (lambda env: env.unwrapped.action_masks() & [True, True, True, False],),
    "AddWhiteNoise": (0.1,),
    "ObstructView": (0.1, 2),
    "ClipReward": (-1, 1),
    "DelayObservation": (1,),
    "DiscretizeObservation": (1,),
    "DtypeObservation": (np.float64,),
    "FilterObservation": (["observation"],),
    "FrameStackObservation": (2,),
    "RecordVideo": ("videos", lambda episode: False),
    "RepeatAction": (2,),
    "RescaleObservation": (np.float32(-1), np.float32(1)),
    "ReshapeObservation": ((4, 5),),
    "StickyAction": (0.5,),
    "TimeLimit": (100_000,),
    "TransformAction": (lambda action: 3 - action, None),
    "TransformObservation": (lambda obs: 1 - obs, None),
    "TransformReward": (lambda reward: reward / 5,),
    "VecExtractDictObs": ("observation",),
    "VecFrameStack": (2,),
    "VecVideoRecorder": ("videos", lambda step: False),
}
OVER_A_DICT = ("FilterObservation", "VecExtractDictObs")
FOR_OTHER_SPACES = {  # images, Atari games and continuous actions
    *("AtariPreprocessing", "GrayscaleObservation", "ResizeObservation", "VecTransposeImage", "WarpFrame"),
    *("AtariWrapper", "EpisodicLifeEnv", "FireResetEnv", "NoopResetEnv", "StickyActionEnv"),
    *("ClipAction", "DiscretizeAction", "RescaleAction"),
}


def wrapped(name, members):
    wrapper, arguments = SHIPPED[name], ARGUMENTS.get(name, ())
    drawn = any(word in name for word in ("Render", "Video", "Noise", "View"))

    def member():
        env = make(render_mode="rgb_array" if drawn else None)
        env = MaskInObservation(env) if name in OVER_A_DICT else env
        return wrapper(env, *arguments) if issubclass(wrapper, gym.Wrapper) else env

    envs = DummyVecEnv([member] * members)
    return envs if issubclass(wrapper, gym.Wrapper) else wrapper(envs, *arguments)


@pytest.mark.parametrize("name", sorted(SHIPPED.keys() - FOR_OTHER_SPACES))
def test_behind_every_shipped_wrapper_a_score_agrees_with_a_simulation_or_warns_or_refuses(
    name, tmp_path, monkeypatch
):
    """Gymnasium's vector wrappers are not among these, since no model can hold one."""
    monkeypatch.chdir(tmp_path)
    if name in ("RenderCollection", "HumanRendering"):  # they would draw, and wait, at every step
        monkeypatch.setattr(ReceiverEnv, "render", lambda env: np.zeros((2, 2, 3), np.uint8))
        monkeypatch.setitem(ReceiverEnv.metadata, "render_fps", 0)
    envs = wrapped(name, 16)
    if name == "VecNormalize":
        model_on(envs).learn(128)
        envs.training = False
    model = model_on(envs)
    try:
        exact, said = heard(model)
    except ValueError as error:
        assert "if a wrapper changed its observations" in str(error)
        return
    if said:
        assert name in said and "RegretMeter" in said
        return
    receivers, table = (
        [env.unwrapped for env in envs.unwrapped.envs],
        exact.policy.probabilities.reshape(-1, 4),
    )
    obs, decodes = envs.reset(), 0
    for _ in range(8000 // envs.num_envs):
        with torch.no_grad():
            choice = model.policy.get_distribution(model.policy.obs_to_tensor(obs)[0]).distribution
        states = [receiver._state for receiver in receivers]
        assert np.abs((table[states] - choice.probs.numpy()) * feasible(Link())[states])[:, 1:].max() < 1e-5
        obs, _, _, infos = envs.step(choice.sample().numpy())
        decodes += sum(info["decoded"] for info in infos)
    assert exact.throughput > 0.2 and decodes / 8000 == pytest.approx(exact.throughput, abs=0.02)


@pytest.mark.parametrize("name", sorted(FOR_OTHER_SPACES & SHIPPED.keys()))
def test_the_wrappers_that_are_left_out_do_not_accept_the_environment(name):
    arguments = {"ResizeObservation": ((2, 2),), "DiscretizeAction": (2,), "RescaleAction": (0, 1)}
    arguments["StickyActionEnv"] = (0.5,)
    with pytest.raises((AssertionError, AttributeError, TypeError, ValueError, gym.error.Error)):
        env = DummyVecEnv([make]) if name.startswith("Vec") else make()
        SHIPPED[name](env, *arguments.get(name, ())).reset()


def test_no_model_can_hold_a_vector_wrapper_of_gymnasium():
    with pytest.raises(ValueError, match="not a Gymnasium environment"):
        PPO("MlpPolicy", gym.wrappers.vector.NormalizeObservation(gym.make_vec(ENV_ID, 2)))


class Halved(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 2


class Monitor(gym.ObservationWrapper):  # the name of a harmless one
    def observation(self, observation):
        return 1 - observation


def test_our_own_wrappers_and_one_for_the_reward_change_nothing():
    plain = score(model_on(make(), MaskablePPO))
    assert heard(model_on(Halved(LinkStatistics(RegretMeter(make()))), MaskablePPO)) == (plain, "")
    assert heard(model_on(vec_env.VecMonitor(BatchedVecEnv(2, observation="features")), MaskablePPO))[1] == ""


def test_a_wrapper_on_any_one_member_is_named_and_the_policy_alone_is_not_checked():
    model = model_on(DummyVecEnv([make, lambda: Monitor(make())]))
    assert "test_scoring_models.Monitor" in heard(model)[1] and heard(model.policy)[1] == ""
    (patched := make()).action_masks = lambda: np.array([True, True, True, False])
    assert "action_masks() replaced" in heard(model_on(patched, MaskablePPO))[1]


@pytest.mark.slow
def test_members_in_other_processes_are_checked_and_survive_it():
    sticky = partial(gym.wrappers.TransformAction, func=lambda action: action, action_space=None)
    members = [make, lambda: sticky(ThroughputFloor(make(channel=0.9), 0.38))]
    model = model_on(envs := SubprocVecEnv(members, "fork"))
    exact, said = heard(model)
    assert [each.policy.link for each in exact.by_link] == [Link(), Link(channel=0.9)]
    assert "leaves out TransformAction in" in said and "min_throughput=0.38" in said
    model.learn(16)
    envs.close()
    assert "does not answer" in heard(model)[1]


def test_each_link_counts_as_often_as_it_is_played():
    good, poor = Link(channel=0.9), Link(channel=0.4)
    members = [partial(make, link=good), partial(make, link=good), partial(make, links=[good, poor])]
    exact, said = heard(model := model_on(DummyVecEnv(members)))
    alone = [score(model.policy, link).reward for link in (good, poor)]
    assert exact.reward == pytest.approx((5 * alone[0] + alone[1]) / 6) and said == ""


def test_features_of_another_battery_are_warned_of():
    trained, smaller = Link(battery_capacity=40), Link(battery_capacity=16)  # each has 21 features
    model = model_on(make(link=trained))
    assert "features of {'battery': 41" in heard(model, smaller)[1]
    assert (
        heard(model, [trained, smaller])[1] == heard(model, Link(battery_capacity=40, channel=0.9))[1] == ""
    )
    members = [partial(make, link=trained), partial(make, link=smaller)]
    assert "features of" in heard(model_on(DummyVecEnv(members)))[1]


def test_a_floor_a_trace_or_a_changing_link_is_warned_of_until_the_caller_says_what_is_meant():
    model = model_on(ThroughputFloor(make(), 0.38))
    assert "pass min_throughput=0.38" in heard(model)[1] and heard(model, min_throughput=0.38)[1] == ""
    model = model_on(make(harvest_trace=[0, 6, 6, 0]))
    assert "harvest_trace" in heard(model)[1] and heard(model, Link())[1] == ""
    model = model_on(make(links=(links := [Link(), Link(channel=0.9)]), change_every=5))
    assert "change_every" in heard(model)[1] and heard(model, links)[1] == ""


@pytest.mark.parametrize(("name", "value"), [("drop_penalty", 20), ("channel", 0.2), ("link", Link(leak=1))])
def test_a_setting_that_never_reached_the_receiver_is_named(name, value):
    model = model_on(DummyVecEnv([make, make]))
    model.get_env().set_attr(name, value, 1)
    exact, said = heard(model)
    assert f"{name} was set" in said and exact.policy.link == Link()


@pytest.mark.slow
def test_a_normaliser_that_was_lost_on_loading_is_warned_of(tmp_path):
    model = model_on(envs := VecNormalize(DummyVecEnv([make]))).learn(16)
    model.save(file := tmp_path / "model.zip")
    envs.save(statistics := tmp_path / "statistics")
    for env in (None, make(), VecNormalize(DummyVecEnv([make]))):
        assert "VecNormalize" in heard(PPO.load(file, env=env))[1]
    assert heard(PPO.load(file, env=VecNormalize.load(statistics, DummyVecEnv([make])))) == (score(model), "")
    DQN("MlpPolicy", VecNormalize(DummyVecEnv([make])), buffer_size=20).learn(8).save(file)
    assert "VecNormalize" in heard(DQN.load(file))[1]


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_loaded_model_that_saw_the_links_own_observations_gets_no_warning(algorithm, tmp_path):
    small = {"buffer_size": 20} if algorithm is DQN else {"n_steps": 8, "batch_size": 8, "n_epochs": 1}
    (model := algorithm("MlpPolicy", make(), seed=0, **small).learn(8)).save(file := tmp_path / "model.zip")
    assert heard(algorithm.load(file)) == heard(algorithm.load(file, env=make())) == (score(model), "")


def test_the_values_of_a_quantile_network_are_the_means_of_its_quantiles():
    model = QRDQN("MlpPolicy", make(), buffer_size=10, seed=0)
    with torch.no_grad():
        means = lambda obs: model.quantile_net(torch.as_tensor(obs)[None]).mean(dim=1)[0]  # noqa: E731
        assert score(model, output="values") == score(means, observation="features", output="values")
