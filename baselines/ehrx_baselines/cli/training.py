"""`ehrx train`."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import TaskID

from ehrx_agents import AGENTS, Task
from ehrx_baselines import outputs
from ehrx_baselines.benchmark import tensorboard
from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.runs import Job, Point, Run, perform
from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import yardstick

COLUMNS = (
    "policy",
    "seed",
    "pdp",
    "throughput",
    "reward",
    "regret",
    "gap_closed",
    "shortfall",
    "pdp_ratio",
    "seconds",
)
_AGENT_HELP = f"{', '.join(AGENTS)}, or file.py:function. By default ppo, or ppo-lagrangian under a floor."


@flags.with_groups
def train(
    link_flags: LinkFlags,
    agent: Annotated[str | None, typer.Argument(help=_AGENT_HELP, show_default=False)] = None,
    agent_flag: Annotated[str | None, typer.Option("--agent", help="The same as the argument.")] = None,
    drop_penalty: flags.Penalty = 5.0,
    min_throughput: flags.Floor = None,
    seed: flags.Seed = 0,
    slots: flags.Slots = None,
    overrides: flags.Overrides = None,
    log_folder: Annotated[
        Path | None, typer.Option("--tensorboard", help="Log the exact scores here.")
    ] = None,
    out: Annotated[Path, typer.Option(help="A folder, or the policy's .json file.")] = Path("results/train"),
    as_json: flags.Json = False,
) -> None:
    """Train one agent, score it exactly, and save its policy and its run."""
    task = Task(link_flags.build(), drop_penalty, min_throughput)
    [entrant] = enter([agent or agent_flag or default_agents(task)[0]], flags.overrides(overrides, slots))
    entrant.prepare(task)
    scale = yardstick(task)
    target = outputs.prepare_file(out, f"{entrant.name}-seed{seed}.json")
    with ExitStack() as stack:
        log = stack.enter_context(tensorboard.logger(log_folder / target.stem, scale)) if log_folder else None
        [run] = train_in_turn([Job("custom", task, entrant, seed)], log)
    run.policy.save(target)
    run.save(target.with_suffix(".run.json"))
    console.remark(f"wrote {target} and {target.with_suffix('.run.json')}")
    if as_json:
        console.print_json(run.row() | {"file": str(target)})
        return
    console.say(link_line(task.link))
    console.table([*scale.reference_rows()[:2], run.row()], COLUMNS)


def default_agents(task: Task) -> list[str]:
    """The agents that train when none is named."""
    return ["ppo", "dqn"] if task.min_throughput is None else ["ppo-lagrangian"]


def train_in_turn(jobs: Sequence[Job], log: Callable[[Point], None] | None = None) -> list[Run]:
    """Do the jobs in this process, with a progress bar for each."""
    runs = []
    with console.progress() as progress, redirect_stdout(sys.stderr):
        bars = [
            progress.add_task(f"{job.entrant.name}, seed {job.seed}", start=False, total=None) for job in jobs
        ]
        for job, bar in zip(jobs, bars, strict=True):
            progress.reset(bar, total=job.entrant.settings.get("slots"))

            def on_point(point: Point, bar: TaskID = bar) -> None:
                progress.update(bar, completed=point.slots)
                if log is not None:
                    log(point)

            runs.append(perform(job, on_point))
            for note in runs[-1].notes:
                console.remark(f"warning: {job.entrant.name}: {note}")
    return runs
