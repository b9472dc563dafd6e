"""The paper's two figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row

_PROTOCOLS = {  # label, colour and width; no-feedback is a wide line under the adaptive one that it equals
    "no_feedback": ("no feedback", style.ORANGE, 3.6),
    "non_adaptive": ("non-adaptive", style.GREEN, 1.3),
    "adaptive": ("adaptive", style.BLUE, 1.3),
}
_DASHES: tuple[Any, ...] = ("-", "--", ":")


@style.styled()
def pdp_against_rate(rows: Sequence[Row]) -> Figure:
    """The paper's first figure: a panel for each K and floor."""
    figure = style.new_figure(7.2, 5.0)
    floors, deadlines = _values(rows, "min_throughput"), _values(rows, "max_attempts")
    grid = figure.subplots(len(floors), len(deadlines), sharex=True, sharey=True)
    for (line, column), axes in np.ndenumerate(grid):
        floor, attempts = floors[line], deadlines[column]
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
    figure = style.new_figure(5.4, 3.8)
    axes = figure.subplots()
    costs = _values(rows, "feedback_cost")
    lowest = min(row["success_probability"] for row in rows)
    foot = max(lowest - 0.25 * (1 - lowest) - 1e-3, 0.0)
    for protocol, (_, colour, width) in _PROTOCOLS.items():
        for cost, dashes in [(None, "-"), *zip(costs, _DASHES, strict=True)]:
            if own := [row for row in rows if (row["protocol"], row["feedback_cost"]) == (protocol, cost)]:
                floors = [row["min_throughput"] for row in own]
                success = [row["success_probability"] for row in own]
                axes.plot([*floors, floors[-1]], [*success, foot], dashes, color=colour, linewidth=width)
    axes.set(
        xlabel="throughput floor (packets per slot)", ylabel="success probability, 1 − PDP", ylim=(foot, 1)
    )
    axes.set_xlim(left=0)
    labels = [f"feedback cost {cost}" for cost in costs]
    figure.legend(handles=_legend(labels), loc="outside upper center", ncols=2)
    return figure


def _values(rows: Sequence[Row], key: str) -> list[Any]:
    return sorted({row[key] for row in rows} - {None})


def _legend(dash_labels: Sequence[str]) -> list[Line2D]:
    handles = [
        Line2D([], [], color=colour, linewidth=width, label=label)
        for label, colour, width in _PROTOCOLS.values()
    ]
    dashed = zip(dash_labels, _DASHES, strict=False)
    return handles + [
        Line2D([], [], color=style.INK, linewidth=1, linestyle=dash, label=label) for label, dash in dashed
    ]
