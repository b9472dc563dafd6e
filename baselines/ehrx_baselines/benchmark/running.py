"""Running a suite: one trial in the caller's process, or tasks × entrants × seeds to a report."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ehrx_agents import Task
from ehrx_baselines import display
from ehrx_baselines.benchmark import isolation, published
from ehrx_baselines.benchmark.entrants import Entrants, Specification, enter, is_free
from ehrx_baselines.benchmark.folder import Folder, in_order
from ehrx_baselines.benchmark.registry import SUITES, suite_numbered
from ehrx_baselines.benchmark.report import Report
from ehrx_baselines.benchmark.runs import Job, Run, perform, seeds_from
from ehrx_baselines.benchmark.suite import Results, Suite
from ehrx_baselines.benchmark.suites import Family
from ehrx_baselines.benchmark.workers import Failure, Outcomes, execute, warn_of_failures
from ehrx_baselines.scoring import Row
from ehrx_baselines.tables import Table
from ehrx_baselines.wording import option
from ehrx_gym import Link, Policy, checks, files

_log = logging.getLogger(__name__)


@dataclass(frozen=True, repr=False, eq=False)
class TrialResult(display.Displayed):
    """What `run_trial` returns. A gap closed is 0 for the myopic policy and 1 for the optimum.

    Attributes:
        online_gap_closed: by the regret that the entrant met while it learnt; None in suite 1.
        gap_closed: by the exact regret of the agent that it returned.
        scores: these two and the rest of the run's row in runs.csv, as a dict.
        policy: the returned agent, as a `Policy`.
        curve: a DataFrame of the `cumulative_regret` after so many `slots`; in suite 1, of the checkpoints.
    """

    _suite: int
    _run: Run
    scores: Row

    @property
    def online_gap_closed(self) -> float | None:
        return self.scores.get("online_gap_closed")

    @property
    def gap_closed(self) -> float | None:
        return self.scores.get("gap_closed")

    @property
    def policy(self) -> Policy:
        return self._run.policy

    @property
    def curve(self) -> pd.DataFrame:
        return pd.DataFrame(SUITES[self._suite].curves([self._run])).drop(columns=list(self._run.key))

    def figure(self) -> Figure:
        """Draw the regret against the slots, beside the myopic policy's."""
        return SUITES[self._suite].figure_of_run(self._run)

    def _parts(self) -> Sequence[Table | str]:
        keys = (
            "task",
            "policy",
            "seed",
            "online_gap_closed",
            "gap_closed",
            "pdp",
            "throughput",
            "shortfall",
            "pdp_ratio",
        )
        return [Table([self.scores], keys, SUITES[self._suite].columns)]


def run_trial(
    entrant: Specification,
    task: str | Link | Task | None = None,
    seed: int = 0,
    *,
    suite: int = 2,
    settings: Mapping[str, Any] | None = None,
    slots: int | None = None,
) -> TrialResult:
    """Run one entrant on one trial, in this process and with one thread. Nothing is written.

    The scores are those that `run_benchmark` and `ehrx benchmark` give. What the entrant raises, reaches you.

    Args:
        entrant: a function `entrant(trial, seed)` that steps `trial.env()` and returns `agent(obs, mask)`;
            "file.py:function"; or the name of one of our learners. In suite 2, "dqn" and "ppo" are the online
            learners of the published ranking, and not the algorithms that `ehrx_agents.train` runs.
        task: a family of `FAMILIES`, from which the seed draws the link ("paper" by default); or your own
            `Link` or `Task`.
        seed: fixes the link, the harvest and the channel, and is passed to the entrant. Seeds 0 to 9 are
            those of the ranking, so tune on seeds from 1000.
        suite: 2, or 1 for a function `entrant(task, seed)` that returns a `Policy`, on a task of `TASKS`.
        settings: keyword arguments for your function, or settings of our learner.
        slots: the length of the trial, in place of 20,480; in suite 1, the setting `slots`.

    Returns:
        A result with `online_gap_closed`, `gap_closed`, `policy`, `curve`, `scores` and `figure()`.

    Example:
        >>> def never_acks(trial, seed):
        ...     return lambda obs, mask: 2 if mask[2] else 0
        >>> result = run_trial(never_acks, "paper", seed=1000)
        >>> print(f"{result.gap_closed:.0%}")
        -62%
    """
    rules, (trial_slots, implied) = suite_numbered(suite), suite_numbered(suite).budget(slots)
    [seed], name = seeds_from([seed], 0), getattr(entrant, "__name__", "")
    # No other row stands beside this one, so any function will do, whatever its name.
    named: Entrants = entrant if isinstance(entrant, str) else {name if is_free(name) else "entrant": entrant}
    [entered] = enter(named, {**implied, **(settings or {})}, rules)
    task_name, drawn_from = _named(rules, next(iter(rules.tasks)) if task is None else task)
    rules.prepare(job := Job(rules, task_name, _drawn(drawn_from, seed), entered, seed, trial_slots))
    with isolation.one_thread():
        run = perform(job)
    run.warn()
    return TrialResult(suite, run, run.key | run.row())


