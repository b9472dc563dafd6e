"""Bounds from duality, which hold for every policy, stationary or not.

Take any function h of the state. In the long run the differences of h cancel, so no policy's mean of a
reward r, such as decoded − penalty · dropped, exceeds U = max over states and actions of (r + E h(next) − h).
The check is that one line over the tables. Policy iteration only proposes h: a wrong h makes the bound loose,
and cannot make it false.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ehrx_gym.base.arrays import Floats, over_actions
from ehrx_gym.chains.layered import Layered
from ehrx_gym.chains.process import Process
from ehrx_gym.optimal import iteration
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.optimal.iteration import DeterministicPolicy
from ehrx_gym.optimal.parts import Parts

_ROUNDING = 8 * float(np.finfo(float).eps)
_SLACKS = (0.0, 1e-14, 1e-12, 1e-10)


@dataclass(frozen=True, eq=False)
class Certificate:
    """No policy's reward per slot at `penalty` exceeds `reward_bound`, as `values` (h) shows."""

    penalty: float
    reward_bound: float
    values: Floats
    gains: Floats  # the best reward per slot that was attained, by part of the communicating class

    def pdp_bound(self, mdp: CommunicatingClass, floor: float) -> float:
        """A PDP that no policy with a throughput of at least `floor` goes below."""
        tables, bound = mdp.process.tables, self.reward_bound
        attempts = tables.layout.sizes["attempt"]
        # With n = s + d packets per slot, s − penalty·d ≤ U gives PDP ≥ (1 − U/n) / (1 + penalty).
        # A packet lasts from 1 to K slots.
        bounds = [(1 - bound * (attempts if bound > 0 else 1)) / (1 + self.penalty), tables.least_pdp]
        if floor > bound >= 0:  # d/s ≥ (1 − U/s) / penalty, which is least at the floor
            bounds.append((floor - bound) / (floor - bound + self.penalty * floor))
        return max(bounds)


def certify(
    mdp: CommunicatingClass,
    penalty: float,
    policy: DeterministicPolicy,
    suffices: Callable[[Certificate], bool] = lambda _: True,
) -> Certificate:
    """The certificate that the bias of the best policy at `penalty` gives, starting from `policy`."""
    weights = np.array([1.0, -penalty])
    policy = iteration.iterate(mdp, mdp.rewards, weights, policy)
    for bounds, values in proofs(mdp, mdp.rewards, weights, policy):
        certificate = Certificate(penalty, float(mdp.weights @ bounds), values, policy.gains @ weights)
        if suffices(certificate):
            break
    return certificate


def proofs(
    mdp: Parts, rewards: Floats, weights: Floats, policy: DeterministicPolicy
) -> Iterator[tuple[Floats, Floats]]:
    """Ever closer bounds on the weighted reward in each part, each with the bias of the optimal `policy`.

    In a rare state h can be so large that its last digits spoil the maximum. So for the later bounds h is
    refined: first to those last digits, and then from a problem that pays a bonus of slack · |h| in each
    state. That leaves room for the error where h is large, and raises U only by the bonus's long-run mean.
    """
    values = _values(mdp, rewards, weights, policy)
    best = bounds_of(mdp, rewards, weights, values)
    yield best, values
    bonus = np.tile(
        over_actions(np.maximum, _rises(mdp, rewards, weights, values)[1]), (mdp.process.actions, 1)
    )
    for slack in _SLACKS:
        paid = np.concatenate([rewards, [bonus]]), np.append(weights, slack)
        refined = iteration.assess(mdp, *paid, policy.actions, policy)
        refined = iteration.iterate(mdp, *paid, refined, max(slack / 4, _ROUNDING))
        bounds = bounds_of(mdp, rewards, weights, _values(mdp, *paid, refined))
        if slack and mdp.weights @ (bounds - best) > slack * abs(values).max():  # it outweighs the error
            return
        best = np.minimum(bounds, best)
        yield best, values


def reward_bound(mdp: CommunicatingClass, penalty: float, values: Floats) -> float:
    """U on a link, as the mean over its parts."""
    return float(mdp.weights @ bounds_of(mdp, mdp.rewards, np.array([1.0, -penalty]), values))


def bounds_of(mdp: Parts, rewards: Floats, weights: Floats, values: Floats) -> Floats:
    """U in each part for the function `values`, with room for the rounding of its own arithmetic."""
    rises, sizes = _rises(mdp, rewards, weights, values)
    bounds = np.full(len(mdp.weights), -np.inf)
    np.maximum.at(bounds, mdp.part, over_actions(np.maximum, rises + _ROUNDING * sizes))
    return bounds


def one_step(process: Process, penalty: float, values: Floats) -> Floats:
    """r + E h(next) − h on a link, by state and action."""
    return rises_of(process, process.decodes - penalty * process.drops, values)


def rises_of(process: Layered, reward: Floats, values: Floats) -> Floats:
    """r + E h(next) − h, by state and action."""
    return reward + process.expected_next(values) - values[:, None]


def _rises(mdp: Parts, rewards: Floats, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    """`rises_of`, with −inf for a masked action, and the size of the terms in each entry."""
    process, terms = mdp.process, (rewards * weights[:, None, None]).swapaxes(1, 2)
    sizes = np.abs(terms).sum(axis=0) + process.expected_next(np.abs(values)) + np.abs(values)[:, None]
    # Idling on the last attempt can cost 1e12 where the best action costs nothing. An action that is
    # worse by far more than its own rounding error does not set the scale of its state.
    rises = np.where(process.allowed, rises_of(process, terms.sum(axis=0), values), -np.inf)
    return rises, sizes * (rises >= over_actions(np.maximum, rises)[:, None] - 1e-9 * sizes)


def _values(mdp: Parts, rewards: Floats, weights: Floats, policy: DeterministicPolicy) -> Floats:
    reward = iteration.combined(mdp, rewards, weights)
    gain, values, scale = policy.gains @ weights, policy.values @ weights, np.zeros(mdp.process.size)
    return iteration.backward_pass(mdp, reward, gain, values, policy.actions, 0.0, scale)[1]
