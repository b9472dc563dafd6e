"""A learner that estimates the harvest law and p from its own slots, and plans with the solver.

It knows the receiver: the protocol, K, the battery and the costs. It never reads the link's harvest or
channel. It gathers experience with the myopic policy, since the harvest does not depend on the actions
and every sample tells as much about p as any other.
"""

import warnings
from dataclasses import replace

import numpy as np

from ehrx_agents.settings import ModelSettings
from ehrx_agents.task import Checkpoint, FloorWarning, Reporter, Task
from ehrx_gym import Action, Link, MarkovHarvest, Policy, optimal
from ehrx_gym.arrays import Floats
from ehrx_gym.slot import highest_feasible
from ehrx_gym.vector import ReceiverVectorEnv

_PRIOR = 1e-3  # a trace of a count on every change of regime keeps the estimated chain irreducible


def train_model_based(
    task: Task, settings: ModelSettings, seed: int, checkpoint: Checkpoint | None
) -> Policy:
    """The optimal policy of the estimated link."""
    link = task.link
    envs = ReceiverVectorEnv(settings.envs, link=link, observation="index", max_episode_steps=None)
    regimes = (*link.state_shape, 1)[3]
    changes = np.full((regimes, regimes), _PRIOR)
    arrivals = np.zeros((regimes, link.battery_capacity + 1))  # more than fills the battery is all one
    samples = decodes = 0

    def estimate() -> Link:
        return _estimated_link(link, changes, arrivals, (decodes + 0.5) / (samples + 1))

    reporter, steps = Reporter(checkpoint, settings.slots), -(-settings.slots // settings.envs)
    states, info = envs.reset(seed=seed)
    for step in range(steps):
        reporter.update(step * settings.envs, lambda: _plan(task, estimate()))
        actions, before = highest_feasible(info["action_mask"]), states % regimes
        states, _, _, _, info = envs.step(actions)
        np.add.at(changes, (before, states % regimes), 1.0)
        np.add.at(
            arrivals, (states % regimes, np.minimum(info["energy_harvested"], link.battery_capacity)), 1.0
        )
        samples += int(np.count_nonzero(actions >= Action.SAMPLE))
        decodes += int(np.count_nonzero(info["decoded"]))
    model = estimate()
    if task.min_throughput is not None and (highest := optimal.max_throughput(model)) < task.min_throughput:
        message = (
            f"the floor {task.min_throughput:g} looks infeasible: the estimated link allows {highest:.4f}"
        )
        warnings.warn(message, FloorWarning, stacklevel=3)
    return reporter.finish(steps * settings.envs, _plan(task, model))


def _estimated_link(link: Link, changes: Floats, arrivals: Floats, p: float) -> Link:
    laws = [
        {int(amount): row[amount] / row.sum() for amount in np.flatnonzero(row)} or {0: 1.0}
        for row in arrivals
    ]
    if len(link.state_shape) == 3:
        return replace(link, harvest=laws[0], channel=p)
    transition = changes / changes.sum(axis=1, keepdims=True)
    return replace(link, harvest=MarkovHarvest(transition.tolist(), laws), channel=p)


def _plan(task: Task, model: Link) -> Policy:
    if task.min_throughput is None:
        solution = optimal.best_reward(model, task.drop_penalty)
    else:
        solution = optimal.solve(model, min(task.min_throughput, optimal.max_throughput(model)))
    return Policy(task.link, solution.policy.probabilities)
