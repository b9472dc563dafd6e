"""A policy's map as a figure. Importing this loads Matplotlib."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ehrx_gym.policy import Policy
from ehrx_gym.readable import chart, runs, words

COLOURS = ("#d8dee4", "#e69f00", "#009e73", "#0072b2", "#cc79a7")  # of chart.NAMES
_MOST_LABELS = 48  # in each panel
_ROW_INCHES = 0.2
_MOST_COUNTABLE = 64  # battery levels
_MOST_MARKED = 12  # runs in a row; more make a pattern that shows by itself


def draw(policy: Policy) -> Figure:
    """The rows of `chart.text`, with a panel for each value of `decoded`."""
    table, names = chart.kinds(policy)
    levels, axis = chart.extent(policy.link, table)
    groups = list(runs.groups(policy.link, table))
    panels = [own for held in (False, True) if (own := [each for each in groups if each.held == held])]
    heights = [_ROW_INCHES * min(len(own), _MOST_LABELS) for own in panels]
    figure = Figure(figsize=(8, 1.2 + 0.4 * len(panels) + sum(heights)), layout="constrained")
    grid = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)
    for axes, own in zip(grid[:, 0], panels, strict=True):
        _panel(axes, own, levels)
    figure.axes[-1].set_xlabel(axis)
    handles = [Patch(facecolor=colour, label=name) for name, colour in zip(names, COLOURS, strict=True)]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, fontsize=9, frameon=False)
    return figure


def _panel(axes: Axes, groups: list[runs.Group], levels: int) -> None:
    cells = np.array([chart.levels_of(group.rule, levels) for group in groups])
    axes.imshow(to_rgba_array(COLOURS)[cells], aspect="auto", interpolation="nearest")
    named = range(0, len(groups), -(-len(groups) // _MOST_LABELS))
    axes.set_yticks(named, [words.condition(groups[row]) for row in named], fontsize=8)
    axes.set_title(words.PHASES[groups[0].held], loc="left", fontsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(16 if levels <= 17 else 10, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(False)
    axes.spines[:].set_visible(False)
    if len(groups) > _MOST_LABELS:
        return
    for row, group in enumerate(groups):
        if row:
            axes.axhline(row - 0.5, color="white", linewidth=1)
        if levels > _MOST_COUNTABLE:
            _annotate(axes, row, group.rule, levels)


def _annotate(axes: Axes, row: int, rule: runs.Rule, levels: int) -> None:
    """Write where each wide run begins, and mark those that may be too thin to see."""
    for start, length, kind in zip(
        rule.starts, np.diff(rule.starts, append=levels), rule.values, strict=True
    ):
        if start and length > levels / 14:
            axes.text(
                start, row, f" {start}", va="center", fontsize=7, color="white" if kind > 1 else "black"
            )
        elif length < levels / 200 and (kind == chart.RANDOMISES or len(rule.starts) <= _MOST_MARKED):
            axes.plot(
                start, row, "D", color=COLOURS[kind], markeredgecolor="white", markersize=5, clip_on=False
            )
