"""Optimism in a model whose structure the learner finds for itself.

It is told nothing of the components of an observation. It searches its slots for a network that says which
depend on which, and so pools all slots that agree in the few components that matter. What the network
predicts for an observation and an action then counts as further visits, and the learner plans as `ucrl` does.
The pair's own counts outweigh a wrong network in the end. With a single component, nothing is pooled.
"""

from functools import partial

import numpy as np

from ehrx_agents.online import structure
from ehrx_agents.online.counts import Backup, Outcomes, learn_by_planning
from ehrx_agents.online.memory import Memory
from ehrx_agents.online.settings import StructuredSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_agents.online.ucrl import optimistic


def learn_structured(trial: Trial, settings: StructuredSettings, seed: int) -> Agent:
    """The best policy of the pooled model."""
    memory = Memory(trial, "state", seed, settings=settings)
    return learn_by_planning(memory, settings, partial(_hopeful, settings, memory), _Pooling(settings))


def _hopeful(settings: StructuredSettings, memory: Memory, model: Outcomes) -> Backup:
    """The bonus of `ucrl` is too small to leave a sure reward for a long way through states without any.

    Where few pairs are known, it is cheap to try each of them many times. So they share √t such tries.
    """
    backup, visits = optimistic(settings, model), model.visits
    share = settings.patience * np.sqrt(memory.slots) / model.masks.sum()
    bonus = np.ptp(model.rewards) * np.minimum(share / (1 + visits), 1.2) ** 4
    return lambda values: backup(values) + bonus


class _Pooling:
    """Counts a memory's outcomes. It keeps its network until the slots have grown."""

    def __init__(self, settings: StructuredSettings) -> None:
        self._settings, self._searched_at = settings, 0

    def __call__(self, memory: Memory) -> Outcomes:
        own, count = Outcomes.of(memory), memory.masks.shape[1]
        seen = memory.observations - memory.observations.min(axis=0)
        rewards, kinds = np.unique(own.rewards, return_inverse=True)
        rows = np.column_stack([own.pairs % count, seen[own.pairs // count], seen[own.following], kinds])
        given, feasible = 1 + seen.shape[1], np.flatnonzero(memory.masks)
        if memory.slots >= (1 + self._settings.growth) * self._searched_at:
            self._parents, self._searched_at = structure.parents_of(rows, own.counts, given), memory.slots
        asked = np.column_stack([feasible % count, seen[feasible // count]])
        found = structure.predict(rows, own.counts, self._parents, asked)
        numbers = structure.numbered(np.vstack([seen, found.rows[:, given:-1]]))
        places = np.full(numbers.max() + 1, -1)
        places[numbers[: len(seen)]] = np.arange(len(seen))
        following, pairs = places[numbers[len(seen) :]], feasible[found.pairs]
        # An outcome that has no counts, or leads to an observation that never came, is wholly in doubt.
        chances = found.chances * (following >= 0)
        doubt = 1 - np.bincount(pairs, chances * (1 - found.doubts), own.masks.size)
        further = np.clip(1 / doubt.clip(1e-9) - own.visits.ravel() - 1, 0, self._settings.pooled)
        return own.joined(pairs, following, rewards[found.rows[:, -1]], chances * further[pairs])
