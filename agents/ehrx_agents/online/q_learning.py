"""Tabular Q-learning for the average reward, in sweeps that replay all slots so far.

A pair that was rarely tried leans on what its action is worth, beside the others, in all states.
"""

import numpy as np

from ehrx_agents.online.memory import Memory, greedy, novelty, pauses
from ehrx_agents.online.settings import QLearningSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym.arrays import Array

_SHARP = 1e6  # turns a softmax into a greedy choice that breaks ties at random
_STEP = 0.5  # a full step would oscillate on a periodic chain


def learn_table(trial: Trial, settings: QLearningSettings, seed: int) -> Agent:
    """The greedy policy of the last table."""
    memory = Memory(trial, "index", seed)
    table, visits = np.zeros((2, *memory.masks.shape))
    worth = np.zeros(1)  # of each state
    usual = np.zeros(table.shape[1])  # each action's mean advantage
    prior = settings.prior + 1e-9
    for slot in pauses(trial.slots, settings.interval):
        memory.act(slot, table + settings.optimism * novelty(visits), lambda _: usual, _SHARP)
        worth = np.append(worth, np.zeros(len(memory.masks) - len(worth)))
        visits, sums = memory.backups(worth, settings.gamma)
        counts = np.maximum(visits.sum(axis=1), 1)
        levels = ((sums - visits * usual).sum(axis=1) / counts)[:, None]
        usual[:] = (sums - visits * levels).sum(axis=0) / (visits.sum(axis=0) + 1)
        table = (sums + prior * (levels + usual)) / (visits + prior)
        # A state's worth is a mean of its own targets. Backing up the guesses in `table` can diverge.
        best = np.arange(len(table)), greedy(table, memory.masks)
        worth += _STEP * ((sums[best] + prior * sums.sum(axis=1) / counts) / (visits[best] + prior) - worth)

    def values(observation: Array) -> Array:
        number = memory.number_of(observation)
        return usual if number is None else np.asarray(table[number])

    return memory.agent(values)
