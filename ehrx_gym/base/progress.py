"""How a long computation says how far it is. Nothing is printed, except inside `shown`."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from itertools import count
from typing import TypeAlias, TypeVar

Watcher: TypeAlias = Callable[[str, int, int | None], None]
_Item = TypeVar("_Item")
_PATIENCE, _INTERVAL = 2.0, 0.25  # seconds before the first line of `shown`, and between two

_WATCHER: ContextVar[tuple[Watcher, Iterator[int]] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(callback: Watcher) -> Iterator[None]:
    """Have `callback(what, done, total)` called during solves and replays; `total` is None if unknown."""
    token = _WATCHER.set((callback, count(1)))
    try:
        yield
    finally:
        _WATCHER.reset(token)


@contextmanager
def shown() -> Iterator[None]:
    """Unless someone is watching, show long work on one passing line of a terminal or a notebook."""
    stream, began = sys.stderr, time.monotonic()
    due, width = began + _PATIENCE, 0

    def show(what: str, done: int, total: int | None) -> None:
        nonlocal due, width
        if (now := time.monotonic()) >= due:
            line = f"{what}: {done:,}{f' of {total:,}' if total else ''} after {now - began:.0f} s".ljust(
                width
            )
            due, width = now + _INTERVAL, len(line)
            print(f"\r{line}", end="", file=stream, flush=True)

    is_read = "ipykernel" in type(stream).__module__ or (hasattr(stream, "isatty") and stream.isatty())
    try:
        with watching(show) if is_read and _WATCHER.get() is None else nullcontext():
            yield
    finally:
        if width:
            print(f"\r{' ' * width}\r", end="", file=stream, flush=True)


def report(what: str, done: int, total: int | None = None) -> None:
    """Tell the watcher, if there is one."""
    if (watcher := _WATCHER.get()) is not None:
        watcher[0](what, done, total)


def tick(what: str) -> None:
    """Report one more step of work whose length is unknown."""
    if (watcher := _WATCHER.get()) is not None:
        report(what, next(watcher[1]))


def track(what: str, items: Sequence[_Item]) -> Iterator[_Item]:
    """The items, with a report before each and after the last."""
    for done, item in enumerate(items):
        report(what, done, len(items))
        yield item
    report(what, len(items), len(items))
