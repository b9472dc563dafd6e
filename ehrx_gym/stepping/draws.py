"""Uniform draws for a batch of environments."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Bools, Floats


class Streams:
    """One shared generator serves the batch; an environment seeded by itself has its own.

    Gymnasium's habit of seeding environment j with seed + j would let the batches of seeds 0 and 1
    share all streams but one. The shared generator gives every environment different draws, and
    is far faster than a generator each.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._own: dict[int, np.random.Generator] = {}

    def seed(self, seed: Any, chosen: Bools) -> Bools:
        """Apply the `seed` of a reset of the `chosen` environments; return those it seeded."""
        if seed is None:
            return np.zeros(self._count, dtype=bool)
        if _is_seed(seed):
            if chosen.all():
                self._own = {}
            for index in [] if chosen.all() else np.flatnonzero(chosen).tolist():
                self._own[index] = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=[index]))
            return chosen
        listed = isinstance(seed, Sequence | np.ndarray) and len(seed) == self._count
        if not listed or not all(each is None or _is_seed(each) for each in seed):
            raise ValueError(
                f"seed must be a whole number of at least 0, or a list of {self._count} of them, got {seed!r}"
            )
        seeded = chosen & np.array([each is not None for each in seed])
        for index in np.flatnonzero(seeded).tolist():
            self._own[index] = np.random.default_rng(int(seed[index]))
        return np.asarray(seeded)

    def draw(self, shared: np.random.Generator, width: int, chosen: Bools | None = None) -> Floats:
        """Draws with shape (width, count); only the `chosen` ones need be used."""
        if chosen is None:
            draws = shared.random((width, self._count))
        else:  # from a child, so that a partial reset does not shift the other environments' draws
            draws = shared.spawn(1)[0].random((width, self._count))
        for index, generator in self._own.items():
            if chosen is None or chosen[index]:
                draws[:, index] = generator.random(width)
        return draws


def _is_seed(value: Any) -> bool:
    return isinstance(value, Integral) and int(value) >= 0
