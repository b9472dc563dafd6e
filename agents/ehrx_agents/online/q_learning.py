"""Tabular Q-learning for the average reward, in sweeps that replay all slots so far.

A pair that was rarely tried leans on what its action is worth, beside the others, in all states.
"""

import numpy as np

from ehrx_agents.online.memory import Memory, greedy, pauses
from ehrx_agents.online.settings import QLearningSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym.arrays import Array

_SHARP = 1e6  # turns a softmax into a greedy choice that breaks ties at random
_STEP = 0.5  # a full step would oscillate on a periodic chain


def learn_table(trial: Trial, settings: QLearningSettings, seed: int) -> Agent:
    """The greedy policy of the last table."""
    memory = Memory(trial, "index", seed)
    table, visits = np.zeros((2, *memory.masks.shape))
    usual = np.zeros(table.shape[1])  # each action's mean advantage
    for slot in pauses(trial.slots, settings.interval):
        memory.act(
            slot, table + settings.optimism * np.sqrt(np.log(slot) / (visits + 1)), lambda _: usual, _SHARP
        )
        table = np.concatenate([table, np.zeros((len(memory.masks) - len(table), len(usual)))])
        visits, sums = memory.backups(np.where(memory.masks, table, -np.inf).max(axis=1), settings.gamma)
        levels = (sums - visits * usual).sum(axis=1, keepdims=True) / np.maximum(
            visits.sum(axis=1, keepdims=True), 1
        )
        usual[:] = (sums - visits * levels).sum(axis=0) / (visits.sum(axis=0) + 1)
        prior = settings.prior + 1e-9
        table += _STEP * ((sums + prior * (levels + usual)) / (visits + prior) - table)

    def agent(observation: Array, mask: Array) -> int:
        number = memory.number_of(observation)
        return int(greedy(usual if number is None else table[number], mask))

    return agent
