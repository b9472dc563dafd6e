"""The optimum of a model: from the user's question to a problem of `optimal.constrained`, and back."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Floats, Ints, one_hot
from ehrx_gym.mdp.evaluation import NOT_EXACT, Evaluation, chain_of, checked_discount, fields_of
from ehrx_gym.mdp.model import Model, Weights, require_model
from ehrx_gym.slot import highest_feasible

if TYPE_CHECKING:
    from ehrx_gym.optimal.constrained import Outcome, Search
    from ehrx_gym.optimal.planner import Planner

_NO_DENOMINATOR = 1e-12  # of its usual value
_NOISE = 1e-10  # a loss under this share of the reward's usual value is rounding error
_MOST_IMPROVEMENTS = 200  # ends a cycle between actions that only rounding error tells apart


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Evaluation):
    """The optimal policy of a model, as `solve` returns it.

    It is the `Evaluation` of that policy, with its `distribution` and `figure`, and has four more attributes.
    Its `values` and `action_values` are those of the objective, or of a ratio's numerator.

    Attributes:
        model: The model.
        policy: The probability of each action, as an array [state, action].
        occupation: As in `Evaluation`.
        reward: The model's own reward per slot, whatever the objective.
        means: The mean per slot of each metric, by name.
        value: The objective that the policy reaches. With a discount it is a sum, unless it is a ratio.
        bound: An objective that no policy beats within the constraints, even one with memory. It is an upper
            bound for a maximum, and a lower one for a minimum.
        certified: Whether the policy meets the constraints, and `value` and `bound` agree to 1e-7 of the
            objective's scale. That scale is the larger of its mean size under the policy and the median size
            of its values other than 0. For a ratio, it is divided by the policy's mean denominator, and for
            a discounted sum by 1 − discount.
        penalties: The Lagrange multiplier of each constraint, by the metric's name. It is at least 0, and is
            the rate at which the objective improves as the limit is eased. For a ratio, that rate is the
            multiplier over the mean denominator, and for a discounted sum over 1 − discount.
        discount: The discount, or None.
        horizon: None.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> best = mdp.solve(models.age_of_information(), minimize="age", at_most={"energy_spent": 0.2})
        >>> print(f"{best.value:.4f} {best.certified} {best.penalties['energy_spent']:.2f}")
        5.3829 True 18.46
    """

    value: float = field()  # a bare annotation would take the inherited property for its default
    bound: float
    certified: bool
    penalties: dict[str, float]
    _objective: dict[str, float] | None = field(default=None, kw_only=True)

    def _summed(self) -> dict[str, float]:
        if self._objective is None and not np.isclose(self.value, self.reward, 1e-9, 0.0):
            raise ValueError(
                "this solution is from a release that did not keep its objective; solve it again"
            )
        return self.model._reward if self._objective is None else self._objective

    def _headlines(self) -> list[tuple[str, Any]]:
        return [("value", self.value), ("bound", self.bound), ("certified", self.certified)]

    def _lines(self) -> list[tuple[str, Any]]:
        return [*super()._lines(), *((f"penalty on {name}", each) for name, each in self.penalties.items())]


class _Limit(NamedTuple):
    metric: str
    sign: float  # 1 for at least, and -1 for at most
    mean: float

    def __str__(self) -> str:
        return f"{self.metric} {'at least' if self.sign > 0 else 'at most'} {self.mean:.10g}"


def solve(
    model: Model,
    *,
    maximize: Weights | None = None,
    minimize: Weights | None = None,
    per: Weights | None = None,
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
    discount: float | None = None,
) -> Solution:
    """Find the optimal policy of a model, with a bound that proves it optimal.

    Without a discount, every criterion is a long-run mean per slot, from the start. Where chance decides in
    which closed class of states a run ends, it is the expected mean, and so is a constraint. Without
    constraints the policy is deterministic, and with them it randomises in general.

    Args:
        model: The `Model`.
        maximize: The objective, as a metric's name or a dict of weights by name. If neither this nor
            `minimize` is given, it is the model's reward.
        minimize: An objective to make least, in place of `maximize`.
        per: A metric or weights by whose mean the objective's mean is divided, or None. That mean must be
            above 0 under every policy that meets the constraints.
        at_least: The least mean per slot of some metrics, by name. A limit counts as met within a relative
            error of 1e-9.
        at_most: The highest mean per slot of some metrics, likewise.
        discount: A discount as for `evaluate`, or None. The objective is then the expected discounted sum
            from the start, and without constraints or `per` the policy is optimal from every state. A limit
            is still on a mean per slot, as in the result's `means`, which is 1 − discount times such a sum.

    Returns:
        A `Solution`. If it is not `certified`, it has the best stationary policy that was found.

    Raises:
        TypeError: When `model` is not a `Model`.
        ValueError: When a name is not a metric's, both objectives are given, the mean of `per` can be 0, or
            the discount is out of range.
        ehrx_gym.optimal.InfeasibleError: When no policy meets the constraints.

    Warns:
        ehrx_gym.optimal.UncertifiedWarning: When the result is not certified. The warning says why, and
            whether the policy misses a constraint.

    Example:
        >>> from ehrx_gym import mdp, models
        >>> model = models.receiver()
        >>> best = mdp.solve(model, minimize="dropped", per="new_packet", at_least={"decoded": 0.38})
        >>> print(f"{best.value:.5f} {best.means['decoded']:.2f} {best.certified}")
        0.02619 0.38 True
    """
    from ehrx_gym.chains import returns  # loads SciPy

    require_model(model)
    discount = checked_discount(discount)
    if maximize is not None and minimize is not None:
        raise ValueError(
            "give maximize or minimize, not both; to trade two metrics off, give weights by name"
        )
    sign, role, goal = (1.0, "maximize", maximize) if minimize is None else (-1.0, "minimize", minimize)
    weights = model._reward if goal is None else model._weights(role, goal)
    divisor = None if per is None else model._weights("per", per)
    limits = [*_limits(model, "at_least", 1.0, at_least), *_limits(model, "at_most", -1.0, at_most)]
    with progress.shown():
        planner = _planner(model, discount)
        search, outcome = _search(model, planner, _times(sign, weights), divisor, limits)
    best = outcome.best
    assert best is not None
    certified = search.certifies(best)
    factor = sign * (returns.weight(discount, None) if per is None else 1.0)
    value = factor * best.value + 0.0  # adding 0 makes -0 plain
    bound = factor * (max(outcome.bound, best.value) if certified else outcome.bound) + 0.0
    _warn(_doubt(search, outcome, limits, factor))
    penalties = dict.fromkeys((each.metric for each in limits), 0.0)
    for limit, penalty in zip(limits, outcome.penalties.tolist(), strict=True):
        penalties[limit.metric] += penalty
    fields = fields_of(model, search.table(best.policy), best.shares)
    fields |= {"discount": discount, "_objective": weights}
    found = Solution(**fields, value=value, bound=bound, certified=certified, penalties=penalties)
    if discount is None or limits or per is not None:
        return found
    return _improved(found, np.setdiff1d(range(len(model.states)), planner.inner.states), sign)


def _improved(found: Solution, unreached: Ints, sign: float) -> Solution:
    """Policy iteration in the states that cannot follow the start, which no criterion from there decides."""
    for _ in range(_MOST_IMPROVEMENTS if len(unreached) else 0):
        values, options = sign * found.values[unreached], sign * found.action_values[unreached]
        better = np.nanmax(options, axis=1) - values > 1e-13 * np.abs(values)
        if not better.any():
            break
        policy = found.policy.copy()
        policy[unreached[better]] = one_hot(np.nanargmax(options[better], axis=1), policy.shape[1])
        found = replace(found, policy=policy)
    return found


def optimum(model: Model) -> tuple[float, Floats]:
    """The highest reward per slot, and what each state and action loses of it as it is played."""
    reward, losses, doubt = _optimum(model)
    _warn(doubt)
    return reward, losses


@lru_cache(maxsize=2)
def _optimum(model: Model) -> tuple[float, Floats, str]:
    with progress.shown():
        search, outcome = _search(model, _planner(model), model._reward, None, [])
    assert outcome.best is not None
    losses, mask = outcome.plan.losses, model.mask
    losses = np.where(mask, losses, losses[np.arange(len(mask)), mask.argmax(axis=1), None])
    losses[np.abs(losses) < _NOISE * max(search.problem.scales[0], outcome.best.sizes[0])] = 0.0
    losses.flags.writeable = False
    return outcome.best.value, losses, _doubt(search, outcome, [], 1.0)


def usual_size(values: Floats) -> float:
    """The median size of the values other than 0."""
    return float(np.median(np.abs(values[values != 0]))) if values.any() else 1.0


def _planner(model: Model, discount: float | None = None) -> "Planner":
    from ehrx_gym.chains import returns, slots  # load SciPy
    from ehrx_gym.optimal.planner import Planner

    steps, mask, start = model._tables.transitions, model.mask, model._tables.first_slot
    if discount is None:
        return Planner(steps, mask, start)
    experience = slots.Experience.like(chain_of(model, one_hot(highest_feasible(mask), mask.shape[1])))
    return Planner(returns.restarting(steps, start, discount), mask, start, experience)


def _limits(model: Model, role: str, sign: float, given: Any) -> list[_Limit]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f'{role} must be a dict of means by metric, as in {{"sent": 0.2}}, got {given!r}')
    return [_Limit(name, sign, mean) for name, mean in model._weights(role, given or {}).items()]


def _times(factor: float, weights: Mapping[str, float]) -> dict[str, float]:
    return {name: factor * weight for name, weight in weights.items()}


def _search(
    model: Model,
    planner: "Planner",
    objective: Mapping[str, float],
    per: Mapping[str, float] | None,
    limits: list[_Limit],
) -> tuple["Search", "Outcome"]:
    """The search for the highest objective, and an outcome that has a policy."""
    from ehrx_gym.optimal.constrained import Problem, Search
    from ehrx_gym.optimal.results import UnmetError

    tables = model._tables
    by_event = [
        tables.weighted(each) for each in (objective, per or {}, *({x.metric: x.sign} for x in limits))
    ]
    scales = np.array([usual_size(each) for each in by_event])
    terms, least = np.array([tables.expected(each) for each in by_event]), 1.0
    if per is None:
        terms[1] = 1.0
    else:
        least = -_search(model, planner, _times(-1.0, per), None, limits)[1].bound
        if not least > _NO_DENOMINATOR * scales[1]:
            raise ValueError(
                f"the ratio's denominator can be 0 or less: some policy gives {' and '.join(per)} a mean of "
                f"{least if least < -1e-7 * scales[1] else 0:.7g} per slot; rule that out with at_least, or "
                "leave per out"
            )
    floors = np.array([each.sign * each.mean for each in limits])
    search = Search(planner, Problem(terms, scales, floors, least, per is not None))
    if (outcome := search.run()).best is None:
        raise UnmetError(
            f"no policy {'has' if search.ruled_out else 'was found that has'} a mean "
            f"{' and '.join(map(str, limits))}: the nearest has {_reached(limits, outcome.mixed)}; "
            "ease a limit"
        )
    return search, outcome


def _reached(limits: list[_Limit], means: Floats) -> str:
    texts = (
        f"{each.metric} {each.sign * mean + 0.0:.10g}" for each, mean in zip(limits, means[2:], strict=True)
    )
    return " and ".join(dict.fromkeys(texts))


def _doubt(search: "Search", outcome: "Outcome", limits: list[_Limit], factor: float) -> str:
    """Why the outcome is not certified, or nothing if it is. The user's values are `factor` times its own."""
    best = outcome.best
    assert best is not None
    if search.certifies(best):
        return ""
    gap = f"the policy's value is {factor * best.value:.10g}, but the bound is {factor * outcome.bound:.10g}"
    if search.violation(best):
        gap = f"the policy misses a constraint, with {_reached(limits, best.means)}; {gap}"
    cause = "double precision is too coarse for this model, whose chains mix very slowly"
    if not best.exact:
        cause = NOT_EXACT
    elif outcome.needs_memory:
        cause = (
            "the bound is reached by drawing one of several policies at the start, which end in different "
            "closed classes of states, and no stationary policy was found that does the same"
        )
    return f"{gap}: {cause}"


def _warn(doubt: str) -> None:
    from ehrx_gym.optimal.results import UncertifiedWarning

    if doubt:
        warnings.warn(doubt, UncertifiedWarning, stacklevel=3)
