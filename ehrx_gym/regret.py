"""The regret meter: what each action loses against the best one, by the solver's advantages.

For any agent, with or without memory, fixed or still learning, the long-run mean of that loss is its
regret per slot. The reward of a slot is the optimal mean, less the loss, plus noise of mean zero and a
difference of state values that cancels over time. The loss has neither, so it is far steadier.

Only the base environment knows its true state and the action that reached it, whatever wrappers lie
between. So a meter hands it the table of losses, and it reports them in its `info`.
"""

from functools import lru_cache
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ehrx_gym.arrays import Floats
from ehrx_gym.env import ReceiverEnv
from ehrx_gym.link import Link
from ehrx_gym.slot import Action
from ehrx_gym.vector import ReceiverVectorEnv, autoreset_mode_of

_NOISE = 1e-9  # losses below this, per unit of reward, are rounding error


@lru_cache(maxsize=4)
def losses(link: Link, drop_penalty: float) -> Floats:
    """The loss of each state and action, with shape (states, 4). A masked action loses what idling does."""
    from ehrx_gym.optimal import best_reward  # loads SciPy

    table = -best_reward(link, drop_penalty).advantage.reshape(-1, 4)
    table = np.where(np.isnan(table), table[:, Action.IDLE, None], table)
    table[np.abs(table) < _NOISE * (1 + drop_penalty)] = 0.0
    table.flags.writeable = False
    return table


class RegretMeter(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Adds `info["regret"]` to every step, and `info["mean_regret"]` to an episode's last.

    The regret is in the units of the reward, at the environment's `drop_penalty`, and per slot. It is for
    watching a learner: one that trains on it is no longer learning from its own experience.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        if not isinstance(getattr(env, "unwrapped", None), ReceiverEnv):
            raise TypeError(
                f'RegretMeter takes an environment from gym.make("EHReceiverARQ-v0"), got {env}; '
                "for a batch from gym.make_vec use VectorRegretMeter, and in stable-baselines3 "
                "make_vec_env(..., wrapper_class=RegretMeter)"
            )
        super().__init__(env)
        env.get_wrapper_attr("_report_losses")(losses)
        self._total, self._slots = 0.0, 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        self._total, self._slots = 0.0, 0
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        _, _, terminated, truncated, info = result = self.env.step(action)
        self._total += info["regret"]
        self._slots += 1
        if terminated or truncated:
            info["mean_regret"] = self._total / self._slots
            self._total, self._slots = 0.0, 0
        return result


class VectorRegretMeter(VectorWrapper):  # without type arguments, which Gymnasium 1.1 does not take
    """`RegretMeter` for a native, synchronous or asynchronous vector environment, in any autoreset mode.

    `info["regret"]` lines up with the rewards: it is 0 where a step only resets, and under "SameStep" it is
    not moved into `final_info`. On a step that ends episodes, `info["_mean_regret"]` marks those that ended.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        base = getattr(env, "unwrapped", None)
        if isinstance(base, ReceiverVectorEnv):
            base._report_losses(losses)
        elif isinstance(base, VectorEnv) and hasattr(base, "call"):
            base.call("_report_losses", losses)
        else:
            raise TypeError(
                f'VectorRegretMeter takes a batch from gym.make_vec("EHReceiverARQ-v0"), got {env}; '
                "for one environment use RegretMeter, and in stable-baselines3 "
                "make_vec_env(..., wrapper_class=RegretMeter)"
            )
        super().__init__(env)
        self._resets_in_a_step = autoreset_mode_of(env) == AutoresetMode.NEXT_STEP
        self._totals = np.zeros(env.num_envs)
        self._clock, self._began = 0, np.zeros(env.num_envs, dtype=np.int64)  # in steps

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        chosen = (options or {}).get("reset_mask", slice(None))
        result = self.env.reset(seed=seed, options=options)
        self._totals[chosen], self._began[chosen] = 0.0, self._clock
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        _, _, terminated, truncated, info = result = self.env.step(actions)
        if not isinstance(info, dict):
            raise TypeError("VectorRegretMeter needs the infos as one dict; put it under DictInfoToList")
        if "regret" in (final := info.get("final_info", ())):
            info["regret"] = info["regret"] + final.pop("regret")
            del final["_regret"]
        self._totals += info["regret"]
        self._clock += 1
        if (ended := terminated | truncated).any():
            means = np.divide(self._totals, self._clock - self._began, out=np.zeros(len(ended)), where=ended)
            info["mean_regret"], info["_mean_regret"] = means, ended
            self._totals[ended], self._began[ended] = 0.0, self._clock + self._resets_in_a_step
        return result
