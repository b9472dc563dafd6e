"""A chain's rewards and occupation under each criterion: the long run, a discount, a horizon, or both.

A discount needs no method of its own. Let the chain start again after each slot with the chance 1 − discount.
Its long-run occupation is then the discounted one, and its bias differs from the discounted values by a
constant. So the long-run evaluator and solver serve, and keep their digits however near 1 the discount is.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Floats, Sparse
from ehrx_gym.chains import slots

_BETWEEN_CHECKS = 1024  # slots
_SETTLED = 1e-11  # the share of a sum by which it may be wrong if the rest is taken at its limit
_LONGEST_PASSAGE = 1e7  # slots from any state to an anchor, up to which a bias keeps nine digits


def weight(discount: float | None, horizon: int | None) -> float:
    """The sum of a reward of 1 in every slot. In the long run, it is the mean."""
    if discount is None:
        return 1.0 if horizon is None else float(horizon)
    within = 1.0 if horizon is None else -math.expm1(horizon * math.log(max(discount, 1e-300)))
    return within / (1 - discount)


def restarting(steps: Sparse, start: Floats, discount: float) -> Sparse:
    """Each row of `steps` that has entries, with the chance 1 − discount of going to `start` instead."""
    stops = (np.diff(steps.indptr) > 0) * (1 - discount)
    matrix = discount * steps + sparse.csr_array(stops[:, None]) @ sparse.csr_array(start[None])
    matrix.eliminate_zeros()
    return matrix


def occupation(
    chain: Sparse, start: Floats, discount: float | None, horizon: int | None, tiny: bool = False
) -> tuple[Floats, bool]:
    """Each state's share of the slots, which count by their discount; and whether it has kept its digits.

    With `tiny`, a share keeps its digits even if it is too small to matter in any mean.
    """
    if horizon is None:
        steps, experience = _in_the_long_run(chain, start, discount)
        return slots.long_run(steps, start, experience, tiny)[1:]
    total = _summed(chain.T, start, lambda: occupation(chain, start, None, None, tiny), discount, horizon, 1)
    return total / total.sum(), True


def ahead(
    chain: Sparse, start: Floats, rewards: Floats, discount: float | None, horizon: int | None
) -> tuple[Floats, Floats, bool]:
    """The g and h with which each state's value is rewards − g + chain @ h, and whether they are exact.

    In the long run, these are the mean from each state and the bias. Otherwise g is 0.
    """
    if horizon is None:
        gains, bias, exact = _gains_and_bias(*_in_the_long_run(chain, start, discount), rewards)
        if discount is None:
            return gains, bias, exact
        return 0 * gains, discount * (bias - start @ bias + gains / (1 - discount)), exact

    def limit() -> tuple[Floats, bool]:
        return ahead(chain, start, rewards, None, None)[::2]

    later = _summed(chain, rewards, limit, discount, horizon - 1, np.inf)
    return 0 * later, later if discount is None else discount * later, True


def _in_the_long_run(chain: Sparse, start: Floats, discount: float | None) -> tuple[Sparse, slots.Experience]:
    if discount is None:
        return chain, slots.Experience(len(start))
    return restarting(chain, start, discount), slots.Experience.like(chain)


def _gains_and_bias(
    chain: Sparse, experience: slots.Experience, rewards: Floats
) -> tuple[Floats, Floats, bool]:
    solvable = slots.SlotChain(chain, np.arange(len(rewards)), experience)
    anchored = solvable.anchor(classes := solvable.closed_classes())

    def mean_from_each_state(values: Floats) -> Floats:
        means = np.bincount(classes + 1, anchored.stationary * values)[1:]
        if len(means) == 1:
            return np.full(len(values), means[0])
        return np.where(
            classes < 0, anchored.until_anchor(chain[:, anchored.anchors] @ means, "N"), means[classes]
        )

    gains = mean_from_each_state(rewards)
    bias = anchored.bias(rewards - gains, None)
    bias -= mean_from_each_state(bias)
    is_quick = anchored.passage is not None and bool(anchored.passage.max() < _LONGEST_PASSAGE)
    return gains, bias, anchored.exact and solvable.trusted and is_quick


def _summed(
    step: Sparse,
    term: Floats,
    limit: Callable[[], tuple[Floats, bool]],
    discount: float | None,
    count: int,
    norm: float,
) -> Floats:
    """The discounted sum of `term`, step @ term and so on, for `count` slots.

    A step takes no term further from the long-run `limit` in this `norm`. So once a term is near enough to
    that, the limit can stand for all the rest.
    """
    total, factor, limit = np.zeros(len(term)), 1.0 if discount is None else discount, cache(limit)
    for slot in range(count):
        progress.report("summing over the horizon", slot, count)
        if slot and not slot % _BETWEEN_CHECKS and limit()[1]:
            left = factor**slot * weight(discount, count - slot)
            whole = total + left * limit()[0]
            if left * np.linalg.norm(term - limit()[0], norm) <= _SETTLED * np.linalg.norm(whole, norm):
                return whole
        total += factor**slot * term
        term = step @ term
    return total
