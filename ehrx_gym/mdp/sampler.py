"""The outcomes of slots, from one uniform draw each.

A draw selects the first outcome of its pair whose running sum of chances exceeds it. Most models have few
distinct rows of chances, so the sums are kept once for each *kind* of row, where the processor's cache can
hold them.

In a batch, a search costs several times the rest of a step. So a table for each kind gives the outcome in
every narrow cell of draws, and only a draw in a cell with an outcome's edge needs a search.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from ehrx_gym.base.arrays import UNCHECKED, Bools, Floats, Ints
from ehrx_gym.mdp.tables import Tables

_ENOUGH_CELLS = 4096  # for one kind
_FREE_CELLS, _MOST_CELLS = 1 << 17, 1 << 21  # for all kinds together; the first stay in the processor's cache
_MANY = 30  # draws to search for, from which NumPy's calls save more than they cost
_ROUNDING = 1e-9  # of an edge, in cells
# NumPy takes an array of the same type for an operand faster than a number, which small batches feel.
_LOW, _HALF, _ZERO_8, _ZERO_32 = map(np.array, (0x7FFFFFFF, 32, np.int8(0), np.int32(0)))


class Edges(NamedTuple):
    """The draws at which one outcome gives way to the next."""

    kinds: Ints  # [pair]
    ends: Ints  # the edges of a kind are those from ends[kind] up to ends[kind + 1]
    sums: Floats

    @classmethod
    def of(cls, tables: Tables, played: Ints) -> "Edges":
        """`played` has the pair whose outcomes each pair has."""
        counts = np.diff(tables.ends)
        places = np.arange(len(tables.chances)) - tables.ends[:-1].repeat(counts)
        salts = np.random.default_rng(0).integers(1 << 62, size=counts.max()) * 2 + 1
        bits = tables.chances.view(np.int64)
        hashes = np.append(0, ((bits ^ bits >> 32) * salts[places]).cumsum())  # the sums wrap round
        _, examples, kinds = np.unique(
            np.diff(hashes[tables.ends])[played], return_index=True, return_inverse=True
        )
        firsts, sizes = tables.ends[played[examples]], counts[played[examples]] - 1
        ends = np.append(0, sizes.cumsum())
        sums = np.empty(ends[-1])
        for size in np.unique(sizes):
            own, along = (sizes == size).nonzero()[0][:, None], np.arange(size)
            sums[ends[own] + along] = tables.chances[firsts[own] + along].cumsum(axis=1)
        return cls(kinds.astype(np.int32), ends, sums)

    def of_kind(self, kind: int) -> Floats:
        """One kind's edges."""
        return self.sums[self.ends[kind] : self.ends[kind + 1]]


class Sampler:
    """For a batch. `firsts` has the first outcome of each pair, and `outcomes` two int32 for each outcome."""

    def __init__(self, firsts: Ints, edges: Edges, masked: Bools, outcomes: Ints) -> None:
        count, most = len(edges.ends) - 1, int(np.diff(edges.ends).max()) + 1
        self._cells = max(min(_ENOUGH_CELLS, _MOST_CELLS // count), _FREE_CELLS // count, 1)
        self._edges, self._scale = edges, np.array(float(self._cells))
        self._places = np.full((count, self._cells), -1, np.min_scalar_type(-most))
        starts = np.arange(self._cells)
        bounds = np.array([starts - _ROUNDING, starts + 1 + _ROUNDING])
        for kind in range(count if self._cells > most else 0):
            low, high = np.searchsorted(edges.of_kind(kind) * self._cells, bounds)
            self._places[kind] = np.where(low == high, low, -1)
        # Several numbers to a word save misses of the processor's cache.
        self._pairs = (
            firsts.astype(np.int64) << 32 | masked.astype(np.int64) << 31 | edges.kinds * self._cells
        )
        self._outcomes = outcomes.view(np.int64)[:, 0]

    def __call__(self, pairs: Ints, draws: Floats) -> tuple[Ints, Ints, Bools]:
        """The two numbers of each pair's outcome, and whether the pair is masked."""
        words = self._pairs.take(pairs, mode=UNCHECKED)
        masked = words.astype(np.int32) < _ZERO_32
        outcomes, cells = _unpacked(words)
        cells += (draws * self._scale).astype(np.int64)
        places = self._places.take(cells, mode=UNCHECKED)
        [unsure] = (places < _ZERO_8).nonzero()
        if len(unsure) >= _MANY:
            places[unsure] = self._search(cells[unsure] // self._cells, draws[unsure])
        elif len(unsure):
            ends, sums = self._edges.ends.data, self._edges.sums.data
            for each in unsure.tolist():
                low = ends[kind := cells.item(each) // self._cells]
                places[each] = bisect_right(sums, draws.item(each), low, ends[kind + 1]) - low
        outcomes += places
        halves = _unpacked(self._outcomes.take(outcomes, mode=UNCHECKED))
        return *(halves[::-1] if np.little_endian else halves), masked

    def _search(self, kinds: Ints, draws: Floats) -> Ints:
        """The number of edges that each draw has reached."""
        _, ends, sums = self._edges
        low, high = ends[kinds], ends[kinds + 1]
        for _ in range(int((high - low).max()).bit_length()):
            middles = (low + high) >> 1
            beyond = (low < high) & (draws >= sums.take(middles, mode="clip"))
            low, high = np.where(beyond, middles + 1, low), np.where(beyond, high, middles)
        return np.asarray(low - ends[kinds])


def _unpacked(words: Ints) -> tuple[Ints, Ints]:
    """The high and the low 31-bit numbers, of which the first take the place of the `words`."""
    low = words & _LOW
    words >>= _HALF
    return words, low
