"""How a result shows itself: as text in a terminal, and as a table above its figure in a notebook."""

import base64
import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ehrx_baselines import formatting
from ehrx_baselines.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Displayed(ABC):
    """A result with a figure. A command prints the same parts that a notebook shows."""

    @abstractmethod
    def _parts(self) -> Sequence[Table | str]:
        """The tables and the sentences, in order."""

    @abstractmethod
    def figure(self) -> "Figure":
        """Draw the result."""

    def _shown_figure(self) -> "Figure | None":
        return self.figure()

    def __repr__(self) -> str:
        return "\n".join(wrapped(part) if isinstance(part, str) else part.text() for part in self._parts())

    def _repr_html_(self) -> str:
        parts = [
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part.html() for part in self._parts()
        ]
        if (figure := self._shown_figure()) is not None:
            parts.append(
                f'<img alt="the result as a figure" style="max-width: 100%" src="{embedded(figure)}">'
            )
        return "".join(parts)


def wrapped(text: str) -> str:
    """Sentences as wide as a table."""
    return textwrap.fill(text, formatting.WIDTH, break_long_words=False, break_on_hyphens=False)


def embedded(figure: "Figure") -> str:
    """The figure as the source of an image that needs no file."""
    from ehrx_baselines.plots import style

    return "data:image/png;base64," + base64.b64encode(style.encoded(figure, "png", dpi=110)).decode()
