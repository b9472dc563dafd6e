"""Frames of an episode. An environment without a render mode never loads this package."""

from ehrx_gym.base.arrays import Array
from ehrx_gym.link import Link
from ehrx_gym.rendering import picture, text
from ehrx_gym.rendering.timeline import Timeline
from ehrx_gym.rendering.window import Window


class Renderer:
    """Follows one environment. In "human" mode it shows each slot as it happens."""

    def __init__(self, links: tuple[Link, ...], mode: str, fps: int = 4) -> None:
        self._timeline, self._mode = Timeline(links), mode
        self._window = Window(fps) if mode == "human" else None

    def start(self, state: int, link_index: int) -> None:
        """Begin an episode in this state, on this link."""
        self._timeline.start(state, link_index)
        self._show()

    def add(self, code: int, amount: int, state: int, link_index: int) -> None:
        """Record a slot; see `Timeline.add`."""
        self._timeline.add(code, amount, state, link_index)
        self._show()

    def render(self) -> str | Array | None:
        """The present frame, or None in "human" mode."""
        if self._window is not None:
            return None
        return text.draw(self._timeline) if self._mode == "ansi" else picture.draw(self._timeline)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()

    def _show(self) -> None:
        if self._window is not None:
            self._window.show(picture.draw(self._timeline))
