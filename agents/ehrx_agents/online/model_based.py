"""A learner that acts on the optimum of the link as it has estimated it so far."""

import math

import numpy as np

from ehrx_agents.estimation import Estimator, Rules
from ehrx_agents.model_based import plan
from ehrx_agents.online.settings import ModelSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym import myopic


def learn_model(trial: Trial, settings: ModelSettings, seed: int, rules: Rules) -> Agent:
    """The optimal policy of the last estimate."""
    env, estimator = trial.env(observation="state"), Estimator(rules)
    state, _ = env.reset(seed=seed)
    actions, slot = myopic(estimator.link()).probabilities.argmax(axis=-1), 0
    while slot < trial.slots:
        count = min(math.ceil(slot * settings.growth) or settings.warm_up, trial.slots - slot)
        states, events = [state], []
        for _ in range(count):
            action = int(actions[tuple(state)])
            state, _, _, _, info = env.step(action)
            states.append(state)
            events.append((action, info["decoded"], info["energy_harvested"]))
        estimator.add(np.array(states)[:, None], *np.array(events).T[..., None])
        slot += count
        model = estimator.link(settings.optimism if slot < trial.slots else 0.0)
        actions = plan(model, trial.drop_penalty).probabilities.argmax(axis=-1)
    return lambda observation, mask: int(actions[tuple(observation)])
