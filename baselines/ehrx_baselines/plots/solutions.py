"""Figures of exact solutions: a sweep, and the paper's two."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ehrx_baselines.plots import style
from ehrx_baselines.plots.series import log_if_wide
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies import paper
from ehrx_baselines.studies.sweeps import words

_PROTOCOLS = {  # label, colour and width; no-feedback is a wide line under the adaptive one that it equals
    "no_feedback": ("no feedback", style.ORANGE, 3.6),
    "non_adaptive": ("non-adaptive", style.GREEN, 1.3),
    "adaptive": ("adaptive", style.BLUE, 1.3),
}
_DASHES: tuple[Any, ...] = ("-", "--", ":")


@style.styled()
def sweep(parameter: str, rows: Sequence[Row], title: str) -> Figure:
    """PDP and throughput of both policies against the parameter."""
    figure = Figure(figsize=(9, 3.6))
    figure.suptitle(title, fontsize=10, wrap=True)
    values = [row[parameter] for row in rows]
    for axes, metric in zip(figure.subplots(1, 2, sharex=True), ("pdp", "throughput"), strict=True):
        for name, key, colour in (("optimal", metric, style.BLUE), ("myopic", f"myopic_{metric}", style.RED)):
            axes.plot(
                values,
                np.array([row[key] for row in rows], float),
                "o-",
                markersize=3,
                color=colour,
                label=name,
            )
        axes.set(xlabel=words(parameter), ylabel=metric.replace("pdp", "PDP"))
    left, right = figure.axes
    right.plot(
        values, [row["max_throughput"] for row in rows], ":", color=style.INK, label="highest possible"
    )
    log_if_wide(left)
    right.legend()
    return figure


@style.styled()
def pdp_against_rate(rows: Sequence[Row]) -> Figure:
    """The paper's first figure: a panel for each K and floor."""
    figure = Figure(figsize=(7.2, 5.0))
    grid = figure.subplots(len(paper.FLOORS), len(paper.ATTEMPTS), sharex=True, sharey=True)
    for (line, column), axes in np.ndenumerate(grid):
        floor, attempts = paper.FLOORS[line], paper.ATTEMPTS[column]
        for protocol, (_, colour, width) in _PROTOCOLS.items():
            wanted = {"protocol": protocol, "min_throughput": floor, "max_attempts": attempts}
            own = [row for row in rows if wanted.items() <= row.items()]
            rates = [row["harvest_rate"] for row in own]
            axes.plot(rates, [row["optimal_pdp"] for row in own], color=colour, linewidth=width)
            if protocol != "no_feedback":  # there the myopic policy is the optimal one
                axes.plot(rates, [row["myopic_pdp"] for row in own], "--", color=colour, linewidth=1)
        axes.set(title=f"K = {attempts}, floor {floor:.2f}", yscale="log", xlim=(0, 1))
    figure.supxlabel("harvest rate", fontsize=10)
    figure.supylabel("packet drop probability (1 where the floor is missed)", fontsize=10)
    figure.legend(handles=_legend(["optimal", "myopic"]), loc="outside upper center", ncols=5)
    return figure


@style.styled()
def regions(rows: Sequence[Row]) -> Figure:
    """The paper's second figure. Each region lies below and to the left of its line."""
    figure = Figure(figsize=(5.4, 3.8))
    axes = figure.subplots()
    lowest = min(row["success_probability"] for row in rows)
    foot = max(lowest - 0.25 * (1 - lowest) - 1e-3, 0.0)
    for protocol, (_, colour, width) in _PROTOCOLS.items():
        for cost, dashes in [(None, "-"), *zip(paper.FEEDBACK_COSTS, _DASHES, strict=True)]:
            if own := [row for row in rows if (row["protocol"], row["feedback_cost"]) == (protocol, cost)]:
                floors = [row["min_throughput"] for row in own]
                success = [row["success_probability"] for row in own]
                axes.plot([*floors, floors[-1]], [*success, foot], dashes, color=colour, linewidth=width)
    axes.set(
        xlabel="throughput floor (packets per slot)", ylabel="success probability, 1 − PDP", ylim=(foot, 1)
    )
    axes.set_xlim(left=0)
    costs = [f"feedback cost {cost}" for cost in paper.FEEDBACK_COSTS]
    figure.legend(handles=_legend(costs), loc="outside upper center", ncols=2)
    return figure


def _legend(dash_labels: Sequence[str]) -> list[Line2D]:
    handles = [
        Line2D([], [], color=colour, linewidth=width, label=label)
        for label, colour, width in _PROTOCOLS.values()
    ]
    dashed = zip(dash_labels, _DASHES, strict=False)
    return handles + [
        Line2D([], [], color=style.INK, linewidth=1, linestyle=dash, label=label) for label, dash in dashed
    ]
