"""One stationary policy from the two ends of an edge, with the throughput of the floor."""

from collections.abc import Iterator

import numpy as np

from ehrx_gym.base.arrays import Floats
from ehrx_gym.chains.packets import PacketChain
from ehrx_gym.optimal.certificate import Certificate, one_step
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.optimal.iteration import occupation
from ehrx_gym.optimal.search import ROUNDING, Edge


def candidates(
    mdp: CommunicatingClass, edge: Edge, floor: float, certificate: Certificate
) -> Iterator[Floats]:
    """Action probabilities on the communicating class that may attain the optimum, the likeliest first."""
    high = np.eye(4)[edge.high.actions]
    target = floor * (1 + ROUNDING / 10)  # so that rounding leaves the throughput above the floor
    if edge.low is None or edge.high.throughput <= target * (1 + ROUNDING):
        yield high
        return
    low = np.eye(4)[edge.low.actions]
    share = (target - edge.low.throughput) / (edge.high.throughput - edge.low.throughput)
    # Mixing the occupation measures is exact whenever the two policies share a recurrent state.
    pairs = (1 - share) * occupation(mdp, edge.low) + share * occupation(mdp, edge.high)
    yield from_occupation(pairs, high)
    # Otherwise they must be joined. That is free if actions of zero advantage can do it.
    ties = _ties(mdp, certificate)
    low_tied, high_tied = (
        np.where((ends * ties).any(axis=1, keepdims=True), ends, ties) for ends in (low, high)
    )
    for start, end in ((low_tied, high_tied), (low_tied, ties), (ties, high_tied), (low, high)):
        if throughput(mdp, start) < target <= throughput(mdp, end):
            yield _blend_to(mdp, start, end, target)
    yield high


def from_occupation(pairs: Floats, elsewhere: Floats) -> Floats:
    """The policy of an occupation measure, with `elsewhere` in the states that it never visits."""
    totals = pairs.sum(axis=1, keepdims=True)
    return np.asarray(np.divide(pairs, totals, out=elsewhere.copy(), where=totals > 1e-290))


def _ties(mdp: CommunicatingClass, certificate: Certificate) -> Floats:
    """The policy that draws evenly among the best actions."""
    rises = one_step(mdp.process, certificate.penalty, certificate.values)
    rises[~mdp.process.allowed] = -np.inf
    best = rises >= rises.max(axis=1, keepdims=True) - 1e-10 * (1 + np.abs(certificate.values[:, None]))
    return np.asarray(best / best.sum(axis=1, keepdims=True))


def throughput(mdp: CommunicatingClass, probabilities: Floats) -> float:
    """The throughput of action probabilities on the communicating class."""
    process = mdp.process
    shares = PacketChain(process, process.choosing(probabilities)).occupation(mdp.entry)
    return float(shares @ (probabilities * process.decodes).sum(axis=1))


def _blend_to(mdp: CommunicatingClass, start: Floats, end: Floats, target: float) -> Floats:
    """The state-by-state blend of two policies whose throughput has just reached `target`."""
    from scipy.optimize import brentq

    reached = [1.0]

    def excess(share: float) -> float:
        gap = throughput(mdp, start + share * (end - start)) - target
        if gap >= 0:
            reached.append(share)
        return gap

    brentq(excess, 0.0, 1.0, xtol=1e-16, maxiter=60, disp=False)
    return start + reached[-1] * (end - start)
