"""Tabular Q-learning for the average reward.

The error is r − ḡ + max Q(s') − Q(s, a), where ḡ is learnt from the same errors (differential
Q-learning). All environments of the batch update one table; a pair that several of them tried moves by
their mean error.
"""

import math

import numpy as np
from gymnasium.vector import AutoresetMode

from ehrx_agents.settings import QLearningSettings
from ehrx_agents.task import Checkpoint, Reporter, Task
from ehrx_gym import Policy, uniform
from ehrx_gym.link import partly_observed
from ehrx_gym.policy import from_actions
from ehrx_gym.vector import ReceiverVectorEnv

_GAIN_STEP = 0.05
_SELDOM = 20  # visits


def train_q_learning(
    task: Task, settings: QLearningSettings, seed: int, checkpoint: Checkpoint | None
) -> Policy:
    """The greedy policy of the last table. It idles in states that it never saw.

    Where the state counts skipped slots, idling leads to ever rarer states and could go on for ever. There it
    acts at random in a state that it has seen too seldom.
    """
    envs = ReceiverVectorEnv(
        settings.envs,
        link=task.link,
        drop_penalty=task.drop_penalty,
        observation="index",
        on_invalid="raise",
        max_episode_steps=settings.horizon,
        autoreset_mode=AutoresetMode.DISABLED,
    )
    rng = np.random.default_rng([seed, 1])
    table = np.zeros((math.prod(task.link.state_shape), 4))
    values, visits, gain = table.ravel(), np.zeros(table.size), 0.0
    seen = np.zeros(len(table), dtype=bool)

    def observe(states: np.ndarray, info: dict[str, np.ndarray]) -> None:
        if (new := ~seen[states]).any():  # a masked action gets −inf when its state is first seen
            table[states[new]] = np.where(info["action_mask"][new], 0.0, -np.inf)
            seen[states] = True

    def tabulate() -> Policy:
        greedy = from_actions(task.link, table.argmax(axis=1))
        if not partly_observed(task.link):
            return greedy
        rare = visits.reshape(greedy.probabilities.shape).sum(axis=-1, keepdims=True) < _SELDOM
        return Policy(task.link, np.where(rare, uniform(task.link).probabilities, greedy.probabilities))

    reporter, steps = Reporter(checkpoint, settings.slots), -(-settings.slots // settings.envs)
    states, info = envs.reset(seed=seed)
    observe(states, info)
    for step in range(steps):
        reporter.update(step * settings.envs, tabulate)
        actions = table.take(states, axis=0).argmax(axis=1)
        exploring = np.flatnonzero(rng.random(settings.envs) < settings.exploration)
        actions[exploring] = (info["action_mask"][exploring] * (1 + rng.random((len(exploring), 4)))).argmax(
            axis=1
        )
        pairs = states * 4 + actions
        states, rewards, _, truncated, info = envs.step(actions)
        observe(states, info)
        best = np.maximum.reduce(table.take(states, axis=0).T.copy())
        errors = rewards - gain + best - values[pairs]
        counts = np.bincount(pairs, minlength=table.size)
        visits += counts
        steps_by_pair = np.minimum(settings.memory / (settings.memory + visits[pairs]), 1 / counts[pairs])
        np.add.at(values, pairs, steps_by_pair * errors)
        gain += _GAIN_STEP * float(errors.mean())
        if truncated.any():
            states, info = envs.reset()
            observe(states, info)
    return reporter.finish(steps * settings.envs, tabulate())
