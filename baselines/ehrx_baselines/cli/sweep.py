"""`ehrx sweep`."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import TraceOptions


def sweep(
    parameter: Annotated[str, typer.Argument(help="A link flag without its dashes, or min-throughput.")],
    values: Annotated[
        str,
        typer.Argument(
            help="start:stop:step, or a list such as 2,4,8; for a device's battery, also 1mF,2.2mF."
        ),
    ],
    link_options: LinkOptions,
    trace_options: TraceOptions,
    min_throughput: Annotated[float | None, typer.Option(help="The throughput floor (0).")] = None,
    series: flags.Series = None,
    trace: Annotated[Path | None, typer.Option(help="Replay each optimal policy on these readings.")] = None,
    max_pdp: Annotated[float | None, typer.Option(help="Name the least value that meets this PDP.")] = None,
    seed: flags.Seed = 0,
    out: flags.Out = Path("results/sweep"),
    as_json: flags.Json = False,
) -> None:
    """Solve over a range of one parameter, and write CSV and a plot."""
    from ehrx_baselines import sweep

    result = sweep(
        link_options,
        parameter,
        values,
        min_throughput=min_throughput,
        series=flags.series(series),
        max_pdp=max_pdp,
        trace=trace,
        trace_options=trace_options,
        seed=seed,
        out=out,
    )
    if as_json:
        console.print_json({"parameter": result.parameter, "results": result.rows, **result.record})
    else:
        console.say(repr(result))
    console.remark(f"wrote sweep.csv, sweep.png and sweep.json to {out}")


def with_negative_values(arguments: list[str]) -> list[str]:
    """The arguments, with a space before a sweep's values such as -5:10:5, so that they are no option."""
    if arguments[:1] != ["sweep"]:
        return arguments
    return [
        f" {word}" if re.match(r"-[\d.]", word) and before not in ("--out", "--link") else word
        for before, word in pairwise(["", *arguments])
    ]