def run_benchmark(
    entrants: Entrants | None = None,
    *,
    suite: int = 2,
    tasks: str | Link | Task | Sequence[str | Link | Task] | None = None,
    seeds: int | Iterable[int] | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    slots: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    out: files.PathLike | None = None,
) -> Report:
    """Run entrants on the tasks and seeds of a suite, and rank them. This is `ehrx benchmark`.

    On suite 2's standard trials, your entrants are ranked among the published scores of ours on the same
    trials. A run that fails loses no other: you get a warning, and its traceback is in the report.

    Args:
        entrants: a list of entrants as `run_trial` takes them, or a dict of them by the names that they
            should have. By default, all of our learners.
        suite: 2 ranks learners that learn while they work; 1 trains them at length.
        tasks: names of the suite's tasks, all by default, and at most one `Link` or `Task`, named "custom".
        seeds: the seeds, or how many, counted from `seed`. By default, as many as the suite has.
        seed: the first seed. Tune on seeds from 1000.
        settings: each key is "setting", for every entrant that has it, or "entrant.setting".
        slots: the length of a trial, in place of 20,480; in suite 1, the setting `slots`.
        workers: how many processes run side by side. With 1, your functions run in this process.
        scheduler: the address of a Dask cluster to run on instead.
        out: a folder that keeps each finished run and gets the report. The same call then resumes.

    Returns:
        A report with the DataFrames `ranking`, `runs`, `summary`, `improvement`, `curves` and `failures`,
        the `policies`, `figure()` and `save(folder)`.

    Raises:
        ValueError: `out` holds runs of the same name with other code or settings.

    Example:
        >>> def never_acks(trial, seed):
        ...     return lambda obs, mask: 2 if mask[2] else 0
        >>> report = run_benchmark({"mine": never_acks}, tasks=["paper"], seeds=range(2))
        >>> report.ranking.set_index("policy")["published"][["dqn", "mine"]].tolist()
        [True, False]
    """
    rules, workers = suite_numbered(suite), checks.whole("workers", workers, 1)
    jobs = _plan(rules, entrants, tasks, seeds, seed, settings or {}, slots)
    folder = None if out is None else Folder(Path(out), rules)
    with folder.opened() if folder else nullcontext():
        remaining = folder.remaining(jobs) if folder else jobs
        if folder:
            _log.info(f"{len(jobs) - len(remaining)} of {len(jobs)} runs are already in {out}")
        runs, failed = _collect(execute(remaining, workers, scheduler), folder)
        stored = folder.runs() if folder else in_order(runs, rules)
        runs = rules.reported(stored, {job.seed for job in jobs})
        if len(runs) < len(stored):
            _log.info(f"{len(stored) - len(runs)} stored runs of other seeds are left out of this report")
        results = (
            rules.results(runs, folder.cache if folder else None)
            if runs
            else Results({"summary": []}, [], [])
        )
        report = Report(rules, runs, results, failed, len(jobs))
        if folder and runs:
            report.save(folder.path)
    warn_of_failures(failed, len(jobs))
    return report


def published_scores(suite: int = 2) -> pd.DataFrame:
    """The published scores of our entrants, as they ship with the package.

    Args:
        suite: a suite that ranks.

    Returns:
        A DataFrame with a row for each entrant on each standard trial, as in runs.csv but without the time.

    Example:
        >>> len(published_scores().query("policy == 'dqn'"))
        70
    """
    if not (rows := published.scores(suite_numbered(suite).number)):
        raise ValueError(f"suite {suite} ranks nobody, so it has no published scores; suite 2 has")
    return pd.DataFrame(rows).drop(columns="curve")


def _plan(
    suite: Suite,
    entrants: Entrants | None,
    tasks: str | Link | Task | Sequence[str | Link | Task] | None,
    seeds: int | Iterable[int] | None,
    first_seed: int,
    settings: Mapping[str, Any],
    slots: int | None,
) -> list[Job]:
    """Every task with every entrant that takes it, on every seed."""
    listed = (
        list(suite.tasks)
        if tasks is None
        else [tasks]
        if isinstance(tasks, str | Link | Task)
        else list(tasks)
    )
    if sum(not isinstance(task, str) for task in listed) > 1:
        raise ValueError("a benchmark takes one link or task of your own; call it once for each")
    chosen, (trial_slots, implied) = dict(_named(suite, task) for task in listed), suite.budget(slots)
    entered = enter(list(suite.learners) if entrants is None else entrants, {**implied, **settings}, suite)
    asked = None if seeds is None else seeds_from(seeds, first_seed)
    jobs = [
        Job(suite, name, _drawn(task, seed), entrant, seed, trial_slots)
        for name, task in chosen.items()
        for entrant in entered
        for seed in asked or seeds_from(suite.seed_count(task), first_seed)
    ]
    if not jobs:
        raise ValueError("there is nothing to run; give at least one entrant and one task")
    jobs = list(filter(suite.takes, jobs)) or jobs  # if nobody takes anything, `prepare` says why
    for job in jobs:
        suite.prepare(job)
    return jobs


def _named(suite: Suite, task: str | Link | Task) -> tuple[str, Task | Family]:
    if isinstance(task, Link | Task):
        suite.check_custom(custom := task if isinstance(task, Task) else Task(task))
        return "custom", custom
    for other in SUITES.values():
        if not checks.spelled_as(task, suite.tasks) and checks.spelled_as(task, other.tasks):
            raise ValueError(
                f"the task {task!r} belongs to the other suite; give {option('suite', other.number)}"
            )
    name = checks.choice("task", task, suite.tasks)
    return name, suite.tasks[name]


def _drawn(task: Task | Family, seed: int) -> Task:
    return task.draw(seed) if isinstance(task, Family) else task


def _collect(outcomes: Outcomes, folder: Folder | None) -> tuple[list[Run], list[Row]]:
    """The runs and the failures. Each is stored as it arrives."""
    runs, failed = [], []
    with closing(outcomes):
        for job, outcome in outcomes:
            if isinstance(outcome, Failure):
                failed.append(job.key | outcome._asdict())
                where = f"; the traceback is in {folder.store_failure(failed[-1])}" if folder else ""
                _log.warning(
                    f"failed: {job.entrant.name} on {job.task_name}, seed {job.seed}: {outcome.error}{where}"
                )
            else:
                runs.append(outcome)
                if folder:
                    folder.store(outcome)
    return runs, failed
