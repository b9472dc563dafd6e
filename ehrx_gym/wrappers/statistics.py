"""The metrics of each episode on a link."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ehrx_gym.base.arrays import Array, Floats
from ehrx_gym.mdp.model import Model
from ehrx_gym.vector import autoreset_mode_of
from ehrx_gym.wrappers.wrapping import check_one_slot, played, require_unconverted

_SUMMED = ("decoded", "dropped", "energy_spent", "energy_harvested")
_KEY = "link"


class LinkStatistics(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Add an episode's metrics to the info of its last step, as the dict `info["link"]`.

    The dict has these keys:

    - `slots` is the length of the episode.
    - `pdp` is its packet drop probability (PDP), or NaN if no packet was decoded or dropped.
    - `throughput` is the packets decoded per slot.
    - `energy_spent` and `energy_harvested` are in quanta per slot.

    The wrapper reads only each step's `info`, so put it under any wrapper that repeats actions.

    Args:
        env: An environment from `gym.make("EHReceiverARQ-v0")`.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym.wrappers import LinkStatistics
        >>> env = LinkStatistics(gym.make("EHReceiverARQ-v0", max_episode_steps=4))
        >>> _ = env.reset(seed=0)
        >>> for _ in range(4):  # idle until the packet is dropped
        ...     observation, reward, terminated, truncated, info = env.step(0)
        >>> info["link"]["slots"], info["link"]["pdp"]
        (4, 1.0)
    """

    _ended = False  # whether the latest step ended an episode

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        _require_metrics(env)
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._sums = [0] * (1 + len(_SUMMED))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and count from zero.

        Args:
            seed: As for `ReceiverEnv.reset`.
            options: As for `ReceiverEnv.reset`.

        Returns:
            The wrapped environment's `(observation, info)`.
        """
        result = self.env.reset(seed=seed, options=options)
        self._sums = [0] * len(self._sums)
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the wrapped environment, and count the slot.

        Args:
            action: As for `ReceiverEnv.step`.

        Returns:
            Its five results, with `info["link"]` if the episode ended.

        Warns:
            RuntimeWarning: When an episode's first step plays several slots beneath this wrapper.
        """
        before = None if self._sums[0] else played(self.env)
        _, _, terminated, truncated, info = result = self.env.step(action)
        check_one_slot(self, before)
        after_an_end, self._ended = self._ended, terminated or truncated
        if after_an_end and played(self.env) == 0:  # under Autoreset, this step has only reset
            self._sums = [0] * len(self._sums)
            return result
        self._sums[0] += 1
        for place, name in enumerate(_SUMMED, 1):
            self._sums[place] += info[name]
        if self._ended:
            info[_KEY] = {name: value.item() for name, value in _metrics(np.array(self._sums, float)).items()}
        return result


class VectorLinkStatistics(VectorWrapper):  # without type arguments, which Gymnasium 1.1 does not take
    """`LinkStatistics` for any vector environment, in any autoreset mode.

    On a step that ends episodes, `info["link"]` has an array under each key, and `info["_link"]` marks the
    environments whose episodes ended. The entries of the others are 0.

    Args:
        env: A batch from `gym.make_vec("EHReceiverARQ-v0")`.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym.wrappers import VectorLinkStatistics
        >>> envs = VectorLinkStatistics(gym.make_vec("EHReceiverARQ-v0", 2, max_episode_steps=1))
        >>> _ = envs.reset(seed=0, options={"state": (15, 0, 0)})
        >>> observations, rewards, terminated, truncated, info = envs.step([0, 2])
        >>> info["link"]["slots"].tolist(), info["_link"].tolist()
        ([1, 1], [True, True])
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        _require_metrics(env)
        super().__init__(env)
        self._mode = autoreset_mode_of(env)
        self._sums = np.zeros((1 + len(_SUMMED), env.num_envs))
        self._resetting = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start episodes, and count them from zero.

        Args:
            seed: As for `ReceiverVectorEnv.reset`.
            options: As for `ReceiverVectorEnv.reset`.

        Returns:
            The wrapped batch's `(observations, info)`.
        """
        chosen = (options or {}).get("reset_mask", slice(None))
        result = self.env.reset(seed=seed, options=options)
        self._sums[:, chosen] = 0
        self._resetting[chosen] = False
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the wrapped batch, and count the slots.

        Args:
            actions: As for `ReceiverVectorEnv.step`.

        Returns:
            Its five results, with `info["link"]` if an episode ended.

        Raises:
            TypeError: When `DictInfoToList`, or a wrapper that returns tensors, lies beneath this wrapper.

        Warns:
            RuntimeWarning: When an episode's first step plays several slots beneath this wrapper.
        """
        before = None if self._sums[0, 0] else played(self.env)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        check_one_slot(self, before)
        require_unconverted(self, info, truncated)
        ended = terminated | truncated
        self._sums[0] += ~self._resetting
        for row, name in enumerate(_SUMMED, 1):  # a reset reports zeros
            self._sums[row] += info[name]
            if "final_info" in info:
                self._sums[row] += info["final_info"][name]
        if ended.any():
            info[_KEY] = {name: np.where(ended, value, 0) for name, value in _metrics(self._sums).items()}
            info[f"_{_KEY}"] = ended.copy()
            self._sums[:, ended] = 0
        self._resetting = ended & (self._mode == AutoresetMode.NEXT_STEP)
        return observations, rewards, terminated, truncated, info


def _require_metrics(env: Any) -> None:
    model = getattr(getattr(env, "unwrapped", None), "model", None)
    if isinstance(model, Model) and (lacking := [name for name in _SUMMED if name not in model.metrics]):
        raise TypeError(
            f"the statistics of a link need the metrics {', '.join(lacking)}, which this model lacks; each "
            "step's info has the model's own, and mdp.evaluate gives their exact means"
        )


def _metrics(sums: Floats) -> dict[str, Array]:
    slots, decoded, dropped, spent, harvested = sums
    with np.errstate(invalid="ignore"):
        return {
            "slots": slots.astype(np.int64),
            "pdp": dropped / (decoded + dropped),
            "throughput": decoded / slots,
            "energy_spent": spent / slots,
            "energy_harvested": harvested / slots,
        }
