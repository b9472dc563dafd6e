"""The native batch as a stable-baselines3 VecEnv."""

import warnings
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ehrx_gym import ENV_ID, Link
from ehrx_gym.arrays import Array, Bools
from ehrx_gym.vector import ReceiverVectorEnv


class BatchedVecEnv(VecEnv):
    """`num_envs` receivers that step together, in place of a DummyVecEnv.

    At truncation an info also has `terminal_action_mask`, from before the reset. `last_info` has the
    latest slot's fields as arrays. `seed(n)` seeds the batch as a whole, so that the batches of seeds
    0 and 1 share no environment's run.

    Args:
        num_envs: the size of the batch.
        full_infos: False leaves an info empty except at truncation. In a large batch a dict for every
            environment and slot costs more than the step.
        keywords: those of `gym.make_vec`.
    """

    _full_infos, _replays = True, False  # for pickles that lack them

    def __init__(self, num_envs: int = 1, *, full_infos: bool = True, **keywords: Any) -> None:
        if "autoreset_mode" in keywords:
            raise ValueError("a VecEnv always resets in the step that truncates; leave autoreset_mode out")
        keywords.setdefault("max_episode_steps", gym.spec(ENV_ID).max_episode_steps)
        self._batch = ReceiverVectorEnv(num_envs, autoreset_mode=AutoresetMode.DISABLED, **keywords)
        batch = self._batch
        self.num_envs = batch.num_envs
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)
        self.metadata = self._members[0].metadata
        self.last_info: dict[str, Array] = {}
        self._full_infos, self._replays = full_infos, keywords.get("harvest_trace") is not None
        self._actions: Array = np.empty(0)

    def action_masks(self) -> Bools:
        """Which actions are feasible now, with shape (num_envs, 4)."""
        return self._batch.action_masks()

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        if options is not None and not isinstance(options, dict) and len(options) != self.num_envs:
            raise ValueError(f"options must be one dict or a list of {self.num_envs}, got {len(options)}")
        super().set_options(options)

    def reset(self) -> Array:
        seed, first = self._seeds[0], self._options[0]
        if all(options is first or not (options or first) for options in self._options):
            observations, self.last_info = self._batch.reset(seed=seed, options=first)
        else:
            observations, self.last_info = self._reset_one_by_one(seed)
        self.reset_infos = _infos(self.last_info, np.arange(self.num_envs))
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, self.last_info = self._batch.step(self._actions)
        fields = self.last_info | {"TimeLimit.truncated": truncated}
        if self._full_infos:
            infos = _infos(fields, np.arange(self.num_envs))
        else:
            infos = [{} for _ in range(self.num_envs)]
        if truncated.any():
            ended = np.flatnonzero(truncated)
            fields["terminal_action_mask"] = fields["action_mask"].astype(bool)
            following, started = self._batch.reset(options={"reset_mask": truncated})
            for index, last, first in zip(ended, _infos(fields, ended), _infos(started, ended), strict=True):
                infos[index] = last | {"terminal_observation": observations[index]}
                self.reset_infos[index] = first
            observations = following
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self._batch.close()

    def get_images(self) -> list[Array | None]:
        if self.render_mode != "rgb_array":
            warnings.warn(f'images need render_mode="rgb_array", not {self.render_mode!r}', stacklevel=2)
            return [None] * self.num_envs
        return list(self._batch.render() or ())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(member, attr_name) for member in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if hasattr(self._batch, attr_name):
            raise AttributeError(f"{attr_name} cannot be set on a native batch; make a new BatchedVecEnv")
        for member in self._chosen(indices):
            setattr(member, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any) -> Any:
        if method_name == "action_masks" and indices is None:
            return list(self.action_masks())
        return [method(*args, **keywords) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._chosen(indices)]

    @cached_property
    def _members(self) -> list["_Member"]:
        return [_Member(self._batch, index) for index in range(self.num_envs)]

    def _chosen(self, indices: VecEnvIndices) -> list["_Member"]:
        return [self._members[index] for index in self._get_indices(indices)]

    def _reset_one_by_one(self, seed: int | None) -> tuple[Array, dict[str, Array]]:
        """A reset in which each environment has options of its own."""
        rewound = {}
        if seed is not None or not self.last_info:  # only a whole reset seeds or starts the batch
            self._batch.reset(seed=seed)
            rewound = {"trace_start": 0} if self._replays else {}
        observations, infos = zip(
            *(
                member.reset(options=rewound | (options or {}))
                for member, options in zip(self._members, self._options, strict=True)
            ),
            strict=True,
        )
        return np.array(observations), {name: np.array([info[name] for info in infos]) for name in infos[0]}


class _Member:
    """One receiver of a batch, as `get_attr` and `env_method` see it."""

    def __init__(self, batch: ReceiverVectorEnv, index: int) -> None:
        self._batch, self._index = batch, index
        self.observation_space, self.action_space = batch.single_observation_space, batch.single_action_space
        self.metadata = {key: value for key, value in batch.metadata.items() if key != "autoreset_mode"}

    def __getattr__(self, name: str) -> Any:
        if name == "_batch" or name.startswith("__"):  # pickle and copy ask before the state is there
            raise AttributeError(name)
        return getattr(self._batch, name)

    @property
    def link(self) -> Link:
        return self._batch.links[self.link_index]

    @property
    def link_index(self) -> int:
        return self._batch._link_of(self._index)

    def get_wrapper_attr(self, name: str) -> Any:
        return getattr(self, name)

    def has_wrapper_attr(self, name: str) -> bool:
        return hasattr(self, name)

    def action_masks(self) -> Bools:
        return np.array(self._batch.action_masks()[self._index])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        count = self._batch.num_envs
        observations, fields = self._batch.reset(
            seed=None if seed is None else [seed] * count,
            options=(options or {}) | {"reset_mask": np.arange(count) == self._index},
        )
        return observations[self._index], _infos(fields, np.array([self._index]))[0]

    def step(self, action: Any) -> None:
        raise AttributeError("the receivers of a native batch step together; call the batch's step()")

    def render(self) -> Any:
        frames = self._batch.render()
        return frames and frames[self._index]


def _infos(fields: dict[str, Array], indices: Array) -> list[dict[str, Any]]:
    """The info of each of these environments, with Python numbers as a single environment has."""
    columns = {name: values[indices] for name, values in fields.items() if not name.startswith("_")}
    lists = [values.tolist() if values.ndim == 1 else values for values in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
