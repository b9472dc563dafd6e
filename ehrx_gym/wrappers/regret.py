"""The regret meters, which report what `readings` defines.

Only the base environment knows its true state, the action that reached it and how many slots it has played,
whatever wrappers lie between. So a meter hands it the table of readings, and takes its tally after each step.
"""

from collections.abc import Hashable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Bools, Floats
from ehrx_gym.policy import off_device
from ehrx_gym.stepping.native import NativeBatch
from ehrx_gym.stepping.tally import Tally
from ehrx_gym.vector import autoreset_mode_of
from ehrx_gym.wrappers import readings, wrapping
from ehrx_gym.wrappers.floor import floor_beneath, require_feasible
from ehrx_gym.wrappers.other_rewards import RewardCheck

_NEARER = "put a RegretMeter on each environment as that wrapper creates it"


class _Meter:
    """What both meters know: their floor, and their key among the meters of one environment."""

    min_throughput: float | None = None
    _key: Hashable
    _check: RewardCheck | None = None  # while a wrapper may yet be found to change the reward

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_check"}

    @property
    def _meters_no_floor(self) -> bool:
        """For a floor's wrapper, which warns if it is put over such a meter."""
        return self.min_throughput is None

    def _choose_floor(self, env: Any, base: Any, min_throughput: float | None) -> None:
        if (floor := floor_beneath(env) if min_throughput is None else min_throughput) is not None:
            self.min_throughput = checks.number("min_throughput", floor)
            for links in dict.fromkeys(setup.links for setup in wrapping.link_setups(base)):
                if len(links) == 1:
                    readings.check_floor(links[0], self.min_throughput)
                else:  # each is solved only when it is played, which would be late for this error
                    require_feasible(links, self.min_throughput)

    def _choose_key(self, env: Any) -> None:
        """The number of wrappers beneath a meter tells it from the others of its stack."""
        depth = len(list(wrapping.wrappers_in(env)))
        depth = -1 - depth if isinstance(env, VectorEnv) else depth
        self._key = depth if self.min_throughput is None else (depth, self.min_throughput)


