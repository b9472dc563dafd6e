"""`ehrx sweep`."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.trace_options import TraceOptions


def sweep(
    parameter: Annotated[
        str,
        typer.Argument(
            help="The parameter to vary: min-throughput, or any link flag but link and harvest, without its "
            "leading dashes, as in harvest-rate."
        ),
    ],
    values: Annotated[
        str,
        typer.Argument(
            help="A list such as 2,4,8, or start:stop:step with the stop included. On a link from ehrx "
            "device, battery-capacity also takes capacitors, as in 470uF,1mF,2.2mF."
        ),
    ],
    link_options: LinkOptions,
    trace_options: TraceOptions,
    min_throughput: float | None = flags.option(
        f"{flags.FLOOR} With --trace it applies to the predicted throughput, not the replayed one. "
        "Default: 0."
    ),
    series: flags.Series = None,
    trace: Path | None = flags.option(
        "A file of measured readings, on which each optimal policy is replayed 32 times. The "
        "harvest is fitted to all of it, unless the link comes from ehrx device --trace. "
        "Default: no trace."
    ),
    max_pdp: float | None = flags.option(
        "Also name the least of the values whose packet drop probability (PDP) is at most this. "
        "With --trace, the replayed PDP decides. Default: no such limit."
    ),
    seed: int = flags.option("The random seed of the replays of --trace.", default=0, min=0, max=2**31),
    warm_up: flags.WarmUp = False,
    out: flags.FigureOut = Path("results/sweep"),
    as_json: flags.Json = False,
) -> None:
    """Find the optimal policy at each value of one parameter.

    Prints the least packet drop probability (PDP) and its throughput at each value, beside those of the
    myopic policy or, with --trace, of a replay. Writes the table in sweep.csv, a plot in sweep.png and the
    settings in sweep.json, in the folder --out.

    Example: ehrx sweep snr-db -6:6:3 --series max-attempts=2,4

    Example: ehrx sweep battery-capacity 10,20,40 --max-pdp 0.02
    """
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
        warm_up=warm_up,
        out=out,
    )
    if as_json:
        console.print_json({"parameter": result.parameter, "results": result.rows, **result.record})
    else:
        console.say(repr(result))
    console.remark(outputs.destination(out, "sweep").wrote())


def with_negative_values(arguments: list[str]) -> list[str]:
    """The arguments, with a space before a sweep's values such as -5:10:5, so that they are no option."""
    if arguments[:1] != ["sweep"]:
        return arguments
    return [
        f" {word}" if re.match(r"-[\d.]", word) and before not in ("--out", "--link") else word
        for before, word in pairwise(["", *arguments])
    ]
