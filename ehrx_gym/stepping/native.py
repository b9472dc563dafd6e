"""What the native batches of a link and of a model share: their episodes, seeds and checks."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Array, Bools, Ints
from ehrx_gym.slot import Action
from ehrx_gym.stepping import tally
from ehrx_gym.stepping.draws import Streams
from ehrx_gym.stepping.options import ActionError, Readings, reset_needed

_NEVER = 1 << 62
_MOST_ENVS = 100_000_000  # some 20 GB


class NativeBatch(VectorEnv[Array, Any, Array]):
    """A batch whose episodes are truncated by one clock. A subclass plays the slots."""

    _actions = len(Action)
    _meters: tally.Meters | None = None

    def __init__(
        self,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        observation_space: gym.Space[Any],
    ) -> None:
        self.num_envs = count = checks.whole("num_envs", num_envs, 1)
        if count > _MOST_ENVS:
            raise ValueError(f"num_envs can be {_MOST_ENVS:,} at most, got {count:,}; use a smaller batch")
        unlimited = max_episode_steps in (None, -1)
        self._horizon = _NEVER if unlimited else checks.whole("max_episode_steps", max_episode_steps, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = checks.choice(
                "autoreset_mode", autoreset_mode, [each.value for each in AutoresetMode]
            )
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"render_modes": [], "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = observation_space
        self.single_action_space = gym.spaces.Discrete(self._actions)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        self._streams = Streams(count)
        self._clock = -1  # steps taken; negative before the first reset
        self._deadline = np.zeros(count, dtype=np.int64)  # the clock at which each episode is truncated
        self._first_deadline = 0

    @property
    def _played(self) -> Ints:
        """The slots since each environment's latest reset."""
        return (self._clock + self._horizon - self._deadline) * (self._clock >= 0)

    def _take_tally(self, meter: Hashable, source: Readings, floor: float | None) -> tally.Tally:
        """For the regret meter. From the first call on, `info["regret"]` has the loss of each slot."""
        self._meters = tally.connected(self._meters, meter, self, source, floor)
        return self._meters.take(meter)

    def _ended(self) -> Bools | None:
        """The environments that the next step only resets, if there are any."""
        if self._first_deadline > self._clock:
            return None
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise reset_needed('stepping a truncated environment; pass options={"reset_mask": truncated}')
        return self._deadline <= self._clock

    def _count_from_now(self, chosen: Bools) -> None:
        """The episodes of these environments begin."""
        self._deadline[chosen] = self._clock + self._horizon
        self._first_deadline = int(self._deadline.min())

    def _checked(self, actions: Any) -> Ints:
        if self._clock < 0:
            raise reset_needed("step()")
        values, last = np.asarray(actions), self._actions - 1
        if values.shape != (self.num_envs,):
            raise ActionError(f"actions must have shape ({self.num_envs},), got {values.shape}")
        if values.dtype.kind not in "iu":
            raise ActionError(f"actions must be integers from 0 to {last}, got an array of {values.dtype}")
        whole = values.astype(np.int64, copy=False)
        if whole.view(np.uint64).max() > last:  # a negative number is huge when read as unsigned
            index = np.flatnonzero((whole < 0) | (whole > last))[0]
            raise ActionError(
                f"actions must be from 0 to {last}, got {values[index]} for environment {index}"
            )
        return whole

    def _begin_reset(self, seed: Any, options: dict[str, Any] | None) -> tuple[Bools, Bools]:
        """Apply the seed and start the clock. The results mark the environments to reset, and the seeded."""
        chosen = self._reset_mask((options or {}).get("reset_mask"))
        seeded = self._streams.seed(seed, chosen)
        if isinstance(seed, Integral) and chosen.all():
            super().reset(seed=int(seed))
        self._clock = max(self._clock, 0)
        return chosen, seeded

    def _reset_mask(self, mask: Any) -> Bools:
        if mask is None:
            return np.ones(self.num_envs, dtype=bool)
        chosen = np.asarray(mask)
        if chosen.dtype != bool or chosen.shape != (self.num_envs,) or not chosen.any():
            raise ValueError(f"reset_mask must be a bool array of shape ({self.num_envs},) with some True")
        if self._clock < 0 and not chosen.all():
            raise reset_needed("resetting only some of the environments")
        return chosen
