"""The decision process and its packet chains in plain NumPy, for links of a few hundred states.

On such a link, making a SciPy matrix takes longer than all the arithmetic that it then serves. These classes
stand in for `Process` and `PacketChain` there, and hand any unusual chain over to `markov`.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from ehrx_gym.base.arrays import Bools, Floats, Ints
from ehrx_gym.chains import markov
from ehrx_gym.chains.packets import per_slot
from ehrx_gym.chains.process import Process, kept_layers, ordered, outcomes
from ehrx_gym.chains.tables import Tables

_MOST_STATES, _MOST_STARTS, _MOST_ARRIVALS = 512, 96, 32


def suits(tables: Tables) -> bool:
    """Whether the link is small."""
    size, attempts = tables.layout.size, tables.layout.sizes["attempt"]
    return size <= min(_MOST_STATES, _MOST_STARTS * attempts) and len(tables.net.amount) <= _MOST_ARRIVALS


@dataclass(frozen=True, eq=False)
class Entries:
    """A matrix as a list of entries, for products with a vector on either side."""

    rows: Ints
    columns: Ints
    chances: Floats
    shape: tuple[int, int]

    __array_ufunc__ = None  # so that NumPy leaves `vector @ entries` to this class

    def __matmul__(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.rows, self.chances * values[self.columns], self.shape[0]), float)

    def __rmatmul__(self, weights: Floats) -> Floats:
        return np.asarray(np.bincount(self.columns, self.chances * weights[self.rows], self.shape[1]), float)


class SmallProcess(Process):
    """A process whose matrices are `Entries`. Every post-decision state has the same number of arrivals."""

    def choosing(self, probabilities: Floats | Bools) -> Entries:
        each = self.decisions
        chances = each.chances * probabilities.take(each.rows)
        return Entries(each.rows >> 2, each.columns, chances, (self.size, each.shape[1]))

    def following(self, sources: Ints) -> "SmallProcess":
        anything, kept = self.choosing(self.allowed), np.zeros(self.size, dtype=bool)
        kept[sources], count, steps = True, 0, SmallChain(self, anything).steps
        while count < np.count_nonzero(kept):
            count = int(np.count_nonzero(kept))
            kept |= kept.dot(steps) > 0
        # A state that is not kept follows none that is, so its place may be any.
        position, taken = np.maximum(kept.cumsum() - 1, 0), kept[anything.rows]
        rows = 4 * position[anything.rows] + (self.decisions.rows & 3)
        posts = len(self.post_states)
        part = replace(
            self,
            states=self.states[kept],
            layers=kept_layers(self.layers, kept),
            allowed=self.allowed[kept],
            decisions=Entries(
                rows[taken], anything.columns[taken], self.decisions.chances[taken], (4 * count, posts)
            ),
            arrivals=replace(self.arrivals, columns=position[self.arrivals.columns], shape=(posts, count)),
        )
        vars(part).update(decodes=self.decodes[kept], drops=self.drops[kept])
        return part


@lru_cache(maxsize=2)
def whole_process(tables: Tables) -> SmallProcess:
    """The process on every state."""
    layout, net, size = tables.layout, tables.net, tables.layout.size
    states, layers, position = ordered(layout)
    receiver, regime, aux = layout.split(states)
    allowed = tables.allowed.take(receiver, axis=0)
    rows, targets, chances, _ = outcomes(tables, receiver, regime, aux, allowed)
    decisions = Entries(rows, position[targets].astype(np.intp), chances, (4 * size, size))
    battery, phase = layout.split_receiver(receiver[:, None])
    targets = layout.join(tables.charge(battery, phase, net.amount), net.regime, aux[:, None]).ravel()
    rows = np.arange(size).repeat(len(net.amount))
    arrivals = Entries(rows, position[targets].astype(np.intp), net.chance[regime].ravel(), (size, size))
    return SmallProcess(layers, allowed, layers, decisions, arrivals, tables, states, states)


class SmallChain:
    """As `PacketChain`, with dense matrices. `steps` is the transition matrix from slot to slot."""

    def __init__(self, process: Process, choices: Entries) -> None:
        size, arrivals, posts = process.size, process.arrivals, choices.shape[1]
        places = size * choices.rows[:, None] + arrivals.columns.reshape(posts, -1)[choices.columns]
        chances = choices.chances[:, None] * arrivals.chances.reshape(posts, -1)[choices.columns]
        self.process = process
        self.steps = np.bincount(places.ravel(), chances.ravel(), size * size).reshape(size, size)

    def until_next_packet(self, rewards: Floats) -> Floats:
        """From each state, the chance of each next packet start, then the sum of each column of `rewards`."""
        totals: Floats = np.concatenate([self.steps[:, : self.process.starts], rewards], axis=1)
        for layer, following in reversed(list(pairwise(self.process.layers))):
            totals[layer] += self.steps[layer, following] @ totals[following]
        return totals

    def occupation(self, start: Floats) -> Floats:
        """The long-run share of slots in each state, given the distribution of the first packet's start."""
        totals = self.until_next_packet(np.ones((self.process.size, 1)))[: len(start)]
        matrix, lengths = totals[:, :-1], totals[:, -1]
        visits, members = np.zeros(self.process.size), only_closed_class(matrix, start > 0)
        if members is not None and (shares := _stationary(matrix[members][:, members])) is not None:
            visits[members] = shares / (shares @ lengths[members])
        else:
            classes, shares = markov.long_run(sparse.csr_array(matrix), start)
            visits[: len(start)] = per_slot(shares, classes, lengths)
        for layer, following in pairwise(self.process.layers):
            visits[following] = visits[layer] @ self.steps[layer, following]
        return visits


def only_closed_class(matrix: Floats, sources: Bools | slice = slice(None)) -> Ints | None:
    """The states of the closed class that `sources` lead to, or None if they lead to several."""
    reach = np.sign(matrix + np.eye(len(matrix)))
    for _ in range((len(matrix).bit_length() + 1) // 2):  # paths four times as long each time
        reach = reach.dot(reach)
        reach = np.sign(reach.dot(reach))
    members = np.flatnonzero(reach[reach[sources].any(axis=0)].all(axis=0))  # they follow all that occurs
    return members if len(members) else None


def _stationary(chain: Floats) -> Floats | None:
    """State reduction, as in `markov`, in place. None if the weights span more than a float's range."""
    weights = np.ones(len(chain))
    with np.errstate(all="ignore"):
        for state in range(len(chain) - 1, 0, -1):
            row, column = chain[state, :state], chain[:state, state]
            column /= math.fsum(row.tolist())
            chain[:state, :state] += np.multiply.outer(column, row)
        for state in range(1, len(chain)):
            weights[state] = weights[:state].dot(chain[:state, state])
    return weights / weights.sum() if weights.max() < 1e200 and weights.min() > 1e-200 else None
