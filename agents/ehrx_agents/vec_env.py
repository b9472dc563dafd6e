"""The native batch as a stable-baselines3 VecEnv."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ehrx_gym.arrays import Array, Bools
from ehrx_gym.vector import ReceiverVectorEnv


class BatchedVecEnv(VecEnv):
    """`num_envs` receivers that step together. The keywords are those of `gym.make_vec`.

    A dict of every field per environment and slot would cost more than the step, so `infos` is empty
    except at truncation. It then has `terminal_observation` and `terminal_action_mask`, both from
    before the reset, and `TimeLimit.truncated`. `last_info` has the latest slot's fields as arrays.
    """

    def __init__(self, num_envs: int = 1, **keywords: Any) -> None:
        self._batch = ReceiverVectorEnv(num_envs, autoreset_mode=AutoresetMode.DISABLED, **keywords)
        super().__init__(num_envs, self._batch.single_observation_space, self._batch.single_action_space)
        self.last_info: dict[str, Array] = {}
        self._actions: Array = np.empty(0)

    def action_masks(self) -> Bools:
        """Which actions are feasible now, with shape (num_envs, 4)."""
        return self._batch.action_masks()

    def reset(self) -> Array:
        observations, self.last_info = self._batch.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, self.last_info = self._batch.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if truncated.any():
            for index in np.flatnonzero(truncated).tolist():
                infos[index] = {
                    "terminal_observation": observations[index],
                    "terminal_action_mask": self.last_info["action_mask"][index].astype(bool),
                    "TimeLimit.truncated": True,
                }
            observations, _ = self._batch.reset(options={"reset_mask": truncated})
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self._batch.close()

    def get_images(self) -> list[Array | None]:
        return list(self._batch.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._batch, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"{attr_name} cannot be set on a native batch; make a new BatchedVecEnv")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any) -> Any:
        if method_name != "action_masks":
            raise AttributeError(
                f"a native batch answers only action_masks per environment, not {method_name}"
            )
        masks = self.action_masks()
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
