"""`ehrx sweep` and `ehrx figures`."""

import math
import re
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.studies import paper
from ehrx_baselines.studies.sweeps import sweep_point
from ehrx_gym import checks

_PARAMETERS = [
    "min_throughput",
    *(each.name for each in fields(LinkFlags) if each.name not in ("link", "harvest")),
]
_MOST_VALUES = 10_000


@flags.with_groups
def sweep(
    parameter: Annotated[str, typer.Argument(help="A link flag without its dashes, or min-throughput.")],
    values: Annotated[str, typer.Argument(help="start:stop:step, or a list such as 2,4,8.")],
    link_flags: LinkFlags,
    min_throughput: Annotated[float, typer.Option(help="The throughput floor.")] = 0.0,
    out: flags.Out = Path("results/sweep"),
    as_json: flags.Json = False,
) -> None:
    """Solve over a range of one parameter, and write CSV and a plot."""
    from ehrx_baselines.plots import solutions, style

    name = checks.choice("parameter", parameter.replace("-", "_"), _PARAMETERS)
    points = _parse_values(values.strip())
    on_floor = name == "min_throughput"
    links = [
        replace(link_flags, **{} if on_floor else {name: _as_flag(name, value)}).build() for value in points
    ]
    floors = [checks.number("min_throughput", value if on_floor else min_throughput) for value in points]
    outputs.prepare_folder(out)
    with console.progress() as progress:
        problems = progress.track(list(zip(points, links, floors, strict=True)), description="solving")
        rows = [{name: value, **sweep_point(link, floor)} for value, link, floor in problems]
    record = outputs.made_by(
        links[0], parameter=name, values=points, min_throughput=None if on_floor else min_throughput
    )
    outputs.write_csv(out / "sweep.csv", rows)
    outputs.write_json(out / "sweep.json", record)
    title = f"{name.replace('_', ' ')} varied from: {link_line(links[0])}"
    style.save(
        solutions.sweep(name, rows, title + f", floor {min_throughput:g}" * (not on_floor)),
        out / "sweep.png",
        made_by=record,
    )
    if as_json:
        console.print_json({"parameter": name, "results": rows, **record})
    else:
        console.table(
            rows,
            (
                name,
                "pdp",
                "throughput",
                "certified",
                "max_throughput",
                "myopic_pdp",
                "myopic_throughput",
            ),
        )
        if not all(row["feasible"] for row in rows):
            console.note("A dash marks a floor that no policy reaches.")
    console.remark(f"wrote sweep.csv, sweep.png and sweep.json to {out}")


@flags.with_groups
def figures(
    link_flags: LinkFlags,
    step: Annotated[float, typer.Option(min=0.001, max=0.5, help="The step of the harvest rate.")] = 0.01,
    out: flags.Out = Path("results/figures"),
    as_json: flags.Json = False,
) -> None:
    """Redraw the paper's two figures as PNG and PDF, with their data as CSV."""
    from ehrx_baselines.plots import solutions, style

    link = link_flags.build()
    outputs.prepare_folder(out)
    with console.progress() as progress:
        rates = progress.track(paper.harvest_rates(step), description="solving")
        points = [row for rate in rates for row in paper.pdp_rows(link, rate)]
    written, record = [], outputs.made_by(link, step=step)
    outputs.write_json(out / "figures.json", record)
    for name, rows, draw in (
        ("pdp-vs-harvest-rate", points, solutions.pdp_against_rate),
        ("success-throughput-regions", paper.region_rows(link), solutions.regions),
    ):
        written += [out / f"{name}.{suffix}" for suffix in ("csv", "png", "pdf")]
        outputs.write_csv(written[-3], rows)
        for path in written[-2:]:
            style.save(draw(rows), path, dpi=300, made_by=record)
    if as_json:
        console.print_json({"files": list(map(str, written)), **record})
    else:
        console.say("\n".join(f"wrote {path}" for path in [*written, out / "figures.json"]))


def with_negative_values(arguments: list[str]) -> list[str]:
    """The arguments, with a space before a sweep's values such as -5:10:5, so that they are no option."""
    if arguments[:1] != ["sweep"]:
        return arguments
    return [
        f" {word}" if re.match(r"-[\d.]", word) and before not in ("--out", "--link") else word
        for before, word in pairwise(["", *arguments])
    ]


def _parse_values(text: str) -> list[Any]:
    if ":" not in text:
        return [_plain(item) for item in flags.names([text]) or [text]]
    try:
        start, stop, step = map(float, text.split(":"))
        count = math.floor((stop - start) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 1 <= count <= _MOST_VALUES:
        raise ValueError(
            f"a range is start:stop:step with 1 to {_MOST_VALUES:,} values, such as 0.1:1:0.05, got {text!r}"
        )
    return [_plain(f"{start + index * step:.12g}") for index in range(count)]


def _plain(text: str) -> Any:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def _as_flag(name: str, value: Any) -> Any:
    return str(value) if name == "channel" else value
