"""The components of a state and their numbering. Nothing else does arithmetic on a state number.

States are numbered in the C order of their components, which fall into three groups:

- the *receiver* (battery, attempt, decoded), of which (attempt, decoded) is the *phase*;
- the harvest's *regime*;
- the *auxiliary state*, which sets the decode probability.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Ints
from ehrx_gym.link import Link, components

_BEFORE_AUX = ("battery", "attempt", "decoded", "regime")


@dataclass(frozen=True)
class Layout:
    """The name and the size of each component."""

    names: tuple[str, ...]
    shape: tuple[int, ...]

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The size of each component, by name."""
        return dict(zip(self.names, self.shape, strict=True))

    @cached_property
    def size(self) -> int:
        """The number of states."""
        return math.prod(self.shape)

    @cached_property
    def phases(self) -> int:
        """The number of phases."""
        return 2 * self.sizes["attempt"]

    @cached_property
    def regimes(self) -> int:
        """The number of regimes; 1 for an i.i.d. harvest."""
        return self.sizes.get("regime", 1)

    @cached_property
    def aux_size(self) -> int:
        """The number of auxiliary states; 1 on the paper's channel."""
        return math.prod(size for name, size in self.sizes.items() if name not in _BEFORE_AUX)

    def components(self, states: Any) -> dict[str, Ints]:
        """Each component of the states, by name."""
        return dict(zip(self.names, np.unravel_index(states, self.shape), strict=True))

    def number(self, parts: Any) -> Ints:
        """The states with these components, which are listed in order. Raises ValueError out of range."""
        return np.asarray(np.ravel_multi_index(tuple(parts), self.shape))

    def split(self, states: Any) -> tuple[Ints, Ints, Ints]:
        """The receiver, the regime and the auxiliary state."""
        rest, aux = np.divmod(states, self.aux_size)
        receiver, regime = np.divmod(rest, self.regimes)
        return receiver, regime, aux

    def join(self, receiver: Any, regime: Any, aux: Any) -> Ints:
        """The inverse of `split`. It is linear, so the number of a state is the sum of its parts'."""
        states: Ints = receiver if self.regimes == 1 else receiver * self.regimes + regime
        return states if self.aux_size == 1 else states * self.aux_size + aux

    def receiver(self, battery: Any, phase: Any) -> Ints:
        """The receiver with this battery and phase."""
        receiver: Ints = battery * self.phases
        receiver += phase
        return receiver

    def split_receiver(self, receiver: Any) -> tuple[Ints, Ints]:
        """The battery and the phase."""
        battery, phase = np.divmod(receiver, self.phases)
        return battery, phase

    def phase(self, attempt: Any, decoded: Any) -> Ints:
        """The phase with this attempt and flag."""
        return np.asarray(2 * attempt + decoded)

    def by_attempt(self) -> Ints:
        """Every state, as [attempt, the rest in order]."""
        states = np.arange(self.size, dtype=np.int32).reshape(*self.shape[:2], -1)
        return states.swapaxes(0, 1).reshape(self.shape[1], -1)

    def with_aux_size(self, count: int) -> "Layout":
        """This layout with `count` auxiliary states in place of its own."""
        kept = {name: size for name, size in self.sizes.items() if name in _BEFORE_AUX}
        return Layout((*kept, "aux"), (*kept.values(), count))


def layout_of(link: Link) -> Layout:
    """The layout of what the receiver observes."""
    sizes = components(link)
    return Layout(tuple(sizes), tuple(sizes.values()))
