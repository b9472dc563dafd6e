"""stable-baselines3's replay buffers, with the mask of each next observation."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from ehrx_gym.base.arrays import Array, Ints


class Transitions(NamedTuple):
    """A batch from the replay buffer. `ended` is 1 after termination, and 0 after truncation.

    With n-step returns, `steps` is how many slots each row spans, and `rewards` is their discounted sum.
    """

    observations: Any
    actions: torch.Tensor
    rewards: torch.Tensor
    next_observations: Any
    next_masks: torch.Tensor
    ended: torch.Tensor
    steps: torch.Tensor | None = None


class MaskedReplayBuffer(ReplayBuffer):
    """A replay buffer that also keeps `next_masks`. A mask that allows nothing stands for an unknown one."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        assert isinstance(self.action_space, spaces.Discrete)
        self.next_masks = np.zeros((self.buffer_size, self.n_envs, int(self.action_space.n)), dtype=bool)

    def add(self, obs: Any, next_obs: Any, action: Array, reward: Array, done: Array, infos: Any) -> None:
        """Store a step, with the masks of `infos` if they have them. `MaskedDQN` then writes its own."""
        shape = self.next_masks.shape[2:]
        told = all(np.shape(info.get("action_mask")) == shape for info in infos)
        self.next_masks[self.pos] = [info["action_mask"] for info in infos] if told else True
        super().add(obs, next_obs, action, reward, done, infos)

    def draw(
        self, count: int, env: VecNormalize | None = None, n_steps: int = 1, gamma: float = 1.0
    ) -> Transitions:
        """`count` transitions, drawn evenly with replacement and normalised as `env` now would.

        Those that would bootstrap from an unknown mask are left out.
        """
        cells = self.buffer_size * self.n_envs
        if self.optimize_memory_usage and self.full:  # the oldest observations are overwritten
            first = (
                torch.randint(cells - self.n_envs, (count,)).numpy() + (self.pos + 1) * self.n_envs
            ) % cells
        else:
            first = torch.randint(self.size() * self.n_envs, (count,)).numpy()
        last, steps = first, np.ones(count, dtype=np.float32)
        rewards = self._normalize_reward(_pick(self.rewards, first), env)
        for step in range(1, n_steps):
            going = (_pick(self.dones, last) == 0) & (
                last // self.n_envs != (self.pos - 1) % self.buffer_size
            )
            last, steps = (last + going * self.n_envs) % cells, steps + going
            rewards += going * gamma**step * self._normalize_reward(_pick(self.rewards, last), env)
        masks = _pick(self.next_masks, last)
        ended = _pick(self.dones, last) * (1 - _pick(self.timeouts, last))
        if not masks[:, 0].all():
            known = masks.any(axis=1) | (ended == 1)
            first, last, steps, rewards, masks, ended = (
                part[known] for part in (first, last, steps, rewards, masks, ended)
            )
        if self.optimize_memory_usage:
            following = _pick(self.observations, (last + self.n_envs) % cells)
        else:
            following = _pick(self.next_observations, last)
        parts = (
            self._normalize_obs(_pick(self.observations, first), env),
            _pick(self.actions, first),
            rewards,
            self._normalize_obs(following, env),
            masks,
            ended,
        )
        return Transitions(*map(self._tensor, (*parts, steps) if n_steps > 1 else parts))

    def _tensor(self, values: Any) -> Any:
        if isinstance(values, dict):
            return {key: self._tensor(part) for key, part in values.items()}
        return self.to_torch(values, copy=False)


class MaskedDictReplayBuffer(MaskedReplayBuffer, DictReplayBuffer):
    """The same for Dict observations."""


def _pick(stored: Any, cells: Ints) -> Any:
    """The entries at these cells, each of which is a position × n_envs + an environment."""
    if isinstance(stored, dict):
        return {key: _pick(part, cells) for key, part in stored.items()}
    return stored.reshape(-1, *stored.shape[2:]).take(cells, axis=0)
