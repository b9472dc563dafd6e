"""Maps of the state space: the battery across, and (decoded, attempt) down, regime by regime."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ehrx_baselines.plots import style
from ehrx_gym import Link, Policy
from ehrx_gym.arrays import Array, Floats
from ehrx_gym.policy import reachable

_ACTIONS = {
    "idle": "#d8dee4",
    "delayed ACK": style.ORANGE,
    "sample": style.GREEN,
    "sample and ACK": style.BLUE,
}
_MOST_LABELS = 16


def rows_of(link: Link) -> int:
    """The height of a map, in cells."""
    return int(np.prod(link.state_shape[1:]))


def action_legend() -> list[Patch]:
    """Handles for the colours of `draw_actions`."""
    handles = [Patch(facecolor=colour, label=name) for name, colour in _ACTIONS.items()]
    return [*handles, Patch(facecolor="white", edgecolor=style.GREY, label="unreachable")]


def draw_actions(axes: Axes, policy: Policy) -> None:
    """Each state in its action's colour, or a blend where the policy randomises."""
    blend = policy.probabilities.reshape(-1, 4) @ np.array([to_rgb(colour) for colour in _ACTIONS.values()])
    colours = np.where(reachable(policy.link)[:, None], blend.clip(0, 1), 1.0)
    _draw(axes, policy.link, colours)


def draw_losses(axes: Axes, link: Link, losses: Floats) -> None:
    """Each state shaded by the regret that is lost in it."""
    image = _draw(axes, link, losses.ravel(), cmap="Reds", vmin=0, vmax=max(losses.max(), 1e-9))
    bar = axes.figure.colorbar(image, ax=axes, aspect=12, pad=0.02, format="%.0e")
    bar.locator = MaxNLocator(2)


def _draw(axes: Axes, link: Link, by_state: Array, **keywords: Any) -> Any:
    levels, attempts, _, regimes = (*link.state_shape, 1)[:4]
    cells = np.moveaxis(by_state.reshape(levels, attempts, 2, regimes, -1), [3, 2, 1, 0], [0, 1, 2, 3])
    cells = cells.reshape(-1, levels, cells.shape[-1])
    image = axes.imshow(cells, aspect="auto", interpolation="nearest", **keywords)
    rows = np.indices((regimes, 2, attempts)).reshape(3, -1).T
    step = 1 if len(rows) <= _MOST_LABELS else attempts
    labels = [f"{f'm={m} ' * (regimes > 1)}i={i} k={k}" for m, i, k in rows[::step]]
    axes.set_yticks(range(0, len(rows), step), labels, fontsize=7)
    for edge in range(attempts, len(rows), attempts):
        axes.axhline(edge - 0.5, color=style.INK, linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(False)
    axes.spines[:].set_visible(True)
    return image
