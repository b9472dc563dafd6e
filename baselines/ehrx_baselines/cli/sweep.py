"""`ehrx sweep`."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines import formatting
from ehrx_baselines.cli import console, flags
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.series import label, words
from ehrx_baselines.studies.trace_options import TraceOptions
from ehrx_baselines.studies.units import written

_EXACT = ("pdp", "throughput", "certified", "max_throughput", "myopic_pdp", "myopic_throughput")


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
    from ehrx_baselines.studies import sweep as study

    result = study.sweep(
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
        _print(result.parameter, result.settings, result.curves, trace is not None)
        if max_pdp is not None:
            for setting, answer in zip(result.settings, result.record["least"], strict=True):
                console.note(_verdict(result.parameter, setting, answer, max_pdp, trace is not None))
    console.remark(f"wrote sweep.csv, sweep.png and sweep.json to {out}")


def _print(parameter: str, settings: Sequence[Row], curves: Sequence[Sequence[Row]], replayed: bool) -> None:
    for setting, rows in zip(settings, curves, strict=True):
        shown = [dict(row) for row in rows]
        for row in shown:
            if "capacitor_farads" in row:
                row["capacitor_uF"] = row["capacitor_farads"] * 1e6
            for key in ("pdp", "throughput") if replayed else ():
                row[key], row[f"predicted_{key}"] = row[f"replayed_{key}"], row[key]
        if setting:
            console.note(f"{label(setting)}:")
        exact = _EXACT[:-1] if "capacitor_uF" in shown[0] else _EXACT  # as many as fit in one table
        console.table(shown, (parameter, "capacitor_uF", *(formatting.REPLAYED if replayed else exact)))
    if replayed:
        console.note("PDP and throughput are replayed (simulated); sweep.csv has their intervals.")
    if not all(row["feasible"] for rows in curves for row in rows):
        console.note("A dash marks a floor that no policy reaches.")


def _verdict(parameter: str, setting: Row, answer: Row, max_pdp: float, replayed: bool) -> str:
    """The least value that meets `max_pdp`, in words."""
    start = f"{label(setting)}: " if setting else ""
    goal = f"{'replayed ' if replayed else ''}PDP of at most {max_pdp:g}"
    if answer[parameter] is None:
        return f"{start}No {words(parameter)} among these has a {goal}."
    text = f"{start}The least {words(parameter)} with a {goal} is {answer[parameter]}"
    if "capacitor_farads" in answer:
        text += f": a capacitor of {written(answer['capacitor_farads'], 'F')}"
    if answer.get("replayed_pdp_high", 0) > max_pdp:
        text += f", though the 95% interval reaches {answer['replayed_pdp_high']:.4g}"
    return f"{text}."


def with_negative_values(arguments: list[str]) -> list[str]:
    """The arguments, with a space before a sweep's values such as -5:10:5, so that they are no option."""
    if arguments[:1] != ["sweep"]:
        return arguments
    return [
        f" {word}" if re.match(r"-[\d.]", word) and before not in ("--out", "--link") else word
        for before, word in pairwise(["", *arguments])
    ]
