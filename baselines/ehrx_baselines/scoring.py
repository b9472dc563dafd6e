"""Exact scores of a policy against a task's optimum and the myopic policy."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import ehrx_gym
from ehrx_agents import Task
from ehrx_gym import Policy, evaluate, myopic, uniform

Row: TypeAlias = dict[str, Any]

_NO_GAP = 1e-9


class Scorer:
    """A task's optimum, and the scores that refer to it."""

    def __init__(self, task: Task) -> None:
        self.task = task
        if task.min_throughput is None:
            self.optimum = ehrx_gym.optimal.best_reward(task.link, task.drop_penalty)
        else:
            self.optimum = ehrx_gym.optimal.solve(task.link, task.min_throughput)
        self.references = {
            "optimal": self.optimum.policy,
            "myopic": myopic(task.link),
            "random": uniform(task.link),
        }
        self.myopic = evaluate(self.references["myopic"])
        self.gap = self.optimum.reward - self.myopic.reward(self.optimum.penalty)  # the myopic regret

    def score(self, policy: Policy) -> Row:
        """The metrics of `policy` and its scores."""
        result = evaluate(policy)
        return self.score_rates(result.throughput, result.drop_rate)

    def score_rates(self, throughput: float, drop_rate: float) -> Row:
        """The scores of a policy with these long-run rates; a score that is undefined is None.

        Under a floor, regret is taken at the penalty for which the constrained optimum is best.
        """
        task, optimum = self.task, self.optimum
        pdp = drop_rate / (throughput + drop_rate)
        regret = max(optimum.reward - (throughput - optimum.penalty * drop_rate), 0.0)
        row = {"pdp": pdp, "throughput": throughput, "reward": throughput - task.drop_penalty * drop_rate}
        if task.min_throughput is None:
            return row | {"regret": regret, "gap_closed": self.gap_closed(regret)}
        return row | {
            "regret": regret,
            "shortfall": max(task.min_throughput - throughput, 0.0),
            "pdp_ratio": pdp / optimum.pdp if optimum.pdp > 0 else None,
        }

    @property
    def penalties(self) -> Row:
        """The penalties at which the reward and the regret are taken."""
        return {"drop_penalty": self.task.drop_penalty, "regret_penalty": self.optimum.penalty}

    @property
    def legend(self) -> str:
        """The same in words."""
        task = self.task
        if task.min_throughput is None:
            return f"Reward, regret and gap closed are at penalty {task.drop_penalty:g}."
        return (
            f"Reward is at penalty {task.drop_penalty:g}. Regret is at penalty {self.optimum.penalty:.4g}, "
            f"at which the policy of least PDP under the floor {task.min_throughput:g} earns most."
        )

    def gap_closed(self, regret: float) -> float | None:
        """1 at no regret and 0 at the myopic policy's; None where the myopic policy is optimal."""
        return 1 - regret / self.gap if self.gap > _NO_GAP else None

    def reference_rows(self, others: Mapping[str, Policy] | None = None) -> list[Row]:
        """The rows of the optimal, myopic and random policies, and of any `others`."""
        policies = {**self.references, **(others or {})}
        return [{"policy": name, "seed": None, **self.score(policy)} for name, policy in policies.items()]


scorer_of = lru_cache(maxsize=256)(Scorer)
