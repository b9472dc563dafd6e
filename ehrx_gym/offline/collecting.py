"""From a user's request to logged data."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ehrx_gym.base import checks, progress
from ehrx_gym.base.arrays import Floats
from ehrx_gym.offline import playing
from ehrx_gym.offline.data import Data, bytes_per_slot
from ehrx_gym.offline.tasks import Task
from ehrx_gym.policy import Policy, uniform
from ehrx_gym.simulation import generator
from ehrx_gym.stepping.observations import MODES

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def collect(
    model: Any,
    behaviour: Any,
    slots: int = 100_000,
    seed: int | None = 0,
    *,
    observation: str = "features",
    episode_slots: int | None = None,
) -> Data:
    """Log the slots of a behaviour policy.

    Args:
        model: An `mdp.Model`, or a link as a `Link`, a link file or a dict of its fields. A link has the
            default reward, which is 1 for a decode and -5 for a drop. For another, give `Model.from_link`.
        behaviour: The policy that acts, in any form that `mdp.evaluate` takes. The `policy` of a solution or
            of a score is such a form, so `ehrx_gym.score(agent, model).policy` logs a trained agent. A
            plain function is given the state, and not the observation.
        slots: The number of slots in all, at least 1.
        seed: A whole number of at least 0, with which the same call gives the same data. None gives other
            data on every call.
        observation: The form of the observations, which is "state", "index" or "features". They are those of
            `EHModel-v0` for a model, and of `EHReceiverARQ-v0` for a link.
        episode_slots: The length of each episode, or None for one continuing run. Every episode begins at the
            start. The last is shorter if this does not divide `slots`.

    Returns:
        The `Data`.

    Raises:
        TypeError: When the model or the policy has none of those forms.
        ValueError: When the policy does not fit the model, another value is not valid, or the data's arrays
            would not fit in the memory that is free.

    Warns:
        RuntimeWarning: As `Model.from_link` and `mdp.evaluate` do.

    Example:
        >>> from ehrx_gym import Link, myopic, offline
        >>> data = offline.collect(Link(), myopic(Link()), 1_000, observation="state", episode_slots=100)
        >>> data.observations.shape, int(data.truncations.sum())
        ((1000, 3), 10)
    """
    slots, rng = checks.whole("slots", slots, 1), generator(seed)
    if episode_slots is not None:
        episode_slots = checks.whole("episode_slots", episode_slots, 1)
    task, observation = Task.of(model), checks.choice("observation", observation, MODES)
    sample = Data(
        task.model, task.table(behaviour), task.link, observation, episode_slots, np.zeros((3, 1), np.int32)
    )
    if (needed := slots * bytes_per_slot(sample)) > (free := _free_memory()):
        smaller = "" if observation == "index" else ', or use observation="index"'
        raise ValueError(
            f"the arrays of {slots:,} slots would take {needed / 1e9:,.1f} GB, but {free / 1e9:,.1f} GB of "
            f"memory is free; collect at most {slots * free // needed:,} slots at a time{smaller}"
        )
    length = min(episode_slots or slots, slots)
    with progress.shown():
        log = playing.play(task.model, sample.policy, -(-slots // length), length, rng)
    return replace(sample, _log=log.reshape(3, -1)[:, :slots])


def mix(model: Any, policy: Any, epsilon: float) -> Floats | Policy:
    """Mix a policy with the uniform one, so that the data has every feasible action.

    Args:
        model: An `mdp.Model` or a link, as for `collect`.
        policy: A policy, in any form that `collect` takes.
        epsilon: The probability, from 0 to 1, that a slot takes one of its feasible actions at random.

    Returns:
        For a model, the probabilities as an array [state, action]. For a link, a `Policy`, which is uniform
        in the states that cannot occur.

    Raises:
        TypeError: When the model or the policy has none of those forms.
        ValueError: When the policy does not fit the model, or `epsilon` is not a probability.

    Example:
        >>> from ehrx_gym import models, offline
        >>> model = models.queue()
        >>> offline.mix(model, lambda state: 0, epsilon=0.3)[model.index((5, 4, 1))].round(2).tolist()
        [0.8, 0.1, 0.1, 0.0]
    """
    epsilon, task = checks.probability("epsilon", epsilon), Task.of(model)
    mixed = (1 - epsilon) * task.table(policy) + epsilon * task.uniform()
    if task.link is None:
        return mixed
    table = uniform(task.link).probabilities.copy()
    table[tuple(np.array(task.model.states).T)] = mixed
    return Policy(task.link, table)


def _free_memory() -> int:
    """In bytes. The system's own figure knows nothing of a container's limit."""
    free = psutil.virtual_memory().available
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such limit
            free = min(free, int(Path(name).read_text()) - psutil.Process().memory_info().rss)
    return max(int(free), 0)
