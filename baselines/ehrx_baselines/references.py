"""Reference policies that take a search of their own, and so are made only where they are shown."""

import hashlib
import json
import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import ehrx_gym
from ehrx_agents import Task
from ehrx_baselines.scoring import scorer_of
from ehrx_gym import Action, Link, MarkovChannel, Policy, thresholds
from ehrx_gym import link as links
from ehrx_gym.base import files
from ehrx_gym.policy import carried


def shown_in_comparison(task: Task, agents: Collection[str]) -> dict[str, Policy]:
    """The best threshold rule and, on a Markov channel, the optimum that takes it for independent."""
    policies = {rule_name(agents): best_rule(task)}
    if isinstance(task.link.channel, MarkovChannel):
        policies["independent-optimal"] = _independent_optimum(task)
    return {name: policy for name, policy in policies.items() if policy is not None}


def rule_name(agents: Collection[str]) -> str:
    """The row of the best threshold rule. A user's function may have its name, and can have no hyphen."""
    return "thresholds-rule" if "thresholds" in agents else "thresholds"


def best_rule(task: Task, cache: Path | None = None) -> Policy | None:
    """The best threshold rule, or None after a warning that says why there is none.

    The search can take many seconds, so its outcome is kept in the folder `cache`.
    """
    outcome = _search(task) if cache is None else _remembered(task, cache)
    if isinstance(outcome, str):
        warnings.warn(f"the threshold policy is left out: {outcome}", stacklevel=1)
        return None
    return outcome


def fixed_rule(link: Link) -> Policy:
    """What knowledge of the receiver earns without any learning, since it reads only the sizes of a state.

    It always samples, and acknowledges before the last attempt if the battery is 90% full. A decoded packet
    counts as 4 more quanta.
    """

    def act(state: Any, mask: Any) -> Action:
        battery, attempt, decoded = state[:3]
        acks = attempt < link.max_attempts - 1 and battery + 4 * decoded >= 0.9 * link.battery_capacity
        wanted = (
            (Action.SAMPLE_ACK, Action.ACK, Action.SAMPLE) if acks else (Action.SAMPLE, Action.SAMPLE_ACK)
        )
        return next((action for action in wanted if mask[action]), Action.IDLE)

    return Policy.from_callable(link, act, observation="state", with_mask=True)


def _search(task: Task) -> Policy | str:
    try:
        return thresholds(task.link, task.drop_penalty, task.min_throughput)
    except ValueError as error:
        return str(error)


def _remembered(task: Task, cache: Path) -> Policy | str:
    problem = json.dumps({**vars(task), "link": links.describe(task.link)})
    found = cache / f"thresholds-{hashlib.sha256(problem.encode()).hexdigest()[:24]}.json"
    reason = found.with_suffix(".txt")
    if reason.exists():
        return files.read_text(reason)
    with suppress(OSError, ValueError):
        return Policy.load(found, task.link)
    outcome = _search(task)
    if isinstance(outcome, str):
        files.write_atomically(reason, outcome)
    else:
        outcome.save(found)
    return outcome


def _independent_optimum(task: Task) -> Policy | None:
    try:
        best = scorer_of(replace(task, link=links.independent(task.link))).optimum
    except ehrx_gym.optimal.InfeasibleError as error:
        warnings.warn(f"independent-optimal is left out: on an independent channel, {error}", stacklevel=1)
        return None
    return carried(best.policy, task.link)
