"""A policy's chain, watched only when a packet starts.

This embedded chain has 2K times fewer states than the process, and all linear systems are solved on it.
A sum within a packet takes one pass over the layers. Where the chain's matrix is cheap to form and to
factorise, `markov` does so. Elsewhere `krylov` solves by such passes alone, and where it fails
the chain is factorised after all.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from ehrx_gym.base.arrays import Floats, Ints, Sparse
from ehrx_gym.chains import krylov, markov
from ehrx_gym.chains.layered import row_block
from ehrx_gym.chains.markov import Anchored
from ehrx_gym.chains.process import Process


class PacketChain:
    """The distribution of the next packet's first state, given this packet's.

    Args:
        choices: the distribution of the post-decision state, for every state of `process`.
        direct: factorise, even where iteration looks cheaper.
    """

    def __init__(self, process: Process, choices: Sparse, direct: bool = False) -> None:
        self.process, self.choices = process, choices
        self.direct = direct or not krylov.budget(process)
        self._blocks = process.by_layer(choices)

    @cached_property
    def matrix(self) -> Sparse:
        """The transition matrix."""
        process, steps = self.process, self.choices @ self.process.arrivals
        starts, size = process.starts, process.size
        # With the packet starts made absorbing, K steps finish every packet.
        inner = slice(steps.indptr[starts], None)
        own = np.arange(starts, dtype=np.int32)
        absorbing = sparse.csr_array(
            (
                np.concatenate([np.ones(starts), steps.data[inner]]),
                np.concatenate([own, steps.indices[inner]]),
                np.concatenate([own, steps.indptr[starts:] - inner.start + starts]),
            ),
            shape=(size, size),
        )
        product = row_block(steps, process.layers[0])
        for _ in process.layers[1:]:
            product = product @ absorbing
        return sparse.csr_array((product.data, product.indices, product.indptr), shape=(starts, starts))

    def closed_classes(self) -> Ints:
        """Each packet start's closed class, numbered from 0, or -1."""
        edges = self.matrix if self.direct else self.process.graph(self.choices)
        return markov.closed_classes(edges)[: self.process.starts]

    def anchor(self, classes: Ints, likely: Floats | None = None, exact: bool = True) -> Anchored:
        """As `markov.anchor`."""
        if self.direct:
            likely = markov.few_steps_on(self.matrix) if likely is None else likely
            return markov.anchor(markov.Factorised(self.matrix), classes, likely, exact)
        return markov.anchor(self, classes, None, exact)

    @cached_property
    def _iterated(self) -> krylov.Iterated:
        return krylov.Iterated(self.process, self.choices)

    def approximate_stationary(self) -> Floats:
        """The coarse chain's stationary weights, three packets on."""
        weights = self._iterated.coarse_stationary()
        for _ in range(3):
            weights = self._product(weights, "T")
        return weights

    def solver(self, anchors: Ints, leak: float) -> markov.System:
        """Solves by iteration until that first fails, and from then on by factorisation."""
        iterated = self._iterated.solver(self._product, anchors, leak)
        factorised = cache(lambda: markov.Factorised(self.matrix).solver(anchors, leak))

        def solve(right: Floats, way: Literal["N", "T"], rough: bool = False) -> Floats:
            if not self.direct and (found := iterated(right, way, rough)) is not None:
                return found
            self.direct = True
            return factorised()(right, way)

        return solve

    def roughly(
        self, rewards: Floats, values: Floats, gain: float, share: float, like: "PacketChain"
    ) -> tuple[Floats, float] | None:
        """The packet starts' `values` and the `gain`, with all but a `share` of their error taken out.

        `like` is this chain or a similar one, whose preconditioner serves. None means that it did not.
        """
        lengths, sums = (self.per_packet(each) for each in (np.ones(len(rewards)), rewards))
        residual = sums - gain * lengths + self._product(values, "N") - values
        change = like._iterated.correction(self._product, lengths, residual, share)
        return None if change is None else (values + change, gain + float(change.mean()))

    def per_packet(self, rewards: Floats) -> Floats:
        """The expected sum over one packet, from each of its starts, of rewards by state."""
        ended = np.zeros((self.process.post_layers[0].stop, *rewards.shape[1:]))
        return self._backwards(ended, [rewards[layer] for layer in self.process.layers])

    def _product(self, vector: Floats, way: Literal["N", "T"]) -> Floats:
        """`matrix @ vector`, or for "T" `matrix.T @ vector`, without the matrix."""
        if way == "T":
            return self.through_packet(vector)[1]
        return self._backwards(self.process.arrival_blocks[0] @ vector, [0.0] * len(self._blocks))

    def _backwards(self, ended: Floats, rewards: Sequence[Floats | float]) -> Floats:
        totals: Floats = self._blocks[-1] @ ended + rewards[-1]
        for attempt in range(len(rewards) - 2, -1, -1):
            posts = np.concatenate([ended, self.process.arrival_blocks[attempt + 1] @ totals])
            totals = self._blocks[attempt] @ posts + rewards[attempt]
        return totals

    def through_packet(self, start: Floats) -> tuple[Floats, Floats]:
        """The expected visits to each state in a packet with the weights `start`, and the next's."""
        process = self.process
        visits, ended = [start], np.zeros(process.post_layers[0].stop)
        for attempt, block in enumerate(self._blocks, 1):
            posts = block.T @ visits[-1]
            ended += posts[: len(ended)]
            if attempt < len(self._blocks):
                visits.append(process.arrival_blocks[attempt].T @ posts[len(ended) :])
        return np.concatenate(visits), process.arrival_blocks[0].T @ ended

    def occupation(self, start: Floats) -> Floats:
        """The long-run share of slots in each state, given the distribution of the first packet's start."""
        if (classes := self.closed_classes()).max() == 0 and (not self.direct or (classes == 0).mean() > 0.5):
            shares = self.anchor(classes).stationary
        else:
            classes, shares = markov.long_run(self.matrix, start)
        return self.through_packet(per_slot(shares, classes, self.per_packet(np.ones(self.process.size))))[0]


def per_slot(shares: Floats, classes: Ints, lengths: Floats) -> Floats:
    """Turn shares of packets into packets per slot; each class has its own mean packet length."""
    weight, slots = np.bincount(classes + 1, shares), np.bincount(classes + 1, shares * lengths)
    return np.asarray(
        shares * np.divide(weight, slots, out=np.zeros(len(slots)), where=slots > 0)[classes + 1]
    )
