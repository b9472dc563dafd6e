"""The three forms of an observation, and the way from each back to a state."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces

from ehrx_gym.base import checks
from ehrx_gym.base.arrays import Array, Ints
from ehrx_gym.chains.layout import Layout

MODES = ("state", "index", "features")
_BATTERY_FEATURES = 16
_LARGEST_TABLE = 1 << 22  # entries; past this, observations are computed on demand


class Observer:
    """Turns state numbers into observations of one mode."""

    def __init__(self, layout: Layout, mode: str) -> None:
        self.mode = mode = checks.choice("observation", mode, MODES)
        self._layout = layout
        self._table: Array | None = None
        self.space: spaces.Space[Any]
        if mode == "state":
            self.space = spaces.MultiDiscrete(list(layout.shape))
        elif mode == "index":
            self.space = spaces.Discrete(layout.size)
        else:
            self.space = spaces.Box(0.0, 1.0, (sum(_widths(layout)),), np.float32)
        if mode != "index" and layout.size * math.prod(self.space.shape or ()) <= _LARGEST_TABLE:
            self._table = self(np.arange(layout.size))

    def __call__(self, states: Ints) -> Array:
        """A new array with the observation of each state."""
        if self._table is not None:
            return self._table.take(states, axis=0)
        if self.mode == "index":
            return states.astype(np.int64)
        parts = self._layout.components(states)
        if self.mode == "state":
            return np.stack(list(parts.values()), axis=-1).astype(np.int64, copy=False)
        features = [_features(name, size, parts[name]) for name, size in self._layout.sizes.items()]
        return np.hstack(features, dtype=np.float32)


def states_of(layout: Layout, observation: Any, mode: str | None = None) -> Ints:
    """The state number of one observation or a batch. Without `mode`, the form tells which it is."""
    if mode is not None:
        mode = checks.choice("observation", mode, MODES)
    with suppress(ValueError, TypeError):
        return _read(layout, np.asarray(observation), mode)
    advice = ""
    if mode is None:
        with suppress(ValueError, TypeError):
            count = len(_read(layout, np.asarray(observation), "index"))
            advice = f'; if these are the indices of {count} environments, pass mode="index"'
    raise ValueError(
        f"{observation!r} is not a state of this link: expected whole numbers ({', '.join(layout.names)}) "
        f"below {layout.shape}, an index below {layout.size}, or {sum(_widths(layout))} features{advice}"
    )


def _read(layout: Layout, values: Array, mode: str | None) -> Ints:
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError
    if mode is None:
        width = values.shape[-1] if values.ndim else 0
        if values.dtype.kind == "f" and width == sum(_widths(layout)):
            mode = "features"
        else:
            mode = "state" if width == len(layout.shape) else "index"
        if mode != "state" and (flattened := _from_flattened(layout, values)) is not None:
            return flattened
    if mode == "features":
        return _from_features(layout, values)
    if (values != np.floor(values)).any() or (mode == "index" and values.ndim > 1):
        raise ValueError
    if mode == "state":
        return layout.number(np.moveaxis(values.astype(int), -1, 0))
    return np.asarray(np.ravel_multi_index((values.astype(int),), (layout.size,)))


def _from_flattened(layout: Layout, values: Array) -> Ints | None:
    """FlattenObservation makes "state" and "index" one-hot, and puts a mask, if any, before the rest."""
    one_hot = (sum(layout.shape), layout.size)
    widths = (*one_hot, *(4 + width for width in (*one_hot, sum(_widths(layout)))))
    if not values.ndim or values.shape[-1] not in widths:
        return None
    masked = (values[..., 0] == 1).all() and np.isin(values[..., :4], (0, 1)).all()
    for body in (values, values[..., 4:]) if masked else (values,):
        for sizes in (layout.shape, (layout.size,)):
            with suppress(ValueError):
                return np.asarray(np.ravel_multi_index(_one_hot_parts(body, sizes), sizes))
    with suppress(ValueError):
        return _from_features(layout, values[..., 4:]) if masked and values.dtype.kind == "f" else None
    return None


def _one_hot_parts(values: Array, sizes: tuple[int, ...]) -> list[Ints]:
    if values.shape[-1:] != (sum(sizes),) or not np.isin(values, (0, 1)).all():
        raise ValueError
    blocks = np.split(values, np.cumsum(sizes)[:-1], axis=-1)
    if any((block.sum(axis=-1) != 1).any() for block in blocks):
        raise ValueError
    return [block.argmax(axis=-1) for block in blocks]


def _from_features(layout: Layout, values: Array) -> Ints:
    widths, parts = _widths(layout), []
    if values.shape[-1:] != (sum(widths),):
        raise ValueError
    blocks = np.split(values, np.cumsum(widths)[:-1], axis=-1)
    for (name, size), block in zip(layout.sizes.items(), blocks, strict=True):
        steps = _steps(name, size)
        parts.append(block.argmax(axis=-1) if steps is None else np.rint(block @ np.diff(steps)).astype(int))
        if (np.abs(_features(name, size, parts[-1]) - block) > 0.25).any():  # normalised, or another link's
            raise ValueError
    return layout.number(parts)


@lru_cache(maxsize=64)
def _steps(name: str, size: int) -> Array | None:
    """The values at which each step of a component's thermometer is full, after 0; None if it is one-hot."""
    if name in ("battery", "decoded"):
        top = max(size - 1, 1)
        return np.linspace(0, top, min(top, _BATTERY_FEATURES) + 1)
    if name == "skipped":  # what was seen fades ever more slowly, so the steps double
        top = max(size - 1, 1)
        return np.unique([0, *2 ** np.arange(top.bit_length()), top])
    return None


def _features(name: str, size: int, values: Ints) -> Array:
    values, steps = np.asarray(values)[..., None], _steps(name, size)
    if steps is None:
        return np.asarray(values == np.arange(size))
    return np.asarray(np.clip((values - steps[:-1]) / np.diff(steps), 0, 1))


def _widths(layout: Layout) -> list[int]:
    steps = {name: _steps(name, size) for name, size in layout.sizes.items()}
    return [layout.sizes[name] if each is None else len(each) - 1 for name, each in steps.items()]
