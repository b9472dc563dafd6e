"""A list of links that one receiver can be moved between.

The links have the same components beyond the battery. The battery is the first component of a state, so a
state has the same number on every link that has it.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ehrx_gym.link import MAX_STATES, Link, as_link, components


def is_list(value: Any) -> bool:
    """Whether `value` is a sequence of things, which a file's name is not."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def as_links(link: Any, links: Any, **changes: Any) -> tuple[Link, ...]:
    """The links that either of the keywords `link` and `links` gives, with `changes` applied to each."""
    if links is None:
        if is_list(link):
            raise ValueError("link takes one link; give a list of them as links=[...]")
        return (as_link(link, **changes),)
    if link is not None:
        raise ValueError("give link or links, not both; to play that link too, add it to links")
    if not is_list(links):
        raise ValueError(
            f"links must be a list of Links, link files or dicts, got {type(links).__name__}; "
            "put several links in a list, or give one as link=..."
        )
    if not len(links):
        raise ValueError("links is empty; list one link or more")
    made: list[Link] = []
    for index, each in enumerate(links):
        with naming(index):
            if each is None:
                raise ValueError("None is not a link; the default link is Link()")
            made.append(as_link(each, **changes))
        _require_alike(made[0], made[-1], index)
    return tuple(made)


@contextmanager
def naming(index: int | None) -> Iterator[None]:
    """Puts a link's place in the list, if it has one, before the message of a ValueError."""
    try:
        yield
    except ValueError as error:
        if index is not None:
            error.args = (f"links[{index}]: {error}",)
        raise


def with_largest_battery(links: Sequence[Link]) -> Link:
    """The first link with the largest battery. Its states include those of all the others."""
    return max(links, key=lambda link: link.battery_capacity)


def first_states(links: Sequence[Link]) -> list[int]:
    """Where each link's states begin when all are numbered in a row, and last, how many there are."""
    return [0, *np.cumsum([math.prod(link.state_shape) for link in links]).tolist()]


def check_size(links: Sequence[Link]) -> None:
    """Refuse a list whose tables would be larger than those of the largest link that is allowed."""
    if (states := first_states(links)[-1]) > MAX_STATES:
        raise ValueError(
            f"the {len(links):,} links have {states:,} states together and the limit is {MAX_STATES:,}; "
            "use fewer links, a coarser energy quantum or smaller batteries"
        )


def _require_alike(first: Link, other: Link, index: int) -> None:
    if other.max_attempts != first.max_attempts:
        raise ValueError(
            f"links[{index}] has max_attempts={other.max_attempts} and links[0] has {first.max_attempts}; "
            "give every link the same max_attempts"
        )
    ours, theirs = (list(components(link).items())[3:] for link in (first, other))
    if ours != theirs:
        raise ValueError(
            f"beyond (battery, attempt, decoded), the state of links[{index}] has {_in_words(theirs)} and "
            f"that of links[0] has {_in_words(ours)}; give every link the same number of harvest regimes, "
            "the same number of Markov channel states, csi and memory, and harq on all or none"
        )


def _in_words(parts: list[tuple[str, int]]) -> str:
    return ", ".join(f"{name} (0 to {size - 1})" for name, size in parts) or "nothing"
