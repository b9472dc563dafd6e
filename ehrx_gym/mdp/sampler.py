"""The outcomes of a batch's slots, from one uniform draw each.

A draw selects the first outcome of its pair whose running sum of chances exceeds it. A search for that costs
several times the rest of a step. But most models have few distinct rows of chances, so a table for each gives
the outcome in every narrow cell of draws. Only a draw in a cell with an outcome's edge needs a search.
"""

from bisect import bisect_right

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.mdp.tables import Tables

_MOST_CELLS, _ALL_CELLS = 4096, 1 << 21  # for one row of chances, and for all together
_ROUNDING = 1e-9  # of an edge, in cells


class Sampler:
    """For the first and the last outcome of each pair, and the running `sums` of their chances."""

    def __init__(self, tables: Tables, firsts: Ints, lasts: Ints, sums: Floats) -> None:
        counts = np.diff(tables.ends)
        places = np.arange(len(sums)) - tables.ends[:-1].repeat(counts)
        salts = np.random.default_rng(0).integers(1 << 62, size=counts.max()) * 2 + 1
        bits = tables.chances.view(np.int64)
        hashes = np.append(0, ((bits ^ bits >> 32) * salts[places]).cumsum())  # the sums wrap round
        _, examples, kinds = np.unique(
            hashes[lasts + 1] - hashes[firsts], return_index=True, return_inverse=True
        )
        self._cells = int(np.clip(_ALL_CELLS // len(examples), 1, _MOST_CELLS))
        self._places = np.full(len(examples) * self._cells, -1)
        starts = np.arange(self._cells)
        rows = self._places.reshape(-1, self._cells)
        for kind, pair in enumerate(examples if self._cells > counts.max() else ()):
            edges = sums[firsts[pair] : lasts[pair]] * self._cells
            low, high = np.searchsorted(edges, [starts - _ROUNDING, starts + 1 + _ROUNDING])
            rows[kind] = np.where(low == high, low, -1)
        # Two numbers to a word halve the misses of the processor's cache.
        self._pairs = _packed(firsts, kinds * self._cells)
        self._outcomes = _packed(tables.targets, tables.events)
        self._lasts, self._sums = lasts, sums

    def __call__(self, pairs: Ints, draws: Floats) -> tuple[Ints, Ints]:
        """The next state and the event of each pair."""
        firsts, cells = _unpacked(self._pairs.take(pairs))
        cells += (draws * self._cells).astype(np.int64)
        outcomes = self._places.take(cells)
        [unsure] = (outcomes < 0).nonzero()
        outcomes += firsts
        if len(unsure):
            outcomes[unsure] = self._search(firsts[unsure], self._lasts[pairs[unsure]], draws[unsure])
        return _unpacked(self._outcomes.take(outcomes))

    def _search(self, firsts: Ints, lasts: Ints, draws: Floats) -> Ints:
        if len(draws) < 30:  # NumPy's calls would cost more than they save
            each = zip(draws.tolist(), firsts.tolist(), lasts.tolist(), strict=True)
            sums = self._sums.data
            return np.array([bisect_right(sums, draw, first, last) for draw, first, last in each])
        for _ in range(int((lasts - firsts).max()).bit_length()):
            middles = (firsts + lasts) >> 1
            beyond = draws >= self._sums[middles]
            firsts, lasts = np.where(beyond, middles + 1, firsts), np.where(beyond, lasts, middles)
        return firsts


def _packed(high: Ints, low: Ints) -> Ints:
    return high.astype(np.int64) << 32 | low


def _unpacked(words: Ints) -> tuple[Ints, Ints]:
    return words >> 32, words & 0xFFFFFFFF
