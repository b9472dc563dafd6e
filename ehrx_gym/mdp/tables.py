"""A model as arrays, which its environments, its evaluator and its solver all read.

A *pair* is a state and an action, numbered state · actions + action. An *outcome* is one way in which a
pair's slot can go, and an *event* is one combination of the metrics' values.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Array, Bools, Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Tables:
    """The outcomes of all pairs, end to end. A masked pair has none."""

    first_slot: Floats  # [state]: its probability in the first slot
    ends: Ints  # the outcomes of a pair are those from ends[pair] up to ends[pair + 1]
    targets: Ints  # [outcome]: the next state
    chances: Floats  # [outcome]
    events: Ints  # [outcome]
    metrics: dict[str, Array]  # each is indexed by event

    @cached_property
    def mask(self) -> Bools:
        """The feasible actions, as [state, action]."""
        mask = np.diff(self.ends).reshape(len(self.first_slot), -1) > 0
        mask.flags.writeable = False
        return mask

    @cached_property
    def transitions(self) -> Sparse:
        """The probability of each next state, with a row for each pair."""
        matrix = self._by_pair(self.targets, len(self.mask)).copy()
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def emissions(self) -> Sparse:
        """The probability of each event, with a row for each pair."""
        return self._by_pair(self.events, self.event_count)

    @property
    def event_count(self) -> int:
        """The number of events."""
        return len(next(iter(self.metrics.values())))

    @property
    def types(self) -> list[tuple[str, str]]:
        """Each metric's name, and its kind of number. A sum of flags differs from one of equal counts."""
        return [(name, values.dtype.kind) for name, values in self.metrics.items()]

    def arrays(self) -> list[Array]:
        """All that defines the tables."""
        return [self.first_slot, self.ends, self.targets, self.chances, self.events, *self.metrics.values()]

    def weighted(self, weights: Mapping[str, float]) -> Floats:
        """A weighted sum of metrics, by event."""
        terms = (weight * self.metrics[name] for name, weight in weights.items())
        return np.asarray(sum(terms, np.zeros(self.event_count)))

    def expected(self, by_event: Array) -> Floats:
        """The mean of a quantity in one slot, as [state, action]."""
        return np.asarray(self.emissions @ by_event.astype(float)).reshape(self.mask.shape)

    def reordered(self, states: Ints, actions: Ints, metrics: dict[str, Array]) -> "Tables":
        """With the states and the actions in this order of their numbers, and other metrics by event."""
        pairs = (states[:, None] * len(actions) + actions).ravel()
        counts = np.diff(self.ends)[pairs]
        outcomes = np.arange(counts.sum()) + (self.ends[pairs + 1] - counts.cumsum()).repeat(counts)
        targets, chances = states.argsort()[self.targets[outcomes]], self.chances[outcomes]
        return tables_of(self.first_slot[states], counts, targets, chances, self.events[outcomes], metrics)

    def _by_pair(self, columns: Ints, width: int) -> Sparse:
        from scipy import sparse  # an environment does without SciPy

        return sparse.csr_array((self.chances, columns, self.ends), (self.mask.size, width))


def tables_of(
    first_slot: Floats, counts: Any, targets: Any, chances: Any, events: Any, metrics: dict[str, Array]
) -> Tables:
    """From the number of outcomes of each pair. Their chances are scaled to sum to 1, but for rounding."""
    counts, chances = np.asarray(counts), np.maximum(chances, 1e-300)  # a product of chances may underflow
    ends = np.append(0, counts.cumsum()).astype(np.int32)
    chances /= np.add.reduceat(chances, ends[:-1][counts > 0]).repeat(counts[counts > 0])
    targets, events = np.asarray(targets, np.int32), np.asarray(events, np.int32)
    return Tables(first_slot, ends, targets, chances, events, metrics)
