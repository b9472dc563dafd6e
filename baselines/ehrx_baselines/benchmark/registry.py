"""Finding a suite by its number, and a task or a learner by its name."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ehrx_agents import Task
from ehrx_baselines.benchmark.blind_suite import BlindSuite
from ehrx_baselines.benchmark.floor_suite import FloorSuite
from ehrx_baselines.benchmark.online_suite import OnlineSuite
from ehrx_baselines.benchmark.suite import Suite
from ehrx_baselines.benchmark.suites import Family
from ehrx_baselines.benchmark.training_suite import TrainingSuite
from ehrx_baselines.wording import option
from ehrx_gym import Link
from ehrx_gym.base import checks
from ehrx_gym.mdp import Model

OwnTask: TypeAlias = Link | Task | Model

SUITES = {suite.number: suite for suite in (TrainingSuite(), OnlineSuite(), FloorSuite(), BlindSuite())}


def suite_numbered(number: int) -> Suite:
    """The suite with this number."""
    if isinstance(number, bool) or number not in list(SUITES):
        raise ValueError(f"suite must be one of {', '.join(map(str, SUITES))}, got {number!r}")
    return SUITES[number]


def task_named(suite: Suite, task: str | OwnTask) -> tuple[str, Any]:
    """The suite's task of this name, or the user's own as "custom"."""
    if isinstance(task, OwnTask):
        return "custom", suite.custom(task)
    name = _choice("task", task, suite, lambda each: each.tasks)
    return name, suite.tasks[name]


def learner_named(suite: Suite, name: str) -> str:
    """The name of one of the suite's learners, as the suite spells it."""
    return _choice("agent", name, suite, lambda each: each.learners)


def _choice(kind: str, name: str, suite: Suite, names: Callable[[Suite], Mapping[str, object]]) -> str:
    others = [other.number for other in SUITES.values() if checks.spelled_as(name, names(other))]
    if others and suite.number not in others:
        advised = 2 if 2 in others else others[-1]
        raise ValueError(
            f"the {kind} {name!r} belongs to another suite; give {option('suite', advised)}, "
            f"or choose from {', '.join(names(suite))}"
        )
    return checks.choice(kind, name, names(suite))


def drawn(task: Any, seed: int) -> Any:
    """The task itself, or the one that the seed draws from a family."""
    return task.draw(seed) if isinstance(task, Family) else task
