"""Long-run behaviour of a finite Markov chain, accurate in the small probabilities too.

Each closed class gets an *anchor*, one of its likeliest states. With the steps into the anchors cut,
I − P is an M-matrix whose LU factors need no pivoting and subtract only on the diagonal, so even a
probability of 1e-100 keeps its digits. That cancellation grows with the time needed to reach an
anchor. Where the time is too long, state reduction (Grassmann, Taksar and Heyman) takes over: it is
slower, and never subtracts. Policy iteration, which only proposes, can do without it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Bools, Floats, Ints, Sparse

Solver: TypeAlias = Callable[[Floats, Literal["N", "T"]], Floats]  # "T" solves the transposed system
# The distribution in each closed class of a chain, given its states' places in a larger one if they have any.
Stationary: TypeAlias = Callable[[Sparse, Ints, Ints | None], Floats]

_LONGEST_PASSAGE = 1e7  # the long-run mean of the steps to an anchor up to which LU keeps nine digits
_LONGEST_DETOUR = 1e11  # the same from any one state, up to which those steps can be counted at all
_LEAK = 1e-10  # a chance per step of stopping, which makes any I − P invertible
_PULL = 1e-8  # the same, where values are drawn towards a guess
_NARROW_BAND, _FEW_HUBS = 64, 8
_GUESSING_STEPS = 8
_RARE_ANCHOR = 20.0  # an anchor is replaced by a state that is this many times likelier


def graph(indices: Ints, indptr: Ints) -> Sparse:
    """The square CSR matrix with these entries, for algorithms that read no weight."""
    size = len(indptr) - 1
    return sparse.csr_array((np.broadcast_to(1.0, len(indices)), indices, indptr), shape=(size, size))


def reachable(edges: Sparse, sources: Ints) -> Bools:
    """The nodes that the stored entries of a CSR matrix lead to from `sources`, those included."""
    size = edges.shape[0]
    found = np.zeros(size + 1, dtype=bool)
    found[csgraph.breadth_first_order(_rooted(edges, sources), size, return_predecessors=False)] = True
    return found[:size]


def nearest(edges: Sparse, sources: Ints) -> tuple[Ints, Ints]:
    """Each node's nearest source along edges in either direction, and its distance; -1 for both if none.

    SciPy's `dijkstra` tells the same, and takes twice as long.
    """
    size = edges.shape[0]
    above = csgraph.breadth_first_order(_rooted(edges, sources), size, directed=False)[1][:size]
    joined, steps = above >= 0, ((above >= 0) & (above < size)).astype(np.intp)
    above = np.where(steps, above, np.arange(size))
    while (further := steps[above]).any():  # each round doubles how far up the search's tree a node looks
        steps, above = steps + further, above[above]
    return np.where(joined, above, -1), np.where(joined, steps, -1)


def _rooted(edges: Sparse, sources: Ints) -> Sparse:
    """The graph with one more node, which leads to the sources."""
    indices = np.concatenate([edges.indices, sources], dtype=np.int32)
    return graph(indices, np.append(edges.indptr, len(indices)).astype(np.int32))


def closed_classes(chain: Sparse) -> Ints:
    """Each state's closed class, numbered from 0, or -1 for a transient state."""
    count, labels = csgraph.connected_components(chain, connection="strong")
    source = np.repeat(labels, np.diff(chain.indptr))
    closed = np.ones(count, dtype=bool)
    closed[source[source != labels[chain.indices]]] = False
    return np.asarray(np.where(closed, np.cumsum(closed) - 1, -1)[labels])


@dataclass(frozen=True, eq=False)
class Anchored:
    """A chain whose linear systems can be solved."""

    anchors: Ints
    stationary: Floats  # sums to 1 over each closed class
    until_anchor: Solver  # the expected sum of rewards until an anchor is next entered
    passage: Floats | None  # roughly that for a reward of 1; None if so long that the sums are cut short
    exact: bool = True  # whether `stationary` keeps its digits

    def bias(self, rewards: Floats, guess: Floats | None) -> Floats:
        """The values h = rewards + P h that are 0 at the anchors, for rewards whose long-run mean is 0.

        Between regions that the chain all but never connects, rounding error would set the difference of
        values. It is then kept as in `guess`, unless their mean rewards differ.
        """
        if self.passage is None:
            values = np.zeros(len(rewards)) if guess is None else guess - guess[self.anchors].mean()
            for _ in range(3):
                values = self.until_anchor(rewards + _PULL * values, "N")
        else:
            values = self.until_anchor(rewards, "N")
            if len(self.anchors) == 1:  # spread the mean's error, which would all fall on the anchor
                values -= self.passage * (values[self.anchors] / self.passage[self.anchors])
        values[self.anchors] = 0.0
        return values


