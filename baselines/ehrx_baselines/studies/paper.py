"""The paper's two figures. The paper's text leaves K, the floors and the costs to us."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from ehrx_baselines import outputs
from ehrx_baselines.link_text import link_line
from ehrx_baselines.plots import paper as plots
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies.link_options import LinkOptions
from ehrx_baselines.studies.sweep import sweep_point
from ehrx_gym import Bernoulli, Link, optimal
from ehrx_gym.base import progress
from ehrx_gym.link import PROTOCOLS

ATTEMPTS = (2, 4, 6)
FLOORS = (0.15, 0.30)
FEEDBACK_COSTS = (1, 2, 3)


def figures(link_options: LinkOptions, step: float, out: Path) -> tuple[list[Path], Row]:
    """Write both figures as PNG, PDF and CSV in the folder `out`; return those files and their record."""
    link, count = link_options.build(), round(1 / step)
    if outputs.names_figure(out):
        raise ValueError(f"there are two figures, so --out must be a folder, got {out}")
    outputs.prepare_folder(out)
    rates = [index / count for index in range(1, count + 1)]
    points = [row for rate in progress.track("harvest rates", rates) for row in pdp_rows(link, rate)]
    written, record = [], outputs.made_by(link, step=step)
    outputs.write_json(out / "figures.json", record)
    for name, rows, draw in (
        ("pdp-vs-harvest-rate", points, plots.pdp_against_rate),
        ("success-throughput-regions", region_rows(link), plots.regions),
    ):
        written += [out / f"{name}.{suffix}" for suffix in ("csv", "png", "pdf")]
        outputs.write_csv(written[-3], rows)
        for path in written[-2:]:
            figure = draw(rows)
            if link_options.given:  # so that it cannot pass for the paper's
                figure.text(
                    0, 0, f"varied from: {link_line(link)}", fontsize=5, color=style.GREY, va="bottom"
                )
            style.save(figure, path, dpi=300, made_by=record)
    return written, record


def pdp_rows(base: Link, rate: float) -> Iterator[Row]:
    """The first figure's points at one harvest rate. As in the paper, a missed floor counts as PDP 1."""
    if not isinstance(base.harvest, Bernoulli):
        raise ValueError(
            "the paper's figures vary a Bernoulli harvest; use --harvest-rate and --harvest-amount"
        )
    for attempts, protocol, floor in product(ATTEMPTS, PROTOCOLS, FLOORS):
        link = replace(
            base, protocol=protocol, max_attempts=attempts, harvest=replace(base.harvest, rate=rate)
        )
        point = sweep_point(link, floor)
        yield {
            "max_attempts": attempts,
            "min_throughput": floor,
            "protocol": protocol,
            "harvest_rate": rate,
            "optimal_pdp": point["pdp"] if point["feasible"] else 1.0,
            "myopic_pdp": point["myopic_pdp"] if point["myopic_feasible"] else 1.0,
        }


def region_rows(base: Link) -> list[Row]:
    """The upper boundary of each success-throughput region of the second figure."""
    rows = []
    for protocol in PROTOCOLS:
        for cost in (None,) if protocol == "no_feedback" else FEEDBACK_COSTS:
            frontier = optimal.frontier(replace(base, protocol=protocol, feedback_cost=cost or 0))
            floors = np.union1d(np.arange(0, frontier.throughput[-1], 0.005), frontier.throughput)
            rows += [
                {
                    "protocol": protocol,
                    "feedback_cost": cost,
                    "min_throughput": floor,
                    "success_probability": 1 - pdp,
                }
                for floor, pdp in zip(floors.tolist(), frontier.pdp_at(floors).tolist(), strict=True)
            ]
    return rows
