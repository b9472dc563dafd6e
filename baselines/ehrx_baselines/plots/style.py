"""The look that all figures share, and saving them."""

import io
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from ehrx_baselines import outputs
from ehrx_baselines.scoring import Row

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY = "#22272e", "#8b949e"
_POLICIES = {
    "optimal": INK,
    "myopic": GREY,
    "thresholds": "#5c4a1e",
    "thresholds-rule": "#5c4a1e",
    "independent-optimal": "#a6761d",
    "ppo": BLUE,
    "ppo-lagrangian": BLUE,
    "dqn": RED,
    "dqn-lagrangian": RED,
    "cmdp-ucrl": GREEN,
    "penalty-5-optimal": ORANGE,
    "factored": "#003f5c",
    "structured": "#003f5c",
    "no learning": "#6b6b6b",
    "ucrl": "#a6761d",
    "psrl": "#b8b02a",
    "q-learning": GREEN,
    "model-based": PINK,
    "sb3-ppo": SKY,
    "sb3-dqn": ORANGE,
}
MISSED: Any = {"marker": "x", "linestyle": "", "color": "#c00000", "zorder": 5, "label": "misses the floor"}
_SPARE = ("#6f42c1", "#00838f", "#7a8b00", "#b3005e", "#8c564b", "#1b2a80", "#e8590c", "#2b6a2b")
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e4e8ec",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # publishers refuse the default Type 3 fonts
}


@contextmanager
def styled() -> Iterator[None]:
    """The shared look, whatever the user's matplotlibrc says, as a decorator or a context."""
    defaults = {key: mpl.rcParamsDefault[key] for key in mpl.rcParamsDefault if key != "backend"}
    with mpl.rc_context(defaults | _SETTINGS):
        yield


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches. A notebook shows it even if pyplot was never imported."""
    return _Figure(figsize=(width, height))


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        return encoded(self, "png", dpi=110)


def colour(policy: str, among: Iterable[str] = ()) -> str:
    """A policy's colour. Ours is the same in every figure, and users' differ `among` those of one figure."""
    others = sorted({policy, *among} - _POLICIES.keys())
    return _POLICIES.get(policy) or _SPARE[others.index(policy) % len(_SPARE)]


def encoded(figure: Figure, kind: str, dpi: int = 160, made_by: Row | None = None) -> bytes:
    """The figure as the bytes of a "png" or "pdf" file, with `made_by` as JSON in its metadata."""
    metadata: Row = {"CreationDate": None} if kind == "pdf" else {}  # the same figure gives the same bytes
    if made_by is not None:
        metadata["Subject" if kind == "pdf" else "Description"] = json.dumps(made_by)
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    return buffer.getvalue()


def save(figure: Figure, path: Path, dpi: int = 160, named: bool = False, made_by: Row | None = None) -> None:
    """Write the figure through `outputs.write`, in the format of the suffix."""
    outputs.write(path, encoded(figure, path.suffix[1:].lower(), dpi, made_by), named)
