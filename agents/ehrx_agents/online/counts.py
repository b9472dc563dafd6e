"""A model that is nothing but counted outcomes, and planning in it for the average reward."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ehrx_agents.online.memory import SHARP, Memory, pauses
from ehrx_agents.online.settings import PlanningSettings
from ehrx_agents.online.trial import Agent
from ehrx_gym.base.arrays import Array, Bools, Floats, Ints, Sparse, over_actions

Backup: TypeAlias = Callable[[Floats], Floats]  # from state values to action values

_STEP = 0.8  # a full step of value iteration would oscillate on a periodic chain
_SETTLED = 1e-4


@dataclass(frozen=True)
class Outcomes:
    """Each distinct outcome of each pair of an observation and an action, with how often it came."""

    masks: Bools
    pairs: Ints  # observation · actions + action, in ascending order
    following: Ints
    rewards: Floats
    costs: Floats
    counts: Floats

    @classmethod
    def of(cls, memory: Memory) -> "Outcomes":
        """All that `memory` has lived through."""
        states, actions, rewards, following = memory.transitions()
        pairs, costs = states * memory.masks.shape[1] + actions, memory.reported("cost")
        first, counts = distinct(pairs, following, rewards, costs)
        return cls(memory.masks, pairs[first], following[first], rewards[first], costs[first], counts)

    def joined(self, pairs: Ints, following: Ints, rewards: Floats, counts: Floats) -> "Outcomes":
        """With further outcomes, which have no cost. Those with a count of 0 are left out."""
        ours = (self.pairs, self.following, self.rewards, self.costs, self.counts)
        further = (each[counts > 0] for each in (pairs, following, rewards, 0 * counts, counts))
        columns: list[Array] = [np.concatenate(both) for both in zip(ours, further, strict=True)]
        order = columns[0].argsort(kind="stable")
        return Outcomes(self.masks, *(each[order] for each in columns))

    @cached_property
    def visits(self) -> Floats:
        """The count of each observation and action."""
        return self.total(self.counts)

    @property
    def mean_reward(self) -> float:
        """The reward per slot so far."""
        return float(np.average(self.rewards, weights=self.counts))

    def total(self, values: Floats) -> Floats:
        """The sum of a value per outcome, by observation and action."""
        return np.bincount(self.pairs, values, self.masks.size).reshape(self.masks.shape).astype(float)

    def matrix(self, weights: Floats) -> Sparse:
        """A weight per outcome, as pair × next observation."""
        rows = np.searchsorted(self.pairs, np.arange(self.masks.size + 1))
        return sparse.csr_array((weights, self.following, rows), (self.masks.size, len(self.masks)))

    def backup(self, weights: Floats) -> Backup:
        """The function from state values to the weighted sum of reward + next value, for each pair."""
        rewards, matrix = self.total(weights * self.rewards), self.matrix(weights)
        return lambda values: rewards + (matrix @ values).reshape(rewards.shape)


def distinct(*columns: Array) -> tuple[Ints, Floats]:
    """One row of each kind, in ascending order of the first column, and the number of rows of that kind."""
    order = np.lexsort(columns[::-1])
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return order[starts], np.diff(starts, append=len(order)).astype(float)


def plan(backup: Backup, masks: Bools, values: Floats, sweeps: int) -> tuple[Floats, Floats]:
    """Relative value iteration from `values`, which may lack new states: the action and the state values."""
    values, barred = np.append(values, np.zeros(len(masks) - len(values))), np.where(masks, 0.0, -np.inf)
    for _ in range(sweeps):
        table = backup(values)
        change = over_actions(np.maximum, table + barred) - values
        values += _STEP * change
        values -= values.mean()
        if np.ptp(change) < _SETTLED:
            break
    return table, values


def cautious(model: Outcomes, settings: PlanningSettings) -> Backup:
    """The backup of the counted model, where each pair also has a few imagined slots that lead nowhere.

    They earn less than the mean, so that a pair which was lucky in a few tries is not taken for the best.
    """
    sums = model.backup(model.counts)
    imagined, weight = model.mean_reward - settings.caution, settings.prior + 1e-9
    return lambda values: (sums(values) + weight * (imagined + values[:, None])) / (model.visits + weight)


def usual_actions(memory: Memory) -> Floats:
    """How often each action was taken where it was feasible: a guess for an observation that never came."""
    states, actions, _, _ = memory.transitions()
    return np.asarray(
        np.bincount(actions, minlength=memory.masks.shape[1]) / memory.masks[states].sum(axis=0).clip(1)
    )


def learn_by_planning(
    memory: Memory,
    settings: PlanningSettings,
    exploring: Callable[[Outcomes], Backup],
    counted: Callable[[Memory], Outcomes] = Outcomes.of,
) -> Agent:
    """Act greedily on plans with the `exploring` backup, and return the `cautious` one's greedy agent."""
    table, values = np.zeros(memory.masks.shape), np.zeros(1)
    for slot in pauses(memory.trial_slots, settings.interval):
        memory.act(slot, table, lambda _: np.zeros(memory.masks.shape[1]), SHARP)
        model = counted(memory)
        table, values = plan(exploring(model), model.masks, values, settings.sweeps)
    table, _ = plan(cautious(model, settings), model.masks, values, 10 * settings.sweeps)
    usual = usual_actions(memory)
    return memory.agent(lambda seen: usual if (number := memory.number_of(seen)) is None else table[number])
