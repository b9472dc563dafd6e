"""Progress bars on standard error, shown only on a terminal."""

import time
from dataclasses import dataclass

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

PATIENCE = 0.5  # seconds; shorter work gets no bar


@dataclass
class _Work:
    began: float
    heard: float = 0.0
    bar: TaskID | None = None


class Bars:
    """One display for all the work that reports its progress."""

    def __init__(self) -> None:
        self._display: Progress | None = None
        self._work: dict[str, _Work] = {}

    def hear(self, what: str, done: int, total: int | None) -> None:
        """Take a report from `ehrx_gym.base.progress`."""
        now = time.monotonic()
        work = self._work.setdefault(what, _Work(now))
        # Work of unknown length never says that it has ended, so it ends when other work has taken over.
        for name in [name for name, other in self._work.items() if other.heard > work.heard > 0]:
            self._end(name)
        work.heard = now
        if total is not None and done >= total:
            self._end(what)
        elif work.bar is not None:
            self._started().update(work.bar, completed=done, total=total)
        elif now - work.began >= PATIENCE:
            work.bar = self._started().add_task(what, completed=done, total=total)

    def clear(self) -> None:
        """Take the bars off the screen."""
        if self._display is not None:
            self._display.stop()
        self._display, self._work = None, {}

    def _end(self, what: str) -> None:
        if (bar := self._work.pop(what).bar) is not None:
            self._started().remove_task(bar)

    def _started(self) -> Progress:
        if self._display is None:
            console = Console(stderr=True)
            self._display = Progress(
                TextColumn("{task.description}", markup=False),
                *(BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn()),
                console=console,
                transient=True,
                redirect_stdout=False,
                disable=not console.is_terminal,
            )
            self._display.start()
        return self._display
