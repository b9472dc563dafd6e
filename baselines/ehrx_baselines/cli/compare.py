"""`ehrx compare`."""

from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines.benchmark.isolation import cores
from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import TraceOptions


def compare(
    link_options: LinkOptions,
    trace_options: TraceOptions,
    agents: flags.Agents = None,
    drop_penalty: flags.Penalty = 5.0,
    min_throughput: flags.Floor = None,
    seed: flags.Seed = 0,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="How many seeds, counted from --seed.")] = 1,
    slots: flags.Slots = None,
    overrides: flags.Overrides = None,
    workers: flags.Workers = None,
    trace: Annotated[
        Path | None, flags.of_trace("Fit the first part of this trace and replay the rest.")
    ] = None,
    fit_share: Annotated[float | None, flags.of_trace("The share that is fitted (0.5).")] = None,
    out: flags.Out = Path("results/compare"),
    as_json: flags.Json = False,
) -> None:
    """Train agents and set them beside the optimal, myopic, random and thresholds policies.

    By default ppo and dqn train, or ppo-lagrangian under a floor; "--agent none" trains none.
    The agents are those of ehrx train, and not suite 2's online learners of the same names.
    """
    from ehrx_baselines import compare

    names = flags.names(agents)
    result = compare(
        link_options,
        [name for name in names if name.lower() != "none"] if names else None,
        drop_penalty=drop_penalty,
        min_throughput=min_throughput,
        seeds=seeds,
        seed=seed,
        slots=slots,
        settings=flags.overrides(overrides),
        workers=workers or cores(),
        trace=trace,
        trace_options=trace_options,
        fit_share=fit_share,
        out=out,
    )
    if as_json:
        console.print_json(result.document)
    else:
        console.say(repr(result))
    console.remark(f"wrote the results, the policies and compare.png to {out}")
    if result.failed:
        raise ValueError(
            "; ".join(f"{row['policy']}, seed {row['seed']} failed: {row['error']}" for row in result.failed)
            + f"; each traceback is in {out / 'failures'}"
        )
