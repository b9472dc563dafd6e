"""The paper's problem in the form that constrained reinforcement learning expects.

The paper asks for the least packet drop probability, d / (s + d), with s ≥ T, where s and d are the decodes
and the drops per slot. Where the floor T binds, s = T at the optimum. So the problem is then a standard
constrained one: the highest mean of −dropped, with the mean of 1 − decoded at most 1 − T.
"""

import warnings
from contextlib import suppress
from functools import lru_cache
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ehrx_gym.base import checks
from ehrx_gym.evaluation import evaluate
from ehrx_gym.link import Link
from ehrx_gym.link_list import naming
from ehrx_gym.policy import myopic
from ehrx_gym.vector import autoreset_mode_of
from ehrx_gym.wrappers import wrapping


class ThroughputFloor(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Pose the constrained problem, which is the fewest drops at a throughput on or above a floor.

    The reward becomes -1 for a slot that drops a packet, and otherwise 0. `info["cost"]` becomes 0 for a slot
    that decodes a packet, and otherwise 1; a reset has the cost 0. The task is the highest mean reward with
    the mean cost at or under `cost_limit`. Where the floor binds, that gives the least packet drop
    probability (PDP).

    The limit is on the long-run mean per slot. For a library that limits an episode's sum, multiply it by the
    episode's length. The wrapper replaces the reward, so put it under any other that changes rewards or
    repeats actions.

    Args:
        env: An environment from `gym.make("EHReceiverARQ-v0")`. Its `drop_penalty` plays no part.
        min_throughput: The floor in packets decoded per slot, from 0 to 1.

    Attributes:
        min_throughput: The floor.
        cost_limit: The highest mean cost per slot that is allowed, `1 - min_throughput`.

    Raises:
        TypeError: When `env` is not a single environment of this package.
        ValueError: When `min_throughput` is outside its range.
        ehrx_gym.optimal.InfeasibleError: When no policy reaches the floor, on the link or on one of the
            `links`. That is not checked with a `harvest_trace`, or on a link that is too large to solve.

    Warns:
        RuntimeWarning: When a regret meter without a floor lies beneath this wrapper.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym.wrappers import ThroughputFloor
        >>> env = ThroughputFloor(gym.make("EHReceiverARQ-v0"), min_throughput=0.38)
        >>> _ = env.reset(seed=0, options={"state": (0, 3, 0)})  # no energy for the last attempt
        >>> observation, reward, terminated, truncated, info = env.step(0)
        >>> reward, info["cost"], env.cost_limit
        (-1.0, 1.0, 0.62)
    """

    def __init__(self, env: gym.Env[Any, Any], min_throughput: float) -> None:
        self.min_throughput = _checked(env, wrapping.base_in(env, "ThroughputFloor"), min_throughput)
        self.cost_limit = 1 - self.min_throughput
        self._floor = self.min_throughput  # a name that no other wrapper has, for `floor_beneath`
        RecordConstructorArgs.__init__(self, min_throughput=self.min_throughput)
        super().__init__(env)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the wrapped environment.

        Args:
            action: As for `ReceiverEnv.step`.

        Returns:
            Its five results, with the reward and `info["cost"]` of the constrained problem.

        Warns:
            RuntimeWarning: When the step plays several slots beneath this wrapper.
        """
        before = wrapping.played(self.env)
        observation, _, terminated, truncated, info = self.env.step(action)
        if (now := wrapping.played(self.env)) > before + 1:
            wrapping.check_one_slot(self, before)
        info["cost"] = 0.0 if info["decoded"] or not now else 1.0  # under Autoreset, a step may only reset
        return observation, -1.0 if info["dropped"] else 0.0, terminated, truncated, info


class VectorThroughputFloor(VectorWrapper):  # without type arguments, which Gymnasium 1.1 does not take
    """`ThroughputFloor` for a native, synchronous or asynchronous batch, in any autoreset mode.

    It gives what a batch of wrapped environments would. A step that only resets has the cost 0, so leave such
    steps out of a mean. Under "SameStep" the cost of an episode's last slot is in `info["final_info"]`.

    Args:
        env: A batch from `gym.make_vec("EHReceiverARQ-v0")`.
        min_throughput: The floor in packets decoded per slot, from 0 to 1.

    Attributes:
        min_throughput: The floor.
        cost_limit: The highest mean cost per slot that is allowed, `1 - min_throughput`.

    Raises:
        TypeError: When `env` is not such a batch.
        ValueError: When `min_throughput` is outside its range.
        ehrx_gym.optimal.InfeasibleError: When no policy reaches the floor, as for `ThroughputFloor`.

    Warns:
        RuntimeWarning: When a regret meter without a floor lies beneath this wrapper.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym.wrappers import VectorThroughputFloor
        >>> envs = gym.make_vec("EHReceiverARQ-v0", 2, channel=1.0)  # every sample decodes
        >>> envs = VectorThroughputFloor(envs, min_throughput=0.38)
        >>> _ = envs.reset(seed=0, options={"state": (15, 3, 0)})  # the last attempt
        >>> observations, rewards, terminated, truncated, info = envs.step([0, 2])  # idle, sample
        >>> rewards.tolist(), info["cost"].tolist()
        ([-1.0, 0.0], [1.0, 0.0])
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], min_throughput: float) -> None:
        self.min_throughput = _checked(env, wrapping.batch_in(env, "ThroughputFloor"), min_throughput)
        self.cost_limit = 1 - self.min_throughput
        super().__init__(env)
        self._resets_in_a_step = autoreset_mode_of(env) == AutoresetMode.NEXT_STEP
        self._resetting = np.zeros(env.num_envs, dtype=bool)  # those that the next step only resets
        self._first = True

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start episodes.

        Args:
            seed: As for `ReceiverVectorEnv.reset`.
            options: As for `ReceiverVectorEnv.reset`.

        Returns:
            The wrapped batch's `(observations, info)`.
        """
        chosen = (options or {}).get("reset_mask", slice(None))
        result = self.env.reset(seed=seed, options=options)
        self._resetting[chosen], self._first = False, True
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the wrapped batch.

        Args:
            actions: As for `ReceiverVectorEnv.step`.

        Returns:
            Its five results, with the rewards and `info["cost"]` of the constrained problem.

        Raises:
            TypeError: When `DictInfoToList`, or a wrapper that returns tensors, lies beneath this wrapper.

        Warns:
            RuntimeWarning: When the first step after a reset plays several slots beneath this wrapper.
        """
        before, self._first = wrapping.played(self.env) if self._first else None, False
        observations, _, terminated, truncated, info = self.env.step(actions)
        wrapping.check_one_slot(self, before)
        wrapping.require_unconverted(self, info, truncated)
        dropped, ended, reset = info["dropped"], terminated | truncated, self._resetting
        if (final := info.get("final_info")) is not None:
            final["cost"] = np.where(ended, 1.0 - final["decoded"], 0.0)
            dropped, reset = dropped | final["dropped"], ended
        info["cost"] = np.where(reset, 0.0, 1.0 - info["decoded"])
        self._resetting = ended & self._resets_in_a_step
        return observations, 0.0 - dropped, terminated, truncated, info


def floor_beneath(env: Any) -> float | None:
    """The floor of the outermost wrapper in a stack that sets one, or that of all environments of a batch."""
    for each in wrapping.wrappers_in(env):
        if isinstance(each, ThroughputFloor | VectorThroughputFloor):
            return each.min_throughput
    floors = set(wrapping.in_members(env, "_floor"))
    if None in floors or len(floors) > 1:
        raise ValueError("the batch's environments have different floors; put a RegretMeter on each of them")
    return floors.pop() if floors else None


def _checked(env: Any, base: Any, min_throughput: float) -> float:
    floor = checks.number("min_throughput", min_throughput)
    floorless = [getattr(each, "_meters_no_floor", False) for each in wrapping.wrappers_in(env)]
    if any(each is not False for each in floorless + wrapping.in_members(env, "_meters_no_floor")):
        warnings.warn(
            "the regret meter beneath this wrapper has no floor, so it reports the regret at drop_penalty; "
            "put the meter over the floor, or give it min_throughput",
            RuntimeWarning,
            stacklevel=3,
        )
    for setup in wrapping.link_setups(base):
        if setup.recording is None:
            require_feasible(setup.links, floor)
    return checks.probability("min_throughput", floor)


@lru_cache(maxsize=64)
def require_feasible(links: tuple[Link, ...], floor: float) -> None:
    """Raise if no policy reaches the floor on a link, which is solved only if the myopic policy does not."""
    from ehrx_gym.optimal import solve  # loads SciPy

    for index, link in enumerate(links):
        reached = 1.0
        with suppress(ValueError):  # the link is too large for exact work, and can still be played
            reached = evaluate(myopic(link)).throughput
        if floor > reached:
            with naming(index if len(links) > 1 else None):
                solve(link, floor)
