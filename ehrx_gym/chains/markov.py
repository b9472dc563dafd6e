"""Long-run behaviour of a finite Markov chain, accurate in the small probabilities too.

Each closed class gets an *anchor*, one of its likeliest states. With the steps into the anchors cut,
I − P is an M-matrix whose LU factors need no pivoting and subtract only on the diagonal, so even a
probability of 1e-100 keeps its digits. That cancellation grows with the time needed to reach an
anchor. Where the time is too long, state reduction (Grassmann, Taksar and Heyman) takes over: it is
slower, and never subtracts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ehrx_gym.arrays import Bools, Floats, Ints, Sparse

_LONGEST_PASSAGE = 1e7  # mean steps to an anchor up to which LU keeps about nine digits
_LEAK = 1e-10  # a chance per step of stopping, which makes any I − P invertible
_RARE_ANCHOR = 20.0  # an anchor is replaced by a state that is this many times likelier


def graph(indices: Ints, indptr: Ints) -> Sparse:
    """The square CSR matrix with these entries, for algorithms that read no weight."""
    size = len(indptr) - 1
    return sparse.csr_array((np.broadcast_to(1.0, len(indices)), indices, indptr), shape=(size, size))


def reachable(edges: Sparse, sources: Ints) -> Bools:
    """The nodes that the stored entries of a CSR matrix lead to from `sources`, those included."""
    size = edges.shape[0]
    indices = np.concatenate([edges.indices, sources], dtype=np.int32)
    rooted = graph(indices, np.append(edges.indptr, len(indices)).astype(np.int32))
    found = np.zeros(size + 1, dtype=bool)
    found[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:size]


def closed_classes(chain: Sparse) -> Ints:
    """Each state's closed class, numbered from 0, or -1 for a transient state."""
    count, labels = csgraph.connected_components(chain, connection="strong")
    source = np.repeat(labels, np.diff(chain.indptr))
    closed = np.ones(count, dtype=bool)
    closed[source[source != labels[chain.indices]]] = False
    return np.asarray(np.where(closed, np.cumsum(closed) - 1, -1)[labels])


@dataclass(frozen=True, eq=False)
class Anchored:
    """A factorised chain."""

    anchors: Ints
    stationary: Floats  # sums to 1 over each closed class
    factors: Any

    def until_anchor(self, rewards: Floats) -> Floats:
        """The expected sum of `rewards` from each state until an anchor is next entered."""
        return np.asarray(self.factors.solve(rewards))


def anchor(chain: Sparse, classes: Ints, likely: Floats | None = None) -> Anchored:
    """Factorise `chain`. `likely` is a guess of the stationary law, which saves a factorisation."""
    ones = np.ones(len(classes))
    anchors = None if likely is None else _likeliest(likely, classes)
    for _ in range(3):
        if anchors is None:
            leaky = _factorise(chain, np.empty(0, dtype=int), _LEAK)
            anchors = _likeliest(leaky.solve(ones, trans="T"), classes)
        try:
            factors = _factorise(chain, anchors, 0.0)
        except RuntimeError:  # a pivot cancelled to exactly zero
            anchors = None
            continue
        visits = factors.solve(np.bincount(anchors, minlength=len(ones)).astype(float), trans="T")
        if not np.abs(visits).max() <= _RARE_ANCHOR:
            anchors = _likeliest(np.abs(visits), classes) if np.isfinite(visits).all() else None
            continue
        passage = factors.solve(ones)
        if passage.min() > 0.5 and passage.max() < _LONGEST_PASSAGE:
            totals = np.bincount(classes + 1, visits)[1:]
            return Anchored(anchors, np.where(classes >= 0, visits / totals[classes], 0.0), factors)
        break
    stationary = np.zeros(len(classes))
    for label in range(classes.max() + 1):
        members = np.flatnonzero(classes == label)
        stationary[members] = state_reduction(chain[members][:, members])
    anchors = _likeliest(stationary, classes)
    return Anchored(anchors, stationary, _factorise(chain, anchors, _LEAK * 1e-3))


def long_run(chain: Sparse, start: Floats) -> tuple[Ints, Floats]:
    """The closed classes, and the long-run share of steps in each state from the law `start`."""
    classes = closed_classes(chain)
    seen = reachable(chain, np.flatnonzero(start))
    recurrent = np.flatnonzero(seen & (classes >= 0))
    labels = np.unique(classes[recurrent], return_inverse=True)[1]
    shares = np.zeros(len(start))
    shares[recurrent] = anchor(chain[recurrent][:, recurrent], labels).stationary
    classes = np.full(len(start), -1)
    classes[recurrent] = labels
    if labels.max() > 0:
        shares[recurrent] *= _absorption(chain, start, np.flatnonzero(seen), classes)[labels]
    return classes, shares


def state_reduction(chain: Sparse | Floats) -> Floats:
    """The stationary law of an irreducible chain, by eliminating one state after another."""
    entries = sparse.coo_array(chain)
    size = entries.shape[0]
    width = max(int(np.abs(entries.row - entries.col).max()), 1)
    # Only the band is stored; the strides let it be indexed as the square matrix.
    band = np.zeros(size * (2 * width + 1))
    matrix = as_strided(band, (size, size), (2 * width * band.itemsize, band.itemsize))
    matrix[entries.row, entries.col] = entries.data
    leaving = np.ones(size)
    for state in range(size - 1, 0, -1):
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


def _absorption(chain: Sparse, start: Floats, seen: Ints, classes: Ints) -> Floats:
    """The chance of ending in each class: its share in a chain that restarts on reaching any."""
    count = classes.max() + 1
    transient = seen[classes[seen] < 0]
    node = classes.copy()
    node[transient] = count + np.arange(len(transient))
    size = count + len(transient)
    merge = sparse.csr_array((np.ones(len(seen)), (seen, node[seen])), shape=(len(start), size))
    restart = sparse.csr_array(start[None, :]) @ merge
    renewed = sparse.vstack([restart] * count + [chain[transient] @ merge], format="csr")
    shares = anchor(renewed, np.zeros(size, dtype=int)).stationary[:count]
    return np.asarray(shares / shares.sum())


def _likeliest(weights: Floats, classes: Ints) -> Ints:
    order = np.lexsort((weights, classes))
    return order[np.searchsorted(classes[order], np.arange(classes.max() + 1), side="right") - 1]


def _factorise(chain: Sparse, anchors: Ints, leak: float) -> Any:
    size = chain.shape[0]
    rows = np.repeat(np.arange(size), np.diff(chain.indptr))
    moves = np.where(rows != chain.indices, chain.data, 0.0)
    diagonal = np.bincount(rows, moves, size) + leak  # 1 − P[s, s] without the subtraction
    diagonal[anchors] = 1.0
    kept = np.ones(size)
    kept[anchors] = 0.0
    cut = sparse.csr_array((moves * kept[chain.indices], chain.indices, chain.indptr), shape=chain.shape)
    matrix = sparse.csc_array(sparse.diags_array(diagonal) - cut)
    return splu(matrix, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
