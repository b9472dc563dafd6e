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

from ehrx_gym import Link
from ehrx_gym.policy import observations


class StateFeatures(BaseFeaturesExtractor):
    """The "features" form of each distinct state among "index" observations."""

    def __init__(self, observation_space: spaces.Discrete, link: Link) -> None:
        features = observations(link, "features")
        super().__init__(observation_space, features.shape[1])
        # Many thermometer inputs move together and only one of the others does. Centring the former and
        # scaling up the latter lets the network learn about k and i as fast as about the battery.
        by_battery = features.reshape(link.battery_capacity + 1, -1, self.features_dim)
        battery = by_battery[0, 0] != by_battery[-1, 0]
        battery[0] = True  # also where B = 0
        self._features = np.where(battery, features - 0.5, features * 3)

    def forward(self, obs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The distinct states' features, each observation's row, and one observation for each row."""
        indices = obs.numpy().astype(np.intp).ravel()
        example = np.full(len(self._features), -1)
        example[indices] = np.arange(len(indices))
        present = example >= 0
        rows = (np.cumsum(present) - 1)[indices]
        features = self._features[present]
        return torch.from_numpy(features), torch.from_numpy(rows), torch.from_numpy(example[present])


class DistinctActorCritic(MaskableActorCriticPolicy):
    """For MaskablePPO. A mask depends only on the state, so one per distinct state is applied."""

    def log_probabilities(self, obs: Any, masks: Any) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Log-probabilities and values by distinct state, and the row of each observation."""
        features, rows, examples = self.features_extractor(obs)
        actor, critic = self.mlp_extractor(features)
        allowed = torch.as_tensor(masks).reshape(-1, 4).index_select(0, examples).bool()
        logits = torch.where(allowed, self.action_net(actor), -torch.inf)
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
        entropy = -(logs.exp() * logs.masked_fill(logs.isneginf(), 0.0)).sum(dim=1)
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


def policy_keywords(link: Link, width: int) -> dict[str, Any]:
    """The `policy_kwargs` of either policy."""
    return {
        "features_extractor_class": StateFeatures,
        "features_extractor_kwargs": {"link": link},
        "net_arch": [width, width],
        "optimizer_kwargs": {"eps": 1e-5, "fused": True},
    }