class System(Protocol):
    """A `Solver` that may save work where a `rough` result will do."""

    def __call__(self, right: Floats, way: Literal["N", "T"], rough: bool = False) -> Floats: ...


class Solvable(Protocol):
    """A chain with a way to solve its linear systems."""

    @property
    def matrix(self) -> Sparse:
        """The transition matrix P."""

    def approximate_stationary(self) -> Floats:
        """Approximate stationary weights: highest where each closed class is likeliest."""

    def solver(self, anchors: Ints, leak: float) -> System:
        """For I − P, with the steps into `anchors` cut and a chance `leak` per step of stopping."""


@dataclass(frozen=True, eq=False)
class Factorised:
    """A chain that is solved by sparse LU."""

    matrix: Sparse

    def approximate_stationary(self) -> Floats:
        return self.solver(np.empty(0, dtype=int), _LEAK)(np.ones(self.matrix.shape[0]), "T")

    def solver(self, anchors: Ints, leak: float) -> System:
        return _factorise(self.matrix, anchors, leak)


def anchor(chain: Solvable, classes: Ints, likely: Floats | None = None, exact: bool = True) -> Anchored:
    """Find the anchors and the stationary distribution.

    Args:
        likely: a guess of the stationary distribution, which saves a factorisation.
        exact: if false, skip state reduction, and give only the distribution around the anchors.
    """
    ones, approximate_stationary = np.ones(len(classes)), cache(chain.approximate_stationary)
    anchors = likeliest(approximate_stationary() if likely is None else likely, classes)
    for _ in range(4):
        source = np.bincount(anchors, minlength=len(ones)).astype(float)
        try:
            solve = chain.solver(anchors, 0.0)
            visits = solve(source, "T")
        except RuntimeError:  # a pivot cancelled to exactly zero
            visits = np.full(len(ones), np.nan)
        if np.abs(visits).max() <= _RARE_ANCHOR:
            passage, stationary = solve(ones, "N", rough=True), by_class(visits, classes)
            if not (passage.min() > 0.5 and passage.max() < _LONGEST_DETOUR):
                break
            if stationary @ passage < _LONGEST_PASSAGE:
                return Anchored(anchors, stationary, solve, passage)
            return Anchored(
                anchors, _reduced(chain.matrix, classes) if exact else stationary, solve, passage, exact
            )
        tried = anchors
        anchors = likeliest(
            np.abs(visits) if np.isfinite(visits).all() else approximate_stationary(), classes
        )
        if np.array_equal(anchors, tried):
            break
    if exact:
        stationary = _reduced(chain.matrix, classes)
        anchors = likeliest(stationary, classes)
        return Anchored(anchors, stationary, chain.solver(anchors, _PULL), None)
    solve, visits = chain.solver(anchors, _PULL), np.zeros(len(ones))
    for _ in range(3):
        visits = solve(np.bincount(anchors, minlength=len(ones)) + _PULL * visits, "T")
    return Anchored(anchors, by_class(visits, classes), solve, None, False)


def few_steps_on(chain: Sparse) -> Floats:
    """A cheap guess of the stationary distribution."""
    weights, backwards = np.ones(chain.shape[0]), chain.T
    for _ in range(_GUESSING_STEPS):
        weights = backwards @ weights
    return weights


def by_class(weights: Floats, classes: Ints) -> Floats:
    """The weights as shares of their closed class; 0 in a transient state."""
    return np.where(
        classes >= 0, np.maximum(weights, 0.0) / np.bincount(classes + 1, weights)[1:][classes], 0.0
    )


def _stationary(chain: Sparse, classes: Ints, states: Ints | None) -> Floats:
    return anchor(Factorised(chain), classes, None if states is None else few_steps_on(chain)).stationary


def long_run(chain: Sparse, start: Floats, stationary: Stationary = _stationary) -> tuple[Ints, Floats]:
    """The closed classes, and the long-run share of steps in each state from the distribution `start`."""
    classes = closed_classes(chain)
    seen = reachable(chain, np.flatnonzero(start))
    recurrent = np.flatnonzero(seen & (classes >= 0))
    labels = np.unique(classes[recurrent], return_inverse=True)[1]
    shares = np.zeros(len(start))
    inner = chain if len(recurrent) == len(start) else chain[recurrent][:, recurrent]
    shares[recurrent] = stationary(inner, labels, recurrent)
    classes = np.full(len(start), -1)
    classes[recurrent] = labels
    if labels.max() > 0:
        shares[recurrent] *= _absorption(chain, start, np.flatnonzero(seen), classes, stationary)[labels]
    return classes, shares


