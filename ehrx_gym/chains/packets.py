"""A policy's chain, watched only when a packet starts.

This embedded chain has one state per battery level and regime, which is 2K times fewer than the
process. All linear systems are solved on it; sums within a packet take one pass over the layers.
"""

import numpy as np
from scipy import sparse

from ehrx_gym.arrays import Floats, Ints, Sparse
from ehrx_gym.chains import markov
from ehrx_gym.chains.process import Process, row_block


class PacketChain:
    """`matrix` is the law of the next packet's first state, given this packet's."""

    def __init__(self, process: Process, choices: Sparse) -> None:
        self._process = process
        steps = choices @ process.arrivals
        self._blocks = [row_block(steps, layer) for layer in process.layers]
        starts, size = process.starts, process.size
        # With the packet starts made absorbing, K steps finish every packet.
        inner = slice(steps.indptr[starts], None)
        absorbing = sparse.csr_array(
            (
                np.concatenate([np.ones(starts), steps.data[inner]]),
                np.concatenate([np.arange(starts, dtype=np.int32), steps.indices[inner]]),
                np.concatenate(
                    [np.arange(starts, dtype=np.int32), steps.indptr[starts:] - inner.start + starts]
                ),
            ),
            shape=(size, size),
        )
        law = self._blocks[0]
        for _ in process.layers[1:]:
            law = law @ absorbing
        self.matrix = sparse.csr_array((law.data, law.indices, law.indptr), shape=(starts, starts))

    def per_packet(self, rewards: Floats) -> Floats:
        """The expected sum over one packet, from each of its starts, of rewards by state."""
        totals = np.zeros_like(rewards)
        for layer, block in zip(self._process.layers[::-1], self._blocks[::-1], strict=True):
            totals[layer] = rewards[layer] + block @ totals
        return totals[: self._process.starts]

    def visits(self, start: Floats) -> Floats:
        """The expected visits to each state in one packet whose start has the weights `start`."""
        visits = np.zeros(self._process.size)
        visits[: len(start)] = start
        layers = self._process.layers
        for layer, following, block in zip(layers, layers[1:], self._blocks, strict=False):
            visits[following] = (block.T @ visits[layer])[following]
        return visits

    def occupation(self, start: Floats) -> Floats:
        """The long-run share of slots in each state, when the first packet starts by the law `start`."""
        classes, shares = markov.long_run(self.matrix, start)
        return self.visits(per_slot(shares, classes, self.per_packet(np.ones(self._process.size))))


def per_slot(shares: Floats, classes: Ints, lengths: Floats) -> Floats:
    """Turn shares of packets into packets per slot; each class has its own mean packet length."""
    weight, slots = np.bincount(classes + 1, shares), np.bincount(classes + 1, shares * lengths)
    return np.asarray(
        shares * np.divide(weight, slots, out=np.zeros(len(slots)), where=slots > 0)[classes + 1]
    )
