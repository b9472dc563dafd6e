"""Policy iteration for the long-run mean of a weighted sum of rewards.

One step evaluates a deterministic policy on the chain of packet starts, by one sparse LU, and then
finds the best way through a whole packet by backward induction over k. Each reward is evaluated by
itself, so a `Plan` can be improved under any weights without a new factorisation.

An action is replaced only by one that is better by more than rounding error, measured against the
size of that state's own values. Ties therefore cannot cycle, and a drop rate of 1e-12 is optimised as
carefully as one of 0.1. Every policy is kept to one closed class per part of the core.
"""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ehrx_gym import progress
from ehrx_gym.arrays import Floats, Ints
from ehrx_gym.chains.packets import PacketChain, per_slot
from ehrx_gym.optimal.communicating import Core
from ehrx_gym.slot import highest_feasible

TOLERANCE = 1e-13
_LOOKAHEAD = 10  # packets of backward induction per evaluation; one costs a tenth of an evaluation
_WARM_UP = 6  # packets of value iteration before the first evaluation
_PATIENCE = 6  # steps without progress after which the changes are taken for noise


@dataclass(frozen=True, eq=False)
class Plan:
    """A deterministic policy on the core, evaluated. The last axis runs over the rewards."""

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


def first_plan(core: Core, penalty: float) -> Plan:
    """A starting point: the myopic policy, improved by a few packets of plain value iteration."""
    process, weights = core.process, np.array([1.0, -penalty])
    reward, scale = combined(core, core.rewards, weights), np.full(process.size, 1 + penalty)
    actions: Ints = highest_feasible(process.allowed).astype(np.int8)
    values, gain = np.zeros(process.starts), np.zeros(len(core.weights))
    for _ in range(_WARM_UP):
        actions, totals = backward_pass(core, reward, gain, values, actions, 1e-9, scale)
        rise = float((totals[: process.starts] - values).mean())
        values = totals[: process.starts] - rise
        gain += 2 * rise / (1 + len(process.layers))  # a packet lasts from 1 to K slots
    return assess(core, core.rewards, weights, actions)


def best_plan(core: Core, penalty: float, start: Plan | None = None) -> Plan:
    """The plan with the highest throughput − penalty · drop rate."""
    return iterate(core, core.rewards, np.array([1.0, -penalty]), start or first_plan(core, penalty))


def iterate(core: Core, rewards: Floats, weights: Floats, plan: Plan, tolerance: float = TOLERANCE) -> Plan:
    """Improve `plan` until no action is better. `rewards` is [which, action, state]."""
    reward = combined(core, rewards, weights)
    stalled, record, least_rise = 0, plan.means @ weights, np.inf
    while True:
        progress.tick("solving")
        gain, values = plan.gains @ weights, plan.values @ weights
        scale = float(np.abs(plan.means * weights).sum())
        # The rewards' values can cancel in their weighted sum, and their rounding errors do not.
        cancelled = (np.abs(plan.values) @ np.abs(weights) - np.abs(values))[core.home]
        actions, rises = plan.actions, []
        for _ in range(_LOOKAHEAD):
            before = actions
            actions, totals = backward_pass(core, reward, gain, values, actions, tolerance, scale + cancelled)
            rises.append(float((totals[: core.process.starts] - values).max()))
            values = totals[: core.process.starts]
            if np.array_equal(actions, before):
                break
        if np.array_equal(actions, plan.actions):
            return plan if plan.exact else assess(core, rewards, weights, actions, plan, exact=True)
        plan = assess(core, rewards, weights, actions, plan)
        if plan.means @ weights > record + tolerance * scale:
            record, least_rise = plan.means @ weights, np.inf
        elif 0 < rises[0] < 0.9 * least_rise:  # the mean is settled, but rarely visited states still gain
            least_rise = rises[0]
        else:
            stalled += 1
            tolerance *= 4 if stalled > _PATIENCE else 1  # ends the loop whatever the noise


