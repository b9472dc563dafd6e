"""The tables of a suite 2 folder, with the best threshold rule set beside the entrants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ehrx_agents import online
from ehrx_baselines import references
from ehrx_baselines.benchmark import ranking, suites, summary
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.runs import Point, Run
from ehrx_baselines.benchmark.trial import Account
from ehrx_baselines.scoring import Row
from ehrx_gym import evaluate, progress

_TOLD = {"rules": "told the receiver's rules", "link": "told the whole link, so it learns nothing"}


@dataclass(frozen=True)
class Standings:
    """`standard` says whether the trials are exactly those of the suite. `runs` include the rule's."""

    slots: int
    standard: bool
    runs: list[Run]
    ranking: list[Row]
    summary: list[Row]
    improvement: list[Row]


def of(folder: Folder, runs: Sequence[Run]) -> Standings:
    """The standings of the folder's `runs`."""
    assert runs[0].trial is not None
    slots, rule = runs[0].trial.slots, references.rule_name(summary.by_agent(runs))
    trials, everyone = {(run.task_name, run.seed): run for run in runs}, list(runs)
    for done, run in enumerate(trials.values()):
        progress.report("finding the best threshold rules", done, len(trials))
        if policy := references.best_rule(run.task, folder.cache):
            # As an entrant that returns the rule before its first slot.
            result = evaluate(policy)
            curve, unused = [Point(0, 0.0, result.throughput, result.drop_rate)], Account(slots, [0], [0.0])
            everyone.append(replace(run, agent=rule, curve=curve, policy=policy, trial=unused, clock="none"))
    told = {name: "rules" for name, learner in online.LEARNERS.items() if learner.told_rules} | {rule: "link"}
    return Standings(
        slots,
        is_standard(runs),
        everyone,
        ranking.rank(everyone, told),
        summary.summarise(everyone),
        ranking.improvements(everyone),
    )


def is_standard(runs: Sequence[Run]) -> bool:
    """Whether the trials are exactly those of the suite."""
    whole = {
        (family, seed, suites.TRIAL_SLOTS) for family in suites.FAMILIES for seed in range(suites.TRIAL_SEEDS)
    }
    return {(run.task_name, run.seed, run.trial and run.trial.slots) for run in runs} == whole


def why_apart(row: Row) -> str:
    """Why a row of the ranking has no rank; empty if it has one."""
    return _TOLD.get(row["told"], "") if row["complete"] else "lacks trials that others have"
