"""The native vector environment of a model."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from ehrx_gym.base.arrays import UNCHECKED, Array, Bools, Floats, Ints
from ehrx_gym.mdp.model import Model
from ehrx_gym.mdp.steps import ModelSetup
from ehrx_gym.stepping import infos
from ehrx_gym.stepping.native import NativeBatch
from ehrx_gym.stepping.options import reset_needed


class ModelVectorEnv(NativeBatch):
    """A batch of `ModelEnv` environments that steps in a few NumPy operations.

    This is the environment behind `gym.make_vec("EHModel-v0", num_envs, model=model, ...)`. It is reset,
    seeded and truncated as a `ReceiverVectorEnv` is, and has the same layout of `info`.

    Args:
        num_envs: The number of environments, from 1 to 100,000,000.
        model: The `Model`.
        max_episode_steps: The slots until an episode is truncated, as for `ReceiverVectorEnv`.
        autoreset_mode: When a truncated environment is reset, as for `ReceiverVectorEnv`.
        observation: The form of the observations, as for `ModelEnv`.
        on_invalid: What a masked action does, as for `ModelEnv`.
        render_mode: Must be None.

    Raises:
        TypeError: When `model` is not a `Model`, or a `render_mode` is given.
        ValueError: When a value is not allowed.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym import models
        >>> envs = gym.make_vec("EHModel-v0", num_envs=3, model=models.queue())
        >>> observations, info = envs.reset(seed=0, options={"state": (5, 4, 1)})  # battery, queue, channel
        >>> observations, rewards, terminated, truncated, info = envs.step([1, 2, 3])
        >>> info["sent"].tolist(), info["invalid_action"].tolist()
        ([1, 2, 0], [False, False, True])
    """

    def __init__(
        self,
        num_envs: int = 1,
        model: Model | None = None,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        observation: str | None = None,
        on_invalid: str = "idle",
        render_mode: None = None,
    ) -> None:
        self._setup = setup = ModelSetup(model, observation, on_invalid, render_mode)
        self._actions = len(setup.model.actions)
        super().__init__(num_envs, max_episode_steps, autoreset_mode, setup.observe.new_space())
        self._states: Ints = np.zeros(self.num_envs, dtype=np.int64)

    @property
    def model(self) -> Model:
        """The `Model` that every environment plays."""
        return self._setup.model

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode in every environment, or in some of them.

        Args:
            seed: As for `ReceiverVectorEnv.reset`. A list of seeds gives the runs of `ModelEnv`.
            options: None, or a dict with "reset_mask" as for `ReceiverVectorEnv.reset`, or with "state",
                which is one of `model.states` or a list with one for each environment.

        Returns:
            The pair `(observations, info)` for the whole batch, with an array under each key of the info.

        Raises:
            ValueError: When the seed or an option is not valid.
            gymnasium.error.ResetNeeded: When the first reset leaves out some environments.
        """
        given = self._setup.chosen_start(options, self.num_envs)
        chosen, _ = self._begin_reset(seed, options)
        self._restart(chosen, self._draw(chosen), given)
        nothing = np.zeros(self.num_envs)
        observations, info = self._report(self._setup.steps.resets[self._states], nothing > 0, nothing)
        return observations, info if chosen.all() else infos.only(info, chosen)

    def step(self, actions: Any) -> tuple[Array, Floats, Bools, Bools, dict[str, Any]]:
        """Play one slot in every environment.

        Args:
            actions: The number of an action for each environment, with shape `(num_envs,)`.

        Returns:
            The tuple `(observations, rewards, terminated, truncated, info)`, as for `ReceiverVectorEnv.step`,
            with an array under each key of `ModelEnv.step`.

        Raises:
            ValueError: When the actions have the wrong shape, type or range, or one is masked under
                `on_invalid="raise"`. The error is also a `gymnasium.error.InvalidAction`.
            gymnasium.error.ResetNeeded: When `reset` has not been called, or a truncated environment has not
                been reset under `autoreset_mode="Disabled"`.
        """
        setup = self._setup
        actions = self._checked(actions)
        ended, pairs = self._ended(), self._states * self._actions
        pairs += actions
        if setup.raises:
            invalid = ~setup.model.mask.take(pairs)
            for index in np.flatnonzero(invalid if ended is None else invalid & ~ended):
                raise setup.masked_error(self._states[index], actions[index], f" of environment {index}")
        draws = self._draw()
        self._states, reports, invalid = setup.steps.sampler(self._states, pairs, draws)
        self._clock += 1
        lost = 0.0 if self._meters is None else self._meters.count(0, pairs, ended)
        if ended is not None:  # for these, this step is the reset
            self._restart(ended, draws)
            reports[ended], invalid[ended] = setup.steps.resets[self._states[ended]], False
        observations, info = self._report(reports, invalid, lost)
        terminated, truncated = np.zeros(self.num_envs, dtype=bool), np.zeros(self.num_envs, dtype=bool)
        if self._first_deadline <= self._clock:
            truncated = self._deadline <= self._clock
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                final, going_on = infos.final(observations, info, truncated), ~truncated
                self._restart(truncated, self._draw(truncated))
                shown = np.where(going_on, reports, setup.steps.resets[self._states])
                observations, info = self._report(shown, invalid & going_on, lost * going_on)
                info |= final
        return observations, setup.steps.rewards.take(reports, mode=UNCHECKED), terminated, truncated, info

    def action_masks(self) -> Bools:
        """Tell which actions are feasible now in each environment.

        Returns:
            A boolean array with a row for each environment and a column for each action.

        Raises:
            gymnasium.error.ResetNeeded: When `reset` has not been called.
        """
        if self._clock < 0:
            raise reset_needed("action_masks()")
        return self.model.mask.take(self._states, axis=0)

    def _draw(self, chosen: Bools | None = None) -> Floats:
        draws: Floats = self._streams.draw(self.np_random, 1, chosen)[0]
        return draws

    def _restart(self, chosen: Bools, draws: Floats, given: Any = None) -> None:
        self._states = np.where(
            chosen, self._setup.steps.started(draws) if given is None else given, self._states
        )
        self._count_from_now(chosen)

    def _report(self, reports: Ints, invalid: Bools, regret: Any) -> tuple[Array, dict[str, Any]]:
        """The present observations, and the `info` of what led to them."""
        steps = self._setup.steps
        info = {name: values.take(reports, mode=UNCHECKED) for name, values in steps.metrics.items()}
        info["invalid_action"] = invalid
        info["action_mask"] = steps.masks.take(reports, axis=0, mode=UNCHECKED)[:, : self._actions]
        if self._meters is not None:
            info["regret"] = regret
        return self._setup.observe(self._states), infos.from_all(info, self.num_envs)
