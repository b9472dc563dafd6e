"""`ehrx benchmark`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ehrx_agents import AGENTS, Task
from ehrx_baselines.benchmark import folder as benchmarks
from ehrx_baselines.benchmark import workers as pools
from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.suites import SUITE_VERSION, TASKS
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


@flags.with_groups
def benchmark(
    link_flags: LinkFlags,
    tasks: Annotated[
        list[str] | None, typer.Option("--task", "--tasks", help=f"Of {', '.join(TASKS)}; repeatable.")
    ] = None,
    agents: flags.Agents = None,
    seeds: Annotated[
        int | None, typer.Option(min=1, max=1000, help="How many seeds, in place of the suite's 10 or 5.")
    ] = None,
    slots: flags.Slots = None,
    overrides: flags.Overrides = None,
    drop_penalty: Annotated[float | None, typer.Option(help="The penalty of the custom task (5).")] = None,
    min_throughput: Annotated[float | None, typer.Option(help="The floor of the custom task.")] = None,
    workers: flags.Workers = None,
    scheduler: Annotated[str | None, typer.Option(help="Run on the Dask cluster at this address.")] = None,
    out: flags.Out = Path("results/benchmark"),
    as_json: flags.Json = False,
) -> None:
    """Run tasks × agents × seeds and write a report. The same command resumes a stopped run.

    By default every agent runs on the whole suite. Link flags, a penalty or a floor make the task "custom".
    """
    from ehrx_baselines.benchmark import report

    named = [checks.choice("task", name, [*TASKS, "custom"]) for name in flags.names(tasks)]
    chosen = {name: TASKS[name] for name in named if name in TASKS}
    if "custom" in named or link_flags.given or drop_penalty is not None or min_throughput is not None:
        chosen["custom"] = Task(
            link_flags.build(), 5.0 if drop_penalty is None else drop_penalty, min_throughput
        )
        yardstick(chosen["custom"])  # an infeasible floor stops here
    entrants = enter(flags.names(agents) or AGENTS, flags.overrides(overrides, slots))
    jobs, folder = benchmarks.plan(chosen or TASKS, entrants, seeds), benchmarks.Folder(out)
    with folder.opened():
        remaining = folder.remaining(jobs)
        console.remark(f"{len(jobs) - len(remaining)} of {len(jobs)} runs are already in {out}")
        outcomes = (
            pools.run_on_dask(remaining, scheduler)
            if scheduler
            else pools.run_locally(remaining, workers or pools.cores())
        )
        failures = _collect(outcomes, len(remaining), folder)
        runs = folder.runs()
        rows = report.write(folder, runs) if runs else []
    if as_json:
        console.print_json({"suite": SUITE_VERSION, "summary": rows, "failures": failures})
    elif rows:
        console.table(rows, _COLUMNS, intervals=False)
    if runs:
        console.remark(f"wrote {out / 'report.html'} and its CSV files")
    if failures:
        raise ValueError(
            f"{len(failures)} of {len(jobs)} runs failed; the rest are kept, and the same command retries"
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
