"""The learners by name. A learner's module, and torch with it, loads only when it is asked for."""

import importlib
import importlib.util
from dataclasses import dataclass
from typing import Any

from ehrx_agents import settings as tuned
from ehrx_agents.extras import install_hint
from ehrx_agents.task import Checkpoint, Task
from ehrx_gym import Policy, checks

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
    """Train the named agent from interaction alone. The same seed gives the same policy.

    These agents train at length on a batch of receivers. The "dqn", "ppo", "q-learning" and "model-based"
    that suite 2 ranks are other algorithms, for one receiver and few slots: see `ehrx_baselines.run_trial`.

    Args:
        agent: one of `AGENTS`.
        task: the default link at penalty 5 if left out.
        checkpoint: called with (slots so far, policy) about 30 times, the last with the result.
        settings: overrides of the agent's settings, such as `slots`. The others follow `slots`.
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
    """Say what to install if the `train` extra is missing."""
    if not all(importlib.util.find_spec(name) for name in _TRAIN_EXTRA):
        raise ModuleNotFoundError(f"{what} needs the train extra of ehrx-gym; run: {install_hint('train')}")


def check_seed(seed: int) -> int:
    """`seed`, if every learner's generators accept it."""
    return int(checks.number("seed", checks.whole("seed", seed), 0, 2**32 - 1))
