"""The native batch as a stable-baselines3 VecEnv."""

import warnings
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ehrx_gym import ENV_ID, Link
from ehrx_gym.base.arrays import Array, Bools
from ehrx_gym.vector import ReceiverVectorEnv


class BatchedVecEnv(VecEnv):
    """A batch of receivers that step together in NumPy, as a stable-baselines3 `VecEnv`.

    It stands in for a `DummyVecEnv`, works under the stock wrappers and callbacks, and needs the extra
    `train`. It differs from a `DummyVecEnv` in these ways:

    - `seed(n)` seeds the batch as a whole, and not environment j with n + j. So the batches of seeds 0 and 1
      share no environment's random numbers.
    - At truncation an info also has `terminal_action_mask`, the action mask from before the reset.
    - The attribute `last_info` is a dict with the latest slot's info fields as arrays.
    - `set_attr` cannot change the link, and one environment cannot step alone.

    Args:
        num_envs: The number of receivers, at least 1.
        full_infos: Whether every step fills in the infos. False leaves an info empty except at truncation,
            which is much faster in a large batch.
        **keywords: The environment's keywords, such as `link` and `observation`, as for `gymnasium.make_vec`.
            They include `render_mode` and `max_episode_steps`, the slots until truncation, which is 1000
            unless it is given and None for no limit.

    Raises:
        ValueError: When `autoreset_mode` is given, or the environment refuses a keyword's value.

    Example:
        >>> from ehrx_agents import BatchedVecEnv
        >>> envs = BatchedVecEnv(8, observation="state")
        >>> envs.reset().shape, envs.action_masks().shape
        ((8, 3), (8, 4))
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
        """Say which actions are feasible now.

        Returns:
            A boolean array of shape (num_envs, 4), which is true for a feasible action.
        """
        return self._batch.action_masks()

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Set the options of the next `reset`.

        Args:
            options: The environment's reset options, as one dict for all receivers or a list with one for
                each. None clears them.

        Raises:
            ValueError: When a list does not have `num_envs` entries.
        """
        if options is not None and not isinstance(options, dict) and len(options) != self.num_envs:
            raise ValueError(f"options must be one dict or a list of {self.num_envs}, got {len(options)}")
        super().set_options(options)

    def reset(self) -> Array:
        """Reset every receiver, with any seed and options that were set since the last reset.

        Returns:
            The first observations, one for each receiver. Their infos are in `reset_infos`.
        """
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
        """Store the actions for `step_wait`. The inherited `step` calls both.

        Args:
            actions: One action from 0 to 3 for each receiver.
        """
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Play one slot with the actions from `step_async`, and reset the receivers whose episodes end.

        Returns:
            The observations, the rewards, whether each episode was truncated, and a list of infos. After a
            truncation the observation is the new episode's first, and the info has `terminal_observation` and
            `terminal_action_mask`.
        """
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
        """Close the batch."""
        self._batch.close()

    def get_images(self) -> list[Array | None]:
        """Render every receiver.

        Returns:
            An image for each receiver, or None for each if `render_mode` is not `"rgb_array"`.

        Warns:
            UserWarning: When `render_mode` is not `"rgb_array"`.
        """
        if self.render_mode != "rgb_array":
            warnings.warn(f'images need render_mode="rgb_array", not {self.render_mode!r}', stacklevel=2)
            return [None] * self.num_envs
        return list(self._batch.render() or ())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute of some receivers.

        Args:
            attr_name: The attribute's name. `"link"` and `"link_index"` give each receiver's own.
            indices: The number of a receiver, or several numbers. None means all receivers.

        Returns:
            A list with the value for each of those receivers.

        Raises:
            AttributeError: When there is no such attribute.
        """
        return [getattr(member, attr_name) for member in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute of your own on some receivers.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: The number of a receiver, or several numbers. None means all receivers.

        Raises:
            AttributeError: When the attribute belongs to the batch as a whole, as `link` does.
        """
        self.env_method("set_wrapper_attr", attr_name, value, indices=indices)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any) -> Any:
        """Call a method of some receivers.

        Args:
            method_name: The method's name, such as `"action_masks"`, `"reset"` or `"render"`.
            *args: The method's positional arguments.
            indices: The number of a receiver, or several numbers. None means all receivers.
            **keywords: The method's keyword arguments.

        Returns:
            A list with the result for each of those receivers.

        Raises:
            AttributeError: When there is no such method, or it is `"step"`.
        """
        if method_name == "action_masks" and indices is None:
            return list(self.action_masks())
        return [method(*args, **keywords) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Say whether receivers have a Gymnasium wrapper, which in this batch they never do.

        Args:
            wrapper_class: The wrapper to look for.
            indices: The number of a receiver, or several numbers. None means all receivers.

        Returns:
            A list with False for each of those receivers.
        """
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

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if hasattr(self._batch, name):
            raise AttributeError(f"{name} cannot be changed once built; make a new BatchedVecEnv")
        if force or hasattr(self, name):
            setattr(self, name, value)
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
        raise AttributeError("the receivers of a BatchedVecEnv step together; call its step()")

    def render(self) -> Any:
        frames = self._batch.render()
        return frames and frames[self._index]


def _infos(fields: dict[str, Array], indices: Array) -> list[dict[str, Any]]:
    """The info of each of these environments, with Python numbers as a single environment has."""
    columns = {name: values[indices] for name, values in fields.items() if not name.startswith("_")}
    lists = [values.tolist() if values.ndim == 1 else values for values in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
