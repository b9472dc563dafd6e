"""`ehrx sweep` and `ehrx figures`."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import typer

from ehrx_baselines import outputs
from ehrx_baselines.cli import console, flags, sizing
from ehrx_baselines.cli import series as ranges
from ehrx_baselines.cli.link_flags import LinkFlags
from ehrx_baselines.cli.trace_flags import TraceFlags
from ehrx_baselines.link_text import link_line
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import device_files, paper, sweeps
from ehrx_gym import checks

_PARAMETERS = ["min_throughput", *ranges.LINK_PARAMETERS]
_EXACT = ("pdp", "throughput", "certified", "max_throughput", "myopic_pdp", "myopic_throughput")
_REPLAYED = ("pdp", "predicted_pdp", "throughput", "predicted_throughput")


@flags.with_groups
def sweep(
    parameter: Annotated[str, typer.Argument(help="A link flag without its dashes, or min-throughput.")],
    values: Annotated[
        str,
        typer.Argument(
            help="start:stop:step, or a list such as 2,4,8; for a device's battery, also 1mF,2.2mF."
        ),
    ],
    link_flags: LinkFlags,
    trace_flags: TraceFlags,
    min_throughput: Annotated[float, typer.Option(help="The throughput floor.")] = 0.0,
    series: ranges.Series = None,
    trace: Annotated[Path | None, typer.Option(help="Replay each optimal policy on these readings.")] = None,
    max_pdp: Annotated[float | None, typer.Option(help="Name the least value that meets this PDP.")] = None,
    seed: flags.Seed = 0,
    out: flags.Out = Path("results/sweep"),
    as_json: flags.Json = False,
) -> None:
    """Solve over a range of one parameter, and write CSV and a plot."""
    from ehrx_baselines.plots import series as plots
    from ehrx_baselines.plots import solutions, style

    name, points = ranges.named("parameter", parameter, _PARAMETERS), ranges.values(values)
    device = device_files.recorded(link_flags.link) if link_flags.link else None
    if name == "battery_capacity":
        points = [sizing.in_quanta(device, value) for value in points]
    settings = ranges.settings(series, link_flags, _PARAMETERS)
    if name in settings[0]:
        raise ValueError(f"{parameter} is both the parameter and a series; leave out the series")
    if max_pdp is not None:
        checks.probability("--max-pdp", max_pdp)
        if any(isinstance(value, str) for value in points):
            raise ValueError(
                f"--max-pdp names the least of some numbers, and {values.strip()} are not all numbers"
            )
    cases = [setting | {name: value} for setting in settings for value in points]
    links = [ranges.link_at(link_flags, case) for case in cases]
    floors = [checks.number("min_throughput", case.get("min_throughput", min_throughput)) for case in cases]
    replay, how = sizing.replay_of(trace, trace_flags, link_flags, cases[0], seed)
    if replay:
        links = [replace(link, harvest=replay.fit.harvest) for link in links]
    ranges.warn_if_overridden(link_flags, cases[0])
    outputs.prepare_folder(out)
    with console.progress() as progress:
        # The largest comes first, so that one past the solver's limit wastes no other work.
        order = sorted(range(len(cases)), key=lambda index: -math.prod(links[index].state_shape))
        solved = {
            index: sweeps.sweep_point(links[index], floors[index], replay)
            for index in progress.track(order, description="solving")
        }
    rows = [case | sizing.capacitor(device, case) | solved[index] for index, case in enumerate(cases)]
    curves = [rows[start : start + len(points)] for start in range(0, len(rows), len(points))]
    floor = None if "min_throughput" in cases[0] else min_throughput
    how |= ranges.recorded(settings) | flags.without_none(max_pdp=max_pdp)
    record = outputs.made_by(links[0], parameter=name, values=points, min_throughput=floor, **how)
    if max_pdp is not None:
        record["least"] = sizing.answers(name, settings, curves, max_pdp)
    outputs.write_csv(out / "sweep.csv", rows)
    outputs.write_json(out / "sweep.json", record)
    title = f"{' and '.join(map(sweeps.words, cases[0]))} varied from: {link_line(links[0])}"
    title += f", floor {min_throughput:g}" * (floor is not None)
    figure = (
        plots.sweeps(name, settings, curves, title, max_pdp) if how else solutions.sweep(name, rows, title)
    )
    style.save(figure, out / "sweep.png", made_by=record)
    if as_json:
        console.print_json({"parameter": name, "results": rows, **record})
    else:
        _print(name, settings, curves, replay is not None)
        if max_pdp is not None:
            for setting, answer in zip(settings, record["least"], strict=True):
                console.note(sizing.verdict(name, setting, answer, max_pdp, replay is not None))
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
            console.note(f"{sweeps.label(setting)}:")
        exact = _EXACT[:-1] if "capacitor_uF" in shown[0] else _EXACT  # as many as fit in one table
        console.table(shown, (parameter, "capacitor_uF", *(_REPLAYED if replayed else exact)))
    if replayed:
        console.note("PDP and throughput are replayed (simulated); sweep.csv has their intervals.")
    if not all(row["feasible"] for rows in curves for row in rows):
        console.note("A dash marks a floor that no policy reaches.")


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
            figure = draw(rows)
            if link_flags.given:  # so that it cannot pass for the paper's
                figure.text(
                    0, 0, f"varied from: {link_line(link)}", fontsize=5, color=style.GREY, va="bottom"
                )
            style.save(figure, path, dpi=300, made_by=record)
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
