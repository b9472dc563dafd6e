"""The *communicating class*: the states that can follow a long spell of idling. The solvers work there.

Idling charges the battery as high as any policy can, to the full unless a leak forbids it. So every
state that can occur leads into the class, and a receiver that has idled can copy, slot by slot, whatever
one with less energy does. The long-run (throughput, drop rate) pairs that can be had from the first
slot are therefore those that can be had in the class. That leaves out the battery residues between
which the paper's LP can share time.

The states of the class all lead to each other, unless a periodic chain is locked in step with k or with
another chain. Then it has one *part* per offset, and the first slot decides which part a run is in.
Where an ACK can change the offset for good, the solvers settle in the offsets that cannot be left. The
bound still covers all of them, so a result that would do better to stay is flagged.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csgraph

from ehrx_gym.base.arrays import Bools, Floats, Ints, Sparse
from ehrx_gym.chains import krylov, markov
from ehrx_gym.chains.packets import PacketChain
from ehrx_gym.chains.process import Process, reachable_process
from ehrx_gym.chains.tables import Tables
from ehrx_gym.optimal.parts import Parts


@dataclass(frozen=True, eq=False)
class CommunicatingClass(Parts):
    """The decision process (MDP) on the class, the part of each state, and the probability of each part."""

    process: Process

    def chain(self, actions: Ints, direct: bool = False) -> PacketChain:
        return PacketChain(self.process, self.process.taking(actions), direct)

    @property
    def iterated(self) -> bool:
        return krylov.budget(self.process) > 0

    @cached_property
    def decision_blocks(self) -> list[Sparse]:
        """The decisions of each layer, with rows as [action, state]: the fast order for a maximum."""
        process = self.process
        pairs = np.arange(process.allowed.size).reshape(process.allowed.shape)
        order = np.concatenate([pairs[layer].T.ravel() for layer in process.layers])
        return process.by_layer(process.decisions[order], process.actions)

    def options(self, attempt: int, posts: Floats, reward: Floats) -> Floats:
        options: Floats = (self.decision_blocks[attempt] @ posts).reshape(reward.shape)
        options += reward
        return options

    @cached_property
    def rewards(self) -> Floats:
        """The chances of a decode and of a drop, as [which, action, state]."""
        return np.array([self.process.decodes.T, self.process.drops.T], order="C")

    @cached_property
    def home(self) -> Ints:
        """For each state, a packet start with about the same battery."""
        process = self.process
        return np.searchsorted(process.states[: process.starts - 1], process.states)

    @cached_property
    def entry(self) -> Floats:
        """Where the first packet starts: each part's probability, on its highest settled battery."""
        starts = np.flatnonzero(self.settled[: self.process.starts])
        highest = [starts[self.part[starts] == part][-1] for part in range(len(self.weights))]
        return np.bincount(highest, self.weights, self.process.starts).astype(float)

    def allowing(self, allowed: Bools) -> "CommunicatingClass":
        """The same states with only these actions."""
        process = replace(self.process, allowed=allowed)
        narrowed = replace(self, process=process)
        # What is cached does not depend on the mask, so it is shared.
        vars(process).update(
            {name: getattr(self.process, name) for name in ("decodes", "drops", "arrival_blocks")}
        )
        vars(narrowed).update(decision_blocks=self.decision_blocks, rewards=self.rewards, home=self.home)
        return narrowed


@lru_cache(maxsize=2)
def communicating_class(tables: Tables) -> CommunicatingClass:
    """The communicating class of a link."""
    reachable = reachable_process(tables)
    idling = reachable.graph(reachable.taking(np.zeros(reachable.size, dtype=np.intp)))
    rested = markov.closed_classes(idling)[: reachable.size]
    process = reachable.following(np.flatnonzero(rested >= 0))
    if rested.max() == 0:
        size = process.size
        return CommunicatingClass(process, np.zeros(size, dtype=np.intp), np.ones(1), np.ones(size, bool))
    anything = reachable.graph(reachable.choosing(reachable.allowed))
    part = csgraph.connected_components(anything)[1][: reachable.size]
    weights = np.bincount(part[: reachable.starts], reachable.first_slot).astype(float)
    inside = np.isin(reachable.states, process.states, kind="table")
    settled = markov.closed_classes(anything)[: reachable.size][inside] >= 0
    return CommunicatingClass(process, part[inside], weights, settled)
