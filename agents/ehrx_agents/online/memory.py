"""A receiver and all that it has lived through, with equal observations stored once."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ehrx_agents.online.settings import Rescaled
from ehrx_agents.online.trial import Agent, Trial
from ehrx_gym.base.arrays import Array, Bools, Floats, Ints

SHARP = 1e6  # turns a softmax into a greedy choice that breaks ties at random

_UNSEEN_EPSILON = 0.2


class Memory:
    """Steps a trial's environment, and numbers the observations as they first come.

    Thousands of slots hold only hundreds of distinct observations. So a network can be run on all of
    them at once, and an update can replay every slot for the price of a small batch.
    """

    def __init__(
        self, trial: Trial, observation: str, seed: int, keys: Sequence[str] = (), settings: object = None
    ) -> None:
        """`keys` are those of `info` that the learner wants `reported`. Its `settings` may be `Rescaled`."""
        self._env, self.trial_slots = trial.env(observation=observation), trial.slots
        self._spread = settings.spread if isinstance(settings, Rescaled) else None
        self._sums = np.zeros(2)  # of each reward less the first, and of its square
        self.space: Any = self._env.observation_space
        first, info = self._env.reset(seed=seed)
        self._numbers: dict[bytes, int] = {}
        self._observations = np.zeros((trial.slots + 1, *np.shape(first)), dtype=np.asarray(first).dtype)
        self._masks = np.zeros((trial.slots + 1, len(info["action_mask"])), dtype=bool)
        self._draws = np.random.default_rng([seed, 1]).gumbel(size=self._masks.shape)
        self._visited: Ints = np.zeros(trial.slots + 1, dtype=np.int64)
        self._actions: Ints = np.zeros(trial.slots, dtype=np.int64)
        self._rewards = np.zeros(trial.slots)
        self._reported = {key: np.zeros(trial.slots) for key in keys if key in info}
        self._visited[0] = self._number(first, info["action_mask"])
        self.slots = 0

    @property
    def observations(self) -> Array:
        """The distinct observations, by number."""
        return self._observations[: len(self._numbers)]

    @property
    def masks(self) -> Bools:
        """The mask of each distinct observation."""
        return self._masks[: len(self._numbers)]

    def number_of(self, observation: Array) -> int | None:
        """The number of an observation, if it has come."""
        return self._numbers.get(np.asarray(observation, dtype=self._observations.dtype).tobytes())

    def agent(self, values: Callable[[Array], Array]) -> Agent:
        """The agent that is greedy in `values(observation)`.

        On an observation that never came the values are a guess, which could hold the receiver there
        for ever. So there it sometimes takes any feasible action.
        """

        def probabilities(observation: Array, mask: Array) -> Floats:
            epsilon = _UNSEEN_EPSILON if self.number_of(observation) is None else 0.0
            row: Floats = epsilon * np.asarray(mask, dtype=float) / np.count_nonzero(mask)
            row[greedy(values(observation), mask)] += 1 - epsilon
            return row

        return probabilities

    def transitions(self, start: int = 0) -> tuple[Ints, Ints, Floats, Ints]:
        """The observation's number, the action, the reward and the next number of each slot from `start`."""
        span = slice(start, self.slots)
        rewards = self._rewards[span]
        if self._spread is not None and self._sums[1]:
            mean, square = self._sums / self.slots
            rewards = (rewards - (self._rewards[0] + mean)) * (self._spread / math.sqrt(square - mean**2))
        return self._visited[span], self._actions[span], rewards, self._visited[1:][span]

    def reported(self, key: str) -> Floats:
        """The value of `info[key]` in each slot, or 0 if the trial has no such key."""
        return self._reported[key][: self.slots] if key in self._reported else np.zeros(self.slots)

    def backups(self, values: Floats, gamma: float) -> tuple[Floats, Floats]:
        """The visits and the sum of the targets r + γ·values[next] of each observation and action.

        The mean target is subtracted, as in relative value iteration, so γ may be 1.
        """
        states, actions, rewards, following = self.transitions()
        pairs, shape = states * self.masks.shape[1] + actions, self.masks.shape
        visits = np.bincount(pairs, minlength=self.masks.size).reshape(shape).astype(float)
        sums = np.bincount(pairs, rewards + (gamma * values).take(following), self.masks.size).reshape(shape)
        return visits, sums - visits * sums.sum() / self.slots

    def act(
        self, until: int, logits: Array, unseen: Callable[[Array], Array], sharpness: float = 1.0
    ) -> None:
        """Step up to slot `until`, drawing feasible actions from the softmax of each observation's `logits`.

        `unseen(observation)` gives the logits of an observation that has no row. `sharpness` multiplies both.
        """
        logits = np.where(self._masks[: len(logits)], logits, -np.inf)
        state = int(self._visited[self.slots])
        for slot in range(self.slots, until):
            if state < len(logits):
                row = logits[state]
            else:
                row = np.where(self._masks[state], unseen(self._observations[state]), -np.inf)
            self._actions[slot] = action = int((sharpness * row + self._draws[slot]).argmax())
            observation, self._rewards[slot], _, _, info = self._env.step(action)
            for key, values in self._reported.items():
                values[slot] = info[key]
            self._visited[slot + 1] = state = self._number(observation, info["action_mask"])
        excess = self._rewards[self.slots : until] - self._rewards[0]
        self._sums += excess.sum(), np.square(excess).sum()
        self.slots = until

    def _number(self, observation: Array, mask: Array) -> int:
        count = len(self._numbers)
        number = self._numbers.setdefault(np.asarray(observation).tobytes(), count)
        if number == count:
            self._observations[number], self._masks[number] = observation, mask
        return number


def pauses(slots: int, interval: float) -> Iterator[int]:
    """The slots at which to stop and learn: `interval`·√t apart, since early slots teach the most."""
    slot = 0
    while slot < slots:
        slot = min(slot + max(round(interval * math.sqrt(slot)), 2), slots)
        yield slot


def novelty(visits: Floats) -> Floats:
    """√(the observation's visits) / (1 + the action's), as in PUCT: no action is neglected for good."""
    return np.asarray(np.sqrt(visits.sum(axis=1, keepdims=True)) / (1 + visits))


def greedy(values: Array, masks: Array) -> Ints:
    """The feasible action of highest value, for one row or many."""
    return np.asarray(np.where(masks, values, -np.inf).argmax(axis=-1))
