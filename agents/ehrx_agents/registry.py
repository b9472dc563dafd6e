"""The learners by name. A learner's module, and torch with it, loads only when it is asked for."""

import importlib
import importlib.util
from dataclasses import dataclass
from typing import Any

from ehrx_agents import settings as tuned
from ehrx_agents.task import Checkpoint, Task
from ehrx_gym import Policy
from ehrx_gym.base import checks
from ehrx_gym.base.extras import install_hint

_TRAIN_EXTRA = ("torch", "stable_baselines3", "sb3_contrib")


@dataclass(frozen=True)
class Learner:
    """Where a learner's function is, its default settings, and which problems it takes."""

    module: str
    function: str
    settings: tuned.Settings
    needs_torch: bool = True
    penalised: bool = True
    constrained: bool = False

    def takes(self, task: Task) -> bool:
        """Whether the learner solves this kind of problem."""
        return self.penalised if task.min_throughput is None else self.constrained


LEARNERS = {
    "ppo": Learner("ppo", "train_ppo", tuned.PPOSettings()),
    "dqn": Learner("dqn", "train_dqn", tuned.DQNSettings()),
    "ppo-lagrangian": Learner(
        "ppo", "train_lagrangian", tuned.LagrangianSettings(), penalised=False, constrained=True
    ),
    "q-learning": Learner("q_learning", "train_q_learning", tuned.QLearningSettings(), needs_torch=False),
    "model-based": Learner(
        "model_based", "train_model_based", tuned.ModelSettings(), needs_torch=False, constrained=True
    ),
    "sb3-ppo": Learner("plain", "train_plain_ppo", tuned.Settings()),
    "sb3-dqn": Learner("plain", "train_plain_dqn", tuned.Settings()),
}


def train(
    agent: str,
    task: Task | None = None,
    seed: int = 0,
    *,
    checkpoint: Checkpoint | None = None,
    **settings: Any,
) -> Policy:
    """Train one of the built-in learners on a task, from interaction with the environment alone.

    These learners train at length, most of them on a batch of receivers. The learners of the same names in
    suites 2 to 4 are other algorithms, for one receiver and few slots; see `ehrx_baselines.run_trial`.

    Args:
        agent: The learner's name, one of `AGENTS`. Those with `ppo` or `dqn` in their names need the extra
            `train`.

            - `"ppo"` is proximal policy optimisation (PPO) with action masks, sb3-contrib's `MaskablePPO`.
            - `"dqn"` is a double deep Q-network (DQN) with action masks, `MaskedDQN`.
            - `"ppo-lagrangian"` is `"ppo"` with a controller that steers the drop penalty to meet a
              throughput floor. It needs a task with a floor.
            - `"q-learning"` is tabular Q-learning for the average reward.
            - `"model-based"` is told the receiver's rules, estimates the harvest and the channel, and solves
              that estimate. It alone takes tasks both with and without a floor.
            - `"sb3-ppo"` and `"sb3-dqn"` are stable-baselines3's defaults, on one receiver without masks.

        task: The link and the objective. None means `Task()`, the default link with a drop penalty of 5.
        seed: The random seed, from 0 to 2³² − 1. The same seed gives the same policy on one machine with one
            set of package versions.
        checkpoint: A function that is called up to 30 times with the slots so far and the current `Policy`,
            most often early in training and last with the result. None takes no checkpoints.
        **settings: Values for any of the learner's settings. Every learner has `slots`, the slots to train
            for, summed over the batch. With fewer `slots` than the default, the settings that you do not give
            move towards values that suit 10,000 slots, such as a smaller batch.

    Returns:
        The learnt policy, which can be evaluated exactly.

    Raises:
        ModuleNotFoundError: When the learner needs the extra "train", and that is not installed.
        TypeError: When `task` is not a `Task`.
        ValueError: When the learner or a setting is unknown, the seed or a setting is out of range, the
            learner does not take this kind of task, or the training of `"ppo"` or `"ppo-lagrangian"`
            diverges.

    Warns:
        FloorWarning: When the learner finds the task's throughput floor out of its reach.

    Example:
        >>> from ehrx_agents import Task, train
        >>> from ehrx_gym import Link, score
        >>> policy = train("model-based", Task(Link(), drop_penalty=5.0), seed=0, slots=2000)
        >>> print(f"{score(policy).gap_closed:.0%}")
        100%
    """
    task = Task() if task is None else task
    if not isinstance(task, Task):
        raise TypeError(f"task must be a Task, such as Task(link), got {type(task).__name__}")
    learner = prepare(agent, task)
    function = getattr(importlib.import_module(f"ehrx_agents.{learner.module}"), learner.function)
    defaults = learner.settings.for_slots(settings.get("slots", learner.settings.slots))
    policy: Policy = function(task, defaults.override(settings), check_seed(seed), checkpoint)
    return policy


def prepare(agent: str, task: Task) -> Learner:
    """The named learner, if it takes `task` and what it needs is installed."""
    learner = LEARNERS[checks.choice("agent", agent, LEARNERS)]
    if not learner.takes(task):
        others = ", ".join(name for name, other in LEARNERS.items() if other.takes(task))
        problem = "needs a" if task.min_throughput is None else "does not take a"
        raise ValueError(f"{agent} {problem} throughput floor (min_throughput); for this task use {others}")
    if learner.needs_torch:
        require_torch(agent)
    return learner


def require_torch(what: str) -> None:
    """Say what to install if the "train" extra is missing."""
    if not all(importlib.util.find_spec(name) for name in _TRAIN_EXTRA):
        raise ModuleNotFoundError(f"{what} needs the train extra of ehrx-gym; run: {install_hint('train')}")


def check_seed(seed: int) -> int:
    """`seed`, if every learner's generators accept it."""
    return int(checks.number("seed", checks.whole("seed", seed), 0, 2**32 - 1))
