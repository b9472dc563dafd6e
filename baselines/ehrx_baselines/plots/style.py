"""The look that all figures share, and saving them."""

import io
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter

from ehrx_baselines import outputs, units
from ehrx_baselines.scoring import Row

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY = "#22272e", "#8b949e"
PAGE_WIDTH = 7.16  # inches, of a journal's two columns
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
    "svg.hashsalt": "ehrx",  # otherwise the names of its parts are random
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
    """The figure as the bytes of a "png", "pdf" or "svg" file, with `made_by` as JSON in its metadata."""
    # Without a date, the same figure gives the same bytes.
    metadata: Row = dict.fromkeys({"pdf": ["CreationDate"], "svg": ["Date"]}.get(kind, []))
    if made_by is not None:
        metadata["Subject" if kind == "pdf" else "Description"] = json.dumps(made_by)
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    return buffer.getvalue()


def save(figure: Figure, path: Path, dpi: int = 160, named: bool = False, made_by: Row | None = None) -> None:
    """Write the figure through `outputs.write`, in the format of the suffix."""
    outputs.write(path, encoded(figure, path.suffix[1:].lower(), dpi, made_by), named)


def save_to(figure: Figure, place: outputs.Destination, made_by: Row) -> None:
    """Write a result's figure. One that the user named is fine enough for print."""
    save(figure, place.figure, 300 if place.named else 160, place.named, made_by)


def save_with_table(
    figure: Figure, place: outputs.Destination, rows: Sequence[Row], document: Row, made_by: Row
) -> None:
    """Write a result's figure, its `rows` as CSV and its `document` as JSON."""
    with outputs.one_result():
        outputs.write_csv(place.folder / f"{place.name}.csv", rows)
        outputs.write_json(place.folder / f"{place.name}.json", document)
        save_to(figure, place, made_by)


def log_if_wide(axis: Axis, unit: str | None = None) -> None:
    """Make an axis logarithmic if its values are positive and span over a factor of 10, with plain ticks.

    With a `unit`, each tick has the prefix that suits its size.
    """
    low, high = axis.get_data_interval()
    if 0 < 10 * low < high:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
        axis.set_major_locator(LogLocator(subs=(1, 3) if high < 100 * low else (1,), numticks=5))
        axis.set_major_formatter("{x:g}" if low > 1e-4 else LogFormatterSciNotation(minor_thresholds=(9, 9)))
        axis.set_minor_formatter(NullFormatter())
    elif unit:
        axis.set_major_locator(MaxNLocator(4))
    if unit:
        axis.set_major_formatter(lambda value, _: units.written(value, unit, 3).replace(" u", " µ"))
