"""Networks that run once per distinct state of a batch.

A batch of thousands of slots holds only a hundred or so states. These policies take "index"
observations, pass the "features" of each distinct one through the network, and copy the outputs back.
Values and gradients equal those of a plain MLP on "features", for a fraction of the work.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from ehrx_gym.stepping.observations import Observer, battery_features

_MASKED_LOGIT = -1e8


class StateFeatures(BaseFeaturesExtractor):
    """The "features" form of each distinct state among "index" observations."""

    def __init__(self, observation_space: spaces.Discrete, state_shape: tuple[int, ...]) -> None:
        observe = Observer(state_shape, "features")
        super().__init__(observation_space, spaces.flatdim(observe.space))
        self._observe, self._states = observe, int(observation_space.n)
        # Many thermometer inputs move together and only one of the others does. Centring the former and
        # scaling up the latter lets the network learn about k and i as fast as about the battery.
        battery = np.arange(self.features_dim) < battery_features(state_shape)
        self._shift = np.where(battery, 0.5, 0.0).astype(np.float32)
        self._scale = np.where(battery, 1.0, 3.0).astype(np.float32)

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The distinct states' features, each observation's row, and one observation for each row."""
        indices = observations.numpy().astype(np.intp).ravel()
        example = np.full(self._states, -1)
        example[indices] = np.arange(len(indices))
        present = example >= 0
        rows = (np.cumsum(present) - 1)[indices]
        features = (self._observe(np.flatnonzero(present)) - self._shift) * self._scale
        return torch.from_numpy(features), torch.from_numpy(rows), torch.from_numpy(example[present])


class DistinctActorCritic(MaskableActorCriticPolicy):
    """For MaskablePPO. A mask depends only on the state, so one per distinct state is applied."""

    def log_probabilities(self, obs: Any, masks: Any) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Log-probabilities and values by distinct state, and the row of each observation."""
        features, rows, examples = self.features_extractor(obs)
        actor, critic = self.mlp_extractor(features)
        allowed = torch.as_tensor(masks).reshape(-1, 4).index_select(0, examples).bool()
        logits = torch.where(allowed, self.action_net(actor), _MASKED_LOGIT)
        return logits.log_softmax(dim=1), self.value_net(critic), rows

    def forward(
        self, obs: Any, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        logs, values, rows = self.log_probabilities(obs, action_masks)
        if deterministic:
            actions = logs.argmax(dim=1)[rows]
        else:
            sums = logs.exp().cumsum(dim=1)
            edges = (sums[:, :3] / sums[:, 3:]).index_select(0, rows)
            actions = (edges <= torch.rand(len(rows), 1)).sum(dim=1)
        return actions, values.index_select(0, rows), logs.flatten().index_select(0, rows * 4 + actions)

    def evaluate_actions(
        self, obs: Any, actions: torch.Tensor, action_masks: Any = None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        logs, values, rows = self.log_probabilities(obs, action_masks)
        entropy = -(logs.exp() * logs).sum(dim=1)
        taken = logs.flatten().index_select(0, rows * 4 + actions)
        return values.flatten().index_select(0, rows), taken, entropy.index_select(0, rows)

    def predict_values(self, obs: Any) -> torch.Tensor:
        features, rows, _ = self.features_extractor(obs)
        values: torch.Tensor = self.value_net(self.mlp_extractor.forward_critic(features))
        return values.index_select(0, rows)


class _DistinctQNetwork(QNetwork):
    def forward(self, obs: Any) -> torch.Tensor:
        features, rows, _ = self.features_extractor(obs)
        values: torch.Tensor = self.q_net(features)
        return values.gather(0, rows[:, None].expand(-1, 4))


class DistinctQPolicy(DQNPolicy):
    """For MaskedDQN."""

    def make_q_net(self) -> QNetwork:
        return _DistinctQNetwork(**self._update_features_extractor(self.net_args)).to(self.device)


def policy_keywords(state_shape: tuple[int, ...], width: int) -> dict[str, Any]:
    """The `policy_kwargs` of either policy."""
    return {
        "features_extractor_class": StateFeatures,
        "features_extractor_kwargs": {"state_shape": state_shape},
        "net_arch": [width, width],
        "optimizer_kwargs": {"eps": 1e-5, "fused": True},
    }