class RegretMeter(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs, _Meter):
    """Report how much reward each action loses against the best action, by the exact solver.

    Every step gets `info["regret"]`, and an episode's last step also gets `info["mean_regret"]`, the mean per
    slot. For any agent, with or without memory, the long-run mean is the optimal reward per slot less the
    agent's, and it is far less noisy than the reward. That reward is the base environment's own, whatever
    other wrappers do to it; to meter another, make it the reward of an `mdp.Model`. A masked action is
    charged as the one that it plays, and a step that plays several slots reports their sum.

    The meter is for watching a learner. One that trains on it is being told the solution.

    The link or model is solved when the meter is made. With several `links`, each is solved when it is first
    played, and each slot is charged against the optimum of the link that played it. Put the meter over a
    `TimeLimit` of your own, so that it sees the episode end.

    Args:
        env: An environment from `gym.make("EHReceiverARQ-v0")` or `gym.make("EHModel-v0")`.
        min_throughput: A throughput floor in packets decoded per slot. None means the floor of a
            `ThroughputFloor` beneath the meter, if there is one. With a floor, the regret is taken at the
            drop penalty for which the floor's optimal policy earns the highest reward. The info then also has
            `metered_throughput` and `metered_drop_rate`, whose long-run means are the agent's decodes and
            drops per slot; one slot's value may be negative or above 1. An episode's last step has their
            means too, with the prefix `mean_`.

    Raises:
        TypeError: When `env` is not a single environment of this package, or a model is given a floor.
        ValueError: When `min_throughput` is not a number of at least 0, or the link is too large to solve.
        ehrx_gym.optimal.InfeasibleError: When no policy reaches the floor.

    Warns:
        RuntimeWarning: When the floor does not bind, or a `harvest_trace` replaces the harvest for which the
            link is solved. Also at a step, once, when a wrapper is found to change the reward.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym.wrappers import RegretMeter
        >>> env = RegretMeter(gym.make("EHReceiverARQ-v0"))
        >>> _ = env.reset(seed=0, options={"state": (15, 3, 0)})  # a full battery at the last attempt
        >>> observation, reward, terminated, truncated, info = env.step(0)  # idle, and drop the packet
        >>> round(info["regret"], 3)
        3.785
    """

    def __init__(self, env: gym.Env[Any, Any], min_throughput: float | None = None) -> None:
        self._choose_floor(env, wrapping.base_in(env, "RegretMeter"), min_throughput)
        RecordConstructorArgs.__init__(self, min_throughput=self.min_throughput)
        super().__init__(env)
        self._total: Any = 0.0
        self._slots = 0
        self._connect()
        self._check = RewardCheck.unless_settled(env)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_key" not in state:  # pickled by a release without tallies
            self._connect()
        self._check = RewardCheck.unless_settled(self.env)

    def _connect(self) -> None:
        self._choose_key(self.env)
        self._look()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and count its regret from zero.

        Args:
            seed: As for `ReceiverEnv.reset`.
            options: As for `ReceiverEnv.reset`.

        Returns:
            The wrapped environment's `(observation, info)`. The regret in the info is 0, unless a wrapper
            beneath the meter plays slots during the reset.
        """
        self._look()
        observation, info = self.env.reset(seed=seed, options=options)
        self._total, self._slots = 0.0, 0
        self._report(info, self._count())
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the wrapped environment, and measure the regret.

        Args:
            action: As for `ReceiverEnv.step`.

        Returns:
            Its five results, with the meter's keys in the info.

        Raises:
            RuntimeError: When a wrapper beneath the meter changes environments in the middle of the step, so
                that some slots cannot be counted.
        """
        if self.env.unwrapped is not self._base:
            self._look()
        _, _, terminated, truncated, info = result = self.env.step(action)
        base, before = self._base, self._slots
        sums = self._count()
        if self._slots == before and base is self._base and "regret" not in info:  # played elsewhere
            raise _uncounted("RegretMeter", _NEARER)
        self._report(info, sums)
        if self._check is not None:
            self._check = self._check.after(self._base, result, self._slots == before + 1)
        if terminated or truncated:
            self._report(info, self._total / max(self._slots, 1), "mean_")
            self._total, self._slots = 0.0, 0
        return result

    def _report(self, info: dict[str, Any], values: Any, prefix: str = "") -> None:
        if self.min_throughput is None:
            info[prefix + "regret"] = values
        else:
            names = readings.UNDER_A_FLOOR
            for name, value in zip(names, (values + np.zeros(len(names))).tolist(), strict=True):
                info[prefix + name] = value

    def _look(self) -> Tally:
        """The tally of the environment that is beneath the meter now."""
        self._base = wrapping.base_in(self.env, "RegretMeter")
        return self._base._take_tally(self._key, readings.of, self.min_throughput)

    def _count(self) -> Any:
        """Add what was played since the last look to the episode's sums, and return its readings."""
        tally = self._base._take_tally(self._key, readings.of, self.min_throughput)
        if self.env.unwrapped is not self._base:
            other = self._look()
            if other.late and other.slots:
                raise _uncounted("RegretMeter", _NEARER)
            tally = Tally(tally.lost + other.lost, tally.slots + other.slots)
        self._total += tally.lost
        self._slots += tally.slots
        return tally.lost


