"""The highest long-run mean of one reward from the start of a model, whatever its closed classes.

Policy iteration finds the best mean in each end component, and the certificate bounds it. What is left is
where to end. Usually no component is better than those that cannot be left, and any way into these will do.

Otherwise the choice is a second problem for the same two tools. In it a run may stop in any component, is
paid that component's mean less a level, and starts again. Some policy's value exceeds the level exactly if it
earns more than 0 per step there. So the level is raised to that policy's value, until the certificate shows
that none does.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ehrx_gym.base.arrays import Bools, Floats, Ints, Sparse, one_hot, over_actions
from ehrx_gym.chains import slots
from ehrx_gym.chains.layered import one_layer
from ehrx_gym.optimal import certificate, iteration, many_digits
from ehrx_gym.optimal.end_components import Components, as_one_part, end_components

_ONE = np.ones(1)  # the weight of the only reward
_TOLERANCE_OF_ITERATED = 1e-11
_MOST_SWEEPS = 1000
_STOP, _DOWN = -1, (-3, -2)  # the further actions of the second problem


class Found(NamedTuple):
    """The best policy in each part of a problem."""

    actions: Ints
    gains: Floats  # [part]: what the actions earn
    bounds: Floats  # [part]: what no policy exceeds
    values: Floats  # the bias h
    rises: Floats  # r + E h(next) − h, by state and action


class Plan(NamedTuple):
    """A deterministic policy, and a bound on the mean of every policy from the start."""

    actions: Ints
    bound: float
    losses: Floats  # [state, action]; a policy's long-run mean of them is what it earns less than this one


_Test: TypeAlias = Callable[[Found], bool]


class Planner:
    """Solves one model for one reward after another, each time from the latest solution.

    Attributes:
        whole: the model's process.
        inner: its end components.
    """

    def __init__(
        self, transitions: Sparse, mask: Bools, first_slot: Floats, experience: slots.Experience | None = None
    ) -> None:
        self.whole, self.first_slot = as_one_part(one_layer(transitions, mask), experience), first_slot
        self.inner = end_components(self.whole.process, self.whole.experience)
        self._latest: dict[Components, iteration.DeterministicPolicy] = {}

    def best(self, reward: Floats, scale: float, allowance: float) -> Plan:
        """For a reward by state and action of about the size `scale`, aiming at a gap of `allowance`."""
        inner, mask = self.inner, self.whole.process.allowed

        def is_close(found: Found) -> bool:
            return bool((found.bounds - found.gains <= allowance + 1e-13 * np.abs(found.gains)).all())

        found = self._optimise(inner, reward[inner.states], scale, is_close)
        exits = (inner.process.allowed != mask[inner.states]).any(axis=1)
        closed = np.bincount(inner.part, exits) == 0
        if found.gains[closed].min() >= found.gains.max() - 1e-4 * allowance:
            return self._into_closed(found, closed, reward, scale)
        return self._into_best(found, allowance / 10)

    def _optimise(self, mdp: Components, reward: Floats, scale: float, suffices: _Test) -> Found:
        for found in self._attempts(mdp, reward, scale):
            if suffices(found):
                break
        return found

    def _attempts(self, mdp: Components, reward: Floats, scale: float) -> Iterator[Found]:
        """Solutions with ever closer bounds, at an ever higher price."""
        rewards = np.ascontiguousarray(reward.T)[None]
        policy = iteration.initial_policy(mdp, rewards, _ONE, scale, self._latest.get(mdp))
        tolerance = _TOLERANCE_OF_ITERATED if mdp.iterated else iteration.TOLERANCE
        policy = self._latest[mdp] = iteration.iterate(mdp, rewards, _ONE, policy, tolerance, 1e-3 * scale)
        for bounds, values in certificate.proofs(mdp, rewards, _ONE, policy):
            rises = certificate.rises_of(mdp.process, reward, values)
            yield Found(policy.actions, policy.gains[:, 0], bounds, values, rises)
        for each in many_digits.attempts(mdp, reward, policy.actions):
            yield Found(*each)

    def _into_closed(self, found: Found, closed: Bools, reward: Floats, scale: float) -> Plan:
        """Outside the closed components, the actions come from value iteration on the way in."""
        whole, inside = self.whole.process, closed[self.inner.part]
        gain, states = found.gains[closed].min(), self.inner.states[inside]
        actions, values = np.zeros(whole.size, dtype=np.intp), np.zeros(whole.size)
        rises, target = np.zeros(reward.shape), np.zeros(whole.size, dtype=bool)
        actions[states], values[states] = found.actions[inside], found.values[inside]
        rises[states], target[states] = found.rises[inside], True
        if len(outside := np.flatnonzero(~target)):
            steps = whole.decisions[np.flatnonzero(~target.repeat(whole.actions))]
            earned = np.where(whole.allowed, reward, -np.inf)[outside]
            for _ in range(_MOST_SWEEPS):
                options = earned + (steps @ values).reshape(earned.shape) - values[outside, None]
                change = over_actions(np.maximum, options) - gain
                if (np.abs(change) <= 1e-13 * (scale + np.abs(values[outside]))).all():
                    break
                values[outside] += 0.9 * change  # damped, since the chain may be periodic
            actions[outside], rises[outside] = options.argmax(axis=1), options
            if not closed.all():
                actions = self.whole.lead_into(target, one_hot(actions, whole.actions)).argmax(axis=1)
        return Plan(actions, float(found.bounds.max()), gain - rises)

    def _into_best(self, found: Found, margin: float) -> Plan:
        """The second problem. The loss of an action outside the components is that of where it may end."""
        inner, (ending, entries) = self.inner, self._ending
        payouts, spread = np.zeros(ending.process.size), float(np.ptp(found.gains))
        payouts[inner.states] = found.gains[inner.part]
        start = np.bincount(entries, self.first_slot, len(entries)).astype(float)

        def value_of(actions: Ints) -> float:
            shares = slots.long_run(ending.process.taking(actions), start, ending.experience)[1]
            stops = shares * (actions == ending.process.actions + _STOP)
            return float(stops @ payouts / stops.sum()) if stops.any() else -np.inf

        def against(level: float, suffices: _Test) -> Found:
            reward = np.zeros(ending.process.allowed.shape)
            reward[inner.states, _STOP] = payouts[inner.states] - level
            return self._optimise(ending, reward, spread, suffices)

        def is_decided(each: Found) -> bool:
            return each.bounds[0] <= 0 or value_of(each.actions) > value

        chosen = ending.process.allowed.argmax(axis=1)
        value = max(value_of(chosen), float(found.gains.min()))
        while (trial := against(value + margin, is_decided)).bounds[0] > 0:
            if not (higher := value_of(trial.actions)) > value:
                break
            chosen, value = trial.actions, higher
        bound = min(value + margin if trial.bounds[0] <= 0 else np.inf, found.gains.max())
        level = against(value, lambda _: True)  # at this level, a state's bias is its value less the start's
        chosen = level.actions if value_of(level.actions) >= value - 1e-4 * margin else chosen
        ahead = level.values[entries] - self.first_slot @ level.values[entries]
        losses = -self.whole.process.expected_next(ahead)
        losses[inner.states] = np.where(inner.process.allowed, value - found.rises, losses[inner.states])
        return Plan(
            self._carried_out(chosen, found), float(bound + (found.bounds - found.gains).max()), losses
        )

    @cached_property
    def _ending(self) -> tuple[Components, Ints]:
        """The second problem, and the state in which it enters each state's component.

        It has none of the actions that stay in a component, so every policy stops in the end. Instead the
        states of a component form a binary tree, in which two further actions lead down from the root.
        """
        whole, inner = self.whole.process, self.inner
        order = np.argsort(inner.part, kind="stable")
        members, part, sizes = inner.states[order], inner.part[order], np.bincount(inner.part)
        roots = (sizes.cumsum() - sizes)[part]
        entries, width = np.arange(whole.size), whole.actions + len(_DOWN) + 1
        entries[members] = members[roots]
        steps = whole.decisions.tocoo()
        state, action = np.divmod(steps.row, whole.actions)
        leaves = entries[steps.col] != entries[state]  # after a return, the same action can be tried again
        pieces = [(state[leaves] * width + action[leaves], entries[steps.col[leaves]], steps.data[leaves])]
        for branch, down in enumerate(_DOWN, 1):
            child = 2 * (np.arange(len(members)) - roots) + branch
            has = child < sizes[part]
            pieces.append(
                ((members[has] + 1) * width + down, members[(roots + child)[has]], np.ones(has.sum()))
            )
        for start in np.flatnonzero(self.first_slot):
            chances = np.full(len(members), self.first_slot[start])
            pieces.append(((members + 1) * width + _STOP, np.full(len(members), entries[start]), chances))
        rows, columns, chances = map(np.concatenate, zip(*pieces, strict=True))
        chances /= np.bincount(rows, chances)[rows]
        places = (rows.astype(np.int32), columns.astype(np.int32))
        matrix = sparse.csr_array((chances, places), (whole.size * width, whole.size))
        return as_one_part(one_layer(matrix, np.diff(matrix.indptr).reshape(-1, width) > 0)), entries

    def _carried_out(self, chosen: Ints, found: Found) -> Ints:
        """The model's actions for those of the second problem: stay in a component, or go to an exit."""
        inner, (ending, entries) = self.inner, self._ending
        further = chosen - ending.process.actions
        steps, place = ending.process.taking(chosen), np.arange(len(chosen))
        below = np.where(np.isin(further, _DOWN), steps.indices[steps.indptr[:-1]], place)
        last = entries[inner.states]
        while not np.array_equal(below[last], last):
            last = below[last]
        stays, is_exit = further[last] == _STOP, last == inner.states
        kept = one_hot(found.actions, inner.process.actions) * stays[:, None]
        actions = chosen.astype(np.intp)
        led = inner.lead_into(stays | is_exit, kept).argmax(axis=1)
        actions[inner.states] = np.where(is_exit & ~stays, chosen[inner.states], led)
        return actions
