"""The best mean of a model, or ratio of two means, under limits on other means.

The means that policies can have from the start are the mixtures of those of deterministic policies. A small
linear program finds the best mixture of those that are known, and prices the constraints. At those prices the
planner finds one more policy, and its bound holds for the whole problem. This is column generation. For a
ratio it is also Dinkelbach's iteration, with the value so far as the price of the denominator.

A mixture draws one of its policies at the start. A stationary policy with the same occupation measure exists
if those policies share a recurrent state, and need not exist otherwise. So each candidate is evaluated.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ehrx_gym.base.arrays import Array, Bools, Floats, one_hot
from ehrx_gym.chains import slots
from ehrx_gym.optimal.mixing import from_occupation
from ehrx_gym.optimal.mixture import Mixture
from ehrx_gym.optimal.planner import Plan, Planner
from ehrx_gym.optimal.results import FEASIBILITY

CERTIFIED = 1e-7  # the gap between a value and its bound, relative to the objective's scale
_ALLOWANCE = 1e-8  # the same for one bound of the planner
_SETTLED = 1e-10  # a policy that would raise the value by less than this share ends the search
_ROUNDING = 4 * float(np.finfo(float).eps)
# The share of each limit that is given away. The first keeps rounding on the right side of it, and the others
# admit a limit that can only just be met.
_CONCESSIONS = (-1e-13, 1e-13, 0.5 * FEASIBILITY)
_MOST_POLICIES = 2000
_JOINING_SHARES = (1e-1, 1e-2, 1e-4)


@dataclass(frozen=True, eq=False)
class Problem:
    """The highest mean of terms[0] over that of terms[1], with those of the others at least `limits`."""

    terms: Floats  # [which, state, action]
    scales: Floats  # [which]: the size of a term's usual value
    limits: Floats
    least_denominator: float = 1.0  # that a policy within the limits can have
    is_ratio: bool = False  # otherwise terms[1] is 1


class Column(NamedTuple):
    """A policy, evaluated exactly."""

    policy: Array  # an action for each state, or their probabilities
    shares: Floats  # of the slots, by state
    recurrent: Bools
    means: Floats  # of the terms
    sizes: Floats  # the means of their absolute values
    exact: bool

    @property
    def value(self) -> float:
        """The objective."""
        return float(self.means[0] / self.means[1]) if self.means[1] > 0 else -np.inf


class Outcome(NamedTuple):
    """The result of a search. Where no mixture meets the limits, `best` is None."""

    best: Column | None
    mixed: Floats  # the means of the best mixture, or of the one that comes nearest to the limits
    bound: float
    penalties: Floats
    plan: Plan  # at those penalties
    needs_memory: bool = False  # whether the mixture meets the bound, and no stationary policy was found to


class Search:
    """The policies that have been found for one problem, and the best bound so far."""

    ruled_out = False  # whether a bound shows that no policy meets the limits

    def __init__(self, planner: Planner, problem: Problem, is_confined: bool = False) -> None:
        self._is_confined = is_confined
        self._planner, self.problem, self._process = planner, problem, planner.whole.process
        self._bound, self._penalties = np.inf, np.zeros(len(problem.limits))
        self._prices = np.append([1.0, 0.0], self._penalties)
        self._plan = self._best_plan = self._priced(self._prices, 1.0)
        self._columns = [self.evaluated(self._plan.actions)]
        self._tighten(self._prices)

    def run(self) -> Outcome:
        """The best stationary policy that is found. Meeting the limits comes before the objective."""
        found: list[Column] = []
        for concession in _CONCESSIONS:
            mixture = self._mix(self.problem.limits, concession)
            if not mixture.feasible and concession != _CONCESSIONS[0]:
                continue
            shares = mixture.shares
            mixed = sum(
                (share * self._columns[each].means for each, share in shares.items()), 0 * self._prices
            )
            for policy in self._stationary(shares, concession) if mixture.feasible else ():
                found.append(policy)
                if self.certifies(policy):
                    return Outcome(policy, mixed, self._bound, self._penalties, self._best_plan)
            if right := bool(found) and abs(self._bound - mixed[0] / mixed[1]) <= self._tolerance(found[0]):
                break  # the mixture meets the bound, so no concession can help
        found += self._columns if found else []
        best = max(found, key=lambda each: (-self.violation(each), each.value), default=None)
        return Outcome(best, mixed, self._bound, self._penalties, self._best_plan, right)

    def violation(self, policy: Column) -> float:
        """By what share of its size the policy misses a limit, at most. It is 0 within rounding."""
        limits = self.problem.limits
        missed = (limits - policy.means[2:]) / np.maximum(np.abs(limits) + policy.sizes[2:], 1e-300)
        return float(missed[missed > FEASIBILITY].max(initial=0.0))

    def certifies(self, policy: Column) -> bool:
        """Whether the policy meets the limits and the bound."""
        close = abs(self._bound - policy.value) <= self._tolerance(policy)
        return bool(close and policy.exact and not self.violation(policy))

    def evaluated(self, policy: Array) -> Column:
        """The policy with its exact means."""
        process, planner = self._process, self._planner
        chain = process.taking(policy) if policy.ndim == 1 else process.choosing(policy)
        classes, shares, exact = slots.long_run(chain, planner.first_slot, planner.whole.experience)
        pairs = (shares[:, None] * self.table(policy)).ravel()
        terms = self.problem.terms.reshape(-1, len(pairs))
        return Column(policy, shares, classes >= 0, terms @ pairs, np.abs(terms) @ pairs, exact)

    def table(self, policy: Array) -> Floats:
        """The policy as probabilities."""
        return one_hot(policy, self._process.actions) if policy.ndim == 1 else np.asarray(policy, float)

    def _tolerance(self, policy: Column) -> float:
        scale = max(policy.sizes[0], self.problem.scales[0])
        return float(CERTIFIED * scale / max(policy.means[1], self.problem.least_denominator))

    def _mix(self, limits: Floats, concession: float) -> Mixture:
        """The best mixture of all deterministic policies under these limits."""
        problem, mixture = self.problem, Mixture(len(limits))

        def offer(column: Column) -> bool:
            surpluses = column.means[2:] - limits + concession * (np.abs(limits) + column.sizes[2:])
            scaled = np.append(column.means[:2], surpluses) / problem.scales
            return mixture.add(scaled[0], scaled[1], scaled[2:])

        for column in self._columns:
            offer(column)
        while len(self._columns) < _MOST_POLICIES:
            value, multipliers = mixture.prices
            prices = np.array([mixture.feasible, -value, *multipliers]) / problem.scales
            prices *= problem.scales[0]
            prices[1] *= problem.is_ratio  # a constant changes no policy
            if np.array_equal(prices, self._prices):
                break
            self._plan, self._prices = self._priced(prices, self._columns[-1].means[1]), prices
            self._tighten(prices)
            self._columns.append(column := self.evaluated(self._plan.actions))
            gain = column.means[0] + prices[2:] @ (column.means[2:] - limits)
            gain -= value * problem.scales[0] / problem.scales[1] * column.means[1]
            if not offer(column) or (prices[0] and gain <= _SETTLED * column.sizes[0]):
                break
        return mixture

    def _priced(self, prices: Floats, denominator: float) -> Plan:
        """The best policy for the terms at these prices, each less its limit."""
        problem = self.problem
        offsets = np.append([0.0, 0.0], problem.limits)
        reward = np.zeros(problem.terms.shape[1:])
        for price, term, offset in zip(prices, problem.terms, offsets, strict=True):
            if price:  # rounded upwards, so that the bound holds for the exact sum
                reward += price * (term - offset) + _ROUNDING * abs(price) * (np.abs(term) + abs(offset))
        scale = float(np.abs(prices) @ problem.scales)
        share = problem.least_denominator / max(denominator, problem.least_denominator)
        return self._planner.best(
            reward, scale, _ALLOWANCE * share * (problem.scales[0] if prices[0] else scale)
        )

    def _tighten(self, prices: Floats) -> None:
        """Keep the bound of the latest plan, if it is the best."""
        problem, excess = self.problem, self._plan.bound
        if not prices[0]:  # at these prices, a policy within the limits would earn 0 or more
            self.ruled_out |= bool(excess < 0 and prices[1] >= 0)
            return
        bound = -prices[1] + max(excess, 0) / problem.least_denominator if problem.is_ratio else excess
        if bound < self._bound:
            self._bound, self._penalties, self._best_plan = float(bound), prices[2:], self._plan

    def _stationary(self, shares: dict[int, float], concession: float) -> Iterator[Column]:
        """Stationary policies that may have the means of a mixture, the likeliest first."""
        parts = [(share, self._columns[each]) for each, share in shares.items()]
        yield from self._merged(parts)
        if len(parts) == 1:
            return
        # Its policies keep apart. It may do as well to end where one of them does, and to mix only there.
        allowed, parts = self._process.allowed, sorted(parts, key=lambda part: -part[0])
        confined = {(choices := self._ending_as(each)).tobytes(): choices for _, each in parts}
        for choices in (
            () if self._is_confined or len(self._planner.inner.weights) == 1 else confined.values()
        ):
            steps = sparse.csr_array(sparse.diags_array(choices.ravel() * 1.0) @ self._process.decisions)
            search = Search(Planner(steps, choices, self._planner.first_slot), self.problem, is_confined=True)
            if (best := search.run().best) is not None:
                yield best
        # Or else a third policy must join them. That is free if its actions lose nothing.
        losses = np.where(allowed, self._best_plan.losses, np.inf)
        ties = losses <= losses.min(axis=1, keepdims=True) + _ALLOWANCE * self.problem.scales[0]
        for choices in (ties, self._ending_as(*(each for _, each in parts))):
            joining = self.evaluated(choices / choices.sum(axis=1, keepdims=True))
            for share in _JOINING_SHARES:
                rest = self._mix((self.problem.limits - share * joining.means[2:]) / (1 - share), concession)
                if rest.feasible:
                    others = [((1 - share) * own, self._columns[each]) for each, own in rest.shares.items()]
                    yield from self._merged([(share, joining), *others])

    def _ending_as(self, *policies: Column) -> Bools:
        """Any action that stays in a component in which these policies end, and elsewhere the first one's."""
        inner, choices = self._planner.inner, self.table(policies[0].policy) > 0
        used = np.isin(inner.part, inner.part[np.any([each.recurrent for each in policies], 0)[inner.states]])
        choices[inner.states[used]] = inner.process.allowed[used]
        return choices

    def _merged(self, parts: list[tuple[float, Column]]) -> Iterator[Column]:
        """The policy of the mixed occupation measure. Elsewhere it is the main policy, and then their mix."""
        if len(parts) == 1:
            yield parts[0][1]
            return
        pairs = sum(share * each.shares[:, None] * self.table(each.policy) for share, each in parts)
        main = self.table(max(parts, key=lambda part: part[0])[1].policy)
        yield self.evaluated(from_occupation(np.asarray(pairs), main))
        on_the_way = np.asarray(sum(share * self._visits_before(each) for share, each in parts))
        yield self.evaluated(from_occupation(np.asarray(pairs), from_occupation(on_the_way, main)))

    def _visits_before(self, column: Column) -> Floats:
        """The expected uses of each state and action before a recurrent state, by starting again in those."""
        passing, first_slot = self.table(column.policy) * ~column.recurrent[:, None], self._planner.first_slot
        again = sparse.csr_array(column.recurrent[:, None] * 1.0) @ sparse.csr_array(first_slot[None])
        chain = sparse.csr_array(self._process.choosing(passing) + again)
        shares = slots.long_run(chain, first_slot, slots.Experience(len(first_slot)))[1]
        return np.asarray(passing * shares[:, None] / max(shares[column.recurrent].sum(), 1e-300))