def combined(core: Core, rewards: Floats, weights: Floats) -> Floats:
    """The weighted reward as [action, state], with −inf for a masked action."""
    return np.where(core.process.allowed.T, np.tensordot(weights, rewards, 1), -np.inf).copy()


def backward_pass(
    core: Core, reward: Floats, gain: Floats, values: Floats, actions: Ints, tolerance: float, scale: Floats
) -> tuple[Ints, Floats]:
    """The best actions through one packet that is followed by `values`, and each state's value."""
    process = core.process
    actions, totals = actions.copy(), np.empty(process.size)
    ended = posts = process.arrival_blocks[0] @ values
    for attempt in range(len(process.layers) - 1, -1, -1):
        layer = process.layers[attempt]
        options = (core.decision_blocks[attempt] @ posts).reshape(4, -1)
        options += reward[:, layer]
        value = options[actions[layer], np.arange(options.shape[1])]
        best = options.max(axis=0)
        better = np.flatnonzero(best - value > tolerance * (np.abs(value) + scale[layer]))
        actions[layer][better] = options[:, better].argmax(axis=0)
        value[better] = best[better]
        totals[layer] = value - (gain[0] if len(gain) == 1 else gain[core.part[layer]])
        if attempt:
            posts = np.concatenate([ended, process.arrival_blocks[attempt] @ totals[layer]])
    return actions, totals


def packet_chain(core: Core, actions: Ints, direct: bool = False) -> PacketChain:
    """The chain of a deterministic policy on the core."""
    return PacketChain(core.process, core.process.taking(actions), direct)


def occupation(core: Core, plan: Plan) -> Floats:
    """The share of slots in each state and action."""
    return np.asarray(
        packet_chain(core, plan.actions).through_packet(plan.starts)[0][:, None] * np.eye(4)[plan.actions]
    )


def assess(
    core: Core,
    rewards: Floats,
    weights: Floats,
    actions: Ints,
    before: Plan | None = None,
    exact: bool = False,
) -> Plan:
    """Evaluate `actions`, which differ little from `before`.

    If a part has several closed classes, it is led into its best one first.
    """
    process, part = core.process, core.part[: core.process.starts]
    chain = packet_chain(core, actions, before is not None and before.direct)
    classes = chain.closed_classes()
    anchored = chain.anchor(classes, None if before is None else before.starts, exact)
    chosen = [reward[actions, np.arange(process.size)] for reward in rewards]
    sums = chain.per_packet(np.column_stack([np.ones(process.size), *chosen]))
    lengths, sums = sums[:, 0], sums[:, 1:]
    starts = per_slot(anchored.stationary, classes, lengths)
    by_class = np.column_stack([np.bincount(classes + 1, starts * column)[1:] for column in sums.T])
    # Sorted by part and then by value, the best settled class of each part is its last.
    order = np.lexsort((by_class @ weights, core.settled[anchored.anchors], part[anchored.anchors]))
    best = order[np.searchsorted(part[anchored.anchors][order], np.arange(len(core.weights)), "right") - 1]
    if len(best) < len(by_class):
        target = np.zeros(process.size, dtype=bool)
        target[anchored.anchors[best]] = True
        led = core.lead_into(target, np.eye(4)[actions]).argmax(axis=1).astype(np.int8)
        if not np.array_equal(led, actions):  # otherwise only underflow separates the classes
            return assess(core, rewards, weights, led, before, exact)
        starts = starts * np.isin(classes, best)
    gains = by_class[best].astype(float)
    excess = (sums - lengths[:, None] * gains[part]).T.copy()
    guesses = [] if before is None else list(before.values.T)
    values = np.column_stack([anchored.bias(*pair) for pair in zip_longest(excess, guesses)])
    return Plan(
        actions,
        gains,
        core.weights @ gains,
        values,
        starts * core.weights[part],
        anchored.exact,
        chain.direct,
    )
