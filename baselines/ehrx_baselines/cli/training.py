"""`ehrx train`."""

import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from ehrx_agents import AGENTS, Task
from ehrx_baselines import outputs
from ehrx_baselines.benchmark import tensorboard, workers
from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.runs import Job, Point, Run, perform
from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row, yardstick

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
    if agent and agent_flag and agent != agent_flag:
        raise ValueError(f"train takes one agent, not {agent} and {agent_flag}; ehrx compare takes several")
    task = Task(link_flags.build(), drop_penalty, min_throughput)
    [entrant] = enter(
        [agent or agent_flag or default_agents(task)[0]], flags.overrides(overrides, slots), follow_slots=True
    )
    entrant.prepare(task)
    scale = yardstick(task)
    target = outputs.prepare_file(out, f"{entrant.name}-seed{seed}.json")
    with ExitStack() as stack:
        log = stack.enter_context(tensorboard.logger(log_folder / target.stem, scale)) if log_folder else None
        run = _train_here(Job("custom", task, entrant, seed), log)
    outputs.write_policy(target, run.policy, target == out, **settings_of(run))
    run.save(target.with_suffix(".run.json"))
    console.remark(f"wrote {target} and {target.with_suffix('.run.json')}")
    if as_json:
        console.print_json(
            run.row()
            | scale.penalties
            | {"file": str(target)}
            | outputs.made_by(task.link, **settings_of(run))
        )
        return
    console.note(link_line(task.link))
    console.table([*scale.reference_rows()[:2], run.row()], COLUMNS)
    console.note(scale.legend)


def default_agents(task: Task) -> list[str]:
    """The agents that train when none is named."""
    return ["ppo", "dqn"] if task.min_throughput is None else ["ppo-lagrangian"]


def settings_of(run: Run) -> Row:
    """What made a run's policy, for the record."""
    problem = {"drop_penalty": run.task.drop_penalty, "min_throughput": run.task.min_throughput}
    return problem | {"agent": run.agent, "seed": run.seed, "agent_settings": run.settings}


def train_side_by_side(jobs: Sequence[Job], count: int | None) -> tuple[list[Run], list[str]]:
    """The runs, in the order of the jobs, and why any failed. `count` workers train, or one per core."""
    if len(jobs) == 1:
        return [_train_here(jobs[0])], []
    outcomes: dict[str, Run | str] = {}
    with console.progress() as progress:
        bars = {_label(job): progress.add_task(_label(job), start=False, total=None) for job in jobs}

        def on_point(job: Job, point: Point) -> None:
            progress.start_task(bars[_label(job)])
            progress.update(bars[_label(job)], completed=point.slots, total=job.entrant.settings.get("slots"))

        with closing(workers.run_locally(jobs, count or workers.cores(), on_point)) as finished:
            for job, outcome in finished:
                progress.remove_task(bars[_label(job)])
                outcomes[_label(job)] = outcome
    runs = [outcome for label in bars if isinstance(outcome := outcomes[label], Run)]
    for run in runs:
        _show_notes(run)
    return runs, [f"{label} failed: {outcomes[label]}" for label in bars if isinstance(outcomes[label], str)]


def _train_here(job: Job, log: Callable[[Point], None] | None = None) -> Run:
    with console.progress() as progress, redirect_stdout(sys.stderr):
        bar = progress.add_task(_label(job), total=job.entrant.settings.get("slots"))

        def on_point(point: Point) -> None:
            progress.update(bar, completed=point.slots)
            if log is not None:
                log(point)

        run = perform(job, on_point)
    _show_notes(run)
    return run


def _label(job: Job) -> str:
    return f"{job.entrant.name}, seed {job.seed}"


def _show_notes(run: Run) -> None:
    for note in run.notes:
        console.remark(f"warning: {run.agent}: {note}")
