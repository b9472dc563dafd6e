"""How a long computation says how far it is. The package itself prints nothing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from typing import TypeAlias, TypeVar

Watcher: TypeAlias = Callable[[str, int, int | None], None]
_Item = TypeVar("_Item")

_WATCHER: ContextVar[tuple[Watcher, Iterator[int]] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(callback: Watcher) -> Iterator[None]:
    """Have `callback(what, done, total)` called during solves and replays; `total` is None if unknown."""
    token = _WATCHER.set((callback, count(1)))
    try:
        yield
    finally:
        _WATCHER.reset(token)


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
