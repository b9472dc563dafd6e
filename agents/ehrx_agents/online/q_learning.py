"""Tabular Q-learning for the average reward, in sweeps that replay all slots so far.

A pair that was rarely tried leans on its action's mean advantage over all states.
"""

import numpy as np

from ehrx_agents.online.memory import SHARP, Memory, greedy, novelty, pauses
from ehrx_agents.online.settings import QLearningSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym.base.arrays import Array

_STEP = 0.5  # a full step would oscillate on a periodic chain


def learn_table(trial: Trial, settings: QLearningSettings, seed: int) -> Agent:
    """The greedy policy of the last table."""
    memory = Memory(trial, "index", seed, settings=settings)
    table, visits = np.zeros((2, *memory.masks.shape))
    state_values = np.zeros(1)
    mean_advantage = np.zeros(table.shape[1])  # of each action
    pseudo_visits = settings.prior + 1e-9
    for slot in pauses(trial.slots, settings.interval):
        memory.act(slot, table + settings.optimism * novelty(visits), lambda _: mean_advantage, SHARP)
        state_values = np.append(state_values, np.zeros(len(memory.masks) - len(state_values)))
        visits, sums = memory.backups(state_values, settings.gamma)
        counts = np.maximum(visits.sum(axis=1), 1)
        levels = ((sums - visits * mean_advantage).sum(axis=1) / counts)[:, None]
        mean_advantage[:] = (sums - visits * levels).sum(axis=0) / (visits.sum(axis=0) + 1)
        table = (sums + pseudo_visits * (levels + mean_advantage)) / (visits + pseudo_visits)
        # A state's value is a mean of its own targets. Backing up the guesses in `table` can diverge.
        best = np.arange(len(table)), greedy(table, memory.masks)
        targets = (sums[best] + pseudo_visits * sums.sum(axis=1) / counts) / (visits[best] + pseudo_visits)
        state_values += _STEP * (targets - state_values)

    def values(observation: Array) -> Array:
        number = memory.number_of(observation)
        return mean_advantage if number is None else np.asarray(table[number])

    return memory.agent(values)
