"""The window of render_mode="human"."""

from typing import Any

from gymnasium.error import DependencyNotInstalled

from ehrx_gym.base.arrays import Array


class Window:
    """Shows frames at a fixed rate. Once the user closes it, the episode runs on unseen."""

    def __init__(self, fps: int) -> None:
        self._fps = fps
        self._screen: Any = None
        self._clock: Any = None
        self._dismissed = False
        _pygame()

    def show(self, frame: Array) -> None:
        """Show `frame`, and wait out the rest of its time."""
        if self._dismissed:
            return
        pygame = _pygame()
        if self._screen is None:
            pygame.display.init()
            pygame.display.set_caption("EHReceiverARQ-v0")
            self._screen, self._clock = pygame.display.set_mode(frame.shape[1::-1]), pygame.time.Clock()
        pygame.surfarray.blit_array(self._screen, frame.swapaxes(0, 1))
        pygame.display.flip()
        self._clock.tick(self._fps)
        if any(event.type == pygame.QUIT for event in pygame.event.get()):
            self._dismissed = True
            self.close()

    def close(self) -> None:
        """Close the window, if it is open."""
        if self._screen is not None:
            _pygame().display.quit()
            self._screen = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fps,)  # a copy opens its own window


def _pygame() -> Any:
    try:
        import pygame
    except ImportError:
        raise DependencyNotInstalled('render_mode="human" needs pygame: pip install pygame-ce') from None
    return pygame
