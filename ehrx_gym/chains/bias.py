"""A policy's bias functions: how much more of a reward it collects from a state than its mean gives."""

import numpy as np

from ehrx_gym.base.arrays import Floats
from ehrx_gym.chains.packets import PacketChain, per_slot
from ehrx_gym.chains.process import Process


def bias(process: Process, probabilities: Floats, *rewards: Floats) -> list[Floats]:
    """For each reward r, the h with h = r − (its long-run mean) + E h(next), by position in `process`.

    The `probabilities` and each reward are indexed by position and action. Where the policy has several
    closed classes, each has its own mean, and the states that are in none take that of the first slot.
    """
    choices = process.choosing(probabilities)
    chain = PacketChain(process, choices)
    classes, lengths = chain.closed_classes(), chain.per_packet(np.ones(process.size))
    anchored, shares = chain.anchor(classes), chain.occupation(process.first_slot)
    starts = per_slot(anchored.stationary, classes, lengths)
    functions = []
    for reward in ((probabilities * each).sum(axis=1) for each in rewards):
        sums = chain.per_packet(reward)
        means = np.bincount(classes + 1, starts * sums)
        means[0] = shares @ reward
        at_starts = anchored.bias(sums - lengths * means[classes + 1], None)
        values = np.zeros(process.size)
        for _ in process.layers:  # a packet ends within this many slots
            values[: process.starts] = at_starts
            values = reward - means[0] + choices @ (process.arrivals @ values)
        functions.append(values)
    return functions
