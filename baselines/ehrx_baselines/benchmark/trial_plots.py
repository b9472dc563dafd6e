"""Figures of the trials of suites 2 to 4."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from ehrx_baselines import formatting
from ehrx_baselines.benchmark import ranking, summary
from ehrx_baselines.benchmark.floor_score import FloorScore
from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row
from ehrx_gym.base.arrays import Floats

_CURVES = {
    "regret": "regret so far / {}'s over the trial",
    "violation": "violation so far / that of ignoring the floor",
}
_FRAME = np.array([[-0.1, -0.8], [2.5, 1.2]])  # of the scaled frontiers: the least and the most of x and y
_LOWEST = -1.0  # a worse score is drawn there as an arrowhead
_HIGHEST = 1.5  # a worse curve leaves the frame, so that it does not flatten the others


class Frame(NamedTuple):
    """The length of the trials, and the name of the policy that scores 0."""

    slots: int
    baseline: str


@style.styled()
def overview(rows: Sequence[Row], scores: Sequence[Row], frame: Frame) -> Figure:
    """Both scores of the ranking with their intervals, beside the cumulative curves over all trials."""
    names = list(scores[0]["curves"])
    figure = style.new_figure(8.5 + 2 * len(names), max(3.4, 1.2 + 0.28 * len(rows)))
    grid = figure.subplots(1, 2 + len(names), width_ratios=[1, 1, *[1.6] * len(names)])
    panels = grid[:2]
    for axes, key in zip(panels, ranking.SCORES, strict=True):
        for place, row in enumerate(rows):
            colour = _colour(row, rows)
            if row[f"{key}_low"] is not None:
                interval = np.maximum([row[f"{key}_low"], row[f"{key}_high"]], _LOWEST)
                axes.plot(interval, [place] * 2, color=colour, linewidth=2.5)
            axes.plot(
                max(row[key], _LOWEST),
                place,
                "o" if row[key] >= _LOWEST else "<",
                color=colour,
                markerfacecolor=colour if row["rank"] else "white",
                markersize=5,
            )
        axes.axvline(0, color=style.GREY, linestyle="--", linewidth=1)
        axes.axvline(1, color=style.INK, linestyle="--", linewidth=1)
        labels = [formatting.marked(row) if axes is panels[0] else "" for row in rows]
        axes.set_yticks(range(len(rows)), labels)
        axes.set(title=formatting.OF_TRIALS.heading(key), xlabel="gap closed", ylim=(len(rows) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    _draw_each_curve(grid[2:], rows, scores, frame)
    return _with_legend(figure)


@style.styled()
def by_family(rows: Sequence[Row], scores: Sequence[Row], frame: Frame, curve: str = "regret") -> Figure:
    """A cumulative curve on each family."""
    return _panels(
        scores,
        lambda axes, own: _draw_curves(axes, rows, own, frame, curve),
        "slots",
        _CURVES[curve].format(frame.baseline),
    )


@style.styled()
def on_the_frontiers(
    rows: Sequence[Row], scores: Sequence[Row], scales: Mapping[tuple[str, int], FloorScore]
) -> Figure:
    """Each returned agent beside its trial's frontier, on the scales of the score, which all trials share."""

    def draw(axes: Axes, own: Sequence[Row]) -> None:
        for scale in dict.fromkeys(scales[row["task"], row["seed"]] for row in own):
            axes.plot(
                *scale.scaled(*_frontier(scale)), color=style.GREY, linewidth=0.7, label="exact frontier"
            )
        agents = summary.by("policy", own)
        for row in (row for row in rows if row["policy"] in agents):
            trials = agents[row["policy"]]
            points = np.array(
                [
                    scales[each["task"], each["seed"]].scaled(each["throughput"], each["pdp"])
                    for each in trials
                ]
            )
            framed, colour = points.clip(*_FRAME), _colour(row, rows)
            inside, face = (framed == points).all(axis=1), "none" if row["told"] else colour
            axes.plot(*points[inside].T, "o", color=colour, mfc=face, markersize=4, label=row["policy"])
            axes.plot(
                *framed[~inside].T, "^", color=colour, mfc=face, markersize=4, clip_on=False, in_layout=False
            )
        _mark_the_optimum(axes, 1, 0)
        axes.set(xlim=_FRAME[:, 0], ylim=_FRAME[:, 1])

    known = [row for row in scores if (row["task"], row["seed"]) in scales]
    labels = "throughput: 0 without a floor, 1 on the floor", "log PDP: 0 at the optimum, 1 if myopic"
    return _panels(known, draw, *labels, height=3.0)


