"""Policy iteration for the long-run mean of a weighted sum of rewards.

One step evaluates a deterministic policy on the chain of packet starts, by one sparse LU, and then
finds the best way through a whole packet by backward induction over k. Each reward is evaluated by
itself, so a `DeterministicPolicy` can be improved under any weights without a new factorisation.

An action is replaced only by one that is better by more than rounding error, measured against the
size of that state's own values. Ties therefore cannot cycle, and a drop rate of 1e-12 is optimised as
carefully as one of 0.1. Every policy is kept to one closed class per part. Links and models share all of
this.

Where a chain is solved by iteration, an exact evaluation is wasted on a policy that is about to change. There
the same steps are first taken with rough evaluations, and the exact ones only confirm or finish their work.
"""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Floats, Ints, one_hot
from ehrx_gym.chains.packets import per_slot
from ehrx_gym.optimal.communicating import CommunicatingClass
from ehrx_gym.optimal.parts import Parts
from ehrx_gym.slot import highest_feasible

TOLERANCE = 1e-13
_LOOKAHEAD = 10  # packets of backward induction per evaluation; one costs a tenth of an evaluation
_WARM_UP = 6  # packets of value iteration before the first evaluation
_MOST_ROUGH_STEPS = 20
_ROUGH, _FINE = 1e-2, 1e-6  # the error that a rough evaluation leaves, while actions change and after
_SIMILAR = 0.05  # policies that differ in a smaller share of the states share a preconditioner
_PATIENCE = 6  # steps without progress after which the changes are taken for noise


@dataclass(frozen=True, eq=False)
class DeterministicPolicy:
    """A deterministic policy, evaluated. The last axis runs over the rewards."""

    actions: Ints
    gains: Floats  # the mean per slot in each part
    means: Floats  # the mean per slot over all parts
    values: Floats  # the bias of each packet start
    starts: Floats  # packets per slot that begin in each state
    exact: bool = True  # see `markov.anchor`
    direct: bool = False  # whether its chain had to be factorised

    @property
    def throughput(self) -> float:
        """Decodes per slot."""
        return float(self.means[0])

    @property
    def drop_rate(self) -> float:
        """Drops per slot."""
        return float(self.means[1])

    @property
    def pdp(self) -> float:
        """The packet drop probability."""
        return self.drop_rate / (self.throughput + self.drop_rate)


def initial_policy(
    mdp: Parts, rewards: Floats, weights: Floats, scale: float, near: DeterministicPolicy | None = None
) -> DeterministicPolicy:
    """A starting point, for a weighted reward of about the size `scale`.

    It is the policy of the highest feasible actions or, if given, one that is optimal for a reward `near`
    this one, improved by a few packets of plain value iteration.
    """
    process, reward = mdp.process, combined(mdp, rewards, weights)
    actions: Ints = highest_feasible(process.allowed).astype(np.min_scalar_type(-process.actions))
    values, gain, scales = np.zeros(process.starts), np.zeros(len(mdp.weights)), np.full(process.size, scale)
    if near is not None:
        actions, values, gain = near.actions, near.values @ weights, near.gains @ weights
    for _ in range(_WARM_UP):
        actions, totals = backward_pass(mdp, reward, gain, values, actions, 1e-9, scales)
        rise = float((totals[: process.starts] - values).mean())
        values = totals[: process.starts] - rise
        gain += 2 * rise / (1 + len(process.layers))  # a packet lasts from 1 to K slots
    return assess(mdp, rewards, weights, _head_start(mdp, reward, gain, values, actions, scale), near)


