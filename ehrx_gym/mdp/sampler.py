"""The outcomes of slots, from one uniform draw each.

A draw selects the first outcome of its pair whose running sum of chances exceeds it. Most models have few
distinct rows of chances, so the sums are kept once for each *kind* of row, where the processor's cache can
hold them.

A search costs much of a step, and in a batch most of it. So a table for each kind gives the outcome in every
narrow cell of draws, and only a draw in a cell with an outcome's edge needs a search.
"""

from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ehrx_gym.base.arrays import UNCHECKED, Bools, Floats, Ints, narrow
from ehrx_gym.mdp.tables import Tables

_ENOUGH_CELLS = 4096  # for one kind
_FREE_CELLS, _MOST_CELLS = 1 << 17, 1 << 21  # for all kinds together; the first stay in the processor's cache
_FREE_WORDS = 1 << 14  # up to so many stay in that cache at 64 bits, which NumPy needs for an index
_MANY = 30  # draws to search for, from which NumPy's calls save more than they cost
_ROUNDING = 1e-9  # of an edge, in cells
# NumPy takes an array of the same type for an operand faster than a number, which small batches feel.
_ZERO = np.array(0, np.int8)


class Edges(NamedTuple):
    """The draws at which one outcome gives way to the next."""

    kinds: Ints  # [pair]
    ends: Ints  # the edges of a kind are those from ends[kind] up to ends[kind + 1]
    sums: Floats
    feasible: int  # so many kinds are those of feasible pairs, and the later ones those of masked pairs

    @classmethod
    def of(cls, tables: Tables, played: Ints) -> "Edges":
        """`played` has the pair whose outcomes each pair has."""
        counts = np.diff(tables.ends)
        places = np.arange(len(tables.chances)) - tables.ends[:-1].repeat(counts)
        salts = np.random.default_rng(0).integers(1 << 62, size=counts.max()) * 2 + 1
        bits = tables.chances.view(np.int64)
        hashes = np.append(0, ((bits ^ bits >> 32) * salts[places]).cumsum())  # the sums wrap round
        masked = played != np.arange(len(played))
        keys = np.diff(hashes[tables.ends])[played].view(np.uint64) >> 1 | masked.astype(np.uint64) << 63
        _, examples, kinds = np.unique(keys, return_index=True, return_inverse=True)
        firsts, sizes = tables.ends[played[examples]], counts[played[examples]] - 1
        ends = np.append(0, sizes.cumsum())
        sums = np.empty(ends[-1])
        for size in np.unique(sizes):
            own, along = (sizes == size).nonzero()[0][:, None], np.arange(size)
            sums[ends[own] + along] = tables.chances[firsts[own] + along].cumsum(axis=1)
        return cls(kinds.astype(np.int32), ends, sums, int((~masked[examples]).sum()))

    def of_kind(self, kind: int) -> Floats:
        """One kind's edges."""
        return self.sums[self.ends[kind] : self.ends[kind + 1]]

    def by_cell(self, kind: int, cells: int) -> Ints:
        """For each of so many equal cells, the number of edges that its draws reach, or −1 if they differ."""
        low, high = (self.of_kind(kind) * cells).searchsorted(_bounds(cells))
        return np.where(low == high, low, -1)


@lru_cache(maxsize=2)
def _bounds(cells: int) -> Floats:
    starts = np.arange(cells)
    return np.array([starts - _ROUNDING, starts + 1 + _ROUNDING])


class Sampler:
    """For a batch. The arguments are those of `Steps`."""

    def __init__(self, firsts: Ints, edges: Edges, outcomes: Ints) -> None:
        count, most = len(edges.ends) - 1, int(np.diff(edges.ends).max()) + 1
        self._cells = max(min(_ENOUGH_CELLS, _MOST_CELLS // count), _FREE_CELLS // count, 1)
        self._edges, self._scale = edges, np.array(float(self._cells))
        self._places = np.full((count, self._cells), -1, np.min_scalar_type(-most))
        for kind in range(count if self._cells > most else 0):
            self._places[kind] = edges.by_cell(kind, self._cells)
        self._pairs, self._outcomes = _Packed(firsts, edges.kinds), _Packed(*outcomes.T)
        self._stride, self._feasible = map(self._pairs.operand, (self._cells, edges.feasible))

    def __call__(self, states: Ints, pairs: Ints, draws: Floats) -> tuple[Ints, Ints, Bools]:
        """For a pair of each of the `states`: the next state, the report, and whether the pair is masked."""
        outcomes, cells = self._pairs.take(pairs)
        masked = cells >= self._feasible
        cells *= self._stride
        cells += (draws * self._scale).astype(cells.dtype)
        places = self._places.take(cells, mode=UNCHECKED)
        [unsure] = (places < _ZERO).nonzero()
        if len(unsure) >= _MANY:
            places[unsure] = self._search(cells[unsure] // self._cells, draws[unsure])
        elif len(unsure):
            ends, sums = self._edges.ends.data, self._edges.sums.data
            for each in unsure.tolist():
                low = ends[kind := cells.item(each) // self._cells]
                places[each] = bisect_right(sums, draws.item(each), low, ends[kind + 1]) - low
        outcomes += places
        moves, reports = self._outcomes.take(outcomes)
        return states + moves, reports.astype(np.intp, copy=False), masked

    def _search(self, kinds: Ints, draws: Floats) -> Ints:
        """The number of edges that each draw has reached."""
        ends, sums = self._edges.ends, self._edges.sums
        low, high = ends[kinds], ends[kinds + 1]
        for _ in range(int((high - low).max()).bit_length()):
            middles = (low + high) >> 1
            beyond = (low < high) & (draws >= sums.take(middles, mode="clip"))
            low, high = np.where(beyond, middles + 1, low), np.where(beyond, high, middles)
        return np.asarray(low - ends[kinds])


class _Packed:
    """Two columns of numbers in one word, which saves misses of the processor's cache."""

    def __init__(self, high: Ints, low: Ints) -> None:
        bits = int(low.max()).bit_length()
        self._words = high.astype(np.int64) << bits | low
        if len(high) > _FREE_WORDS:
            words = narrow(self._words)
            self._words = words.astype(np.promote_types(words.dtype, np.int32), copy=False)
        self._bits, self._low = self.operand(bits), self.operand(2**bits - 1)

    def operand(self, number: int) -> Ints:
        """The number in the type of the words."""
        return np.array(number, self._words.dtype)

    def take(self, rows: Ints) -> tuple[Ints, Ints]:
        """These rows of the two columns, in the type of the words."""
        high = self._words.take(rows, mode=UNCHECKED)
        low = high & self._low
        high >>= self._bits
        return high, low
