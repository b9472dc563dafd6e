"""A trial: one receiver that learns while it works, with a meter that the entrant cannot read."""

import inspect
import os
import time
import warnings
from typing import Any, NamedTuple, NoReturn

import gymnasium as gym
import numpy as np

from ehrx_agents import Task
from ehrx_baselines.benchmark.disguise import Disguise
from ehrx_baselines.wording import option
from ehrx_gym import ENV_ID, Policy, mdp, wrappers
from ehrx_gym.base.arrays import Bools, Floats
from ehrx_gym.policy import RandomAgentWarning
from ehrx_gym.wrappers import readings

CHECKPOINTS = 80  # at which the meter is read


class OverspentError(RuntimeError):
    """An entrant stepped its receiver more often than the trial has slots."""


class RegretCurve(NamedTuple):
    """What the meter read: after `checkpoints[i]` slots, the regret so far was `regret[i]`.

    Under a floor, `decodes` and `drops` are the sums of the metered throughput and drop rate in the same way.
    """

    slots: int  # that the trial had; the last checkpoint is the number that were used
    checkpoints: list[int]
    regret: list[float]
    decodes: list[float] | None = None
    drops: list[float] | None = None

    def cumulative(self, slots: Any, final_rate: float, of: str = "regret") -> Floats:
        """One of the sums after `slots` slots. Each unused one adds the returned agent's `final_rate`."""
        unused = np.maximum(np.asarray(slots) - self.checkpoints[-1], 0)
        return np.asarray(np.interp(slots, self.checkpoints, getattr(self, of)) + unused * final_rate)

    def unused(self) -> "RegretCurve":
        """The readings of a trial like this one in which no slot was used."""
        under_a_floor = self.decodes and [0.0]
        return RegretCurve(self.slots, [0], [0.0], under_a_floor, under_a_floor)


