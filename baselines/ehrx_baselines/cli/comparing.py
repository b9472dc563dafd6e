"""`ehrx compare`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ehrx_agents import Task
from ehrx_baselines import outputs, references
from ehrx_baselines.benchmark.entrants import enter
from ehrx_baselines.benchmark.runs import Job, Run
from ehrx_baselines.cli import console, device_flags, fitting, flags, training
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.cli.trace_flags import TraceFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row, yardstick
from ehrx_baselines.studies import replays
from ehrx_gym import Policy
from ehrx_gym.link import as_toml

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
    workers: flags.Workers = None,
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
    """Train agents and set them beside the optimal, myopic, random and thresholds policies.

    By default ppo and dqn train, or ppo-lagrangian under a floor; "--agent none" trains none.
    """
    task = Task(link_flags.build(), drop_penalty, min_throughput)
    chosen = [name for name in flags.names(agents) or training.default_agents(task) if name != "none"]
    entrants = enter(chosen, flags.overrides(overrides, slots), follow_slots=True)
    for entrant in entrants:
        entrant.prepare(task)
    if trace is None:
        if trace_flags != TraceFlags():
            raise ValueError("the flags for reading and fitting a trace need --trace")
        yardstick(task)  # an infeasible floor stops here
    else:
        link_flags.refuse_harvest()
        study, trace_flags = _study(task, link_flags.link, trace, trace_flags, fit_share)
        task = study.task
    outputs.prepare_folder(outputs.prepare_folder(out) / "policies")
    jobs = [Job("custom", task, entrant, each) for entrant in entrants for each in range(seed, seed + seeds)]
    runs, failures = training.train_side_by_side(jobs, workers)
    settings = {"drop_penalty": drop_penalty, "min_throughput": min_throughput, "seed": seed, "seeds": seeds}
    reading = {} if trace is None else {"trace": trace, "fit_share": fit_share, **asdict(trace_flags)}
    agent_settings = {entrant.name: entrant.settings for entrant in entrants}
    record = outputs.made_by(task.link, **settings, agent_settings=agent_settings, **reading)
    rows = _exactly(task, runs, out, record) if trace is None else _on_trace(study, runs, seed, out, record)
    penalties = yardstick(task).penalties if trace is None else {}
    document = {"results": rows, "simulated": trace is not None, **vars(task), **penalties, **record}
    outputs.write_json(out / "results.json", document)
    outputs.write_csv(out / "results.csv", rows)
    if as_json:
        console.print_json(document)
    elif trace is None:
        console.note(link_line(task.link))
        console.table(rows, training.COLUMNS)
        console.note(yardstick(task).legend)
    else:
        console.note(link_line(task.link))
        console.say(f"Replayed {len(study.amounts):,} slots of mean harvest {study.amounts.mean():.3f}.")
        console.table(rows, _REPLAY_COLUMNS)
        console.say("Replay figures are simulated, not exact, with 95% intervals.")
    console.remark(f"wrote the results, the policies and compare.png to {out}")
    if failures:
        raise ValueError("; ".join(failures))


def _study(
    task: Task, link: Path | None, trace: Path, trace_flags: TraceFlags, share: float
) -> tuple[replays.Study, TraceFlags]:
    """The study, and the flags as they apply. A device's link sets the scale and the slots per reading."""
    given = device_flags.given_with(trace, trace_flags)
    if device := device_flags.scaling(link, given):
        reading = device_flags.read(device, trace, given)
        read = reading.trace
        count = round(len(read.values) * share) if 0 < share < 1 else 0
        mean = device.mean_harvest(read.values[: count or None])  # `prepare` refuses a count of 0
        own: Row = {"mean_harvest": mean, "slots_per_reading": reading.slots_per_reading}
        trace_flags = TraceFlags(**reading.flags | own)
    else:
        read = trace_flags.read(trace)
    study = replays.prepare(task, read.values, share, **trace_flags.fitting)
    console.remark(fitting.account(trace, read, trace_flags.missing))
    if device:
        console.remark(
            f"The device sets the scale, and {trace_flags.slots_per_reading:,} slot(s) per reading."
        )
    else:
        device_flags.warn_if_rescaled(link, trace_flags, study.task.link.harvest)
    return study, trace_flags


def _exactly(task: Task, runs: Sequence[Run], out: Path, record: Row) -> list[Row]:
    from ehrx_baselines.benchmark import report
    from ehrx_baselines.plots import learning, style

    scale = yardstick(task)
    others = references.shown_in_comparison(task, [run.agent for run in runs])
    _keep(out, task, scale.references | others, runs)
    outputs.write_csv(out / "curves.csv", report.curve_rows(runs))
    style.save(learning.comparison(task, runs, others), out / "compare.png", made_by=record)
    # Times stay out of the results, so that the same seed gives the same file.
    return [
        *scale.reference_rows(others),
        *({k: v for k, v in run.row().items() if k != "seconds"} for run in runs),
    ]


def _on_trace(study: replays.Study, runs: Sequence[Run], seed: int, out: Path, record: Row) -> list[Row]:
    from ehrx_baselines.plots import harvests, style

    candidates = study.references()
    for candidate in candidates:
        if not candidate.model_feasible:
            console.remark(
                f"warning: the floor is infeasible for {candidate.name}, which takes its highest throughput"
            )
    outputs.write(out / "link.toml", as_toml(study.task.link))
    _keep(out, study.task, {candidate.name: candidate.policy for candidate in candidates}, runs)
    candidates += [replays.Candidate(run.agent, run.policy, seed=run.seed) for run in runs]
    with console.progress() as progress:
        rows = [
            study.row(candidate, seed) for candidate in progress.track(candidates, description="replaying")
        ]
    style.save(harvests.replayed(rows, study.task.min_throughput), out / "compare.png", made_by=record)
    return rows


def _keep(out: Path, task: Task, policies: Mapping[str, Policy], runs: Sequence[Run]) -> None:
    for name, policy in policies.items():
        path = out / "policies" / f"{name}.json"
        outputs.write_policy(path, policy, drop_penalty=task.drop_penalty, min_throughput=task.min_throughput)
    for run in runs:
        path = out / "policies" / f"{run.agent}-seed{run.seed}.json"
        outputs.write_policy(path, run.policy, **training.settings_of(run))
