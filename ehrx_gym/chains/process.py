"""The decision process of a link, on a closed set of states.

The action and the channel lead to the post-decision state, and the harvest leads on from it. The layers are
the attempts k, so packets start in layer 0.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from ehrx_gym.base.arrays import Bools, Floats, Ints, Sparse
from ehrx_gym.chains import auxiliary, convolution, markov
from ehrx_gym.chains.layered import Layered, restricted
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
class Process(Layered):
    """The process of a link. `states` and `post_states` have the number of the state at each position."""

    tables: Tables
    states: Ints
    post_states: Ints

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
        return super().arrival_blocks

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
            decisions=restricted(self.decisions, np.repeat(kept, self.actions), kept_posts),
            arrivals=restricted(self.arrivals, kept_posts, kept),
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
    decisions = _decisions(layout.size, *outcomes(tables, receiver, regime, aux, allowed)[:3])
    arrivals = _arrivals(tables, receiver, regime, aux)
    for matrix in (decisions, arrivals):
        matrix.indices = position.take(matrix.indices).astype(matrix.indptr.dtype, copy=False)
    return Process(layers, allowed, layers, decisions, arrivals, tables, states, states)


def ordered(layout: Layout) -> tuple[Ints, list[slice], Ints]:
    """Every state in the order of a process, the layers, and the position of each state."""
    by_attempt = layout.by_attempt()
    states, position = by_attempt.ravel(), np.empty(layout.size, by_attempt.dtype)
    position[states] = np.arange(len(states))
    return states, _slices([len(layer) for layer in by_attempt]), position


def outcomes(
    tables: Tables, receiver: Ints, regime: Ints, aux: Ints, allowed: Bools
) -> tuple[Ints, Ints, Floats, Ints]:
    """Where each action takes each listed state before the harvest.

    The results are the pair (place · actions + action), the target, the chance and the event's code.
    """
    layout, chances = tables.layout, tables.aux.chance[..., _RESULT].swapaxes(1, 2)
    happens = allowed[:, _ACTION, None] & (chances > 0).take(aux, axis=0)
    row, case, hidden = np.unravel_index(np.flatnonzero(happens), happens.shape)
    action, aux = _ACTION.take(case), aux.take(row)
    entry = np.ravel_multi_index((receiver.take(row), action, _GOOD.take(case)), tables.event.shape)
    after = layout.receiver(tables.battery_after.take(entry), tables.phase_after.take(entry))
    codes = tables.event.take(entry)
    moved = tables.aux.following[aux, hidden, MOVE.take(codes)]
    return (
        len(Action) * row + action,
        layout.join(after, regime.take(row), moved).astype(np.int32),
        chances[aux, case, hidden],
        codes,
    )


def _decisions(size: int, rows: Ints, targets: Ints, chances: Floats) -> Sparse:
    indptr = np.append(0, np.bincount(rows, minlength=len(Action) * size).cumsum()).astype(np.int32)
    matrix = sparse.csr_array((chances, targets, indptr), (len(Action) * size, size))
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


def kept_layers(layers: list[slice], kept: Bools) -> list[slice]:
    """The layers of the states that are `kept`."""
    return _slices([int(np.count_nonzero(kept[layer])) for layer in layers])


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise([0, *np.cumsum(lengths).tolist()])]