def _head_start(
    mdp: Parts, reward: Floats, gain: Floats, values: Floats, actions: Ints, scale: float
) -> Ints:
    """Where chains are iterated, policy iteration with rough evaluations, at a tenth of the cost."""
    if len(gain) > 1 or not mdp.iterated:
        return actions
    scales, share, basis = np.full(mdp.process.size, scale), 0.0, np.full_like(actions, -1)
    for _ in range(_MOST_ROUGH_STEPS * (1 if len(mdp.process.layers) > 1 else 4)):
        progress.tick("solving")
        before = actions
        actions, values, _ = _look_ahead(mdp, reward, gain, values, actions, TOLERANCE, scales)
        settled = np.array_equal(actions, before)
        if settled and share < _ROUGH:
            break
        if not settled:
            chain = mdp.chain(actions)
        share = _FINE if settled else _ROUGH
        if (actions != basis).mean() > _SIMILAR:
            like, basis = chain, actions
        found = chain.roughly(_taken(reward, actions), values, float(gain[0]), share, like)
        if found is None:
            break
        values, gain = found[0], np.array(found[1:])
    return actions


def optimal_policy(
    mdp: CommunicatingClass, penalty: float, start: DeterministicPolicy | None = None
) -> DeterministicPolicy:
    """The policy with the highest throughput − penalty · drop rate."""
    weights = np.array([1.0, -penalty])
    if start is None:
        start = initial_policy(mdp, mdp.rewards, weights, 1 + penalty)
    elif not start.direct:
        reward, scale = combined(mdp, mdp.rewards, weights), float(np.abs(start.means * weights).sum())
        actions = _head_start(
            mdp, reward, start.gains @ weights, start.values @ weights, start.actions, scale
        )
        if not np.array_equal(actions, start.actions):
            found = assess(mdp, mdp.rewards, weights, actions, start)
            start = found if found.means @ weights >= start.means @ weights else start
    return iterate(mdp, mdp.rewards, weights, start)


def iterate(
    mdp: Parts,
    rewards: Floats,
    weights: Floats,
    policy: DeterministicPolicy,
    tolerance: float = TOLERANCE,
    least_scale: float = 0.0,
) -> DeterministicPolicy:
    """Improve `policy` until no action is better. `rewards` is [which, action, state].

    The `tolerance` is relative to the size of the values and the mean rewards, and at least to `least_scale`.
    """
    reward = combined(mdp, rewards, weights)
    stalled, record, least_rise = 0, policy.means @ weights, np.inf
    while True:
        progress.tick("solving")
        gain, values = policy.gains @ weights, policy.values @ weights
        scale = float(np.abs(policy.means * weights).sum()) + least_scale
        # The rewards' values can cancel in their weighted sum, and their rounding errors do not.
        cancelled = (np.abs(policy.values) @ np.abs(weights) - np.abs(values))[mdp.home]
        actions, _, rise = _look_ahead(
            mdp, reward, gain, values, policy.actions, tolerance, scale + cancelled
        )
        if np.array_equal(actions, policy.actions):
            return policy if policy.exact else assess(mdp, rewards, weights, actions, policy, exact=True)
        policy = assess(mdp, rewards, weights, actions, policy)
        if policy.means @ weights > record + tolerance * scale:
            record, least_rise = policy.means @ weights, np.inf
        elif 0 < rise < 0.9 * least_rise:  # the mean is settled, but rarely visited states still gain
            least_rise = rise
        else:
            stalled += 1
            tolerance *= 4 if stalled > _PATIENCE else 1  # ends the loop whatever the noise


def _look_ahead(
    mdp: Parts,
    reward: Floats,
    gain: Floats,
    values: Floats,
    actions: Ints,
    tolerance: float,
    scale: Floats,
) -> tuple[Ints, Floats, float]:
    """Backward passes until one changes no action: the actions, the values, and their highest first rise."""
    rises = []
    for _ in range(_LOOKAHEAD):
        before = actions
        actions, totals = backward_pass(mdp, reward, gain, values, actions, tolerance, scale)
        rises.append(float((totals[: mdp.process.starts] - values).max()))
        values = totals[: mdp.process.starts]
        if np.array_equal(actions, before):
            break
    return actions, values, rises[0]


