"""Replays of several policies on one trace, and the study that fits its first part and replays the rest."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ehrx_agents import Task
from ehrx_baselines.scoring import Row, scorer_of
from ehrx_baselines.wording import IN_COMMAND, option
from ehrx_gym import Link, Policy, Simulation, evaluate, myopic, optimal, traces
from ehrx_gym.base.arrays import Floats
from ehrx_gym.optimal.rules import as_policy
from ehrx_gym.traces.laps import MOST_SLOTS, Radio
from ehrx_gym.traces.replaying import RUNS, replay_supply, supply_of
from ehrx_gym.traces.tuning import ABREAST, Tuner


@dataclass(frozen=True)
class Candidate:
    """A policy on the link of its own model, and whether that model can meet the floor."""

    name: str
    policy: Policy
    model: str = "markov"
    seed: int | None = None
    model_feasible: bool = True


@dataclass
class Replays:
    """The harvest that readings give under a fit. One seed gives every policy the same channel."""

    fit: traces.Fit
    readings: Floats
    seed: int
    warm_up: bool
    _warned: bool = False

    def __len__(self) -> int:
        return len(self.readings) * self.fit.slots_per_reading

    def mean(self) -> float:
        """The quanta per slot."""
        return float(self.fit.levels(self.readings).mean())

    def of(self, policy: Policy) -> Simulation:
        """The policy's replay. The first for which the empty start matters gets a warning."""
        supply, complain = supply_of(self.fit, self.readings), None if self._warned else self._warn
        result = replay_supply(policy, supply, self.seed, 0.95, self.warm_up, complain)
        if np.isnan(result.pdp.mean):
            raise ValueError("no packet ended in the replay; use a longer trace or --slots-per-reading")
        return result

    def _warn(self, finding: str) -> None:
        self._warned, fix = True, "--warm-up" if IN_COMMAND.get() else "warm_up=True"
        warnings.warn(
            f"for at least one policy, {finding}; give {fix} to start with the settled charge",
            RuntimeWarning,
            stacklevel=1,
        )


@dataclass(frozen=True)
class Study:
    """`task` is on the fitted Markov link; the `amounts` are those of the part that is not `seen`."""

    task: Task
    iid_link: Link
    seen: Floats
    amounts: Replays

    def references(self) -> list[Candidate]:
        """The myopic policy, the optimum of each model, and thresholds that are tuned on the seen part."""
        return [
            Candidate("myopic", myopic(self.task.link)),
            self._optimum("iid-optimal", self.iid_link, "iid"),
            self._optimum("markov-optimal", self.task.link, "markov"),
            Candidate("thresholds", self._thresholds()),
        ]

    def row(self, candidate: Candidate) -> Row:
        """The replayed metrics beside those that the candidate's model predicted."""
        policy, floor = candidate.policy, self.task.min_throughput
        result = self.amounts.of(policy)
        predicted = evaluate(policy)
        row: Row = {"policy": candidate.name, "seed": candidate.seed, "simulated": True}
        for name, estimate in (("pdp", result.pdp), ("throughput", result.throughput)):
            row |= {name: estimate.mean, f"{name}_low": estimate.low, f"{name}_high": estimate.high}
        pdp, throughput = result.pdp.mean, result.throughput.mean
        drop_rate = throughput * pdp / (1 - pdp) if pdp < 1 else 1 / policy.link.max_attempts
        return row | {
            "reward": throughput - self.task.drop_penalty * drop_rate,
            "model": candidate.model,
            "predicted_pdp": predicted.pdp,
            "predicted_throughput": predicted.throughput,
            "model_feasible": candidate.model_feasible,
            "floor_held": None if floor is None else throughput >= floor,
        }

    def _thresholds(self) -> Policy:
        task, supply = self.task, supply_of(self.amounts.fit, self.seen)
        tuner = Tuner(Radio.of(task.link), supply, RUNS // ABREAST, np.random.default_rng(self.amounts.seed))
        return as_policy(task.link, tuner.best(task.min_throughput, task.drop_penalty))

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


def prepare(task: Task, seen: Floats, unseen: Replays) -> Study:
    """The study of `task`, whose harvest is fitted to the readings `seen`."""
    if len(unseen) > MOST_SLOTS:
        raise ValueError(
            f"{len(unseen):,} slots exceed the limit of {MOST_SLOTS:,} for a replay; "
            "give fewer --slots-per-reading or a larger --fit-share"
        )
    return Study(task, replace(task.link, harvest=unseen.fit.iid), seen, unseen)
