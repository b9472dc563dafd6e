"""`ehrx benchmark`."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ehrx_agents import Task
from ehrx_baselines.benchmark import folder as benchmarks
from ehrx_baselines.benchmark import ranking, standings, summary
from ehrx_baselines.benchmark import workers as pools
from ehrx_baselines.benchmark.entrants import LEARNERS, enter
from ehrx_baselines.benchmark.suites import FAMILIES, SUITE_VERSION, TASKS, TRIAL_SLOTS, Family
from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.scoring import Row, yardstick
from ehrx_gym import checks

_COLUMNS = (
    "task",
    "policy",
    "seeds",
    "gap_closed",
    "worst_gap_closed",
    "regret",
    "shortfall",
    "pdp_ratio",
    "seeds_within",
    "seconds",
)
_TASK_HELP = f"Of {', '.join(TASKS)}; in suite 2, of {', '.join(FAMILIES)}. Repeatable."


@flags.with_groups
def benchmark(
    link_flags: LinkFlags,
    suite: Annotated[
        int,
        typer.Option(
            min=1, max=2, help="1: train at length on a known link. 2: learn an unknown one while working."
        ),
    ] = SUITE_VERSION,
    tasks: Annotated[list[str] | None, typer.Option("--task", "--tasks", help=_TASK_HELP)] = None,
    agents: flags.Agents = None,
    seeds: Annotated[
        int | None, typer.Option(min=1, max=1000, help="How many seeds, in place of the suite's 10 or 5.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**31, help="The first seed; tune from 1000 up.")] = 0,
    slots: Annotated[
        int | None,
        typer.Option(
            help=f"Slots of experience, in place of each agent's own or of suite 2's {TRIAL_SLOTS:,}."
        ),
    ] = None,
    overrides: flags.Overrides = None,
    drop_penalty: Annotated[float | None, typer.Option(help="The penalty of the custom task (5).")] = None,
    min_throughput: Annotated[float | None, typer.Option(help="The floor of the custom task.")] = None,
    workers: flags.Workers = None,
    scheduler: Annotated[str | None, typer.Option(help="Run on the Dask cluster at this address.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder: results/benchmark, or results/suite2.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Run tasks × agents × seeds and write a report. The same command resumes a stopped run.

    By default every agent runs on the whole suite. Link flags, a penalty or a floor make the task "custom".
    """
    from ehrx_baselines.benchmark import report

    offered: Mapping[str, Task | Family] = TASKS if suite == 1 else FAMILIES
    for name in flags.names(tasks):
        if name not in offered and name in (TASKS if suite == 2 else FAMILIES):
            raise ValueError(f"the task {name!r} belongs to the other suite; give --suite {3 - suite}")
    named = [checks.choice("task", name, [*offered, "custom"]) for name in flags.names(tasks)]
    chosen = {name: offered[name] for name in named if name in offered}
    if "custom" in named or link_flags.given or drop_penalty is not None or min_throughput is not None:
        penalty = 5.0 if drop_penalty is None else drop_penalty
        chosen["custom"] = _custom(Task(link_flags.build(), penalty, min_throughput), suite)
    trial_slots = None if suite == 1 else checks.whole("--slots", TRIAL_SLOTS if slots is None else slots, 1)
    settings = flags.overrides(overrides, slots if suite == 1 else None)
    entrants = enter(flags.names(agents) or list(LEARNERS[suite]), settings, suite)
    jobs = benchmarks.plan(chosen or offered, entrants, seeds, seed, trial_slots)
    out = out or Path("results/benchmark" if suite == 1 else "results/suite2")
    folder = benchmarks.Folder(out, suite)
    with folder.opened():
        remaining = folder.remaining(jobs)
        console.remark(f"{len(jobs) - len(remaining)} of {len(jobs)} runs are already in {out}")
        outcomes = (
            pools.run_on_dask(remaining, scheduler)
            if scheduler
            else pools.run_locally(remaining, workers or pools.cores())
        )
        failures = _collect(outcomes, len(remaining), folder)
        stored = folder.runs()
        runs = benchmarks.to_report(stored, jobs)
        if len(runs) < len(stored):
            console.remark(
                f"{len(stored) - len(runs)} stored runs of other seeds are left out of this report"
            )
        tables = report.write(folder, runs, failures) if runs else {"summary": []}
    if as_json:
        console.print_json({"suite": suite, **tables, "failures": failures})
    elif runs and suite == 1:
        console.table(tables["summary"], _COLUMNS, intervals=False)
    elif runs:
        _show_ranking(tables["ranking"], standings.is_standard(runs))
    if runs:
        console.remark(f"wrote {out / 'report.html'} and its CSV files")
    if failures:
        raise ValueError(
            f"{len(failures)} of {len(jobs)} runs failed; the rest are kept, and the same command retries"
        )


def _custom(task: Task, suite: int) -> Task:
    """`task`, if the suite can score it."""
    if suite == 2 and task.min_throughput is not None:
        raise ValueError(
            "suite 2 scores the reward and takes no floor; leave out --min-throughput, or use suite 1"
        )
    scale = yardstick(task)  # an infeasible floor stops here
    if suite == 2 and scale.gap_closed(0.0) is None:
        raise ValueError(
            "the myopic policy is optimal on this link, so there is no gap to close; choose another"
        )
    return task


def _show_ranking(rows: list[Row], standard: bool) -> None:
    console.table(rows, ("rank", "policy", *ranking.SCORES, "seconds"), suite=2)
    brackets = (
        "with 95% intervals"
        if rows[0]["gap_closed_low"] is not None
        else f"with no interval from fewer than {summary.FEWEST_SEEDS} seeds"
    )
    console.note(
        f"The share of the gap from myopic to optimal that is closed: interquartile means over "
        f"{max(row['trials'] for row in rows)} trial(s), {brackets}."
        + " These are not the suite's standard trials."
        * (not standard)
    )
    for row in rows:
        if reason := standings.why_apart(row):
            console.note(
                f"No rank for {row['policy']}: {reason}"
                + f" (it has {row['trials']})" * (not row["complete"])
                + "."
            )


def _collect(outcomes: pools.Outcomes, total: int, folder: benchmarks.Folder) -> list[Row]:
    """Store each run as it arrives, and return the failures."""
    failures = []
    with console.progress() as progress, closing(outcomes):
        for job, outcome in progress.track(outcomes, total, description="training"):
            if isinstance(outcome, str):
                failures.append(
                    {"task": job.task_name, "policy": job.entrant.name, "seed": job.seed, "error": outcome}
                )
                console.remark(f"failed: {job.entrant.name} on {job.task_name}, seed {job.seed}: {outcome}")
            else:
                folder.store(outcome)
    return failures