def combined(mdp: Parts, rewards: Floats, weights: Floats) -> Floats:
    """The weighted reward as [action, state], with −inf for a masked action."""
    return np.where(mdp.process.allowed.T, np.tensordot(weights, rewards, 1), -np.inf).copy()


def backward_pass(
    mdp: Parts,
    reward: Floats,
    gain: Floats,
    values: Floats,
    actions: Ints,
    tolerance: float,
    scale: Floats,
) -> tuple[Ints, Floats]:
    """The best actions through one packet that is followed by `values`, and each state's value."""
    process = mdp.process
    actions, totals = actions.copy(), np.empty(process.size)
    ended = posts = process.arrival_blocks[0] @ values
    for attempt in range(len(process.layers) - 1, -1, -1):
        layer = process.layers[attempt]
        options = mdp.options(attempt, posts, reward[:, layer])
        value = _taken(options, actions[layer])
        best = options.max(axis=0)
        better = np.flatnonzero(best - value > tolerance * (np.abs(value) + scale[layer]))
        actions[layer][better] = options[:, better].argmax(axis=0)
        value[better] = best[better]
        totals[layer] = value - (gain[0] if len(gain) == 1 else gain[mdp.part[layer]])
        if attempt:
            posts = np.concatenate([ended, process.arrival_blocks[attempt] @ totals[layer]])
    return actions, totals


def _taken(options: Floats, actions: Ints) -> Floats:
    """Each state's entry of `options`, which is [action, state]. Flat indices are the quickest to look up."""
    return options.take(actions.astype(np.intp) * len(actions) + np.arange(len(actions)))


def occupation(mdp: CommunicatingClass, policy: DeterministicPolicy) -> Floats:
    """The share of slots in each state and action."""
    shares = mdp.chain(policy.actions).through_packet(policy.starts)[0]
    return np.asarray(shares[:, None] * one_hot(policy.actions, mdp.process.actions))


def assess(
    mdp: Parts,
    rewards: Floats,
    weights: Floats,
    actions: Ints,
    before: DeterministicPolicy | None = None,
    exact: bool = False,
) -> DeterministicPolicy:
    """Evaluate `actions`, which differ little from `before`.

    If a part has several closed classes, it is led into its best one first.
    """
    process, part = mdp.process, mdp.part[: mdp.process.starts]
    chain = mdp.chain(actions, before is not None and before.direct)
    classes = chain.closed_classes()
    anchored = chain.anchor(classes, None if before is None else before.starts, exact)
    chosen = [reward[actions, np.arange(process.size)] for reward in rewards]
    sums = chain.per_packet(np.column_stack([np.ones(process.size), *chosen]))
    lengths, sums = sums[:, 0], sums[:, 1:]
    starts = per_slot(anchored.stationary, classes, lengths)
    by_class = np.column_stack([np.bincount(classes + 1, starts * column)[1:] for column in sums.T])
    # Sorted by part and then by value, the best settled class of each part is its last.
    order = np.lexsort((by_class @ weights, mdp.settled[anchored.anchors], part[anchored.anchors]))
    best = order[np.searchsorted(part[anchored.anchors][order], np.arange(len(mdp.weights)), "right") - 1]
    if len(best) < len(by_class):
        target = np.zeros(process.size, dtype=bool)
        target[anchored.anchors[best]] = True
        led = mdp.lead_into(target, one_hot(actions, process.actions)).argmax(axis=1).astype(actions.dtype)
        if not np.array_equal(led, actions):  # otherwise only underflow separates the classes
            return assess(mdp, rewards, weights, led, before, exact)
        starts = starts * np.isin(classes, best)
    gains = by_class[best].astype(float)
    excess = (sums - lengths[:, None] * gains[part]).T.copy()
    guesses = [] if before is None else list(before.values.T)
    values = np.column_stack([anchored.bias(*pair) for pair in zip_longest(excess, guesses)])
    means, starts = mdp.weights @ gains, starts * mdp.weights[part]
    return DeterministicPolicy(actions, gains, means, values, starts, anchored.exact, chain.direct)
