"""MaskedDQN beside stock DQN: arguments, wrappers, spaces, callbacks, saving and loading."""

import inspect
import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, HerReplayBuffer
from stable_baselines3.common import buffers, callbacks, vec_env
from stable_baselines3.common.envs import FakeImageEnv, IdentityEnv, SimpleMultiObsEnv
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import FlattenExtractor

from ehrx_agents import BatchedVecEnv, MaskedDQN
from ehrx_gym import ENV_ID, Link, uniform
from ehrx_gym.wrappers import MaskInObservation
from support import SAMPLES

SMALL = {"buffer_size": 90, "learning_starts": 20, "batch_size": 16, "seed": 0}
STRICT = {"on_invalid": "raise", "max_episode_steps": 7, "harvest": {5: 1}}
FEASIBLE = uniform(Link()).probabilities > 0


def single(**keywords):
    return gym.make(ENV_ID, **STRICT | keywords)


def batch(**keywords):
    return BatchedVecEnv(2, **STRICT | keywords)


def learnt(env, algorithm=MaskedDQN, steps=60, **keywords):
    keyed = isinstance(env.observation_space, gym.spaces.Dict)
    return algorithm("MultiInputPolicy" if keyed else "MlpPolicy", env, **SMALL | keywords).learn(steps)


def rows(*parts):
    """The distinct transitions among these."""
    flat = [torch.cat([*part.values()], 1) if isinstance(part, dict) else part for part in parts]
    return (
        torch.cat([part.reshape(len(part), -1).float() for part in flat], 1).round(decimals=3).unique(dim=0)
    )


@pytest.mark.slow
def test_it_takes_the_arguments_of_dqn_in_their_order():
    defaults = [each.default for each in inspect.signature(DQN).parameters.values()][2:]
    arguments = ["MlpPolicy", single(), 3e-4, 50, 7, 8, 0.5, 0.9, *defaults[6:]]
    ours, theirs = vars(MaskedDQN(*arguments)), vars(DQN(*arguments))
    plain = {name: value for name, value in theirs.items() if isinstance(value, int | float | dict | tuple)}
    assert len(plain) > 20 and plain == {name: ours[name] for name in plain}


@pytest.mark.parametrize(
    ("make", "keywords"),
    [
        (lambda: vec_env.VecNormalize(batch(observation="features")), {}),
        (lambda: vec_env.VecNormalize(batch(observation="features")), {"n_steps": 3}),
        (lambda: vec_env.VecFrameStack(batch(observation="features"), 2), {}),
        (lambda: vec_env.VecCheckNan(vec_env.VecMonitor(batch(observation="index"))), {"n_steps": 4}),
        (batch, {"replay_buffer_class": buffers.NStepReplayBuffer, "replay_buffer_kwargs": {"n_steps": 2}}),
        (
            batch,
            {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}},
        ),
        (single, {"replay_buffer_class": buffers.ReplayBuffer, "train_freq": (1, "episode")}),
        (single, {"replay_buffer_class": None, "gradient_steps": -1}),
        (lambda: MaskInObservation(single()), {}),
        (
            lambda: vec_env.VecNormalize(
                vec_env.DummyVecEnv([lambda: MaskInObservation(single(observation="features"))] * 2)
            ),
            {},
        ),
        (
            lambda: vec_env.VecExtractDictObs(
                vec_env.DummyVecEnv([lambda: MaskInObservation(single())]), "observation"
            ),
            {},
        ),
        (lambda: vec_env.SubprocVecEnv([single], start_method="fork"), {}),
    ],
)
def test_it_trains_on_the_transitions_that_the_stock_buffer_would_give(make, keywords):
    model = learnt(make(), steps=120, **keywords)
    drawn = []
    model.targets = lambda batch: drawn.append(batch) or MaskedDQN.targets(model, batch)
    model.train(1, 3000)
    [ours], stock = drawn, model.replay_buffer
    if model.n_steps > 1:
        stock = object.__new__(buffers.NStepReplayBuffer)
        vars(stock).update(vars(model.replay_buffer), n_steps=model.n_steps, gamma=model.gamma)
    theirs = stock.sample(3000, model.get_vec_normalize_env())
    discounts = ([], []) if ours.steps is None else ([model.gamma**ours.steps], [theirs.discounts])
    assert torch.allclose(
        rows(
            ours.observations, ours.actions, ours.rewards, ours.next_observations, ours.ended, *discounts[0]
        ),
        rows(*theirs[:2], theirs.rewards, theirs.next_observations, theirs.dones, *discounts[1]),
        atol=2e-3,
    )
    assert len(ours.rewards) == 3000
    model.env.close()


