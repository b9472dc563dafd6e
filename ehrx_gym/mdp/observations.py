"""The three forms in which an environment shows the states of a model."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces

from ehrx_gym.base.arrays import UNCHECKED, Array, Ints, narrow
from ehrx_gym.chains.layout import Layout
from ehrx_gym.mdp.states import components, ranks
from ehrx_gym.stepping.observations import Observer

_STEPS = 16  # of a component's thermometer
_MOST_FEATURES = 500_000_000  # over all states; 2 GB


@dataclass(frozen=True, eq=False)
class Observations:
    """The observation of every state in one form. It is called as an `Observer` is."""

    mode: str
    space: spaces.Space[Any]
    table: Array

    def new_space(self) -> spaces.Space[Any]:
        """The space for one environment, which may seed it."""
        return copy.deepcopy(self.space)

    def __call__(self, states: Ints) -> Array:
        return self._narrow.take(states, axis=0, mode=UNCHECKED).astype(self.table.dtype, copy=False)

    @cached_property
    def _narrow(self) -> Array:
        """The table in fewer bytes, for the processor's cache, if NumPy copies such rows quickly."""
        if self.mode != "state" or self.table.shape[1].bit_count() > 1:
            return self.table
        return narrow(self.table)


def observations(states: Sequence[Any], mode: str, layout: Layout | None) -> Observations | None:
    """None if the states have no such form. With the `layout` of a link, its own observations are used."""
    if mode == "index":
        return Observations(mode, spaces.Discrete(len(states)), np.arange(len(states), dtype=np.int64))
    if layout is not None:
        observe = Observer(layout, mode)
        return Observations(mode, observe.space, observe(layout.number(np.array(states).T)))
    columns = components(states).values()
    if mode == "state":
        if not all(_all_are(int | np.integer | np.bool_, each) for each in columns):
            return None
        table = np.column_stack([np.array(each, dtype=np.int64) for each in columns])
        start = table.min(axis=0).clip(max=0)  # stable-baselines3 takes only spaces that start at 0
        return Observations(mode, spaces.MultiDiscrete(table.max(axis=0) - start + 1, start=start), table)
    ranked = [ranks(each) for each in columns]
    ordered = [_all_are(Real | np.bool_, values) for values, _ in ranked]
    widths = [
        int(np.clip(len(values) - 1, 1, _STEPS)) if numbers else len(values)
        for (values, _), numbers in zip(ranked, ordered, strict=True)
    ]
    if sum(widths) * len(states) > _MOST_FEATURES:
        return None
    blocks = []
    for (values, places), numbers, width in zip(ranked, ordered, widths, strict=True):
        heights = np.linspace(0, width, len(values))[:, None] - np.arange(width)
        blocks.append((heights.clip(0, 1) if numbers else np.eye(width)).astype(np.float32)[places])
    return Observations(mode, spaces.Box(0.0, 1.0, (sum(widths),), np.float32), np.hstack(blocks))


def _all_are(kind: Any, values: Sequence[Any]) -> bool:
    return all(issubclass(each, kind) for each in set(map(type, values)))
