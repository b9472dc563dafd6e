"""Fit on the first part of a trace, and replay the rest."""

from dataclasses import dataclass, replace

import numpy as np

from ehrx_agents import Task
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_baselines.wording import option
from ehrx_gym import Link, Policy, evaluate, myopic, optimal, traces
from ehrx_gym.base.arrays import Floats
from ehrx_gym.traces.replaying import MOST_SLOTS, replay_readings


@dataclass(frozen=True)
class Candidate:
    """A policy on the link of its own model, and whether that model can meet the floor."""

    name: str
    policy: Policy
    model: str = "markov"
    seed: int | None = None
    model_feasible: bool = True


@dataclass(frozen=True)
class Slots:
    """The harvest that readings give under a fit, which can be too long to list."""

    fit: traces.Fit
    readings: Floats

    def __len__(self) -> int:
        return len(self.readings) * self.fit.slots_per_reading

    def mean(self) -> float:
        """The quanta per slot."""
        return float(self.fit.levels(self.readings).mean())


@dataclass(frozen=True)
class Study:
    """`task` is on the fitted Markov link; the amounts are those of the unseen part."""

    task: Task
    iid_link: Link
    amounts: Slots

    def references(self) -> list[Candidate]:
        """The myopic policy, and the optimum of each model."""
        return [
            Candidate("myopic", myopic(self.task.link)),
            self._optimum("iid-optimal", self.iid_link, "iid"),
            self._optimum("markov-optimal", self.task.link, "markov"),
        ]

    def row(self, candidate: Candidate, seed: int) -> Row:
        """The replayed metrics beside those that the candidate's model predicted."""
        policy, floor = candidate.policy, self.task.min_throughput
        result = replay_readings(policy, self.amounts.fit, self.amounts.readings, seed)
        predicted = evaluate(policy)
        row: Row = {"policy": candidate.name, "seed": candidate.seed, "simulated": True}
        for name, estimate in (("pdp", result.pdp), ("throughput", result.throughput)):
            row |= {name: estimate.mean, f"{name}_low": estimate.low, f"{name}_high": estimate.high}
        pdp, throughput = result.pdp.mean, result.throughput.mean
        if np.isnan(pdp):
            raise ValueError(
                "no packet ended in the replayed part; use a longer trace or --slots-per-reading"
            )
        drop_rate = throughput * pdp / (1 - pdp) if pdp < 1 else 1 / policy.link.max_attempts
        return row | {
            "reward": throughput - self.task.drop_penalty * drop_rate,
            "model": candidate.model,
            "predicted_pdp": predicted.pdp,
            "predicted_throughput": predicted.throughput,
            "model_feasible": candidate.model_feasible,
            "floor_held": None if floor is None else throughput >= floor,
        }

    def _optimum(self, name: str, link: Link, model: str) -> Candidate:
        """The model's optimum or, where its floor is infeasible, the nearest that it can come."""
        try:
            return Candidate(name, scorer_of(replace(self.task, link=link)).optimum.policy, model)
        except optimal.InfeasibleError as error:
            return Candidate(
                name, optimal.solve(link, error.max_throughput).policy, model, model_feasible=False
            )


def split(readings: Floats, share: float) -> tuple[Floats, Floats]:
    """The first `share` of the readings, to fit, and the rest, to replay."""
    count = round(len(readings) * share) if 0 < share < 1 else 0
    if not 0 < count < len(readings):
        raise ValueError(
            f"{option('fit_share')} must leave readings both to fit and to replay, "
            f"got {share:g} of {len(readings)}"
        )
    return readings[:count], readings[count:]


def prepare(task: Task, fit: traces.Fit, readings: Floats) -> Study:
    """The study of `task`, whose harvest is that of `fit`, on readings that the fit has not seen."""
    unseen = Slots(fit, readings)
    if len(unseen) > MOST_SLOTS:
        raise ValueError(
            f"{len(unseen):,} slots exceed the limit of {MOST_SLOTS:,} for a replay; "
            "give fewer --slots-per-reading or a larger --fit-share"
        )
    return Study(task, replace(task.link, harvest=fit.iid), unseen)
