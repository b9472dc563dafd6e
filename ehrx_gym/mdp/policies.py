"""The forms in which a model's policy can be given, as one table of probabilities."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ehrx_gym.base.arrays import Bools, Floats, one_hot
from ehrx_gym.link import components
from ehrx_gym.mdp.model import Model
from ehrx_gym.policy import SUM_TOLERANCE, Policy, RandomAgentWarning, asked_again, off_device


def as_table(model: Model, policy: Any) -> Floats:
    """The probability of each state and action. None of it is on a masked action."""
    if isinstance(policy, Policy):
        return as_played(_of_link(model, policy), model.mask)
    if callable(policy):
        return as_played(checked(model, _of_function(model, policy)), model.mask)
    table = checked(model, _of_array(model, policy))
    for state, action in np.argwhere((table > 0) & ~model.mask)[:1]:
        raise ValueError(
            f"the policy takes the action {model.actions[action]!r} in state {model.states[state]!r}, where "
            "it is masked; give it no probability there, as in table * model.mask scaled to sum to 1"
        )
    return table


def as_played(table: Floats, mask: Bools) -> Floats:
    """`table` with the probability of each masked action on the first feasible one, as in the environment."""
    played = table * mask
    played[np.arange(len(mask)), mask.argmax(axis=1)] += (table - played).sum(axis=1)
    return played


def checked(model: Model, table: Floats) -> Floats:
    """`table`, if each row is a distribution, with its rounding error taken out."""
    sums = table.sum(axis=1, keepdims=True)
    for state in np.flatnonzero(~((table >= 0) & (np.abs(sums - 1) <= SUM_TOLERANCE)).all(axis=1))[:1]:
        raise ValueError(
            f"the policy's probabilities in state {model.states[state]!r} must be at least 0 and sum to 1, "
            f"got {table[state].tolist()}; if these are logits, apply a softmax"
        )
    return np.asarray(table / sums)


def _of_array(model: Model, policy: Any) -> Floats:
    try:
        table = (given := np.asarray(off_device(policy))).astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            "a policy must be an array [state, action] of probabilities, an action number for each state or "
            f"a function from a state to an action, got {type(policy).__name__}; a solution has .policy, and "
            "so has ehrx_gym.score(agent, model)"
        ) from None
    size, count = model.mask.shape
    if table.shape == (size, count):
        return table
    if table.shape != (size,):
        raise ValueError(
            f"a policy of this model has the shape {size, count} for probabilities or {(size,)} for action "
            f"numbers, in the order of model.states, got {table.shape}"
        )
    if given.dtype.kind == "f" and any(isinstance(each, float) for each in model.actions):
        raise ValueError(
            "this model's actions are real numbers, so give each state's as its place in model.actions, in "
            "an array of whole numbers, or give a function from a state to an action"
        )
    for state in np.flatnonzero(~np.isin(table, range(count)))[:1]:
        raise ValueError(
            f"an action number is from 0 to {count - 1}, but the policy has {table[state]:g} in state "
            f"{model.states[state]!r}; it is a place in model.actions"
        )
    return one_hot(table.astype(int), count)


def _of_function(model: Model, function: Callable[[Any], Any]) -> Floats:
    actions = model.actions

    def ask(number: int) -> list[float]:
        answer, row = function(state := model.states[number]), [0.0] * len(actions)
        is_mixed = isinstance(answer, Mapping) and answer not in actions
        for action, probability in answer.items() if is_mixed else [(answer, 1.0)]:
            if (isinstance(action, np.ndarray) and action.ndim) or action not in actions:
                raise ValueError(
                    f"in state {state!r} the policy returned {answer!r}; it must return one of the actions "
                    f"{list(actions)}, or a dict of their probabilities"
                )
            row[actions.index(action)] = probability
        return row

    table = np.array([ask(number) for number in range(len(model.states))], dtype=float)
    for number in asked_again(model.mask):
        if not np.array_equal(ask(number), table[number], equal_nan=True):
            warnings.warn(
                f"the policy gave two different answers in state {model.states[number]!r}, so the result "
                "is for one random draw per state; return a dict of the actions' probabilities instead",
                RandomAgentWarning,
                stacklevel=4,
            )
            break
    return table


def _of_link(model: Model, policy: Policy) -> Floats:
    layout, own = model._layout, components(policy.link)
    if layout is None or layout.sizes != own:
        raise ValueError(
            f"a Policy with the states {own} suits only a model from Model.from_link with the same; for this "
            "one, give an array or a function from a state to an action"
        )
    return np.asarray(policy.probabilities[tuple(np.array(model.states).T)])
