"""The decision process on a closed set of states, in sparse form.

A step is split at the post-decision state: the action and the channel lead to it, and the harvest
leads on from it. States are ordered by attempt k. A step goes to the next layer of k or back to
layer 0, where packets start, so one pass over the layers covers a whole packet.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from ehrx_gym.arrays import Bools, Floats, Ints, Sparse
from ehrx_gym.chains import markov
from ehrx_gym.chains.tables import EVENTS, Tables

MAX_TRANSITIONS = 50_000_000


@dataclass(frozen=True, eq=False)
class Process:
    """Arrays are indexed by position in `states`, and then by action."""

    tables: Tables
    states: Ints
    layers: list[slice]
    allowed: Bools
    after: Ints  # [state, action, channel is good]: a row of `harvest`
    after_layers: list[slice]
    harvest: Sparse  # post-decision states × states
    overflow: Floats  # the mean energy lost to a full battery, by post-decision state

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

    def over_channel(self, by_post_state: Floats) -> Floats:
        """The mean of a quantity over the post-decision states of each state and action."""
        p = self.tables.decode_probability
        return (1 - p) * by_post_state[self.after[..., 0]] + p * by_post_state[self.after[..., 1]]

    def transitions(self, states: Ints, actions: Ints, weights: Floats | float = 1.0) -> Sparse:
        """The law of the next state for each listed pair, times its weight."""
        p = self.tables.decode_probability
        chances = np.broadcast_to(np.multiply.outer(weights, [1 - p, p]), (len(states), 2))
        rows = np.arange(0, 2 * len(states) + 1, 2, dtype=np.int32)
        decisions = sparse.csr_array(
            (chances.ravel(), self.after[states, actions].ravel(), rows),
            shape=(len(states), self.harvest.shape[0]),
        )
        return decisions @ self.harvest

    def chain(self, probabilities: Floats) -> Sparse:
        """The transition matrix under action probabilities of shape (size, 4)."""
        states, actions = np.nonzero(probabilities)
        pairs = self.transitions(states, actions, probabilities[states, actions])
        rows = pairs.indptr[np.searchsorted(states, np.arange(self.size + 1))]
        merged = sparse.csr_array((pairs.data, pairs.indices, rows), shape=(self.size, self.size))
        merged.sum_duplicates()
        return merged


@lru_cache(maxsize=2)
def reachable_process(tables: Tables) -> Process:
    """The process on the states that some policy reaches from the first slot."""
    return process_on(tables, closure(tables, np.flatnonzero(tables.first_slot())))


@lru_cache(maxsize=1)
def whole_process(tables: Tables) -> Process:
    """The process on every state."""
    return process_on(tables, np.ones(tables.size, dtype=bool))


def process_on(tables: Tables, members: Bools) -> Process:
    """The process on the states marked in `members`, which no action may lead out of."""
    states, layers = _by_attempt(tables, np.flatnonzero(members))
    after = _post_states(tables, states)
    used = np.zeros(tables.size, dtype=bool)
    used[after] = True
    post_states, after_layers = _by_attempt(tables, np.flatnonzero(used))
    harvest, overflow = _harvest(tables, post_states)
    columns = _positions(states, tables.size)[harvest.indices]
    return Process(
        tables=tables,
        states=states,
        layers=layers,
        allowed=tables.allowed[states // tables.regimes],
        after=_positions(post_states, tables.size)[after],
        after_layers=after_layers,
        harvest=sparse.csr_array((harvest.data, columns, harvest.indptr), (len(post_states), len(states))),
        overflow=overflow,
    )


def closure(tables: Tables, sources: Ints) -> Bools:
    """The states that some policy reaches from `sources`."""
    size, everything = tables.size, np.arange(tables.size)
    harvest, _ = _harvest(tables, everything)
    # One graph holds the states and, after them, the post-decision states.
    indices = np.concatenate([_post_states(tables, everything).ravel() + size, harvest.indices])
    indptr = np.concatenate([8 * everything, 8 * size + harvest.indptr])
    graph = sparse.csr_array((np.ones(len(indices), dtype=bool), indices, indptr), (2 * size, 2 * size))
    return markov.reachable(graph, sources)[:size]


def _post_states(tables: Tables, states: Ints) -> Ints:
    receiver, regime = np.divmod(states.astype(np.int32), tables.regimes)
    after = tables.battery_after[receiver] * tables.phases + tables.phase_after[receiver]
    if tables.decode_probability in (0.0, 1.0):  # the other channel never occurs
        after[...] = after[..., int(tables.decode_probability), None]
    return np.asarray(after * tables.regimes + regime[:, None, None])


def _harvest(tables: Tables, post_states: Ints) -> tuple[Sparse, Floats]:
    """Where the harvest takes each post-decision state, and the mean energy that overflows."""
    arrivals, count = tables.arrivals, len(tables.arrivals.amount)
    if tables.size * count > MAX_TRANSITIONS:
        raise ValueError(
            f"{tables.size:,} states times {count:,} harvest amounts pass the limit of {MAX_TRANSITIONS:,} "
            "for exact work; use a coarser energy quantum or fewer distinct amounts"
        )
    receiver, regime = np.divmod(post_states, tables.regimes)
    battery, phase = np.divmod(receiver[:, None], tables.phases)
    chances = arrivals.chance[regime]
    overflow = (chances * np.maximum(battery + arrivals.amount - tables.capacity, 0)).sum(axis=1)
    targets = tables.charge(battery, phase, arrivals.amount) * tables.regimes + arrivals.regime
    rows = np.arange(0, targets.size + 1, count, dtype=np.int32)
    matrix = sparse.csr_array(
        (chances.ravel(), targets.ravel().astype(np.int32), rows), (len(post_states), tables.size)
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, overflow


def _by_attempt(tables: Tables, states: Ints) -> tuple[Ints, list[slice]]:
    attempt = states // (2 * tables.regimes) % tables.shape[1]
    edges = [0, *np.cumsum(np.bincount(attempt, minlength=tables.shape[1])).tolist()]
    return states[np.argsort(attempt, kind="stable")], [slice(*pair) for pair in pairwise(edges)]


def _positions(states: Ints, size: int) -> Ints:
    positions = np.full(size, -1, dtype=np.int32)
    positions[states] = np.arange(len(states))
    return positions
