"""The decision process on a closed set of states, as two sparse matrices.

A step is split at the post-decision state: the action and the channel lead to it, and the harvest
leads on from it. States are ordered by attempt k. A step goes to the next layer of k or back to
layer 0, where packets start, so one pass over the layers covers a whole packet.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from ehrx_gym.base.arrays import Bools, Floats, Ints, Sparse
from ehrx_gym.chains import auxiliary, convolution, markov
from ehrx_gym.chains.layout import Layout
from ehrx_gym.chains.tables import EVENTS, MOVE, Tables
from ehrx_gym.slot import SAMPLING, Action

MAX_TRANSITIONS = 50_000_000
_FEW_ENTRIES = 100_000
# The (action, channel is good) pairs that differ; the channel does not matter without a sample.
_ACTION, _GOOD = np.nonzero([(True, action in SAMPLING) for action in Action])
_RESULT = np.select(
    [_GOOD == 1, np.isin(_ACTION, SAMPLING)], [auxiliary.DECODE, auxiliary.FAIL], auxiliary.SKIP
)


@dataclass(frozen=True, eq=False)
class Process:
    """Arrays are indexed by position in `states`, and then by action."""

    tables: Tables
    states: Ints
    layers: list[slice]
    allowed: Bools
    post_states: Ints
    post_layers: list[slice]
    decisions: Sparse  # (state, action) × post-decision state; a masked action has an empty row
    arrivals: Sparse  # post-decision state × state

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def starts(self) -> int:
        """The number of states in which a packet starts; they come first."""
        return int(self.layers[0].stop)

    @cached_property
    def decodes(self) -> Floats:
        """The chance of a decode, by state and action."""
        return self.tables.expected(EVENTS.decoded, self.states)

    @cached_property
    def drops(self) -> Floats:
        """The chance of a drop, by state and action."""
        return self.tables.expected(EVENTS.dropped, self.states)

    @cached_property
    def first_slot(self) -> Floats:
        """The probability of each packet start in the first slot."""
        return self.tables.first_slot()[self.states[: self.starts]]

    @cached_property
    def arrival_cost(self) -> float:
        """What a product with all the `arrival_blocks` takes, in entries of a sparse matrix."""
        entries = self.arrivals.nnz
        return float(
            entries
            if entries < _FEW_ENTRIES
            else min(entries, convolution.cost(self.tables) * self.tables.layout.size)
        )

    @cached_property
    def arrival_blocks(self) -> list[Sparse]:
        """`arrivals` within each layer, for products with vectors."""
        if self.arrival_cost < self.arrivals.nnz:
            pairs = zip(self.post_layers, self.layers, strict=True)
            return [
                convolution.between(self.tables, self.post_states[one], self.states[to]) for one, to in pairs
            ]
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
        return np.asarray(self.decisions @ (self.arrivals @ values)).reshape(-1, 4)

    def taking(self, actions: Ints, states: Ints | None = None) -> Sparse:
        """The distribution of the post-decision state for these actions, in `states` or in every state."""
        return self.decisions[4 * (np.arange(self.size) if states is None else states) + actions]

    def choosing(self, probabilities: Floats | Bools) -> Sparse:
        """The distribution of the post-decision state under action probabilities of shape (size, 4)."""
        pairs = np.flatnonzero(probabilities)
        rows = np.searchsorted(pairs, np.arange(0, 4 * self.size + 1, 4))
        weights = probabilities.ravel()[pairs].astype(float)
        return sparse.csr_array((weights, pairs, rows), (self.size, 4 * self.size)) @ self.decisions

    def graph(self, choices: Sparse) -> Sparse:
        """One graph of the states and, after them, the post-decision states, linked by `choices`."""
        indices = np.concatenate([choices.indices + self.size, self.arrivals.indices], dtype=np.int32)
        indptr = np.concatenate([choices.indptr[:-1], choices.nnz + self.arrivals.indptr], dtype=np.int32)
        return markov.graph(indices, indptr)

    def any_step(self) -> Sparse:
        """`graph` with every action of `decisions`. It lists some edges twice, so it serves searches only."""
        decisions = self.decisions
        return self.graph(sparse.csr_array((decisions.data, decisions.indices, decisions.indptr[::4].copy())))

    def reaching(self, target: Bools, choices: Sparse) -> Bools:
        """The states from which `choices` can lead to `target`."""
        return markov.reachable(self.graph(choices).T.tocsr(), np.flatnonzero(target))[: self.size]

    def following(self, sources: Ints) -> "Process":
        """The process on the states that some policy reaches from the positions `sources`."""
        kept, kept_posts = np.split(markov.reachable(self.any_step(), sources), [self.size])
        if kept.all():
            return self
        return Process(
            tables=self.tables,
            states=self.states[kept],
            layers=kept_layers(self.layers, kept),
            allowed=self.allowed.compress(kept, axis=0),
            post_states=self.post_states[kept_posts],
            post_layers=kept_layers(self.post_layers, kept_posts),
            decisions=_restricted(self.decisions, np.repeat(kept, 4), kept_posts),
            arrivals=_restricted(self.arrivals, kept_posts, kept),
        )


@lru_cache(maxsize=2)
def reachable_process(tables: Tables) -> Process:
    """The process on the states that some policy reaches from the first slot."""
    whole = whole_process(tables)
    return whole.following(np.flatnonzero(whole.first_slot))


@lru_cache(maxsize=2)
def whole_process(tables: Tables) -> Process:
    """The process on every state."""
    layout, amounts = tables.layout, len(tables.net.amount)
    if layout.size * amounts > MAX_TRANSITIONS:
        raise ValueError(
            f"{layout.size:,} states times {amounts:,} harvest amounts exceed the limit of "
            f"{MAX_TRANSITIONS:,} for exact evaluation and solving; use a coarser energy quantum or fewer "
            "distinct amounts"
        )
    states, layers, position = ordered(layout)
    receiver, regime, aux = layout.split(states)
    allowed = tables.allowed.take(receiver, axis=0)
    decisions = _decisions(layout.size, *outcomes(tables, receiver, regime, aux, allowed))
    arrivals = _arrivals(tables, receiver, regime, aux)
    for matrix in (decisions, arrivals):
        matrix.indices = position.take(matrix.indices).astype(matrix.indptr.dtype, copy=False)
    return Process(tables, states, layers, allowed, states, layers, decisions, arrivals)


def ordered(layout: Layout) -> tuple[Ints, list[slice], Ints]:
    """Every state in the order of a process, the layers, and the position of each state."""
    by_attempt = layout.by_attempt()
    states, position = by_attempt.ravel(), np.empty(layout.size, by_attempt.dtype)
    position[states] = np.arange(len(states))
    return states, _slices([len(layer) for layer in by_attempt]), position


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


def outcomes(
    tables: Tables, receiver: Ints, regime: Ints, aux: Ints, allowed: Bools
) -> tuple[Ints, Ints, Floats]:
    """Where each action takes each listed state before the harvest: 4 · place + action, target and chance."""
    layout, chances = tables.layout, tables.aux.chance[..., _RESULT].swapaxes(1, 2)
    happens = allowed[:, _ACTION, None] & (chances > 0).take(aux, axis=0)
    row, case, hidden = np.unravel_index(np.flatnonzero(happens), happens.shape)
    action, aux = _ACTION.take(case), aux.take(row)
    entry = np.ravel_multi_index((receiver.take(row), action, _GOOD.take(case)), tables.event.shape)
    after = layout.receiver(tables.battery_after.take(entry), tables.phase_after.take(entry))
    moved = tables.aux.following[aux, hidden, MOVE.take(tables.event.take(entry))]
    return (
        4 * row + action,
        layout.join(after, regime.take(row), moved).astype(np.int32),
        chances[aux, case, hidden],
    )


def _decisions(size: int, rows: Ints, targets: Ints, chances: Floats) -> Sparse:
    indptr = np.append(0, np.bincount(rows, minlength=4 * size).cumsum()).astype(np.int32)
    matrix = sparse.csr_array((chances, targets, indptr), (4 * size, size))
    matrix.sum_duplicates()
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), matrix.shape)


def _arrivals(tables: Tables, receiver: Ints, regime: Ints, aux: Ints) -> Sparse:
    """Where the harvest takes each listed state. It is worked out once for each battery and regime."""
    layout, arrivals = tables.layout, tables.net
    levels = (tables.capacity + 1, layout.regimes)
    level, before = np.indices(levels).reshape(2, -1)
    targets = layout.join(tables.charge(level[:, None], 0, arrivals.amount), arrivals.regime, 0)
    rows = np.arange(0, targets.size + 1, targets.shape[1], dtype=np.int32)
    once = sparse.csr_array(
        (arrivals.chance[before].ravel(), targets.ravel().astype(np.int32), rows), (len(level), layout.size)
    )
    once.sum_duplicates()
    once.eliminate_zeros()
    battery, phase = layout.split_receiver(receiver)
    matrix = once[np.ravel_multi_index((battery, regime), levels)]
    unchanged = layout.join(layout.receiver(0, phase), 0, aux)
    indices = matrix.indices + np.repeat(unchanged.astype(np.int32), np.diff(matrix.indptr))
    return sparse.csr_array((matrix.data, indices, matrix.indptr), matrix.shape)


def _restricted(matrix: Sparse, rows: Bools, columns: Bools) -> Sparse:
    part = matrix[np.flatnonzero(rows)]
    indices = (np.cumsum(columns, dtype=np.int32) - 1).take(part.indices)
    return sparse.csr_array((part.data, indices, part.indptr), (part.shape[0], int(columns.sum())))


def kept_layers(layers: list[slice], kept: Bools) -> list[slice]:
    """The layers of the states that are `kept`."""
    return _slices([int(np.count_nonzero(kept[layer])) for layer in layers])


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise([0, *np.cumsum(lengths).tolist()])]
