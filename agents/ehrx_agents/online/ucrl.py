"""Optimism in the face of uncertainty, after UCRL2 (Jaksch, Ortner and Auer, 2010).

It departs from UCRL2 in these ways.

- The confidence widths are tuned, and far narrower than the proof needs, so its regret bound does not hold.
  The reward's is capped. That of the transitions shrinks as 1/visits, like the chance of an outcome that has
  not come yet, and not as 1/√visits.
- The optimistic transition takes its mass from all counted outcomes alike, and not from the worst ones first.
- It plans every `interval`·√t slots, and not when a count has doubled, by a few sweeps from the last values.
- It knows only the observations that have come, with their masks.
- It returns the best policy of the counted model, and not the last optimistic one.
"""

from functools import partial

import numpy as np

from ehrx_agents.online.counts import Backup, Outcomes, learn_by_planning
from ehrx_agents.online.memory import Memory
from ehrx_agents.online.settings import UCRLSettings
from ehrx_agents.online.trial import Agent, Trial


def learn_ucrl(trial: Trial, settings: UCRLSettings, seed: int) -> Agent:
    """The best policy of the counted model."""
    memory = Memory(trial, "index", seed, ["cost"], settings)
    return learn_by_planning(memory, settings, partial(optimistic, settings))


def optimistic(settings: UCRLSettings, model: Outcomes) -> Backup:
    """The backup of extended value iteration, in which some of each pair's mass goes to the best state."""
    visits, mean_reward = model.visits, model.mean_reward
    doubt, sums = np.log(visits.sum()) / visits.clip(1), model.backup(model.counts)
    moved = np.where(visits > 0, np.minimum(settings.transition_width * doubt, 1), 1)
    kept = (1 - moved) / visits.clip(1)
    bonus = np.minimum(settings.reward_width * np.sqrt(doubt), settings.widest)
    return lambda values: kept * sums(values) + moved * (mean_reward + values.max()) + bonus
