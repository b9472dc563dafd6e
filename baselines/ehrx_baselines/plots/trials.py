"""Figures of suite 2."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from ehrx_baselines import formatting
from ehrx_baselines.benchmark import ranking, summary
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row

_REGRET = "regret so far / myopic's over the trial"
_HIGHEST = 1.5  # a worse curve leaves the frame, so that it does not flatten the others


@style.styled()
def overview(rows: Sequence[Row], scores: Sequence[Row], length: int) -> Figure:
    """Both scores of the ranking with their intervals, beside the cumulative regret over all trials."""
    figure = style.new_figure(10.5, max(3.4, 1.2 + 0.28 * len(rows)))
    *panels, curves = figure.subplots(1, 3, width_ratios=[1, 1, 1.6])
    for axes, key in zip(panels, ranking.SCORES, strict=True):
        for place, row in enumerate(rows):
            colour = _colour(row, rows)
            if row[f"{key}_low"] is not None:
                axes.plot([row[f"{key}_low"], row[f"{key}_high"]], [place] * 2, color=colour, linewidth=2.5)
            axes.plot(
                row[key],
                place,
                "o",
                color=colour,
                markerfacecolor=colour if row["rank"] else "white",
                markersize=5,
            )
        axes.axvline(0, color=style.GREY, linestyle="--", linewidth=1)
        axes.axvline(1, color=style.INK, linestyle="--", linewidth=1)
        names = [formatting.marked(row) if axes is panels[0] else "" for row in rows]
        axes.set_yticks(range(len(rows)), names)
        axes.set(title=formatting.OF_TRIALS.heading(key), xlabel="gap closed", ylim=(len(rows) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    _draw_regret(curves, rows, scores, length)
    curves.set(title="cumulative regret", xlabel="slots", ylabel=_REGRET)
    figure.legend(*curves.get_legend_handles_labels(), loc="outside right center")
    return figure


@style.styled()
def regret_by_family(rows: Sequence[Row], scores: Sequence[Row], length: int) -> Figure:
    """The cumulative regret on each family."""
    families = summary.by("task", scores)
    columns = min(len(families), 4)
    lines = -(-len(families) // columns)
    figure = style.new_figure(min(2.5 + 3 * columns, 10.5), 0.6 + 2.4 * lines)
    grid = figure.subplots(lines, columns, squeeze=False).ravel()
    for axes, (name, own) in zip(grid, families.items(), strict=False):
        _draw_regret(axes, rows, own, length)
        axes.set_title(name)
    for axes in grid[len(families) :]:
        axes.set_axis_off()
    figure.supxlabel("slots", fontsize=9)
    figure.supylabel(_REGRET, fontsize=9)
    legend = {line.get_label(): line for axes in grid for line in axes.lines}
    figure.legend(handles=list(legend.values()), loc="outside right center")
    return figure


def _draw_regret(axes: Axes, rows: Sequence[Row], scores: Sequence[Row], length: int) -> None:
    slots, agents = np.linspace(0, length, len(scores[0]["curve"])), summary.by("policy", scores)
    for row in (row for row in rows if row["policy"] in agents):
        curves, colour = [each["curve"] for each in agents[row["policy"]]], _colour(row, rows)
        dashes = ":" if row["told"] else "-"
        axes.plot(slots, summary.interquartile_mean(curves), dashes, color=colour, label=row["policy"])
    axes.plot(slots[[0, -1]], [0, 1], "--", color=style.GREY, linewidth=1, label="myopic")
    axes.set(xlim=(0, slots[-1]), ylim=(-0.02, min(axes.get_ylim()[1], _HIGHEST)))
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _colour(row: Row, rows: Sequence[Row]) -> str:
    return style.colour(row["policy"], (each["policy"] for each in rows))
