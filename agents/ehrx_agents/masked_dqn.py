"""Double DQN that never takes a masked action and never bootstraps from one."""

from typing import Any, NamedTuple

import numpy as np
import torch
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer

from ehrx_agents.vec_env import BatchedVecEnv
from ehrx_gym.arrays import Array, Bools


class Transitions(NamedTuple):
    """A batch from the replay buffer. `ended` is 1 after termination, and 0 after truncation."""

    observations: torch.Tensor
    actions: torch.Tensor
    rewards: torch.Tensor
    next_observations: torch.Tensor
    next_masks: torch.Tensor
    ended: torch.Tensor


class MaskedReplayBuffer(ReplayBuffer):
    """A replay buffer that also keeps the mask of each next observation."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.next_masks = np.zeros((self.buffer_size, self.n_envs, 4), dtype=bool)

    def draw(self, count: int) -> Transitions:
        """`count` stored transitions, drawn evenly with replacement."""
        picks = torch.randint(self.size() * self.n_envs, (count,)).numpy()

        def pick(stored: Array) -> torch.Tensor:
            return self.to_torch(stored.reshape(-1, *stored.shape[2:]).take(picks, axis=0), copy=False)

        stored = (self.observations, self.actions, self.rewards, self.next_observations, self.next_masks)
        observations, actions, rewards, following, masks = map(pick, stored)
        ended = pick(self.dones) * (1 - pick(self.timeouts))
        return Transitions(observations, actions, rewards, following, masks, ended)


class MaskedDQN(DQN):
    """stable-baselines3's DQN with the mask in warm-up, exploration, greedy choice and the target.

    The target is that of double DQN and the loss is squared error: a Huber loss would discount the
    rare, large penalty of a drop. With `relative_values`, the batch's mean target is subtracted, as in
    relative value iteration. On a task that never terminates this shifts all values alike, and it keeps
    them near 0 even at `gamma` = 1, the long-run average.
    """

    replay_buffer: MaskedReplayBuffer

    def __init__(self, policy: Any, env: Any, *, relative_values: bool = False, **keywords: Any) -> None:
        if keywords.get("n_steps", 1) != 1 or keywords.get("optimize_memory_usage"):
            raise ValueError(
                "MaskedDQN stores one-step transitions; leave n_steps and optimize_memory_usage out"
            )
        self.relative_values = relative_values
        super().__init__(policy, env, **{"replay_buffer_class": MaskedReplayBuffer, **keywords})

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Array, Any]:
        """The ε-greedy action among `action_masks`, or with `deterministic` the greedy one."""
        tensor, batched = self.policy.obs_to_tensor(observation)
        with torch.no_grad():
            values = self.q_net(tensor).cpu()
        if not deterministic:
            values = torch.where(
                torch.rand(len(values), 1) < self.exploration_rate, torch.rand_like(values), values
            )
        actions = _best(
            values, torch.tensor(True if action_masks is None else np.array(action_masks) != 0)
        ).numpy()
        return actions if batched else actions.squeeze(axis=0), state

    def targets(self, batch: Transitions) -> torch.Tensor:
        """The online network picks the best feasible next action, and the target network values it."""
        with torch.no_grad():
            best = _best(self.q_net(batch.next_observations), batch.next_masks)
            following: torch.Tensor = self.q_net_target(batch.next_observations).gather(1, best[:, None])[
                :, 0
            ]
            targets = batch.rewards + self.gamma * (1 - batch.ended) * following
            return targets - targets.mean() if self.relative_values else targets

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        self._update_learning_rate(self.policy.optimizer)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.draw(batch_size)
            values = self.q_net(batch.observations).gather(1, batch.actions.long())[:, 0]
            loss: Any = torch.nn.functional.mse_loss(values, self.targets(batch))
            self.policy.optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm, foreach=True)
            self.policy.optimizer.step()
            self.logger.record("train/loss", loss.item())
        self._n_updates += gradient_steps

    def _masks(self) -> Bools:
        assert self.env is not None
        batch = self.env.unwrapped
        return batch.action_masks() if isinstance(batch, BatchedVecEnv) else get_action_masks(self.env)

    def _sample_action(
        self, learning_starts: int, action_noise: Any = None, n_envs: int = 1
    ) -> tuple[Array, Array]:
        if self.num_timesteps < learning_starts:
            actions = _best(torch.rand(n_envs, 4), torch.from_numpy(self._masks())).numpy()
        else:
            actions, _ = self.predict(self._last_obs, action_masks=self._masks())
        return actions, actions

    def _store_transition(
        self, replay_buffer: Any, buffer_action: Array, new_obs: Any, reward: Array, dones: Array, infos: Any
    ) -> None:
        masks = self._masks()
        for index in np.flatnonzero(dones).tolist():  # by now `masks` is that of the next episode
            masks[index] = infos[index].get("terminal_action_mask", infos[index].get("action_mask"))
        replay_buffer.next_masks[replay_buffer.pos] = masks
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)


def _best(values: torch.Tensor, masks: torch.Tensor) -> torch.Tensor:
    return torch.where(masks, values, -torch.inf).max(dim=1).indices
