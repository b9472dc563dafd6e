"""The scorer of a task."""

from functools import lru_cache

from ehrx_agents import Task
from ehrx_gym.scoring.references import Row, Scorer

__all__ = ["Row", "Scorer", "scorer_of"]


@lru_cache(maxsize=256)
def scorer_of(task: Task) -> Scorer:
    """The task's scorer. It is kept, since it holds the task's optimum."""
    return Scorer(task.link, task.drop_penalty, task.min_throughput)
