"""Turning uniform draws into the outcomes of distributions and of chains."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints

_FEW_OUTCOMES = 8


def cumulative(rows: Floats) -> Floats:
    """Running sums that end at exactly 1, so that an outcome of probability 0 is never drawn."""
    sums = rows.cumsum(axis=-1)
    return np.asarray(sums / sums[..., -1:])


def pick(sums: Floats, draws: Floats) -> Ints:
    """The outcome that each uniform draw selects from rows of `cumulative`."""
    return np.asarray((sums > draws[..., None]).argmax(axis=-1))


class Walk:
    """A chain for each link, all on the same states. The state `first` is the time before slot one.

    Args:
        chances: for each link, those of each outcome, with a row for each state and a last one for `first`.
            The links may differ in their number of outcomes.
        leads_to: for each link, the state that follows each outcome.
    """

    def __init__(self, chances: Sequence[Floats], leads_to: Sequence[Ints]) -> None:
        self.first, self._links = len(chances[0]) - 1, len(chances)
        # An outcome is the number of its row's edges that the draw reaches. Rows run over [state, link].
        edges = [cumulative(each)[:, :-1] for each in chances]
        rows = [each[state] for state in range(self.first + 1) for each in edges]
        self._edge_lists: list[list[float]] = [row.tolist() for row in rows]
        self._leads_to: list[list[int]] = [each.tolist() for each in leads_to]
        self._counts = np.array([len(row) + 1 for row in rows])
        self._most = int(self._counts.max())
        self._starts = np.cumsum(self._counts) - self._counts
        self._lower_edges = np.concatenate([part for row in rows for part in ([0.0], row)])
        self._columns: list[Floats] = []
        if self._most <= _FEW_OUTCOMES:  # no draw reaches the 1 that fills up a short row
            self._columns = list(np.ones((max(self._most - 1, 1), len(rows))))
            for place, column in enumerate(self._columns, 1):
                long_enough = place < self._counts
                column[long_enough] = self._lower_edges[self._starts[long_enough] + place]

    def across(self, links: Any, states: Any, draws: Floats) -> Ints:
        """The next outcome of each of many chains."""
        rows = links if self.first == 1 else states if self._links == 1 else states * self._links + links
        if not self._columns:
            return self._search(rows, draws)
        # With few outcomes, a comparison for each is several times faster.
        outcomes: Ints = (draws >= self._columns[0][rows]).astype(np.intp)
        for column in self._columns[1:]:
            outcomes += draws >= column[rows]
        return outcomes

    def along(self, link: int, state: int, draws: Floats) -> Ints:
        """The next outcomes of one chain, slot after slot."""
        if self.first == 1:
            return self.across(link, state, draws)
        outcomes, edges, leads_to = [], self._edge_lists[link :: self._links], self._leads_to[link]
        for draw in draws.tolist():
            outcomes.append(bisect_right(edges[state], draw))
            state = leads_to[outcomes[-1]]
        return np.array(outcomes, dtype=np.intp)

    def _search(self, rows: Any, draws: Floats) -> Ints:
        """A binary search of each draw's own row."""
        starts, left = self._starts[rows], self._counts[rows]
        if np.ndim(rows) == 0:
            return np.searchsorted(self._lower_edges[starts + 1 : starts + left], draws, side="right")
        places = starts.copy()
        for _ in range((self._most - 1).bit_length()):
            half = left >> 1
            places += half * (draws >= self._lower_edges.take(places + half))
            left -= half
        return np.asarray(places - starts)
