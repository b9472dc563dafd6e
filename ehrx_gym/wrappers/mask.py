"""The action mask inside the observation."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from ehrx_gym.base import checks
from ehrx_gym.wrappers.wrapping import require_unconverted

# The key of the observation, the key of the mask, and the mask's type.
_PRESETS: dict[str, tuple[str, str, type[np.generic]]] = {
    "gymnasium": ("observation", "action_mask", np.int8),
    "tianshou": ("obs", "mask", np.bool_),
    "rllib": ("observations", "action_mask", np.float32),
    "torchrl": ("observation", "action_mask", np.bool_),
}


class MaskInObservation(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Put the action mask into the observation, for libraries that expect it there.

    The observation becomes a dict with two entries, the original observation and the mask.

    Args:
        env: An environment from `gym.make("EHReceiverARQ-v0")` or `gym.make("EHModel-v0")`.
        preset: The library whose keys and mask type to use.

            - "gymnasium" has the keys `observation` and `action_mask`, with an int8 mask.
            - "tianshou" has `obs` and `mask`, with a bool mask.
            - "rllib" has `observations` and `action_mask`, with a float32 mask.
            - "torchrl" has `observation` and `action_mask`, with a bool mask.

    Raises:
        ValueError: When the preset is unknown.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym.wrappers import MaskInObservation
        >>> env = MaskInObservation(gym.make("EHReceiverARQ-v0"), preset="tianshou")
        >>> observation, info = env.reset(seed=0, options={"state": (6, 0, 0)})
        >>> observation["obs"].tolist(), observation["mask"].tolist()
        ([6, 0, 0], [True, False, True, False])
    """

    def __init__(self, env: gym.Env[Any, Any], preset: str = "gymnasium") -> None:
        RecordConstructorArgs.__init__(self, preset=preset)
        super().__init__(env)
        self._key, self._mask_key, self._dtype = _PRESETS[checks.choice("preset", preset, _PRESETS)]
        dtype: Any = self._dtype
        mask_space = gym.spaces.Box(0, 1, (gym.spaces.flatdim(env.unwrapped.action_space),), dtype)
        self.observation_space = gym.spaces.Dict(
            {self._key: env.observation_space, self._mask_key: mask_space}
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Start an episode.

        Args:
            seed: As for `ReceiverEnv.reset`.
            options: As for `ReceiverEnv.reset`.

        Returns:
            The pair `(observation, info)`, with the mask in the observation.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        return self._joined(observation, info), info

    def step(self, action: Any) -> tuple[dict[str, Any], SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the wrapped environment.

        Args:
            action: As for `ReceiverEnv.step`.

        Returns:
            Its five results, with the mask in the observation.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._joined(observation, info), reward, terminated, truncated, info

    def _joined(self, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        require_unconverted(self, info, info["action_mask"])
        return {self._key: observation, self._mask_key: info["action_mask"].astype(self._dtype)}
