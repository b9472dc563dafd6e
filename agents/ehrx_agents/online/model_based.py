"""A learner that acts on the optimum of the link as it has estimated it so far."""

import math

import numpy as np

from ehrx_agents.estimation import Estimator, Rules
from ehrx_agents.model_based import plan
from ehrx_agents.online.aiming import aim
from ehrx_agents.online.settings import FloorSettings, ModelSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym import myopic


def learn_model(
    trial: Trial, settings: ModelSettings, seed: int, rules: Rules, half_life: float = math.inf
) -> Agent:
    """The optimal policy of the last estimate. Under a floor it may draw its action.

    For a link that changes, a slot's weight in the estimate halves every `half_life` slots. The learner then
    goes on planning as often as it did at that age.
    """
    env, estimator = trial.env(observation="state"), Estimator(rules)
    state, _ = env.reset(seed=seed)
    draws = np.random.default_rng([seed, 1]).random(trial.slots)
    policy, slot, decodes = myopic(estimator.link()).probabilities, 0, 0
    while slot < trial.slots:
        count = min(math.ceil(min(slot, half_life) * settings.growth) or settings.warm_up, trial.slots - slot)
        states, events, bounds = [state], [], policy.cumsum(axis=-1)
        for draw in draws[slot : slot + count]:
            row = bounds[tuple(state)]
            action = int(row.searchsorted(draw * row[-1], "right"))
            state, _, _, _, info = env.step(action)
            states.append(state)
            events.append((action, info["decoded"], info["energy_harvested"]))
            decodes += info["decoded"]
        estimator.forget(0.5 ** (count / half_life))
        estimator.add(np.array(states)[:, None], *np.array(events).T[..., None])
        slot += count
        model = estimator.link(settings.optimism if slot < trial.slots else 0.0)
        floor = aim(trial, settings, slot, decodes) if isinstance(settings, FloorSettings) else None
        policy = plan(model, trial.drop_penalty, floor).probabilities
    return lambda observation, mask: policy[tuple(observation)]
