"""From the communicating class to every state: actions that lead into the class, and advantages."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ehrx_gym.base.arrays import Bools, Floats, Ints
from ehrx_gym.chains import markov, small
from ehrx_gym.chains.process import Process, reachable_process, whole_process
from ehrx_gym.link import Link
from ehrx_gym.optimal.certificate import Certificate, one_step
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.policy import Policy

_MOST_SWEEPS = 2000


def extensions(link: Link, mdp: CommunicatingClass, probabilities: Floats) -> Iterator[Policy]:
    """Policies on every state that act as `probabilities` in `mdp`, the most natural first.

    A state outside copies its twin in the class. Where that would never lead into the class, it idles
    instead, which always does. The first policy spares the states that the first slot can reach.
    """
    tables = mdp.process.tables
    whole = whole_process(tables)
    table, arrives = copied(mdp, whole, probabilities)
    outside = np.flatnonzero(~arrives[whole.states])
    arrives[whole.states[outside]] = _leave(whole, outside, table[whole.states[outside]])
    spared = arrives.copy()
    spared[reachable_process(tables).states] = True

    def idling_outside(kept: Bools) -> Policy:
        return Policy(link, np.where(kept[:, None], table, [1.0, 0, 0, 0]).reshape(*tables.layout.shape, 4))

    if not np.array_equal(spared, arrives):
        yield idling_outside(spared)
    yield idling_outside(arrives)


def copied(mdp: CommunicatingClass, whole: Process, probabilities: Floats) -> tuple[Floats, Bools]:
    """Action probabilities by state number, each outside the class as its twin; and the states inside."""
    table, inside = np.zeros((whole.size, 4)), np.zeros(whole.size, dtype=bool)
    table[mdp.process.states], inside[mdp.process.states] = probabilities, True
    outside = np.flatnonzero(~inside[whole.states])
    numbers = whole.states[outside]
    twins = _twins(mdp)[numbers]
    rows = np.where(twins[:, None] >= 0, probabilities[twins], 0.0) * whole.allowed[outside]
    rows[:, 0] += np.maximum(1 - rows.sum(axis=1), 0.0)
    table[numbers] = rows
    return table, inside


def advantages(mdp: CommunicatingClass, certificate: Certificate) -> Floats:
    """r + E h(next) − h − gain for every state and action; NaN where the action is masked."""
    tables = mdp.process.tables
    whole = (small.whole_process if isinstance(mdp.process, small.SmallProcess) else whole_process)(tables)
    twins = _twins(mdp)[whole.states]
    outside = ~np.isin(whole.states, mdp.process.states, kind="table")
    values = np.where(twins >= 0, certificate.values[twins], 0.0)
    gain = certificate.gains[_parts(mdp, whole)][:, None]
    for _ in range(_MOST_SWEEPS):  # value iteration on the states outside
        table = np.where(whole.allowed, one_step(whole, certificate.penalty, values) - gain, np.nan)
        change = np.nanmax(table[outside], axis=1)
        if (np.abs(change) <= 1e-13 * (1 + np.abs(values[outside]))).all():
            break
        values[outside] += 0.9 * change  # damped, since the chain may be periodic
    result = np.empty(table.shape)
    result[whole.states] = table
    return result.reshape(*tables.layout.shape, 4)


def _leave(whole: Process, positions: Ints, probabilities: Floats) -> Bools:
    """Which of the states at `positions` can lead out of them all, under their `probabilities`."""
    rows, actions = np.nonzero(probabilities)
    steps = whole.taking(actions, positions[rows]) @ whole.arrivals
    node = np.full(whole.size, len(positions))  # one last node stands for every other state
    node[positions] = np.arange(len(positions))
    edges = (node[steps.indices], np.repeat(rows, np.diff(steps.indptr)))
    backwards = sparse.csr_array((steps.data, edges), shape=(len(positions) + 1,) * 2)
    return markov.reachable(backwards, np.array([len(positions)]))[:-1]


def _parts(mdp: CommunicatingClass, whole: Process) -> Ints:
    """The part that each state is in or leads into. Idling cannot change it."""
    if len(mdp.weights) == 1:
        return np.zeros(whole.size, dtype=int)
    idling = whole.taking(np.zeros(whole.size, dtype=int))
    parts = np.zeros(whole.size, dtype=int)
    for part in range(1, len(mdp.weights)):
        members = np.isin(whole.states, mdp.process.states[mdp.part == part])
        parts[whole.reaching(members, idling)] = part
    return parts


def _twins(mdp: CommunicatingClass) -> Ints:
    """For every state, the position in the communicating class of the nearest with enough battery, or -1.

    Where all costs and harvests are multiples of one step, batteries within a step act alike.
    """
    tables = mdp.process.tables
    levels = tables.capacity + 1
    spends = tables.spent[np.flatnonzero(np.bincount(tables.event.ravel()))]
    step = math.gcd(*spends.tolist(), *tables.net.amount[tables.net.amount < levels].tolist()) or 1
    position = np.full(tables.layout.size, -1)
    position[mdp.process.states] = np.arange(mdp.process.size)
    position = np.vstack([position.reshape(levels, -1), np.full(tables.layout.size // levels, -1)])
    own = np.where(position >= 0, np.arange(levels + 1)[:, None], levels)
    above = np.minimum.accumulate(own[::-1])[::-1][np.arange(levels) // step * step]
    nearest = np.where(position[:-1] >= 0, own[:-1], above)
    return np.take_along_axis(position, nearest, axis=0).ravel()
