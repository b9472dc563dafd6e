"""`ehrx compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ehrx_agents import Task
from ehrx_baselines import outputs
from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.runs import Job
from ehrx_baselines.cli import console, fitting, flags, training
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.cli.trace_flags import TraceFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row, yardstick
from ehrx_baselines.studies import replays
from ehrx_gym import Policy, files
from ehrx_gym.link import describe

_REPLAY_COLUMNS = (
    "policy",
    "seed",
    "pdp",
    "predicted_pdp",
    "throughput",
    "predicted_throughput",
    "floor_held",
)


@flags.with_groups
def compare(
    link_flags: LinkFlags,
    trace_flags: TraceFlags,
    agents: flags.Agents = None,
    drop_penalty: flags.Penalty = 5.0,
    min_throughput: flags.Floor = None,
    seed: flags.Seed = 0,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="How many seeds, counted from --seed.")] = 1,
    slots: flags.Slots = None,
    overrides: flags.Overrides = None,
    trace: Annotated[
        Path | None,
        typer.Option(help="Fit the first part of this trace and replay the rest.", rich_help_panel="Trace"),
    ] = None,
    fit_share: Annotated[
        float, typer.Option(help="The share that is fitted.", rich_help_panel="Trace")
    ] = 0.5,
    out: flags.Out = Path("results/compare"),
    as_json: flags.Json = False,
) -> None:
    """Train agents and set them beside the optimal, myopic and random policies.

    By default ppo and dqn train, or ppo-lagrangian under a floor; "--agent none" trains none.
    """
    task = Task(link_flags.build(), drop_penalty, min_throughput)
    chosen = [name for name in flags.names(agents) or training.default_agents(task) if name != "none"]
    entrants = enter(chosen, flags.overrides(overrides, slots))
    for entrant in entrants:
        entrant.prepare(task)
    if trace is None:
        if trace_flags != TraceFlags():
            raise ValueError("the flags for reading and fitting a trace need --trace")
        yardstick(task)  # an infeasible floor stops here
    else:
        link_flags.refuse_harvest()
        read = trace_flags.read(trace)
        study = replays.prepare(task, read.values, fit_share, **trace_flags.fitting)
        task = study.task
        console.remark(fitting.account(trace, read, trace_flags.missing))
    outputs.prepare_folder(outputs.prepare_folder(out) / "policies")
    jobs = [Job("custom", task, entrant, each) for entrant in entrants for each in range(seed, seed + seeds)]
    rows = _exactly(task, jobs, out) if trace is None else _on_trace(study, jobs, seed, out)
    document: dict[str, Any] = {
        "results": rows,
        "simulated": trace is not None,
        **vars(task),
        "link": describe(task.link),
    }
    files.write_json(out / "results.json", document)
    outputs.write_csv(out / "results.csv", rows)
    if as_json:
        console.print_json(document)
    elif trace is None:
        console.say(link_line(task.link))
        console.table(rows, training.COLUMNS)
    else:
        console.say(link_line(task.link))
        console.say(f"Replayed {len(study.amounts):,} slots of mean harvest {study.amounts.mean():.3f}.")
        console.table(rows, _REPLAY_COLUMNS)
        console.say("Replay figures are simulated, not exact, with 95% intervals.")
    console.remark(f"wrote the results, the policies and compare.png to {out}")


def _exactly(task: Task, jobs: Sequence[Job], out: Path) -> list[Row]:
    from ehrx_baselines.benchmark import report
    from ehrx_baselines.plots import learning, style

    scale, runs = yardstick(task), training.train_in_turn(jobs)
    for name, policy in scale.references.items():
        _keep(out, name, None, policy)
    for run in runs:
        _keep(out, run.agent, run.seed, run.policy)
    outputs.write_csv(out / "curves.csv", report.curve_rows(runs))
    style.save(learning.comparison(task, runs), out / "compare.png")
    # Times stay out of the results, so that the same seed gives the same file.
    return [
        *scale.reference_rows(),
        *({k: v for k, v in run.row().items() if k != "seconds"} for run in runs),
    ]


def _on_trace(study: replays.Study, jobs: Sequence[Job], seed: int, out: Path) -> list[Row]:
    from ehrx_baselines.plots import harvests, style

    candidates = study.references()
    for candidate in candidates:
        if not candidate.model_feasible:
            console.remark(
                f"warning: the floor is infeasible for {candidate.name}, which takes its highest throughput"
            )
    candidates += [
        replays.Candidate(run.agent, run.policy, seed=run.seed) for run in training.train_in_turn(jobs)
    ]
    study.task.link.save(out / "link.toml")
    for candidate in candidates:
        _keep(out, candidate.name, candidate.seed, candidate.policy)
    with console.progress() as progress:
        rows = [
            study.row(candidate, seed) for candidate in progress.track(candidates, description="replaying")
        ]
    style.save(harvests.replayed(rows, study.task.min_throughput), out / "compare.png")
    return rows


def _keep(out: Path, name: str, seed: int | None, policy: Policy) -> None:
    policy.save(out / "policies" / (f"{name}.json" if seed is None else f"{name}-seed{seed}.json"))