class VectorRegretMeter(VectorWrapper, _Meter):  # without type arguments, which Gymnasium 1.1 does not take
    """`RegretMeter` for a native, synchronous or asynchronous batch, in any autoreset mode.

    Each of the meter's keys holds an array that lines up with the rewards. It is 0 where a step only resets,
    and under "SameStep" it is not moved into `info["final_info"]`. On a step that ends episodes,
    `info["_mean_regret"]` marks those that ended.

    Args:
        env: A batch from `gym.make_vec("EHReceiverARQ-v0")` or `gym.make_vec("EHModel-v0")`.
        min_throughput: A throughput floor, as for `RegretMeter`. None means the floor of a
            `VectorThroughputFloor` beneath the meter, or of a `ThroughputFloor` on every environment, if
            there is one.

    Raises:
        TypeError: When `env` is not such a batch.
        ValueError: When `min_throughput` is not a number of at least 0, the environments have different
            floors, or the link is too large to solve.
        ehrx_gym.optimal.InfeasibleError: When no policy reaches the floor.

    Warns:
        RuntimeWarning: As for `RegretMeter`.

    Example:
        >>> import gymnasium as gym
        >>> from ehrx_gym.wrappers import VectorRegretMeter
        >>> envs = VectorRegretMeter(gym.make_vec("EHReceiverARQ-v0", 2))
        >>> _ = envs.reset(seed=0, options={"state": (15, 3, 0)})  # a full battery at the last attempt
        >>> observations, rewards, terminated, truncated, info = envs.step([0, 2])  # idle, sample
        >>> info["regret"].round(3).tolist()
        [3.785, 0.0]
    """

    _owners: list[int] | None = None  # of the latest tallies, in a batch of single environments

    def __init__(self, env: VectorEnv[Any, Any, Any], min_throughput: float | None = None) -> None:
        self._choose_floor(env, wrapping.batch_in(env, "RegretMeter"), min_throughput)
        super().__init__(env)
        self._resets_in_a_step = autoreset_mode_of(env) == AutoresetMode.NEXT_STEP
        rows = () if self.min_throughput is None else (len(readings.UNDER_A_FLOOR),)
        self._totals, self._slots = np.zeros((*rows, env.num_envs)), np.zeros(env.num_envs, dtype=np.int64)
        self._resetting: Bools | bool = False  # the environments that the next step only resets
        self._choose_key(env)
        self._look()
        self._check = RewardCheck.unless_settled(env)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_key" not in state:  # pickled by a release without tallies
            played = vars(self).pop("_clock") - vars(self).pop("_began")
            self._slots, self._resetting = played.clip(0), played < 0
            self._choose_key(self.env)
            self._look()
        self._check = RewardCheck.unless_settled(self.env)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start episodes, and count their regret from zero.

        Args:
            seed: As for `ReceiverVectorEnv.reset`.
            options: As for `ReceiverVectorEnv.reset`.

        Returns:
            The wrapped batch's `(observations, info)`.
        """
        chosen = np.full(self.num_envs, off_device((options or {}).get("reset_mask", True)), dtype=bool)
        self._look()
        _, info = result = self.env.reset(seed=seed, options=options)
        self._totals[..., chosen], self._slots[chosen] = 0.0, 0
        self._resetting = self._resetting & ~chosen
        sums = self._count(chosen)
        if self.min_throughput is not None and isinstance(info, dict):
            self._report(info, sums, chosen)
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the wrapped batch, and measure the regret.

        Args:
            actions: As for `ReceiverVectorEnv.step`.

        Returns:
            Its five results, with the meter's keys in the info.

        Raises:
            TypeError: When `DictInfoToList` lies beneath the meter.
            RuntimeError: When a wrapper beneath the meter changes environments in the middle of the step,
                which includes the resets of "SameStep". Put a `RegretMeter` on each environment then.
        """
        _, _, terminated, truncated, info = result = self.env.step(actions)
        wrapping.require_unconverted(self, info)
        if "regret" in (final := info.get("final_info", ())):
            del final["regret"], final["_regret"]
        before = None if self._check is None else self._slots.copy()
        self._report(info, self._count(self._resetting), info.get("_regret"))
        if self._check is not None:
            self._check = self._check.after(self.env.unwrapped, result, self._slots - 1 == before)
        self._resetting = False
        if (ended := terminated | truncated).any():
            ended = np.asarray(off_device(ended))
            self._report(info, self._totals / self._slots.clip(1) * ended, ended, "mean_")
            self._totals[..., ended], self._slots[ended] = 0.0, 0
            self._resetting = ended & self._resets_in_a_step
        return result

    def _report(self, info: dict[str, Any], values: Floats, present: Bools | None, prefix: str = "") -> None:
        if present is None:
            present = np.ones(self.num_envs, dtype=bool)
        if self.min_throughput is None:
            info[prefix + "regret"], info[f"_{prefix}regret"] = values, present
        else:
            for name, row in zip(readings.UNDER_A_FLOOR, values, strict=True):
                info[prefix + name], info[f"_{prefix}{name}"] = row, present

    def _look(self) -> Tally:
        """The tally of the whole batch, which is late for each environment that has been replaced."""
        base: Any = self.env.unwrapped
        if isinstance(base, NativeBatch):
            return base._take_tally(self._key, readings.of, self.min_throughput)
        tallies = base.call("_take_tally", self._key, readings.of, self.min_throughput)
        before, self._owners = self._owners, [each.owner for each in tallies]
        changed = [old != new for old, new in zip(before or self._owners, self._owners, strict=True)]
        sums = np.zeros_like(self._totals)
        for index, each in enumerate(tallies):
            sums[..., index] = each.lost
        return Tally(sums, np.array([each.slots for each in tallies]), np.array(changed))

    def _count(self, only_reset: Bools | bool) -> Floats:
        """Add what was played since the last look to the episodes' sums, and return its readings."""
        tally = self._look()
        # A replaced environment takes its tally with it, so only a reset may replace one.
        if tally.late is not False and (tally.late & (np.logical_not(only_reset) | (tally.slots > 0))).any():
            raise _uncounted(
                "VectorRegretMeter", "put a RegretMeter on each environment of the batch instead"
            )
        self._totals += tally.lost
        self._slots += tally.slots
        return tally.lost if isinstance(tally.lost, np.ndarray) else np.zeros_like(self._totals)


def _uncounted(meter: str, fix: str) -> RuntimeError:
    return RuntimeError(
        f"a wrapper beneath the {meter} changed environments in the middle of a step, so the meter cannot "
        f"count every slot that was played; {fix}"
    )
