"""Posterior sampling for reinforcement learning, after PSRL (Osband, Russo and Van Roy, 2013).

It departs from PSRL in these ways.

- There are no episodes. It draws a model every `interval`·√t slots, and plans for its average reward by a few
  sweeps from the last values.
- A pair's Dirichlet posterior is over the outcomes that it has had, each a reward and a next observation
  together, and one new outcome of weight `novelty`. That leads where a random earlier slot led, with a normal
  reward around the mean so far. A prior over all states would drown the few counts that a pair has.
- Each count is multiplied by `sharpness`, which narrows the posterior.
- It knows only the observations that have come, with their masks.
- It returns the best policy of the counted model, and not that of the last draw.
"""

from functools import partial

import numpy as np

from ehrx_agents.online.counts import Backup, Outcomes, learn_by_planning
from ehrx_agents.online.memory import Memory
from ehrx_agents.online.settings import PSRLSettings
from ehrx_agents.online.trial import Agent, Trial


def learn_psrl(trial: Trial, settings: PSRLSettings, seed: int) -> Agent:
    """The best policy of the counted model."""
    generator = np.random.default_rng([seed, 2])
    memory = Memory(trial, "index", seed, ["cost"], settings)
    return learn_by_planning(memory, settings, partial(_drawn, settings, generator))


def _drawn(settings: PSRLSettings, generator: np.random.Generator, model: Outcomes) -> Backup:
    """The backup of a model from the posterior. Gamma variates over their sum are a Dirichlet one."""
    shape, weights = model.masks.shape, generator.gamma(model.counts * settings.sharpness)
    new = generator.gamma(settings.novelty * settings.sharpness, size=shape) + 1e-12
    rewards = generator.normal(model.mean_reward, settings.reward_spread, shape)
    following = generator.choice(model.following, shape, p=model.counts / model.counts.sum())
    sums, totals = model.backup(weights), model.total(weights) + new
    return lambda values: (sums(values) + new * (rewards + values[following])) / totals
