"""A decision process as two sparse matrices, with any number of actions.

A step is split at the post-decision state: the action leads to it, and what arrives whatever the action leads
on from it. The states are ordered in layers. A step goes to the next layer or back to layer 0, so one pass
over the layers covers a whole *packet*. A model has one layer, and each of its slots is a packet.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ehrx_gym.base.arrays import Bools, Floats, Ints, Sparse
from ehrx_gym.chains import markov


@dataclass(frozen=True, eq=False)
class Layered:
    """Arrays are indexed by the position of a state, and then by action."""

    layers: list[slice]
    allowed: Bools
    post_layers: list[slice]
    decisions: Sparse  # (state, action) × post-decision state; a masked action has an empty row
    arrivals: Sparse  # post-decision state × state

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.allowed)

    @property
    def actions(self) -> int:
        """The number of actions."""
        return int(self.allowed.shape[1])

    @property
    def starts(self) -> int:
        """The number of states in which a packet starts; they come first."""
        return int(self.layers[0].stop)

    @cached_property
    def arrival_blocks(self) -> list[Sparse]:
        """`arrivals` within each layer, for products with vectors."""
        blocks = []
        for posts, layer in zip(self.post_layers, self.layers, strict=True):
            data, indices, indptr = _rows(self.arrivals, posts)
            shape = (posts.stop - posts.start, layer.stop - layer.start)
            blocks.append(sparse.csr_array((data, indices - layer.start, indptr), shape))
        return blocks

    def by_layer(self, choices: Sparse, rows_per_state: int = 1) -> list[Sparse]:
        """The rows of each layer. Their columns are the post-decision states of layer 0, then of the next."""
        blocks, ends = [], self.post_layers[0].stop
        for layer, posts in zip(self.layers, [*self.post_layers[1:], slice(ends, ends)], strict=True):
            rows = slice(layer.start * rows_per_state, layer.stop * rows_per_state)
            data, indices, indptr = _rows(choices, rows)
            indices = indices - (indices >= ends) * np.int32(posts.start - ends)
            blocks.append(
                sparse.csr_array((data, indices, indptr), (len(indptr) - 1, ends + posts.stop - posts.start))
            )
        return blocks

    def expected_next(self, values: Floats) -> Floats:
        """The mean of `values` in the next state, by state and action."""
        return np.asarray(self.decisions @ (self.arrivals @ values)).reshape(self.allowed.shape)

    def taking(self, actions: Ints, states: Ints | None = None) -> Sparse:
        """The distribution of the post-decision state for these actions, in `states` or in every state."""
        return self.decisions[self.actions * (np.arange(self.size) if states is None else states) + actions]

    def choosing(self, probabilities: Floats | Bools) -> Sparse:
        """The distribution of the post-decision state under action probabilities by state and action."""
        pairs = np.flatnonzero(probabilities)
        rows = np.searchsorted(pairs, np.arange(0, self.allowed.size + 1, self.actions))
        weights = probabilities.ravel()[pairs].astype(float)
        return sparse.csr_array((weights, pairs, rows), (self.size, self.allowed.size)) @ self.decisions

    def graph(self, choices: Sparse) -> Sparse:
        """One graph of the states and, after them, the post-decision states, linked by `choices`."""
        indices = np.concatenate([choices.indices + self.size, self.arrivals.indices], dtype=np.int32)
        indptr = np.concatenate([choices.indptr[:-1], choices.nnz + self.arrivals.indptr], dtype=np.int32)
        return markov.graph(indices, indptr)

    def any_step(self) -> Sparse:
        """`graph` with every action of `decisions`. It lists some edges twice, so it serves searches only."""
        decisions = self.decisions
        rows = decisions.indptr[:: self.actions].copy()
        return self.graph(sparse.csr_array((decisions.data, decisions.indices, rows)))

    def reaching(self, target: Bools, choices: Sparse) -> Bools:
        """The states from which `choices` can lead to `target`."""
        return markov.reachable(self.graph(choices).T.tocsr(), np.flatnonzero(target))[: self.size]


def one_layer(transitions: Sparse, allowed: Bools) -> Layered:
    """The process with these probabilities of the next state, in a row for each state and action."""
    layers = [slice(0, len(allowed))]
    return Layered(layers, allowed, layers, transitions, sparse.eye_array(len(allowed), format="csr"))


def row_block(matrix: Sparse, rows: slice) -> Sparse:
    """`matrix[rows]`, without the cost of general indexing."""
    return sparse.csr_array(_rows(matrix, rows), (rows.stop - rows.start, matrix.shape[1]))


def _rows(matrix: Sparse, rows: slice) -> tuple[Floats, Ints, Ints]:
    entries = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
    return (
        matrix.data[entries],
        matrix.indices[entries],
        matrix.indptr[rows.start : rows.stop + 1] - entries.start,
    )


def restricted(matrix: Sparse, rows: Bools, columns: Bools) -> Sparse:
    """These rows and columns. The rows must have no entry in another column."""
    part = matrix[np.flatnonzero(rows)]
    indices = (np.cumsum(columns, dtype=np.int32) - 1)[part.indices]
    return sparse.csr_array((part.data, indices, part.indptr), (part.shape[0], int(columns.sum())))
