"""The benchmark's tasks. A change to any of them is a new SUITE_VERSION."""

from collections.abc import Mapping
from types import MappingProxyType

from ehrx_agents import Task
from ehrx_gym import Bernoulli, Link, MarkovHarvest

SUITE_VERSION = 1

# The default link's mean harvest, in spells of ten slots on average.
_SPELLS = MarkovHarvest([[0.9, 0.1], [0.1, 0.9]], [Bernoulli(rate=0.3), Bernoulli(rate=0.9)])

TASKS: Mapping[str, Task] = MappingProxyType(
    {
        "default": Task(Link()),
        "scarce-energy": Task(Link(harvest=Bernoulli(rate=0.3))),
        "costly-ack": Task(Link(feedback_cost=3)),
        "non-adaptive": Task(Link(protocol="non_adaptive")),
        "no-feedback": Task(Link(protocol="no_feedback")),
        "large": Task(Link(max_attempts=8, battery_capacity=60, harvest=Bernoulli(rate=0.5))),
        "markov": Task(Link(harvest=_SPELLS)),
        "floor-0.30": Task(Link(), min_throughput=0.30),
        "floor-0.35": Task(Link(), min_throughput=0.35),
        "floor-0.40": Task(Link(), min_throughput=0.40),
    }
)


def seed_count(task: Task) -> int:
    """How many seeds, counted from 0, the suite runs on a task."""
    return 10 if task.link == Link() else 5