@style.styled()
def under_a_floor(scores: Row, scale: FloorScore, frame: Frame) -> Figure:
    """One trial of suite 3: its curves, and its place beside the exact frontier."""
    figure, row = style.new_figure(11.5, 3.2), {"policy": scores["policy"], "told": None}
    *panels, plane = figure.subplots(1, 3)
    _draw_each_curve(panels, [row], [scores], frame)
    plane.plot(*_frontier(scale), color=style.GREY, label="exact frontier")
    for prefix, marker, label in (("online_", "s", "while learning"), ("", "o", "at the end")):
        point = scores[f"{prefix}throughput"], scores[f"{prefix}pdp"]
        plane.plot(*point, marker, color=_colour(row, [row]), markersize=5, label=label)
    _mark_the_optimum(plane, scale.floor, scale.least_pdp)
    plane.set(title="beside the frontier", xlabel="throughput", ylabel="packet drop probability")
    return _with_legend(figure)


def _frontier(scale: FloorScore) -> tuple[Floats, Floats]:
    """Throughputs and their least PDPs, which are not linear between the vertices."""
    vertices = scale.frontier.throughput
    throughputs = np.union1d(vertices, np.linspace(vertices[0], vertices[-1], 50))
    return throughputs, scale.frontier.pdp_at(throughputs)


def _mark_the_optimum(axes: Axes, throughput: float, pdp: float) -> None:
    left = min(axes.get_xlim()[0], throughput)
    axes.axvspan(min(left, _FRAME[0, 0]), throughput, color=style.RED, alpha=0.06, linewidth=0)
    axes.plot(throughput, pdp, "*", color=style.INK, markersize=8, label="optimum")
    axes.set_xlim(left=left)


def _panels(
    scores: Sequence[Row], draw: Callable[[Axes, Sequence[Row]], None], x: str, y: str, height: float = 2.4
) -> Figure:
    """A panel for each family, as `draw` makes it from the family's scores."""
    families = summary.by("task", scores)
    lines = -(-len(families) // 4)
    columns = -(-len(families) // lines)
    figure = style.new_figure(min(2.5 + 3 * columns, 10.5), 0.6 + height * lines)
    grid = figure.subplots(lines, columns, squeeze=False).ravel()
    for axes, (name, own) in zip(grid, families.items(), strict=False):
        draw(axes, own)
        axes.set_title(name)
    for axes in grid[len(families) :]:
        axes.set_axis_off()
    figure.supxlabel(x, fontsize=9)
    figure.supylabel(y, fontsize=9)
    return _with_legend(figure)


def _with_legend(figure: Figure) -> Figure:
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    figure.legend(
        handles=[each for name, each in lines.items() if not name.startswith("_child")],
        loc="outside right center",
    )
    return figure


def _draw_each_curve(
    panels: Sequence[Axes], rows: Sequence[Row], scores: Sequence[Row], frame: Frame
) -> None:
    for axes, name in zip(panels, scores[0]["curves"], strict=True):
        _draw_curves(axes, rows, scores, frame, name)
        axes.set(title=f"cumulative {name}", xlabel="slots", ylabel=_CURVES[name].format(frame.baseline))


def _draw_curves(axes: Axes, rows: Sequence[Row], scores: Sequence[Row], frame: Frame, name: str) -> None:
    slots, agents = np.linspace(0, frame.slots, len(scores[0]["curves"][name])), summary.by("policy", scores)
    for row in (row for row in rows if row["policy"] in agents):
        curves, colour = [each["curves"][name] for each in agents[row["policy"]]], _colour(row, rows)
        dashes = ":" if row["told"] else "-"
        axes.plot(slots, summary.interquartile_mean(curves), dashes, color=colour, label=row["policy"])
    lowest, highest = axes.get_ylim()
    if name == "regret":
        axes.plot(slots[[0, -1]], [0, 1], "--", color=style.GREY, linewidth=1, label=frame.baseline)
        lowest, highest = -0.02, axes.get_ylim()[1]
    else:
        axes.axhline(0, color=style.INK, linewidth=0.8)
    axes.set(xlim=(0, slots[-1]), ylim=(max(lowest, -_HIGHEST), min(highest, _HIGHEST)))
    axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _colour(row: Row, rows: Sequence[Row]) -> str:
    return style.colour(row["policy"], (each["policy"] for each in rows))
