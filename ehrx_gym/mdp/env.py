"""The Gymnasium environment of a model."""

from bisect import bisect_right
from collections.abc import Hashable
from typing import Any

import gymnasium as gym
import numpy as np

from ehrx_gym.base.arrays import Bools, Floats
from ehrx_gym.mdp.lookup import CELLS, UNSURE, lookup_of
from ehrx_gym.mdp.model import Model
from ehrx_gym.mdp.steps import ModelSetup
from ehrx_gym.stepping import tally
from ehrx_gym.stepping.options import Readings, as_action, reset_needed

_BLOCK = 512  # slots whose draws are made at once
_SHORT = 8  # numbers in a row, up to which a slice of `table.flat` is the quickest copy of it
_DERIVED = ("_lookup", "_table", "_actions", "_flat", "_short_width", "_dealt", "_cells")


class ModelEnv(gym.Env[Any, Any]):
    """The environment of a `Model`, which steps on its compiled tables.

    This is the environment behind `gym.make("EHModel-v0", model=model, ...)`. As for the receiver, `gym.make`
    truncates an episode after 1000 slots unless it is given `max_episode_steps`, and no episode terminates.

    One step is one slot. An action is its number in `model.actions`, and `info["action_mask"]` marks the
    feasible ones. The reward is the model's, and `info` has each of the slot's metrics under its name.

    Args:
        model: The `Model`.
        observation: The form of the observations. None means "state" if the states allow it, or else "index".

            - "state" gives the components of the state (`MultiDiscrete`), which must be whole numbers.
            - "index" gives the state's place in `model.states` (`Discrete`).
            - "features" gives numbers from 0 to 1 for a neural network (a float32 `Box`). A component that is
              a number fills up to 16 of them in turn as it rises, and any other is one-hot.

            The model of a link has that link's "state" and "features".
        on_invalid: What a masked action does. With "idle" the first feasible action is played, and
            `info["invalid_action"]` is set. With "raise", `step` raises an error.
        render_mode: Must be None, since a model has no picture.

    Raises:
        TypeError: When `model` is not a `Model`, or a `render_mode` is given.
        ValueError: When a value is not allowed, the states have no such `observation`, or a metric has the
            name of another key of `info`.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym import models
        >>> env = gym.make("EHModel-v0", model=models.queue())
        >>> observation, info = env.reset(seed=0, options={"state": (5, 4, 1)})  # battery, queue, channel
        >>> info["action_mask"].tolist()
        [1, 1, 1, 0]
        >>> observation, reward, terminated, truncated, info = env.step(2)
        >>> reward, info["sent"], info["energy_spent"]
        (-4.0, 2, 3)
    """

    metadata: dict[str, Any] = {"render_modes": []}  # noqa: RUF012
    _cells: list[int]

    def __init__(
        self,
        model: Model | None = None,
        *,
        observation: str | None = None,
        on_invalid: str = "idle",
        render_mode: None = None,
    ) -> None:
        self._setup = setup = ModelSetup(model, observation, on_invalid, render_mode)
        self.observation_space = setup.observe.new_space()
        self.action_space = gym.spaces.Discrete(len(setup.model.actions))
        self._state = -1
        self._meters: tally.Meters | None = None
        self._drawn_from: Any = None
        self._prepare(draws=[], played=0)

    def _prepare(self, draws: list[float], played: int) -> None:
        self._lookup, self._table = lookup_of(self._setup.steps), self._setup.observe.table
        self._actions, self._flat = len(self.model.actions), self._table.flat
        width = self._table.shape[1] if self._table.ndim > 1 else 0
        self._short_width = width if width <= _SHORT else 0
        self._dealt = played  # the episode's slots that are played or have their draw
        self._deal(np.array(draws))

    def __getstate__(self) -> dict[str, Any]:
        state = {name: each for name, each in vars(self).items() if name not in _DERIVED}
        return state | {"_draws": self._draws[: len(self._cells)].tolist(), "_played": self._played}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare(state["_draws"], vars(self).pop("_played"))

    @property
    def model(self) -> Model:
        """The `Model` that is played."""
        return self._setup.model

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode at the model's start.

        Args:
            seed: A whole number of at least 0, with which the same actions give the same run. Unlike the
                receiver's, it does not give different agents the same harvests. None carries on with the
                current random numbers.
            options: None, or `{"state": state}` to start this episode in one of `model.states`.

        Returns:
            The pair `(observation, info)`. The info has the keys of `step`, all zero except `action_mask`.

        Raises:
            ValueError: When an option is unknown, or the model has no such state.
        """
        setup = self._setup
        chosen = setup.chosen_start(options, None)
        super().reset(seed=seed)
        if self._drawn_from is not self.np_random:
            self._drawn_from, self._cells = self.np_random, []
        (self._cells or self._draw_ahead()).pop()
        drawn = int(setup.steps.started(self._draws[len(self._cells)]))
        self._state, self._dealt = drawn if chosen is None else chosen, len(self._cells)
        _, info, masks = self._lookup.report(setup.steps.resets[self._state])
        info = info | {"action_mask": next(masks)} | ({"regret": 0.0} if self._meters else {})
        return self._table[self._state].copy(), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one slot.

        Args:
            action: The number of an action in `model.actions`, as any integer scalar.

        Returns:
            The tuple `(observation, reward, terminated, truncated, info)`. Both flags are False here, and the
            time limit of `gym.make` sets `truncated`. The info has the slot's metrics, `invalid_action`, and
            the `action_mask` (int8) of the returned observation.

        Raises:
            ValueError: When the action is not such a number, or is masked under `on_invalid="raise"`. The
                error is also a `gymnasium.error.InvalidAction`, and the slot is not played.
            gymnasium.error.ResetNeeded: When `reset` has not been called.
        """
        if type(action) is not int or not 0 <= action < self._actions:
            action = as_action(action, self._actions, "model.actions")
        if (before := self._state) < 0:
            raise reset_needed("step()")
        lookup = self._lookup
        # Large tables are read back to back, so that the waits for memory overlap.
        outcome = lookup.firsts[before]
        places, invalid, skipped, edges = (lookup.choices[before] or lookup.choices_in(before))[action]
        if invalid and self._setup.raises:
            raise self._setup.masked_error(before, action)
        if (place := places[(self._cells or self._draw_ahead()).pop()]) == UNSURE:
            place = skipped + bisect_right(edges, self._draws[len(self._cells)])
        outcome += place
        self._state = state = before + lookup.moves[outcome]
        reward, info, masks = lookup.reports[report := lookup.reported[outcome]] or lookup.report(report)
        if width := self._short_width:
            observation = self._flat[(start := state * width) : start + width]
        elif self._table.ndim > 1:
            observation = self._table[state].copy()
        else:
            observation = self._table[state]
        info = info.copy()
        info["action_mask"] = next(masks)
        if invalid:
            info["invalid_action"] = True
        if self._meters is not None:
            info["regret"] = self._meters.count(0, before * self._actions + action)
        return observation, reward, False, False, info

    def action_masks(self) -> Bools:
        """Tell which actions are feasible now, in the form that sb3-contrib asks for.

        Returns:
            One boolean for each action. They equal the latest `info["action_mask"]`.

        Raises:
            gymnasium.error.ResetNeeded: When `reset` has not been called.
        """
        if self._state < 0:
            raise reset_needed("action_masks()")
        mask: Bools = self.model.mask[self._state].copy()
        return mask

    @property
    def _played(self) -> int:
        """The slots since the latest reset."""
        return self._dealt - len(self._cells)

    def _take_tally(self, meter: Hashable, source: Readings, floor: float | None) -> tally.Tally:
        """For the regret meters. From the first call on, `info["regret"]` has the loss of each slot."""
        self._meters = tally.connected(self._meters, meter, self, source, floor)
        return self._meters.take(meter)

    def _draw_ahead(self) -> list[int]:
        self._deal(self.np_random.random(_BLOCK)[::-1])
        return self._cells

    def _deal(self, draws: Floats) -> None:
        """The next slot's draw is last. A slot pops its cell, and seldom needs the draw itself."""
        self._draws = draws.data
        self._cells = (draws * CELLS).astype(np.uint8).tolist()
        self._dealt += len(draws)
