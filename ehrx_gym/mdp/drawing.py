"""A model's policy as a figure. Importing this loads Matplotlib."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.mdp.model import Model, label
from ehrx_gym.mdp.states import components, ranks

_COLOURS = ("#d8dee4", "#e69f00", "#009e73", "#0072b2", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
_MOST_PANELS, _COLUMNS = 6, 3
_MOST_CELLS = 10_000_000
_SURE = 1 - 1e-6


def draw(model: Model, policy: Floats, shares: Floats, x: Any, y: Any, where: Mapping[Any, Any]) -> Figure:
    """The likeliest action over the components `x` and `y`. `shares` has the share of slots in each state."""
    columns = {name: ranks(values) for name, values in components(model.states).items()}
    x = _named(x, columns)
    y = next((name for name in columns if name != x), None) if y is None else _named(y, columns)
    if x == y:
        raise ValueError(f"x and y are both {x!r}; choose two components of {', '.join(columns)}")
    (across, lefts), (upwards, heights) = columns[x], columns[y] if y else ([""], np.zeros(len(shares), int))
    if len(across) * len(upwards) > _MOST_CELLS:
        raise ValueError(f"{x} and {y} have too many values to draw; choose other components")
    others = {name: each for name, each in columns.items() if name not in (x, y)}
    panels, combinations = _panels(others, _chosen(columns, where), shares)
    wide, high = min(len(panels), _COLUMNS), -(-len(panels) // _COLUMNS)
    figure = Figure(figsize=(2 + 3 * wide, 0.8 + (2.7 if y else 0.9) * high), layout="constrained")
    count, actions, unsure = len(model.actions), policy.argmax(axis=1), policy.max(axis=1) < _SURE
    colours = (
        to_rgba_array(_COLOURS) if count <= len(_COLOURS) else colormaps["viridis"](np.linspace(0, 1, count))
    )
    for place, states in enumerate(panels, 1):
        axes, cells = figure.add_subplot(high, wide, place), np.ones((len(upwards), len(across), 4))
        cells[heights[states], lefts[states]] = colours[actions[states]]
        axes.imshow(cells, origin="lower", aspect="auto", interpolation="nearest")
        dotted = states[unsure[states]]
        axes.plot(lefts[dotted], heights[dotted], "k.", markersize=min(6, 150 / max(cells.shape) + 1))
        title = ", ".join(
            f"{name} = {label(values[places[states[0]]])}" for name, (values, places) in others.items()
        )
        axes.set_title(_plain(title), fontsize=9, wrap=True)
        _label(axes.xaxis, x, across)
        _label(axes.yaxis, y or "", upwards)
    if combinations > len(panels):
        figure.suptitle(f"the {len(panels)} most visited of {combinations:,} panels", fontsize=9)
    shown = np.concatenate(panels)
    listed = np.unique(actions[shown])
    key: list[Any] = [
        Patch(facecolor=colours[each], label=_plain(f" {label(model.actions[each])}"))
        for each in listed[:: -(-len(listed) // 16)]
    ]
    key += [Line2D([], [], color="k", marker=".", linestyle="", label="randomises")] * bool(
        unsure[shown].any()
    )
    figure.legend(handles=key, title="action", loc="outside right center", fontsize=9, frameon=False)
    return figure


def _named(given: Any, columns: Mapping[str, Any]) -> str:
    if isinstance(given, int) and 0 <= given < len(columns):
        return list(columns)[given]
    return checks.choice("component", given, columns)


def _chosen(columns: Mapping[str, tuple[list[Any], Ints]], where: Mapping[Any, Any]) -> Ints:
    """The states that have the values of `where`."""
    fits = np.ones(len(next(iter(columns.values()))[1]), dtype=bool)
    for name, value in where.items():
        values, places = columns[_named(name, columns)]
        fits &= places == (values.index(value) if value in values else -1)
    if not fits.any():
        raise ValueError(f"no state of the model has {dict(where)}; see model.states for those that occur")
    return np.flatnonzero(fits)


def _panels(
    others: Mapping[str, tuple[list[Any], Ints]], states: Ints, shares: Floats
) -> tuple[list[Ints], int]:
    """The states of each panel that is drawn, and the number of combinations of the other components."""
    rows = np.array([0 * states, *(places[states] for _, places in others.values())])
    panel = np.unique(rows, axis=1, return_inverse=True)[1].ravel()
    busiest = np.argsort(-np.bincount(panel, shares[states]), kind="stable")[:_MOST_PANELS]
    return [states[panel == each] for each in sorted(busiest)], int(panel.max()) + 1


def _label(axis: Axis, name: str, values: list[Any]) -> None:
    places = MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]).tick_values(0, max(len(values) - 1, 1))
    ticks = [int(each) for each in places if 0 <= each < len(values) and name]
    texts = [
        f"{values[each]:.4g}" if isinstance(values[each], float) else label(values[each]) for each in ticks
    ]
    axis.set_ticks(ticks, map(_plain, texts))
    axis.set_label_text(_plain(name))


def _plain(text: str) -> str:
    """Matplotlib would read what stands between two dollar signs as a formula."""
    return text.replace("$", r"\$")
