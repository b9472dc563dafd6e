"""The three forms of an observation, and the way from each back to a state."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from ehrx_gym import checks
from ehrx_gym.arrays import Array, Ints

MODES = ("state", "index", "features")
_BATTERY_FEATURES = 16
_LARGEST_TABLE = 1 << 22  # entries; past this, observations are computed on demand


class Observer:
    """Turns state numbers into observations of one mode."""

    def __init__(self, shape: tuple[int, ...], mode: str) -> None:
        self.mode = checks.choice("observation", mode, MODES)
        self._shape = shape
        self._table: Array | None = None
        self.space: spaces.Space[Any]
        if mode == "state":
            self.space = spaces.MultiDiscrete(list(shape))
        elif mode == "index":
            self.space = spaces.Discrete(math.prod(shape))
        else:
            self.space = spaces.Box(0.0, 1.0, (_feature_count(shape),), np.float32)
        if mode != "index" and math.prod(shape) * math.prod(self.space.shape or ()) <= _LARGEST_TABLE:
            self._table = self(np.arange(math.prod(shape)))

    def __call__(self, states: Ints) -> Array:
        """A new array with the observation of each state."""
        if self._table is not None:
            return self._table.take(states, axis=0)
        if self.mode == "index":
            return states.astype(np.int64)
        parts = np.unravel_index(states, self._shape)
        if self.mode == "state":
            return np.stack(parts, axis=-1).astype(np.int64, copy=False)
        battery, attempt, held, *regime = (part[:, None] for part in parts)
        levels = battery_features(self._shape)
        thermometer = np.clip(battery * levels / max(self._shape[0] - 1, 1) - np.arange(levels), 0, 1)
        one_hot = [part == np.arange(self._shape[3]) for part in regime]
        return np.hstack(
            [thermometer, attempt == np.arange(self._shape[1]), held, *one_hot], dtype=np.float32
        )


def states_of(shape: tuple[int, ...], observation: Any, mode: str | None = None) -> Ints:
    """The state number of one observation or a batch. Without `mode`, the form tells which it is."""
    try:
        values = np.asarray(observation)
    except ValueError:  # ragged, such as the whole result of reset()
        values = np.array(None)
    width = values.shape[-1] if values.ndim else None
    if mode is None:
        if values.dtype.kind == "f" and width == _feature_count(shape):
            mode = "features"
        else:
            mode = "state" if width == len(shape) else "index"
    checks.choice("observation", mode, MODES)
    try:
        if mode == "features":
            return _from_features(shape, values)
        if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values == np.floor(values))).all():
            raise ValueError
        if mode == "state":
            return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(values.astype(int), -1, 0)), shape))
        if values.ndim > 1:
            raise ValueError
        return np.asarray(np.ravel_multi_index((values.astype(int),), (math.prod(shape),)))
    except (ValueError, TypeError):
        raise ValueError(
            f"{observation!r} is not a state of this link: expected whole numbers "
            f"(battery, attempt, decoded{', regime' * (len(shape) - 3)}) below {shape}, "
            f"an index below {math.prod(shape)}, or {_feature_count(shape)} features"
        ) from None


def _from_features(shape: tuple[int, ...], values: Array) -> Ints:
    if values.shape[-1:] != (_feature_count(shape),) or not np.isfinite(values).all():
        raise ValueError
    levels = battery_features(shape)
    thermometer, attempt, held, regime = np.split(values, np.cumsum([levels, shape[1], 1]), axis=-1)
    battery = np.rint(thermometer.sum(axis=-1, dtype=float) * (shape[0] - 1) / levels).astype(int)
    parts = [battery, attempt.argmax(axis=-1), held[..., 0].astype(int)]
    if len(shape) > 3:
        parts.append(regime.argmax(axis=-1))
    return np.asarray(np.ravel_multi_index(parts, shape))


def battery_features(shape: tuple[int, ...]) -> int:
    """How many of the features, which come first, are the battery's thermometer."""
    return min(max(shape[0] - 1, 1), _BATTERY_FEATURES)


def _feature_count(shape: tuple[int, ...]) -> int:
    return battery_features(shape) + shape[1] + 1 + sum(shape[3:])
