"""A learner that estimates the harvest and the channel from its own slots, and plans with the solver.

It is told the receiver's `Rules`, and never reads the link's harvest or channel. It gathers experience
with the myopic policy, since neither depends on the actions and that policy samples whenever it can.
"""

import warnings

import numpy as np

from ehrx_agents.estimation import Estimator, rules_of
from ehrx_agents.settings import ModelSettings
from ehrx_agents.task import Checkpoint, FloorWarning, Reporter, Task
from ehrx_gym import Link, Policy, optimal
from ehrx_gym.slot import highest_feasible
from ehrx_gym.vector import ReceiverVectorEnv


def train_model_based(
    task: Task, settings: ModelSettings, seed: int, checkpoint: Checkpoint | None
) -> Policy:
    """The optimal policy of the estimated link."""
    envs = ReceiverVectorEnv(settings.envs, link=task.link, max_episode_steps=None)
    estimator = Estimator(rules_of(task.link))

    def tabulate() -> Policy:
        return Policy(task.link, plan(estimator.link(), task.drop_penalty, task.min_throughput).probabilities)

    reporter, steps = Reporter(checkpoint, settings.slots), -(-settings.slots // settings.envs)
    states, info = envs.reset(seed=seed)
    for step in range(steps):
        reporter.update(step * settings.envs, tabulate)
        actions, before = highest_feasible(info["action_mask"]), states
        states, _, _, _, info = envs.step(actions)
        estimator.add(
            np.stack([before, states]), actions[None], info["decoded"][None], info["energy_harvested"][None]
        )
    model = estimator.link()
    if task.min_throughput is not None and (highest := optimal.max_throughput(model)) < task.min_throughput:
        message = (
            f"the floor {task.min_throughput:g} looks infeasible: the estimated link allows {highest:.4f}"
        )
        warnings.warn(message, FloorWarning, stacklevel=3)
    return reporter.finish(steps * settings.envs, tabulate())


def plan(model: Link, drop_penalty: float, floor: float | None = None) -> Policy:
    """The optimal policy of an estimated link, on as much of `floor` as it allows."""
    with warnings.catch_warnings():  # an estimate's certificate would say nothing about the true link
        warnings.simplefilter("ignore", optimal.UncertifiedWarning)
        if floor is None:
            return optimal.best_reward(model, drop_penalty).policy
        return optimal.solve(model, min(floor, optimal.max_throughput(model))).policy
