"""Running a suite: tasks × entrants × seeds to a report."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from ehrx_baselines.benchmark import published, resuming
from ehrx_baselines.benchmark.entrants import Entrants, enter
from ehrx_baselines.benchmark.folder import Folder, in_order
from ehrx_baselines.benchmark.isolation import ONE_AT_A_TIME
from ehrx_baselines.benchmark.registry import OwnTask, drawn, suite_numbered, task_named
from ehrx_baselines.benchmark.report import Report
from ehrx_baselines.benchmark.runs import Job, Run, seeds_from
from ehrx_baselines.benchmark.suite import Results, Suite
from ehrx_baselines.benchmark.workers import Failure, Outcomes, execute, warn_of_failures
from ehrx_baselines.scoring import Row
from ehrx_gym.base import checks, files

_log = logging.getLogger(__name__)


def run_benchmark(
    entrants: Entrants | None = None,
    *,
    suite: int = 2,
    tasks: str | OwnTask | Sequence[str | OwnTask] | None = None,
    seeds: int | Iterable[int] | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    slots: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    out: files.PathLike | None = None,
) -> Report:
    """Run entrants on the tasks and seeds of a benchmark suite, and rank them.

    This is the command `ehrx benchmark`. On the standard trials of suite 2, 3 or 4 (a family, a seed from 0
    to 9 and the full length), the published scores of the built-in learners on the same trials join the
    ranking. A run that fails does not stop the others.

    In suites 2 to 4, an entrant is a function `entrant(trial, seed)`. It gets a `Trial`, calls `trial.env()`
    once, takes at most `trial.slots` steps, and returns a function `agent(obs, mask)`. The agent returns an
    action's number, or a probability for each. It is asked about every state, so it can have no memory, and
    one that chooses at random must return its probabilities. In suite 1, `entrant(task, seed)` returns an
    `ehrx_gym.Policy` for `task.link`. An entrant must carry nothing from one trial to the next, and draw its
    random numbers from `seed`. `run_trial` gives the whole contract, and is the easier way to debug one.

    Args:
        entrants: One entrant, a list of them, or a dict from the names that they should have to entrants.
            Each is a function, "file.py:function", "module:function" or the name of a built-in learner. None
            is every built-in learner of the suite, but in suite 4 without "sb3-ppo" and "sb3-dqn".
        suite: 4 to learn models of which nothing is told, 2 to learn the highest reward on unknown links, 3
            to learn the least packet drop probability under a throughput floor, or 1 to train at length on
            known links, which gives no ranking.
        tasks: One task or a list. Each is a name in `FAMILIES` (suite 2), `FLOOR_FAMILIES` (suite 3),
            `BLIND_FAMILIES` (suite 4) or `TASKS` (suite 1). At most one can be your own `ehrx_gym.Link` or
            `ehrx_agents.Task`, or in suite 4 your own `mdp.Model`, which is named "custom"; in suite 3 it
            needs a `min_throughput`. None is all of the suite's tasks.
        seeds: The seeds, or how many to count from `seed`. None is 10, but 5 for the tasks of suite 1 that
            change the default link.
        seed: The first seed, where `seeds` does not list them. Seeds 0 to 9 are those of the ranking, so
            tune on seeds from 1000.
        settings: Settings of built-in learners, and keyword arguments of your functions. A key is "setting",
            for every entrant that has it, or "entrant.setting". Each run gets its own copy. None keeps
            the defaults.
        slots: The length of a trial; None is 20,480 slots, or 102,400 in suite 4. In suite 1 it sets the
            setting `slots`, and None keeps each entrant's default.
        workers: How many processes run at once, each with one thread. With 1, your functions run in this
            process. With more, cloudpickle sends them to the workers, so closures and a notebook's functions
            work; a worker imports your modules afresh. Entrants that are given as strings always run in
            workers.
        scheduler: The address of a Dask scheduler, such as "tcp://HOST:8786", to run on its cluster. None
            runs on this machine.
        out: A folder that keeps each finished run and gets the report's files; None writes nothing. The same
            call then does only the runs that are missing, and the report also covers the folder's earlier
            runs. To check that an entrant of yours has not changed, one of its stored runs is done again.
            It is refused if that gives another result, or if its settings or its files differ.

    Returns:
        A `Report` with the ranking, the scores and the policy of each run, and any failures.

    Raises:
        ValueError: When the suite, a task, a learner or a setting is unknown, an entrant's name is reserved,
            or the suite cannot score your task. Also when `out` holds other files, is in use, or holds runs
            of the same name with other code or settings.
        TypeError: When an entrant is neither a name nor a function of two arguments.
        ModuleNotFoundError: When a learner needs torch, or `scheduler` needs Dask, and it is not installed.

    Warns:
        RuntimeWarning: When runs failed; `Report.failures` has their tracebacks. When it cannot be told
            whether the runs in `out` are an entrant's own, as for one that is not deterministic. Also when
            the trials of suite 3 have under 1,000 slots, so that the score while learning is largely noise.

    Example:
        >>> from ehrx_baselines import run_benchmark
        >>> def never_acks(trial, seed):
        ...     return lambda obs, mask: 2 if mask[2] else 0  # sample if possible, or else idle
        >>> report = run_benchmark({"mine": never_acks}, tasks=["paper"], seeds=1)
        >>> ranking = report.ranking.set_index("policy")
        >>> print(f"{ranking.gap_closed['mine']:.0%}")
        96%
        >>> ranking.published[["mine", "dqn"]].tolist()
        [False, True]
    """
    rules, workers = suite_numbered(suite), checks.whole("workers", workers, 1)
    with ONE_AT_A_TIME:
        jobs = _plan(rules, entrants, tasks, seeds, seed, settings or {}, slots)
    folder = None if out is None else Folder(Path(out), rules)
    with folder.opened() if folder else nullcontext():
        remaining = resuming.remaining(folder, jobs, entrants is None, workers, scheduler) if folder else jobs
        if folder:
            _log.info(f"{len(jobs) - len(remaining)} of {len(jobs)} runs are already in {out}")
        runs, failed = _collect(execute(remaining, workers, scheduler), folder)
        stored = folder.runs() if folder else in_order(runs, rules)
        runs = rules.reported(stored, {job.seed for job in jobs})
        if len(runs) < len(stored):
            _log.info(f"{len(stored) - len(runs)} stored runs of other seeds are left out of this report")
        with ONE_AT_A_TIME:
            cache = folder.cache if folder else None
            results = rules.results(runs, cache, failed) if runs else Results({"summary": []}, [], [])
            report = Report(rules, runs, results, failed, len(jobs))
            if folder and runs:
                report.save(folder.path)
            warn_of_failures(failed, len(jobs))
    return report


def published_scores(suite: int = 2) -> pd.DataFrame:
    """Return the scores of the built-in learners that are published with the package.

    Args:
        suite: The suite, 2, 3 or 4.

    Returns:
        A DataFrame with a row for each learner or reference policy on each standard trial. It has the columns
        of `Report.runs` without the time. Among them are `task`, `policy` (the learner's name), `seed`,
        `online_gap_closed` (the score while learning) and `gap_closed` (the score at the end).

    Raises:
        ValueError: When `suite` is not 2, 3 or 4.

    Example:
        >>> from ehrx_baselines import published_scores
        >>> dqn = published_scores(suite=2).query("policy == 'dqn'")
        >>> len(dqn), dqn.task.nunique(), dqn.seed.nunique()
        (70, 7, 10)
    """
    if not (rows := published.scores(suite_numbered(suite).number)):
        raise ValueError(f"suite {suite} has no ranking and no published scores; give suite 2, 3 or 4")
    return pd.DataFrame(rows).drop(columns="curves")


def _plan(
    suite: Suite,
    entrants: Entrants | None,
    tasks: str | OwnTask | Sequence[str | OwnTask] | None,
    seeds: int | Iterable[int] | None,
    first_seed: int,
    settings: Mapping[str, Any],
    slots: int | None,
) -> list[Job]:
    """Every task with every entrant that takes it, on every seed."""
    tasks = list(suite.tasks) if tasks is None else tasks
    listed = [tasks] if isinstance(tasks, str | OwnTask) else list(tasks)
    if sum(not isinstance(task, str) for task in listed) > 1:
        raise ValueError("a benchmark takes one link, task or model of your own; call it once for each")
    chosen, (trial_slots, implied) = dict(task_named(suite, task) for task in listed), suite.budget(slots)
    ours = [name for name in suite.learners if name not in suite.optional]
    entered = enter(ours if entrants is None else entrants, {**implied, **settings}, suite)
    asked = None if seeds is None else seeds_from(seeds, first_seed)
    jobs = [
        Job(suite, name, drawn(task, seed), entrant, seed, trial_slots)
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


def _collect(outcomes: Outcomes, folder: Folder | None) -> tuple[list[Run], list[Row]]:
    """The runs and the failures. Each is stored as it arrives."""
    runs, failed = [], []
    with closing(outcomes):
        for job, outcome in outcomes:
            if isinstance(outcome, Failure):
                failed.append(job.key | outcome._asdict())
                where = f"; the traceback is in {folder.store_failure(failed[-1])}" if folder else ""
                which = f"{job.entrant.name} on {job.task_name}, seed {job.seed}"
                _log.warning(f"failed: {which}: {outcome.error}{where}")
            else:
                runs.append(outcome)
                if folder:
                    folder.store(outcome)
    return runs, failed
