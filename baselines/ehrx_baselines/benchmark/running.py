"""Running a suite: tasks × entrants × seeds, into a folder from which it can resume."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from ehrx_agents import Task
from ehrx_baselines.benchmark import workers as pools
from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.folder import Folder
from ehrx_baselines.benchmark.registry import SUITES
from ehrx_baselines.benchmark.report import Report
from ehrx_baselines.benchmark.runs import Job
from ehrx_baselines.benchmark.suite import Results, Suite
from ehrx_baselines.benchmark.suites import Family
from ehrx_baselines.scoring import Row
from ehrx_gym import checks

_log = logging.getLogger(__name__)


def run_benchmark(
    entrants: Sequence[str] | None,
    *,
    suite: int,
    tasks: Sequence[str | Task] | None,
    seeds: Iterable[int] | None,
    first_seed: int,
    slots: int | None,
    settings: Mapping[str, Any],
    workers: int,
    scheduler: str | None,
    out: Path,
) -> Report:
    """Do the runs that the folder `out` lacks, and write its report."""
    rules = SUITES[suite]
    chosen = dict(_named(rules, task) for task in tasks) if tasks else rules.tasks
    trial_slots, implied = rules.budget(slots)
    entered = enter(entrants or list(rules.learners), {**implied, **settings}, rules)
    jobs = [
        Job(rules, name, task.draw(seed) if isinstance(task, Family) else task, entrant, seed, trial_slots)
        for name, task in chosen.items()
        for entrant in entered
        for seed in seeds or range(first_seed, first_seed + rules.seed_count(task))
    ]
    jobs = list(filter(rules.takes, jobs)) or jobs  # if nobody takes anything, `prepare` says why
    for job in jobs:
        rules.prepare(job)
    with (folder := Folder(out, rules)).opened():
        remaining = folder.remaining(jobs)
        _log.info(f"{len(jobs) - len(remaining)} of {len(jobs)} runs are already in {out}")
        outcomes = (
            pools.run_on_dask(remaining, scheduler) if scheduler else pools.run_locally(remaining, workers)
        )
        failed = _collect(outcomes, folder)
        stored = folder.runs()
        runs = rules.reported(stored, {job.seed for job in jobs})
        if len(runs) < len(stored):
            _log.info(f"{len(stored) - len(runs)} stored runs of other seeds are left out of this report")
        results = rules.results(runs, folder.cache) if runs else Results({"summary": []}, ([], ()), [], [])
        report = Report(rules, runs, results, failed, len(jobs))
        if runs:
            report.save(out)
    return report


def _named(suite: Suite, task: str | Task) -> tuple[str, Task | Family]:
    if isinstance(task, Task):
        suite.check_custom(task)
        return "custom", task
    for other in SUITES.values():
        if not checks.spelled_as(task, suite.tasks) and checks.spelled_as(task, other.tasks):
            raise ValueError(f"the task {task!r} belongs to the other suite; give --suite {other.number}")
    name = checks.choice("task", task, suite.tasks)
    return name, suite.tasks[name]


def _collect(outcomes: pools.Outcomes, folder: Folder) -> list[Row]:
    """Store each run as it arrives, and return the failures."""
    failed = []
    with closing(outcomes):
        for job, outcome in outcomes:
            if isinstance(outcome, str):
                failed.append(
                    {"task": job.task_name, "policy": job.entrant.name, "seed": job.seed, "error": outcome}
                )
                _log.warning(f"failed: {job.entrant.name} on {job.task_name}, seed {job.seed}: {outcome}")
            else:
                folder.store(outcome)
    return failed
