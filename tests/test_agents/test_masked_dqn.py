import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO

from ehrx_agents import BatchedVecEnv, MaskedDQN
from ehrx_gym import ENV_ID, Action, Link, uniform

# Every slot drops its packet, so the reward is always -1; at γ = 0.8 the value is -5. Treating the
# truncation after two slots as an end would give about -1.7.
CONSTANT = {"max_attempts": 1, "battery_capacity": 0, "drop_penalty": 1, "max_episode_steps": 2}


@pytest.mark.parametrize("native", [True, False])
def test_no_masked_action_is_taken_and_truncation_stores_the_old_episode(native):
    keywords = {"on_invalid": "raise", "max_episode_steps": 3, "harvest": {5: 1}}
    env = BatchedVecEnv(4, **keywords) if native else gym.make(ENV_ID, **keywords)
    model = MaskedDQN(
        "MlpPolicy", env, learning_starts=200, exploration_fraction=0.8, buffer_size=600, seed=0
    )
    buffer = model.learn(600).replay_buffer
    following = buffer.next_observations
    assert set(buffer.actions.ravel()) == {0, 1, 2, 3}
    assert np.array_equal(
        buffer.next_masks, uniform(Link()).probabilities[tuple(np.moveaxis(following, -1, 0))] > 0
    )
    at_truncation = following[buffer.timeouts == 1]
    assert len(at_truncation) == 200 and (at_truncation[:, 1] > 0).any() and not buffer.draw(99).ended.any()


def test_an_absurd_value_on_a_masked_action_leaves_the_target_unchanged():
    model = MaskedDQN(
        "MlpPolicy", BatchedVecEnv(8, protocol="no_feedback"), learning_starts=999, seed=0
    ).learn(400)
    batch = model.replay_buffer.draw(256)
    before = model.targets(batch)

    def inflate(action):
        with torch.no_grad():
            for network in (model.q_net, model.q_net_target):
                network.q_net[-1].bias[action] = 1e9

    inflate(Action.SAMPLE_ACK)
    assert torch.equal(model.targets(batch), before)
    inflate(Action.SAMPLE)
    assert torch.equal(model.targets(batch) != before, batch.next_masks[:, Action.SAMPLE])


def test_the_online_network_chooses_and_the_target_network_values():
    model = MaskedDQN("MlpPolicy", BatchedVecEnv(8), learning_starts=999, gamma=0.5, seed=0).learn(400)
    batch = model.replay_buffer.draw(64)
    with torch.no_grad():
        for network, values in ((model.q_net, [9.0, 0, 0, 0]), (model.q_net_target, [2.0, 7, 7, 7])):
            network.q_net[-1].weight.zero_()
            network.q_net[-1].bias.copy_(torch.tensor(values))
    assert torch.equal(model.targets(batch), batch.rewards + 1)


@pytest.mark.slow
def test_dqn_learns_the_untruncated_value_of_a_constant_reward():
    env = BatchedVecEnv(4, **CONSTANT)
    model = MaskedDQN(
        "MlpPolicy", env, gamma=0.8, learning_rate=3e-3, train_freq=1, target_update_interval=40, seed=0
    )
    assert model.learn(2400).q_net(torch.zeros(1, 3))[0, 0].item() == pytest.approx(-5, abs=0.1)


@pytest.mark.slow
def test_ppo_learns_the_untruncated_value_of_a_constant_reward():
    env = BatchedVecEnv(4, **CONSTANT)
    model = MaskablePPO(
        "MlpPolicy", env, gamma=0.8, learning_rate=3e-3, n_steps=4, batch_size=16, n_epochs=5, seed=0
    )
    assert model.learn(1200).policy.predict_values(torch.zeros(1, 3)).item() == pytest.approx(-5, abs=0.15)
