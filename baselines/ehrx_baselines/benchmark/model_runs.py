"""A run on an `mdp.Model`. A model has no file, so a run keeps only what recognises it and scores on it."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ehrx_baselines.benchmark.runs import Run
from ehrx_baselines.scoring import Row
from ehrx_gym import score
from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats
from ehrx_gym.mdp import Model
from ehrx_gym.mdp.states import components, ranks

_NO_GAP = 1e-9  # of the largest reward


@dataclass(frozen=True)
class ModelFacts:
    """`optimum` and `baseline` are the rewards per slot that score 100% and 0%.

    Where a fixed `order_is_optimal`, the baseline is the uniform policy.
    """

    digest: str
    states: int
    actions: int
    optimum: float = field(compare=False)
    baseline: float = field(compare=False)
    order_is_optimal: bool = field(compare=False)

    def gap_closed(self, regret: float) -> float:
        """The score of this regret per slot."""
        return 1 - regret / (self.optimum - self.baseline)


@lru_cache(maxsize=256)
def facts_of(model: Model) -> ModelFacts:
    """Solve a model. Its digest has chances in single precision, so that no machine's rounding shows."""
    uniform, tables = score(model.mask / model.mask.sum(axis=1, keepdims=True), model), model._tables
    baseline = uniform.baseline if uniform.gap_closed is not None else uniform.reward
    if uniform.regret <= _NO_GAP * np.abs(tables.weighted(model.reward)).max():
        raise ValueError(
            "a uniform choice among the actions is optimal on this model, so there is nothing to learn; "
            "choose another"
        )
    wholes = [tables.ends, tables.targets, *(ranks(each)[1] for each in components(model.states).values())]
    reals = [tables.first_slot, tables.chances, tables.weighted(model.reward)[tables.events]]
    data = np.concatenate(wholes).astype("<i4").tobytes() + np.concatenate(reals).astype("<f4").tobytes()
    size, count = model.mask.shape
    optimum = uniform.reward + uniform.regret
    return ModelFacts(
        hashlib.sha256(data).hexdigest(), size, count, optimum, baseline, uniform.gap_closed is None
    )


class ModelPoint(NamedTuple):
    """The exact reward per slot of the returned agent, after the slots and CPU seconds that were used."""

    slots: int
    seconds: float
    reward: float


@dataclass(frozen=True)
class ModelRun(Run):
    """Its policy and its regret are those of the model itself, and not of its disguise."""

    task: ModelFacts  # type: ignore[assignment]
    curve: list[ModelPoint]  # type: ignore[assignment]
    policy: Floats  # type: ignore[assignment]

    def row(self) -> Row:
        assert self.trial is not None
        last, slots = self.curve[-1], self.trial.slots
        regret = max(self.task.optimum - last.reward, 0.0)
        return {
            "policy": self.agent,
            "seed": self.seed,
            "reward": last.reward,
            "regret": regret,
            "gap_closed": self.task.gap_closed(regret),
            "online_gap_closed": self.task.gap_closed(float(self.trial.cumulative(slots, regret)) / slots),
            "slots": last.slots,
            "seconds": last.seconds,
        }

    def _probabilities(self) -> Floats:
        return self.policy

    def _described(self) -> Row:
        return {"version": 4, "task": {"model": vars(self.task)}, "policy": self.policy.tolist()}

    @staticmethod
    def _restored(document: dict[str, Any]) -> Row:
        task = ModelFacts(**document["task"]["model"])
        policy = np.array(document["policy"], dtype=float).reshape(task.states, task.actions)
        optimum, baseline = (checks.number(key, vars(task)[key], -np.inf) for key in ("optimum", "baseline"))
        if not document["trial"] or optimum <= baseline:
            raise ValueError("it has no trial, or its model has no gap to close")
        return {"task": task, "curve": [ModelPoint(**each) for each in document["curve"]], "policy": policy}
