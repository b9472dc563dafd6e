"""What policy iteration and the certificate need of a problem, be it a link or a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ehrx_gym.base.arrays import Bools, Floats, Ints, one_hot
from ehrx_gym.chains.layered import Layered
from ehrx_gym.chains.markov import Anchored


class Chain(Protocol):
    """A policy's chain on the packet starts. `PacketChain` describes the members."""

    direct: bool

    def closed_classes(self) -> Ints: ...
    def anchor(self, classes: Ints, likely: Floats | None = None, exact: bool = True) -> Anchored: ...
    def per_packet(self, rewards: Floats) -> Floats: ...
    def roughly(
        self, rewards: Floats, values: Floats, gain: float, share: float, like: Any
    ) -> tuple[Floats, float] | None: ...


@dataclass(frozen=True, eq=False)
class Parts(ABC):
    """A decision process that falls into parts. No action leaves a part, and in each one mean is the best."""

    process: Layered
    part: Ints  # [state]
    weights: Floats  # [part]: its share in a mean over all parts
    settled: Bools  # the states that can follow every state that can follow them

    @abstractmethod
    def chain(self, actions: Ints, direct: bool = False) -> Chain:
        """The chain of a deterministic policy. A `direct` one is factorised, even if iterating is cheaper."""

    @property
    @abstractmethod
    def iterated(self) -> bool:
        """Whether its chains are solved by iteration."""

    @abstractmethod
    def options(self, attempt: int, posts: Floats, reward: Floats) -> Floats:
        """A layer's `reward` plus the mean of the values `posts` that follow, both as [action, state]."""

    @cached_property
    def home(self) -> Ints:
        """For each state, a packet start whose values are of about the same size."""
        return np.arange(self.process.size)

    def lead_into(self, target: Bools, probabilities: Floats) -> Floats:
        """`probabilities`, changed only in states from which they never reach `target`, but could."""
        process = self.process
        arrives = process.reaching(target, process.choosing(probabilities))
        if arrives.all():
            return probabilities
        backwards = process.graph(process.choosing(process.allowed)).T
        distance = csgraph.dijkstra(backwards, indices=np.flatnonzero(arrives), min_only=True)
        led = ~arrives & np.isfinite(distance[: process.size])
        states, actions = np.nonzero(process.allowed & led[:, None])
        steps = process.taking(actions, states)
        nearer = distance[process.size + steps.indices] < np.repeat(distance[states], np.diff(steps.indptr))
        onward = sparse.csr_array((steps.data * nearer, steps.indices, steps.indptr), steps.shape)
        progress = np.zeros(probabilities.shape)
        progress[states, actions] = onward.sum(axis=1)
        return np.where(led[:, None], one_hot(progress.argmax(axis=1), process.actions), probabilities)
