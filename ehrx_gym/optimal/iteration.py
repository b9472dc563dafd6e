"""Policy iteration for the long-run mean of a weighted sum of rewards.

One step evaluates a deterministic policy on the chain of packet starts, by one sparse LU, and then
finds the best way through a whole packet by backward induction over k. Each reward is evaluated by
itself, so a `Plan` can be improved under any weights without a new factorisation.

An action is replaced only by one that is better by more than rounding error, measured against the
size of that state's own values. Ties therefore cannot cycle, and a drop rate of 1e-12 is optimised as
carefully as one of 0.1. Every policy is kept to one closed class per part of the core.
"""

from dataclasses import dataclass

import numpy as np

from ehrx_gym import progress
from ehrx_gym.arrays import Floats, Ints
from ehrx_gym.chains import markov
from ehrx_gym.chains.packets import PacketChain, per_slot
from ehrx_gym.optimal.communicating import Core
from ehrx_gym.slot import highest_feasible

TOLERANCE = 1e-13
_LOOKAHEAD = 4  # packets of backward induction per evaluation; one costs a tenth of an evaluation
_PATIENCE = 6  # steps without a better mean after which the changes are taken for noise


@dataclass(frozen=True, eq=False)
class Plan:
    """A deterministic policy on the core, evaluated. The last axis runs over the rewards."""

    actions: Ints
    gains: Floats  # the mean per slot in each part
    means: Floats  # the mean per slot over all parts
    values: Floats  # the bias of each packet start
    starts: Floats  # packets per slot that begin in each state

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


def myopic_plan(core: Core) -> Plan:
    """The usual starting point."""
    actions = highest_feasible(core.process.allowed).astype(np.int8)
    return assess(core, core.rewards, np.array([1.0, 0.0]), actions)


def best_plan(core: Core, penalty: float, start: Plan) -> Plan:
    """The plan with the highest throughput − penalty · drop rate."""
    return iterate(core, core.rewards, np.array([1.0, -penalty]), start)


def iterate(core: Core, rewards: Floats, weights: Floats, plan: Plan) -> Plan:
    """Improve `plan` until no action is better. `rewards` is [which, action, state]."""
    reward = combined(core, rewards, weights)
    tolerance, stalled, record = TOLERANCE, 0, plan.means @ weights
    while True:
        progress.tick("solving")
        gain, values = plan.gains @ weights, plan.values @ weights
        scale = float(np.abs(plan.means * weights).sum())
        actions = plan.actions
        for _ in range(_LOOKAHEAD):
            before = actions
            actions, totals = backward_pass(core, reward, gain, values, actions, tolerance, scale)
            values = totals[: core.process.starts]
            if np.array_equal(actions, before):
                break
        if np.array_equal(actions, plan.actions):
            return plan
        plan = assess(core, rewards, weights, actions, plan.starts)
        if plan.means @ weights > record + tolerance * scale:
            record = plan.means @ weights
        else:
            stalled += 1
            tolerance *= 4 if stalled > _PATIENCE else 1  # ends the loop whatever the noise


def combined(core: Core, rewards: Floats, weights: Floats) -> Floats:
    """The weighted reward as [action, state], with −inf for a masked action."""
    return np.where(core.process.allowed.T, np.tensordot(weights, rewards, 1), -np.inf).copy()


def backward_pass(
    core: Core, reward: Floats, gain: Floats, values: Floats, actions: Ints, tolerance: float, scale: float
) -> tuple[Ints, Floats]:
    """The best actions through one packet that is followed by `values`, and each state's value."""
    process = core.process
    actions, totals = actions.copy(), np.zeros(process.size)
    totals[: process.starts] = values
    posts = np.zeros(len(process.post_states))
    count = len(process.layers)
    for attempt in range(count - 1, -1, -1):
        following, layer = (attempt + 1) % count, process.layers[attempt]
        posts[process.post_layers[following]] = process.arrival_blocks[following] @ totals
        options = (core.decision_blocks[attempt] @ posts).reshape(4, -1)
        options += reward[:, layer]
        value = options[actions[layer], np.arange(options.shape[1])]
        best = options.max(axis=0)
        better = np.flatnonzero(best - value > tolerance * (np.abs(value) + scale))
        actions[layer][better] = options[:, better].argmax(axis=0)
        value[better] = best[better]
        totals[layer] = value - (gain[0] if len(gain) == 1 else gain[core.part[layer]])
    return actions, totals


def packet_chain(core: Core, actions: Ints) -> PacketChain:
    """The chain of a deterministic policy on the core."""
    return PacketChain(core.process, core.process.taking(actions))


def occupation(core: Core, plan: Plan) -> Floats:
    """The share of slots in each state and action."""
    return np.asarray(packet_chain(core, plan.actions).visits(plan.starts)[:, None] * np.eye(4)[plan.actions])


def assess(core: Core, rewards: Floats, weights: Floats, actions: Ints, likely: Floats | None = None) -> Plan:
    """Evaluate `actions`. If a part has several closed classes, lead it into its best one first."""
    process, part = core.process, core.part[: core.process.starts]
    chain = packet_chain(core, actions)
    classes = markov.closed_classes(chain.matrix)
    anchored = markov.anchor(chain.matrix, classes, likely)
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
            return assess(core, rewards, weights, led, starts)
        starts = starts * np.isin(classes, best)
    gains = by_class[best].astype(float)
    values = anchored.until_anchor(sums - lengths[:, None] * gains[part])
    values[anchored.anchors] = 0.0
    return Plan(actions, gains, core.weights @ gains, values, starts * core.weights[part])