def test_an_n_step_return_bootstraps_under_the_mask_of_its_last_state():
    drawn = learnt(batch(), n_steps=3).replay_buffer.draw(500, n_steps=3)
    assert set(drawn.steps.tolist()) == {1, 2, 3}
    assert np.array_equal(drawn.next_masks, FEASIBLE[tuple(drawn.next_observations.numpy().T)])


@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_relative_n_step_targets_of_a_constant_reward_do_not_depend_on_the_span(gamma):
    env = batch(max_attempts=1, battery_capacity=0)
    model = learnt(env, n_steps=3, gamma=gamma, relative_values=True)
    for parameter in model.q_net_target.parameters():
        parameter.data.zero_()
    assert model.targets(model.replay_buffer.draw(99, None, 3, gamma)).abs().max() < 1e-4


def without_sample(masks):
    return np.array(masks) * [1, 1, 0, 1]


class ByEnvMethod(vec_env.VecCheckNan):
    def env_method(self, name, *args, **keywords):
        return list(without_sample(self.venv.env_method(name, *args, **keywords)))


class ByMethod(vec_env.VecCheckNan):
    def action_masks(self):
        return without_sample(self.venv.env_method("action_masks"))


@pytest.mark.parametrize(
    "make",
    [
        lambda: ActionMasker(single(), lambda env: without_sample(env.unwrapped.action_masks())),
        lambda: vec_env.VecMonitor(ByEnvMethod(batch())),
        lambda: vec_env.VecMonitor(ByMethod(batch(full_infos=False))),
        lambda: ByMethod(vec_env.DummyVecEnv([single] * 2)),
    ],
)
def test_a_wrapper_s_mask_holds_in_acting_and_in_every_target(make):
    buffer = learnt(make(), exploration_final_eps=0.5).replay_buffer
    drawn = buffer.draw(500)
    assert 2 not in buffer.actions and 3 in buffer.actions and len(drawn.rewards) > 350
    assert np.array_equal(
        drawn.next_masks, without_sample(FEASIBLE[tuple(drawn.next_observations.numpy().T)])
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("CartPole-v1"),
        lambda: IdentityEnv(7),
        lambda: SimpleMultiObsEnv(),
        lambda: FakeImageEnv(action_dim=3, screen_height=4, screen_width=4, discrete=True),
    ],
)
def test_an_environment_without_masks_trains_with_a_warning(make):
    with pytest.warns(UserWarning, match="no action_masks"):
        model = learnt(make(), steps=32, batch_size=2)
    theirs, observation = learnt(make(), DQN, steps=1), make().reset(seed=0)[0]
    theirs.set_parameters(model.get_parameters())
    np.testing.assert_equal(*(each.predict(observation, deterministic=True) for each in (model, theirs)))
    assert len(model.replay_buffer.draw(50).rewards) == 50


@pytest.mark.parametrize("preset", ["gymnasium", "tianshou", "rllib", "torchrl"])
def test_predict_finds_a_mask_inside_the_observation(preset):
    env = MaskInObservation(single(), preset)
    model = learnt(env)
    model.q_net.q_net[-1].bias.data = torch.tensor([0.0, 99, 99, 99])
    assert model.predict(env.reset(options={"state": (0, 0, 0)})[0], deterministic=True)[0] == 0


class Normed(FlattenExtractor):
    def __init__(self, space):
        super().__init__(space)
        self.flatten = torch.nn.Sequential(torch.nn.BatchNorm1d(self.features_dim), torch.nn.Dropout(0.5))


def test_training_mode_and_the_log_follow_dqn():
    seen = []
    for algorithm in (MaskedDQN, DQN):
        env = batch(observation="features", on_invalid="idle")
        model = algorithm("MlpPolicy", env, policy_kwargs={"features_extractor_class": Normed}, **SMALL)
        model.set_logger(Logger(None, []))
        model.learn(60, log_interval=None)
        count = model.q_net.features_extractor.flatten[0].num_batches_tracked
        seen.append((count, model.policy.training, model._n_updates, set(model.logger.name_to_value)))
    assert seen[0] == seen[1] and seen[0][0] > 0
    model, observations = learnt(env, policy_kwargs={"features_extractor_class": Normed}), env.reset()
    chosen = [model.predict(observations, deterministic=True, action_masks=[1] * 4)[0] for _ in range(9)]
    assert (np.array(chosen) == chosen[0]).all()


