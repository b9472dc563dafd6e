"""The core of the process: the states that can follow a full battery.

Idling fills the battery from any state, so every state leads into the core and the core's states all
lead to each other. And a receiver with a full battery can copy, slot by slot, whatever one with less
does. So the long-run (throughput, drop rate) pairs that can be had from the first slot are exactly
those that can be had in the core, and the solvers work there. That leaves out the battery residues
between which the paper's LP can share time.

The core is one piece, unless a periodic regime chain is locked in step with k. Then it has one part
per offset, and the first regime decides which part a run is in.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ehrx_gym.arrays import Bools, Floats, Ints, Sparse
from ehrx_gym.chains import markov
from ehrx_gym.chains.packets import row_block
from ehrx_gym.chains.process import Process, closure, process_on, reachable_process
from ehrx_gym.chains.tables import Tables


@dataclass(frozen=True, eq=False)
class Core:
    """The process on the core, the part of each state, and the probability of each part."""

    process: Process
    part: Ints
    weights: Floats

    @cached_property
    def harvest_blocks(self) -> list[Sparse]:
        """The rows of the harvest matrix, layer by layer."""
        return [row_block(self.process.harvest, layer) for layer in self.process.after_layers]

    @cached_property
    def after_by_action(self) -> Ints:
        """`process.after` as [channel is good, action, state], the fast order for a maximum."""
        return np.ascontiguousarray(self.process.after.T, dtype=np.intp)

    @cached_property
    def rewards(self) -> Floats:
        """The chances of a decode and of a drop, as [which, action, state]."""
        return np.array([self.process.decodes.T, self.process.drops.T], order="C")

    def lead_into(self, target: Bools, probabilities: Floats) -> Floats:
        """`probabilities`, changed only in states from which they never reach `target`."""
        process = self.process
        arrives = markov.reachable(process.chain(probabilities).T.tocsr(), np.flatnonzero(target))
        if arrives.all():
            return probabilities
        backwards = process.chain(process.allowed.astype(float)).T
        distance = csgraph.dijkstra(
            backwards, indices=np.flatnonzero(arrives), unweighted=True, min_only=True
        )
        states, actions = np.nonzero(process.allowed & ~arrives[:, None])
        steps = process.transitions(states, actions)
        nearer = distance[steps.indices] < np.repeat(distance[states], np.diff(steps.indptr))
        progress = np.zeros(probabilities.shape)
        progress[states, actions] = sparse.csr_array((steps.data * nearer, steps.indices, steps.indptr)).sum(
            1
        )
        return np.where(arrives[:, None], probabilities, np.eye(4)[progress.argmax(axis=1)])


@lru_cache(maxsize=2)
def core_of(tables: Tables) -> Core:
    """The core of a link."""
    full = tables.capacity if tables.arrivals.amount.any() else 0  # no harvest, no charge
    anchors = full * tables.phases * tables.regimes + np.arange(tables.regimes)
    members = closure(tables, anchors)
    process = reachable_process(tables)
    if members.sum() != process.size:
        process = process_on(tables, members)
    if tables.regimes == 1:
        return Core(process, np.zeros(process.size, dtype=np.intp), np.ones(1))
    part = csgraph.connected_components(process.chain(process.allowed.astype(float)))[1]
    first_regime = np.bincount(tables.arrivals.regime, tables.arrivals.chance[-1])
    positions = np.searchsorted(process.states[: process.starts], anchors)
    return Core(process, part, np.bincount(part[positions], first_regime).astype(float))
