"""The exact score of an agent on an `mdp.Model`, against the optimum and the best fixed order."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import permutations
from typing import Any

import numpy as np

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import one_hot
from ehrx_gym.mdp import evaluation, policies, solving
from ehrx_gym.mdp.evaluation import Score
from ehrx_gym.mdp.model import Model
from ehrx_gym.policy import Policy
from ehrx_gym.scoring.held_envs import Held
from ehrx_gym.scoring.tabulation import Subject, tabulate

_ALL_ORDERS_UP_TO = 5  # actions
_NO_GAP = 1e-9  # of the rewards' size


def on_model(agent: Any, model: Model, observation: str | None, output: str | None) -> tuple[Score, float]:
    """The score, and the share of slots in which the agent picks a masked action."""
    if isinstance(agent, Policy | np.ndarray | list | tuple):
        table = policies.as_table(model, agent)
    else:
        table = tabulate(agent, Subject(model.mask, model._observer, "mdp.Model"), observation, output)
    with progress.shown():
        exact = evaluation.of_table(model, policies.as_played(policies.checked(model, table), model.mask))
        best, baseline = solving.optimum(model)[0], best_fixed_order(model)
    regret, gap = max(best - exact.reward, 0.0), best - baseline
    closed = (
        1 - regret / gap
        if gap > _NO_GAP * solving.usual_size(model._tables.weighted(model._reward))
        else None
    )
    masked = exact.occupation.sum(axis=1) @ (table * ~model.mask).sum(axis=1)
    return Score(**vars(exact), regret=regret, gap_closed=closed, baseline=baseline), float(masked)


def other_models(held: Held, model: Model, given: bool) -> Iterator[str]:
    """The same space of observations can mean other states, and the same number another action."""
    if not given and (held.setups or any(each != model for each in held.models)):
        yield "the model's environments differ, and it is scored on the first mdp.Model; give the one to use"
    trained = [(each.states, each.actions) for each in held.models]
    if trained and (model.states, model.actions) not in trained:
        yield (
            "the model was trained on an mdp.Model with other states or actions, so an index, a feature or "
            "an action's number may mean something else here; score a function that translates them"
        )


@lru_cache(maxsize=2)
def best_fixed_order(model: Model) -> float:
    """The reward of the best policy that takes the first feasible action of a list, or the uniform one's."""
    kinds, kind = np.unique(model.mask, axis=0, return_inverse=True)  # such a policy reads only the mask
    count, rewards = len(model.actions), dict[bytes, float]()

    def reward_of(order: Sequence[int]) -> float:
        actions = np.take(order, kinds[:, order].argmax(axis=1))
        if (key := actions.tobytes()) not in rewards:
            progress.report("trying fixed orders", len(rewards))
            rewards[key] = evaluation.of_table(model, one_hot(actions[kind.ravel()], count)).reward
        return rewards[key]

    if count <= _ALL_ORDERS_UP_TO:
        best = max(permutations(range(count)), key=reward_of)
    else:
        best = max([tuple(range(count)), tuple(reversed(range(count)))], key=reward_of)
        while reward_of(better := max(_one_moved(best), key=reward_of)) > reward_of(best):
            best = better
    return max(
        reward_of(best), evaluation.of_table(model, model.mask / model.mask.sum(axis=1)[:, None]).reward
    )


def _one_moved(order: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """The orders that have one action in another place."""
    for old, new in permutations(range(len(order)), 2):
        rest = order[:old] + order[old + 1 :]
        yield (*rest[:new], order[old], *rest[new:])