def test_stock_callbacks_save_evaluate_and_stop(tmp_path):
    env, other = (vec_env.VecNormalize(vec_env.VecMonitor(batch(observation="features"))) for _ in range(2))
    stop = callbacks.StopTrainingOnNoModelImprovement(99)
    evaluation = MaskableEvalCallback(other, None, stop, 2, 10, best_model_save_path=tmp_path, verbose=0)
    every = [
        evaluation,
        callbacks.CheckpointCallback(20, tmp_path, save_replay_buffer=True, save_vecnormalize=True),
        callbacks.LogEveryNTimesteps(20),
        callbacks.StopTrainingOnMaxEpisodes(4),
        callbacks.ProgressBarCallback(),
    ]
    assert MaskedDQN("MlpPolicy", env, **SMALL).learn(999, every).num_timesteps == 56
    env = vec_env.VecNormalize.load(
        tmp_path / "rl_model_vecnormalize_40_steps.pkl", batch(observation="features")
    )
    model = MaskedDQN.load(tmp_path / "rl_model_40_steps", env)
    model.load_replay_buffer(tmp_path / "rl_model_replay_buffer_40_steps")
    assert model.learn(16, reset_num_timesteps=False).replay_buffer.size() == 19 + 8
    assert np.isfinite(evaluation.best_mean_reward) and (tmp_path / "best_model.zip").exists()


def test_the_unmasked_evaluation_callback_warns():
    evaluation = callbacks.EvalCallback(vec_env.VecMonitor(BatchedVecEnv(max_episode_steps=3)), eval_freq=5)
    with pytest.warns(UserWarning, match="MaskableEvalCallback"):
        MaskedDQN("MlpPolicy", vec_env.VecMonitor(batch()), **SMALL).learn(12, evaluation)


@pytest.mark.parametrize("saver", [MaskedDQN, DQN])
@pytest.mark.parametrize("keyed", [False, True])
def test_a_saved_model_predicts_alike_and_learns_on(saver, keyed):
    def make():
        return MaskInObservation(single(on_invalid="idle")) if keyed else batch(on_invalid="idle")

    saved, file = learnt(make(), saver, n_steps=1 if keyed else 2), io.BytesIO()
    saved.save(file)
    model, observations = MaskedDQN.load(file), saved.env.reset()
    ours = model.predict(observations, deterministic=True, action_masks=np.ones(4))[0]
    assert np.array_equal(ours, saved.policy.predict(observations, deterministic=True)[0])
    model.set_env(make())
    assert model.learn(40).n_steps == saved.n_steps and model._n_updates > saved._n_updates


def test_a_replay_buffer_from_the_first_release_is_learnt_from():
    model = MaskedDQN("MlpPolicy", batch(), **SMALL)
    model.load_replay_buffer(SAMPLES / "masked-replay-buffer-v1.pickle")
    drawn = model.replay_buffer.draw(99)
    assert np.array_equal(drawn.next_masks, FEASIBLE[tuple(drawn.next_observations.numpy().T)])
    assert model.learn(40)._n_updates > 0


def test_a_buffer_filled_by_hand_takes_its_masks_from_the_infos():
    env = batch()
    buffer, before = MaskedDQN("MlpPolicy", env, **SMALL).replay_buffer, env.reset()
    after, rewards, dones, infos = env.step(np.zeros(2, int))
    buffer.add(before, after, np.zeros(2), rewards, dones, infos)
    assert np.array_equal(buffer.next_masks[0], env.action_masks())


def test_what_cannot_be_masked_is_explained_and_loses_nothing(tmp_path):
    model = learnt(batch())
    buffer, observations = model.replay_buffer, model.env.reset()
    learnt(BatchedVecEnv(2), DQN).save_replay_buffer(tmp_path / "stock")
    for call, message in [
        (lambda: model.load_replay_buffer(tmp_path / "stock"), "holds no action masks"),
        (lambda: learnt(batch(), replay_buffer_class=HerReplayBuffer), "leave replay_buffer_class out"),
        (lambda: model.predict(observations, action_masks=np.zeros((2, 4))), "allows no action"),
        (lambda: model.predict(observations, action_masks=np.ones((3, 4))), "must have shape"),
        (lambda: model.predict(single().reset()), "of a reset"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert model.replay_buffer is buffer
