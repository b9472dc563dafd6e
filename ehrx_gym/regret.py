"""The regret meter: what each action loses against the best one, by the solver's advantages.

For any agent, with or without memory, fixed or still learning, the long-run mean of that loss is its
regret per slot. The reward of a slot is the optimal mean, less the loss, plus noise of mean zero and a
difference of state values that cancels over time. The loss has neither, so it is far steadier.

Only the base environment knows its true state, the action that reached it and how many slots it has played,
whatever wrappers lie between. So a meter hands it the table of losses, and takes its tally after each step.
"""

from functools import lru_cache
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ehrx_gym.arrays import Bools, Floats
from ehrx_gym.env import ReceiverEnv
from ehrx_gym.link import Link
from ehrx_gym.slot import Action
from ehrx_gym.stepping.tally import Tally
from ehrx_gym.vector import ReceiverVectorEnv, autoreset_mode_of

_NOISE = 1e-9  # losses below this, per unit of reward, are rounding error
_NEARER = "put a RegretMeter on each environment where that wrapper makes it"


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

    The regret is in the units of the reward, at the environment's `drop_penalty`. That of a step is the sum
    over the slots that it played, and the mean is per slot. It is for watching a learner: one that trains
    on it is no longer learning from its own experience.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        _receiver_in(env)
        super().__init__(env)
        self._total, self._slots = 0.0, 0
        self._connect()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_key" not in state:  # pickled by a release without tallies
            self._connect()

    def _connect(self) -> None:
        self._key = _depth(self.env)
        self._look()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._look()
        observation, info = self.env.reset(seed=seed, options=options)
        self._total, self._slots = 0.0, 0
        info["regret"] = self._count()
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self.env.unwrapped is not self._base:
            self._look()
        _, _, terminated, truncated, info = result = self.env.step(action)
        base, before = self._base, self._slots
        lost = self._count()
        if self._slots == before and base is self._base and "regret" not in info:  # played elsewhere
            raise _uncounted("RegretMeter", _NEARER)
        info["regret"] = lost
        if terminated or truncated:
            info["mean_regret"] = self._total / max(self._slots, 1)
            self._total, self._slots = 0.0, 0
        return result

    def _look(self) -> Tally:
        """The tally of the environment that is beneath the meter now."""
        self._base = _receiver_in(self.env)
        return self._base._take_tally(self._key, losses)

    def _count(self) -> float:
        """Add what was played since the last look to the episode's sums, and return its loss."""
        tally = self._base._take_tally(self._key, losses)
        if self.env.unwrapped is not self._base:
            other = self._look()
            if other.late and other.slots:
                raise _uncounted("RegretMeter", _NEARER)
            tally = Tally(tally.lost + other.lost, tally.slots + other.slots)
        self._total += tally.lost
        self._slots += tally.slots
        return float(tally.lost)


class VectorRegretMeter(VectorWrapper):  # without type arguments, which Gymnasium 1.1 does not take
    """`RegretMeter` for a native, synchronous or asynchronous vector environment, in any autoreset mode.

    `info["regret"]` lines up with the rewards: it is 0 where a step only resets, and under "SameStep" it is
    not moved into `final_info`. On a step that ends episodes, `info["_mean_regret"]` marks those that ended.
    """

    _owners: list[int] | None = None  # of the latest tallies, in a batch of single environments

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        base = getattr(env, "unwrapped", None)
        if not isinstance(base, VectorEnv) or not (
            isinstance(base, ReceiverVectorEnv) or hasattr(base, "call")
        ):
            raise TypeError(
                f'VectorRegretMeter takes a batch from gym.make_vec("EHReceiverARQ-v0"), got {env}; '
                "for one environment use RegretMeter, and in stable-baselines3 "
                "make_vec_env(..., wrapper_class=RegretMeter)"
            )
        super().__init__(env)
        self._resets_in_a_step = autoreset_mode_of(env) == AutoresetMode.NEXT_STEP
        self._totals, self._slots = np.zeros(env.num_envs), np.zeros(env.num_envs, dtype=np.int64)
        self._resetting: Bools | bool = False  # the environments that the next step only resets
        self._key = -1 - _depth(env)
        self._look()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_key" not in state:  # pickled by a release without tallies
            played = vars(self).pop("_clock") - vars(self).pop("_began")
            self._slots, self._resetting, self._key = played.clip(0), played < 0, -1 - _depth(self.env)
            self._look()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        chosen = np.ones(self.num_envs, dtype=bool) & (options or {}).get("reset_mask", True)
        self._look()
        result = self.env.reset(seed=seed, options=options)
        self._totals[chosen], self._slots[chosen] = 0.0, 0
        self._resetting = self._resetting & ~chosen
        self._count(chosen)
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        _, _, terminated, truncated, info = result = self.env.step(actions)
        if not isinstance(info, dict):
            raise TypeError("VectorRegretMeter needs the infos as one dict; put it under DictInfoToList")
        if "regret" in (final := info.get("final_info", ())):
            del final["regret"], final["_regret"]
        info["regret"] = self._count(self._resetting)
        self._resetting = False
        if (ended := terminated | truncated).any():
            info["mean_regret"], info["_mean_regret"] = self._totals / self._slots.clip(1) * ended, ended
            self._totals[ended], self._slots[ended] = 0.0, 0
            self._resetting = ended & self._resets_in_a_step
        return result

    def _look(self) -> Tally:
        """The tally of the whole batch, which is late for each environment that has been replaced."""
        base: Any = self.env.unwrapped
        if isinstance(base, ReceiverVectorEnv):
            return base._take_tally(self._key, losses)
        tallies = base.call("_take_tally", self._key, losses)
        before, self._owners = self._owners, [each.owner for each in tallies]
        changed = [old != new for old, new in zip(before or self._owners, self._owners, strict=True)]
        lost, slots = np.array([each.lost for each in tallies]), np.array([each.slots for each in tallies])
        return Tally(lost, slots, np.array(changed))

    def _count(self, only_reset: Bools | bool) -> Floats:
        """Add what was played since the last look to the episodes' sums, and return its losses."""
        tally = self._look()
        # A replaced environment takes its tally with it, so only a reset may replace one.
        if tally.late is not False and (tally.late & (np.logical_not(only_reset) | (tally.slots > 0))).any():
            raise _uncounted(
                "VectorRegretMeter", "put a RegretMeter on each environment of the batch instead"
            )
        self._totals += tally.lost
        self._slots += tally.slots
        return tally.lost if isinstance(tally.lost, np.ndarray) else np.zeros(self.num_envs)


def _receiver_in(env: Any) -> ReceiverEnv:
    if not isinstance(base := getattr(env, "unwrapped", None), ReceiverEnv):
        raise TypeError(
            f'RegretMeter takes an environment from gym.make("EHReceiverARQ-v0"), got {env}; '
            "for a batch from gym.make_vec use VectorRegretMeter, and in stable-baselines3 "
            "make_vec_env(..., wrapper_class=RegretMeter)"
        )
    return base


def _depth(env: Any) -> int:
    """The number of wrappers in `env`, which tells the meters of one stack apart."""
    return 1 + _depth(env.env) if isinstance(env, gym.Wrapper | VectorWrapper) else 0


def _uncounted(meter: str, fix: str) -> RuntimeError:
    return RuntimeError(
        f"a wrapper beneath the {meter} changed environments in the middle of a step, so the meter cannot "
        f"count every slot that was played; {fix}"
    )