class Receiver:
    """The benchmark's side of a trial. `conditions` seeds its chance."""

    def __init__(self, task: Task | Disguise, slots: int, conditions: int) -> None:
        self.task, self.slots, self._conditions = task, slots, conditions
        self.floor = task.min_throughput if isinstance(task, Task) else None
        self.mode: str | None = None
        self.setup_seconds = 0.0  # the meter's solve, which is none of the entrant's time
        self._metered = ("regret",) if self.floor is None else readings.UNDER_A_FLOOR
        self._readings: list[list[float]] = []  # of each slot
        self._overspent = self._over = False
        self._process = os.getpid()

    def start(self, mode: str) -> None:
        """Switch the receiver on."""
        if self.mode is not None:
            raise RuntimeError("a trial has one receiver; call trial.env() once, and keep what it returns")
        before, task = time.process_time(), self.task
        self.env, self.mode = wrappers.RegretMeter(_bare(task, mode)), mode
        self.env._check = None  # an entrant may shape its rewards, and is still scored on the task's own
        start = {"state": task.start} if isinstance(task, Disguise) and task.start else None
        self._observation, info = self.env.reset(seed=self._conditions, options=start)
        self._at_rest = self._told({key: each for key, each in info.items() if key not in self._metered})
        self.mask = self._at_rest["action_mask"].copy()
        self.setup_seconds = time.process_time() - before

    def look(self) -> tuple[Any, dict[str, Any]]:
        """The present observation, with the `info` of a reset."""
        return self._observation.copy(), self._at_rest | {"action_mask": self.mask.copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Spend one slot."""
        if os.getpid() != self._process:
            _refuse_copy()
        self._overspent |= self._over or len(self._readings) == self.slots
        self._check_budget()
        observation, reward, _, _, info = self.env.step(action)
        self._readings.append([*map(info.pop, self._metered)])
        self._observation, self.mask = observation.copy(), info["action_mask"].copy()
        return observation, float(reward), False, False, self._told(info)

    def _told(self, info: dict[str, Any]) -> dict[str, Any]:
        return info if isinstance(self.task, Task) else {"action_mask": info["action_mask"]}

    def finish(self, agent: Any) -> tuple[Any, RegretCurve]:
        """The returned agent as a policy of the link or the model, and the meter's readings."""
        self._check_budget()  # the entrant may have caught the error
        self._over = True
        try:
            inspect.signature(getattr(agent, "forward", agent)).bind(None, None)
        except TypeError:
            wrapped = (
                "one that cannot be called so; wrap a network or a model in a function that applies the mask"
            )
            given = wrapped if callable(agent) else type(agent).__name__
            raise ValueError(
                "an entrant of a trial must return a function agent(obs, mask) that gives an action "
                f"or {'four' if isinstance(self.task, Task) else 'a list of'} probabilities, not {given}"
            ) from None
        with warnings.catch_warnings():
            # One draw of a random agent could outrank the agent itself.
            warnings.simplefilter("error", RandomAgentWarning)
            task, mode = self.task, self.mode or "state"
            policy = (
                Policy.from_callable(task.link, agent, observation=mode, with_mask=True)
                if isinstance(task, Task)
                else task.policy_of(agent, mode)
            )
        self._check_budget()
        checkpoints = np.unique(
            np.minimum(np.arange(CHECKPOINTS + 1) * self.slots // CHECKPOINTS, len(self._readings))
        )
        sums = np.cumsum([[0.0] * len(self._metered), *self._readings], axis=0)[checkpoints]
        return policy, RegretCurve(self.slots, checkpoints.tolist(), *sums.T.tolist())

    def _check_budget(self) -> None:
        if self._overspent:
            raise OverspentError(
                f"the entrant stepped past the end of its trial of {self.slots:,} slots; take at most "
                "trial.slots steps before you return, and mind that a library may finish its last rollout"
            )

    def __reduce__(self) -> NoReturn:
        _refuse_copy()


def _bare(task: Task | Disguise, mode: str) -> gym.Env[Any, Any]:
    if isinstance(task, Disguise):
        return mdp.ModelEnv(task.shown, observation=mode or "state")
    env = gym.make(
        ENV_ID, link=task.link, drop_penalty=task.drop_penalty, observation=mode, max_episode_steps=-1
    )
    return env if task.min_throughput is None else wrappers.ThroughputFloor(env, task.min_throughput)


class Trial:
    """What an entrant of suite 2, 3 or 4 is given: one environment to learn on, whose rules it is not told.

    You never construct a trial. `run_trial` and `run_benchmark` make it and call `entrant(trial, seed)`. Your
    entrant calls `env` once, steps that environment at most `slots` times, and returns an agent. It may read
    `drop_penalty` in suite 2, and `min_throughput` and `cost_limit` in suite 3. `run_trial` gives the whole
    contract.

    Example:
        >>> from ehrx_baselines import Trial, run_trial
        >>> def entrant(trial: Trial, seed: int):
        ...     env = trial.env(observation="features")
        ...     env.action_space.seed(seed)
        ...     obs, info = env.reset()
        ...     for _ in range(trial.slots):
        ...         obs, reward, _, _, info = env.step(env.action_space.sample(info["action_mask"]))
        ...     return lambda obs, mask: mask / mask.sum()  # every feasible action is equally likely
        >>> run_trial(entrant, "paper", seed=1000, slots=200).scores["slots"]
        200
    """

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver

    @property
    def slots(self) -> int:
        """How many slots the trial has, which is the most steps that the entrant may take."""
        return self._receiver.slots

    @property
    def drop_penalty(self) -> float:
        """The drop penalty in the reward of suite 2, `decoded - drop_penalty * dropped`.

        It plays no part in suite 3. In suite 4, reading this raises an `AttributeError`.
        """
        if not isinstance(self._receiver.task, Task):
            raise AttributeError  # `__getattr__` then says why
        return self._receiver.task.drop_penalty

    @property
    def min_throughput(self) -> float | None:
        """The throughput floor of suite 3, in decoded packets per slot. It is None in suites 2 and 4."""
        return self._receiver.floor

    @property
    def cost_limit(self) -> float:
        """The limit on the mean of `info["cost"]` in suite 3, which is `1 - min_throughput`.

        A slot's cost is `1 - decoded`, so a mean cost within this limit meets the floor. In the other suites,
        reading this raises an `AttributeError`.
        """
        if self.min_throughput is None:
            raise AttributeError  # `__getattr__` then says why
        return 1 - self.min_throughput

    def env(self, observation: str = "state") -> gym.Env[Any, Any]:
        """Return the trial's receiver as a Gymnasium environment. Call this once.

        The environment never terminates or truncates. It gives the action mask as `info["action_mask"]` and
        through `action_masks()`, and its `info` has no regret. In suite 2 the reward is
        `decoded - drop_penalty * dropped`. In suite 3 it is `-dropped`, and `info["cost"]` is `1 - decoded`.
        In suite 4 it lies from 0 to 1, the info holds only the mask, and a masked action plays the first
        feasible one.

        Its `reset` carries on from the same state with the same chances, whatever the seed and the options.
        It cannot be copied or stepped in another process. A step past `slots` raises a `RuntimeError`, and
        fails the run even if you catch the error.

        Args:
            observation: The observation mode, "state", "index" or "features", as for `gymnasium.make`. The
                agent that the entrant returns gets its observations in the same mode.

        Returns:
            The environment.

        Raises:
            RuntimeError: When it is called a second time.
            ValueError: When `observation` is not one of the three modes.
        """
        self._receiver.start(observation)
        return _TrialEnv(self._receiver)

    def __getattr__(self, name: str) -> NoReturn:
        # While a copy is being made, it has no receiver yet.
        if "_receiver" in vars(self) and isinstance(self._receiver.task, Disguise):
            raise AttributeError(
                f"a trial of suite 4 has slots and env(), and no {name!r}; an entrant learns its model by "
                "stepping trial.env()"
            )
        if name == "cost_limit":
            raise AttributeError(
                f"a trial of suite 2 has no floor, and so no cost_limit; give {option('suite', 3)}"
            )
        raise AttributeError(
            f"a trial has slots, drop_penalty, min_throughput, cost_limit and env(), and no {name!r}; "
            "an entrant learns its link by stepping trial.env()"
        )


class _TrialEnv(gym.Env[Any, Any]):
    """No wrapper, so that neither `unwrapped` nor `spec` leads to the link."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver, self.min_throughput = receiver, receiver.floor
        if self.min_throughput is not None:
            self.cost_limit = 1 - self.min_throughput
        self.observation_space, self.action_space = receiver.env.observation_space, receiver.env.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Carry on with the same receiver and the same conditions, whatever the seed and the options."""
        super().reset(seed=seed)
        return self._receiver.look()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return self._receiver.step(action)

    def __str__(self) -> str:
        return "<a trial's environment, which already has its meter and any floor>"

    def action_masks(self) -> Bools:
        """Which actions are feasible now, as sb3-contrib asks for it."""
        return np.array(self._receiver.mask, dtype=bool)


def _refuse_copy() -> NoReturn:
    raise RuntimeError(
        "a trial's receiver cannot be copied or stepped in another process; "
        "use it directly or in a DummyVecEnv of one"
    )
