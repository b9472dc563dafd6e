"""Optimism for a constrained Markov decision process: a linear program on the counted transitions.

It follows UCRL-CMDP (Singh, Gupta and Shroff, arXiv:2002.12435) in solving for the occupation measure of a
counted model, and departs from it in these ways.

- The optimism is a tuned bonus in the objective, and not a choice of transitions within confidence sets. The
  constraint gets none, so that the plan does not lean under the floor. While the floor looks out of reach, an
  action that is rare in all states gets a larger one.
- The chance that a slot costs nothing leans on that of the same action in all states, as far as the counts
  allow that it is the same there. A pair's transitions lean on those of its state.
- It aims above the floor, and more so while it is behind.
- Every slot has a small chance of moving to where a random earlier one began. So the program has one closed
  class, and gives an action for every state.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ehrx_agents.online.aiming import aim
from ehrx_agents.online.counts import Outcomes, usual_actions
from ehrx_agents.online.memory import Memory, pauses
from ehrx_agents.online.settings import CMDPSettings
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym.base.arrays import Array, Floats, Sparse

_RESTART = 1e-3  # the chance per slot of that move
_SLACK_PRICE = 1.5  # in drops, of a decode that the plan lacks; paying it keeps the program feasible
_PRICES = (0.0, 0.6)  # the range of the price of a decode that scales the bonus
_WHEN_STUCK = 4.0  # the weight of an action's rarity over all states, beside that in its own


class _Model(NamedTuple):
    """What is expected of a slot, for each state and action."""

    rewards: Floats
    decodes: Floats
    transitions: Sparse  # pair × next state


def learn_cmdp_ucrl(trial: Trial, settings: CMDPSettings, seed: int) -> Agent:
    """The policy of the last program, which has no bonus."""
    memory = Memory(trial, "index", seed, ["cost"])
    policy, price, found = np.ones(memory.masks.shape), 0.2, 0.0
    for slot in pauses(trial.slots, settings.interval):
        memory.act(slot, np.log(policy + 1e-300), lambda _: np.zeros(4))
        counted = Outcomes.of(memory)
        model = _estimated(counted, settings.prior)
        # What is learnt is worth more where decodes are dear, and less as the slots run out.
        weight = settings.optimism * (price + 0.05) * np.sqrt(1 - slot / trial.slots)
        bonus = _rarity(counted.visits)
        if found > 0.999 * _SLACK_PRICE:  # the aim looks out of reach: an action may be misjudged everywhere
            bonus += _WHEN_STUCK * _rarity(counted.visits.sum(axis=0))
        hopeful = model._replace(rewards=model.rewards + weight * bonus)
        target = aim(trial, settings, slot, slot - memory.reported("cost").sum())
        policy, found = _solve(hopeful, counted, target)
        price += 0.2 * (float(np.clip(found, *_PRICES)) - price)
    usual = usual_actions(memory) + 1e-9

    def agent(observation: Array, mask: Array) -> Floats:
        row = usual * mask if (number := memory.number_of(observation)) is None else policy[number]
        return np.asarray(row / row.sum())

    return agent


def _rarity(visits: Floats) -> Floats:
    return np.asarray((visits + 3) ** -0.75)


def _estimated(counted: Outcomes, prior: float) -> _Model:
    """The counted model, in which each pair also has `prior` imagined slots.

    They decode as the action does in all states, and otherwise go as the state's slots go under all actions.
    """
    visits, count = counted.visits, len(counted.masks)
    decodes = counted.total(counted.counts * (1 - counted.costs))
    pooled = decodes.sum(axis=0) / visits.sum(axis=0).clip(1)
    real = visits / (visits + prior).clip(1)
    weights = _chances(counted, decodes, pooled) * real.ravel()[counted.pairs]

    states, of_state = counted.pairs // 4, visits.sum(axis=1)
    shares = counted.counts / of_state[states]
    fresh = np.flatnonzero(of_state == 0)  # never left yet, so taken to lead to the commonest state
    ends = np.append(states, fresh), np.append(counted.following, np.full(len(fresh), of_state.argmax()))
    usual = sparse.csr_array((np.append(shares, np.ones(len(fresh))), ends), (count, count))
    imagined = (1 - real).ravel()
    leaning = sparse.csr_array((imagined, (np.arange(4 * count), np.arange(4 * count) // 4)))
    usual_rewards = np.bincount(states, shares * counted.rewards, count)[:, None]
    return _Model(
        counted.total(weights * counted.rewards) + (1 - real) * usual_rewards,
        counted.total(weights * (1 - counted.costs)) + (1 - real) * pooled,
        counted.matrix(weights) + leaning @ usual,
    )


def _chances(counted: Outcomes, decodes: Floats, pooled: Floats) -> Floats:
    """The chance of each outcome, with a pair's chance of a decode drawn towards its action's, `pooled`.

    How far is an empirical Bayes estimate: the less the states differ beyond their noise, the further. A pair
    that has always or never decoded is left so, since it has no outcome of the other kind.
    """
    visits = counted.visits
    own, noise = decodes / visits.clip(1), pooled * (1 - pooled)
    beyond_noise = (visits * (own - pooled) ** 2 - noise * (visits > 0)).sum(axis=0)
    strength = noise / (beyond_noise / visits.sum(axis=0).clip(1)).clip(1e-6)
    drawn = (decodes + strength * pooled) / (visits + strength).clip(1)
    chance = np.where((decodes > 0) & (decodes < visits), drawn, own)
    if_failed, if_decoded = (1 - chance) / (visits - decodes).clip(1), chance / decodes.clip(1)
    each = np.where(counted.costs, if_failed.ravel()[counted.pairs], if_decoded.ravel()[counted.pairs])
    return np.asarray(counted.counts * each)


def _solve(model: _Model, counted: Outcomes, target: float) -> tuple[Floats, float]:
    """The action probabilities of the best occupation measure, and the price of a decode in drops.

    The variables are the share of the slots of each feasible pair, and the throughput that is lacking.
    """
    pairs, shape = np.flatnonzero(counted.masks), counted.masks.shape
    leaving = sparse.csr_array((np.ones(len(pairs)), (pairs // 4, np.arange(len(pairs)))))
    balance = leaving - (1 - _RESTART) * model.transitions[pairs].T
    origins = counted.visits.sum(axis=1) + 1
    result = linprog(
        np.append(-model.rewards.ravel()[pairs], _SLACK_PRICE),
        A_ub=[np.append(-model.decodes.ravel()[pairs], -1)],
        b_ub=[-target],
        A_eq=sparse.hstack([balance, np.zeros((shape[0], 1))]),
        b_eq=_RESTART * origins / origins.sum(),
    )
    if not result.success:
        raise RuntimeError(f"cmdp-ucrl's linear program was not solved: {result.message}")
    occupation, reduced_costs = np.zeros(shape), np.full(shape, np.inf)
    occupation.flat[pairs], reduced_costs.flat[pairs] = result.x[:-1].clip(0), result.lower.marginals[:-1]
    # A state whose share is under the solver's tolerance gets the action that the dual solution favours.
    occupation += 1e-14 * (reduced_costs <= reduced_costs.min(axis=1, keepdims=True))
    return occupation / occupation.sum(axis=1, keepdims=True), float(-result.ineqlin.marginals[0])
