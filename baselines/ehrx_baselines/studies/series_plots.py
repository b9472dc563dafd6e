"""Several series in one figure: frontiers, and sweeps with their replays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ehrx_baselines.plots import style
from ehrx_baselines.scoring import Row
from ehrx_baselines.studies.series import label, on_axis
from ehrx_gym.optimal import Frontier

_COLOURS = (style.BLUE, style.GREEN, style.ORANGE, style.PINK, style.SKY, style.RED)
_MARKERS = "os^Dv"  # with the colours, 30 pairs


@style.styled()
def frontiers(settings: Sequence[Row], curves: Sequence[Sequence[Row]]) -> Figure:
    """The least PDP at each throughput floor, with a mark at each vertex."""
    figure = _figure(len(settings), 5)
    axes = figure.subplots()
    for index, rows in enumerate(curves):
        throughput, drops = _column(rows, "throughput"), _column(rows, "drop_rate")
        floors = np.union1d(np.linspace(0, throughput[-1], 400), throughput)
        marks = np.searchsorted(floors, throughput).tolist()
        axes.plot(
            floors, Frontier(throughput, drops).pdp_at(floors), markevery=marks, **_look(index, len(settings))
        )
    axes.set(xlabel="throughput floor (packets per slot)", ylabel="least PDP")
    axes.set_xlim(left=0)
    style.log_if_wide(axes.yaxis)
    _legend(figure, settings, [])
    return figure


@style.styled()
def sweep(
    parameter: str,
    settings: Sequence[Row],
    curves: Sequence[Sequence[Row]],
    max_pdp: float | None,
) -> Figure:
    """PDP and throughput against the parameter: replayed and predicted, or else optimal and myopic."""
    figure = _figure(len(settings), style.PAGE_WIDTH)
    replayed = "replayed_pdp" in curves[0][0]
    if parameter == "battery_capacity" and "capacitor_farads" in curves[0][0]:
        parameter = "capacitor_farads"
    missed: list[Line2D] = []
    first, second = ("replayed_", "") if replayed else ("", "myopic_")
    for axes, metric in zip(figure.subplots(1, 2, sharex=True), ("pdp", "throughput"), strict=True):
        for index, rows in enumerate(curves):
            if not any(isinstance(row[parameter], str) for row in rows):
                rows = sorted(rows, key=lambda row: row[parameter])
            values, look = [row[parameter] for row in rows], _look(index, len(settings))
            axes.plot(values, _column(rows, first + metric), **look)
            axes.plot(values, _column(rows, second + metric), "--", color=look["color"], linewidth=1)
            for prefix, key in ((first, "floor_held"), ("myopic_", "" if replayed else "myopic_feasible")):
                if under := [row for row in rows if row.get(key) is False]:
                    places = [row[parameter] for row in under]
                    missed = axes.plot(places, _column(under, prefix + metric), **style.MISSED)
        axes.set(xlabel=on_axis(parameter), ylabel=on_axis(metric))
    if parameter == "capacitor_farads":
        style.log_if_wide(axes.xaxis, "F")
    names = ("replayed", "predicted") if replayed else ("optimal", "myopic")
    keys = [Line2D([], [], color=style.INK, linewidth=1, label=name) for name in names]
    keys[1].set_linestyle("--")
    if len(curves) == 1 and not replayed:
        keys += axes.plot(
            values, _column(rows, "max_throughput"), ":", color=style.GREY, label="highest possible"
        )
    if max_pdp is not None:
        keys.append(figure.axes[0].axhline(max_pdp, linestyle=":", color=style.INK, label=f"PDP {max_pdp:g}"))
    style.log_if_wide(figure.axes[0].yaxis)
    _legend(figure, settings, keys + missed)
    return figure


def _figure(count: int, width: float) -> Figure:
    """It has no title, as in a paper. A saved one has the link in its metadata."""
    return style.new_figure(width, 3.2 + 0.2 * (count * 2 // width))


def _look(index: int, count: int) -> dict[str, Any]:
    """Earlier series lie below and are wider, so that those which coincide all show."""
    below = 1 - index / (count - 1) if count > 1 else 0
    colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
    return {
        "color": colour,
        "marker": marker,
        "markersize": 4 + 3 * below,
        "fillstyle": "none",
        "linewidth": 1.1 + 1.7 * below,
    }


def _column(rows: Sequence[Row], key: str) -> Any:
    return np.array([row[key] for row in rows], float)


def _legend(figure: Figure, settings: Sequence[Row], keys: list[Line2D]) -> None:
    named = [
        Line2D([], [], label=label(each), **_look(index, len(settings)))
        for index, each in enumerate(settings)
        if each
    ]
    if handles := named + keys:
        longest = max(len(str(handle.get_label())) for handle in handles)
        columns = max(int(figure.get_figwidth() * 14 // (longest + 9)), 1)
        figure.legend(handles=handles, loc="outside lower center", ncols=columns)