def state_reduction(chain: Sparse | Floats) -> Floats:
    """The stationary distribution of an irreducible chain, by eliminating one state after another."""
    entries = sparse.coo_array(chain)
    size = entries.shape[0]
    width = max(int(np.abs(entries.row - entries.col).max()), 1)
    # Only the band is stored; the strides let it be indexed as the square matrix.
    band = np.zeros(size * (2 * width + 1))
    matrix = as_strided(band, (size, size), (2 * width * band.itemsize, band.itemsize))
    matrix[entries.row, entries.col] = entries.data
    leaving = np.ones(size)
    for state in range(size - 1, 0, -1):
        if not state % 1000:
            progress.tick("solving")
        near = slice(max(state - width, 0), state)
        leaving[state] = max(matrix[state, near].sum(), 1e-300)
        rows = near.start + np.flatnonzero(matrix[near, state])
        matrix[rows, near] += np.outer(matrix[rows, state], matrix[state, near] / leaving[state])
    logs = np.zeros(size)  # logarithms, since the weights can span more than a float's range
    with np.errstate(divide="ignore"):
        for state in range(1, size):
            near = slice(max(state - width, 0), state)
            inflow = np.logaddexp.reduce(logs[near] + np.log(matrix[near, state]))
            logs[state] = inflow - np.log(leaving[state])
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def _reduced(chain: Sparse, classes: Ints) -> Floats:
    stationary = np.zeros(len(classes))
    for label in range(classes.max() + 1):
        members = np.flatnonzero(classes == label)
        stationary[members] = state_reduction(chain[members][:, members])
    return stationary


def _absorption(chain: Sparse, start: Floats, seen: Ints, classes: Ints, stationary: Stationary) -> Floats:
    """The chance of ending in each class: its share in a chain that restarts on reaching any."""
    count = classes.max() + 1
    transient = seen[classes[seen] < 0]
    node = classes.copy()
    node[transient] = count + np.arange(len(transient))
    size = count + len(transient)
    merge = sparse.csr_array((np.ones(len(seen)), (seen, node[seen])), shape=(len(start), size))
    restart = sparse.csr_array(start[None, :]) @ merge
    renewed = sparse.vstack([restart] * count + [chain[transient] @ merge], format="csr")
    shares = stationary(renewed, np.zeros(size, dtype=int), None)[:count]
    return np.asarray(shares / shares.sum())


def likeliest(weights: Floats, classes: Ints) -> Ints:
    """The state of the highest weight in each closed class."""
    if not classes.max():
        return np.array([np.where(classes == 0, weights, -np.inf).argmax()])
    order = np.lexsort((weights, classes))
    return order[np.searchsorted(classes[order], np.arange(classes.max() + 1), side="right") - 1]


def _factorise(chain: Sparse, anchors: Ints, leak: float) -> System:
    size, columns, lengths = chain.shape[0], chain.indices, np.diff(chain.indptr)
    own = np.arange(size + 1, dtype=columns.dtype)
    offsets = columns - np.repeat(own[:-1], lengths)
    moves = np.where(offsets, chain.data, 0.0)
    diagonal = np.add.reduceat(moves, chain.indptr[:-1]) + leak  # 1 − P[s, s] without the subtraction
    diagonal[anchors] = 1.0
    signs = np.full(size, -1.0)
    signs[anchors] = 0.0
    matrix = sparse.csr_array((moves * signs.take(columns), columns, chain.indptr), chain.shape)
    matrix += sparse.csr_array((diagonal, own[:-1], own), chain.shape)
    # A narrow band is best left in its order. Otherwise the transpose fills in less, unless many states are
    # hubs that far more states lead to than any state has successors.
    narrow = max(offsets.max(), -offsets.min()) <= _NARROW_BAND
    flipped = narrow or np.count_nonzero(np.bincount(columns) > 3 * lengths.max()) <= _FEW_HUBS
    factors = splu(
        matrix.T if flipped else matrix.tocsc(),
        "NATURAL" if narrow else "COLAMD",
        diag_pivot_thresh=0.0,
        relax=1,
        panel_size=1 if narrow else 4,
        options={"SymmetricMode": True},
    )
    return lambda right, way, rough=False: factors.solve(right, "T" if (way == "N") == flipped else "N")
