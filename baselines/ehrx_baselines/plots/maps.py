"""Maps of the state space: the battery across, and (decoded, attempt) down, in blocks for any further state.

Under csi="sampled" a block stands for a range of `skipped`: it shows the actions at the start of the
range, and the regret of all of it.
"""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ehrx_baselines.plots import style
from ehrx_gym import Link, Policy
from ehrx_gym.base.arrays import Array, Floats, Ints
from ehrx_gym.link import SYMBOLS, components
from ehrx_gym.policy import reachable
from ehrx_gym.readable import chart, picture

_ACTIONS = dict(zip(chart.NAMES[: chart.RANDOMISES], picture.COLOURS, strict=False))
_MOST_LABELS = 16
_SKIPPED = (0, 2)  # where the ranges begin


@style.styled()
def of_policy(policy: Policy, title: str) -> Figure:
    """One policy in full, with equal rows merged."""
    figure = picture.draw(policy)
    figure.suptitle(textwrap.fill(title, 100), fontsize=10, parse_math=False)
    return figure


def rows_of(link: Link) -> int:
    """The height of a map, in cells."""
    return len(_rows(link)[1])


def key_to_rows(link: Link) -> str:
    """What the labels of the rows stand for."""
    names = list(components(link))[1:]
    key = ", ".join(f"{SYMBOLS[name]}: {name}" for name in names if SYMBOLS[name] != name)
    return key + "; only skipped=0 and 2 are drawn, and ehrx show draws all" * ("skipped" in names)


def action_legend() -> list[Patch]:
    """Handles for the colours of `draw_actions`."""
    handles = [Patch(facecolor=colour, label=name) for name, colour in _ACTIONS.items()]
    return [*handles, Patch(facecolor="white", edgecolor=style.GREY, label="unreachable")]


def draw_actions(axes: Axes, policy: Policy) -> None:
    """Each state in its action's colour, or a blend where the policy randomises."""
    blend = policy.probabilities.reshape(-1, 4) @ np.array([to_rgb(colour) for colour in _ACTIONS.values()])
    colours = np.where(reachable(policy.link)[:, None], blend.clip(0, 1), 1.0)
    _draw(axes, policy.link, colours[_rows(policy.link)[0]])


def draw_losses(axes: Axes, link: Link, losses: Floats) -> None:
    """Each state shaded by the regret that is lost in it."""
    if "skipped" in (sizes := components(link)):  # each range's sum, at its start
        starts = [start for start in _SKIPPED if start < sizes["skipped"]]
        losses = losses.copy()
        losses[..., starts] = np.add.reduceat(losses, starts, axis=-1)
    image = _draw(
        axes, link, losses.ravel()[_rows(link)[0]], cmap="Reds", vmin=0, vmax=max(losses.max(), 1e-9)
    )
    bar = axes.figure.colorbar(image, ax=axes, aspect=12, pad=0.02, format="%.0e")
    bar.locator = MaxNLocator(2)


def _rows(link: Link) -> tuple[Ints, list[tuple[str, str]]]:
    """The state of each cell, and the two parts of each row's label: its block, and its attempt."""
    sizes = components(link)
    states = np.arange(np.prod(link.state_shape)).reshape(link.state_shape)
    occurs = reachable(link)
    names = [*list(sizes)[3:], "decoded", "attempt"]
    cells, labels = [], []
    for values in np.ndindex(*(sizes[name] for name in names)):
        parts = dict(zip(names, values, strict=True))
        row = states[(slice(None), *(parts[name] for name in list(sizes)[1:]))]
        # With a side state, rows that cannot occur would be most of the map.
        if parts.get("skipped", 0) in _SKIPPED and (
            occurs[row].any() or not {"failures", "seen"} & set(parts)
        ):
            words = [f"{SYMBOLS[name]}={value}" for name, value in parts.items()]
            cells.append(row)
            labels.append((" ".join(words[:-1]), words[-1]))
    return np.array(cells), labels


def _draw(axes: Axes, link: Link, cells: Array, **keywords: Any) -> Any:
    image = axes.imshow(cells, aspect="auto", interpolation="nearest", **keywords)
    labels = _rows(link)[1]
    edges = [row for row in range(len(labels)) if not row or labels[row][0] != labels[row - 1][0]]
    named = range(len(labels)) if len(labels) <= _MOST_LABELS else edges[:: -(-len(edges) // _MOST_LABELS)]
    onwards = "…" * (len(named) < len(labels))
    axes.set_yticks(named, [" ".join(labels[row]) + onwards for row in named], fontsize=7)
    for edge in edges[1:]:
        axes.axhline(edge - 0.5, color=style.INK, linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(False)
    axes.spines[:].set_visible(True)
    return image
