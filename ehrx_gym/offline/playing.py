"""Episodes of a policy on the tables and edges on which `EHModel-v0` steps."""

from bisect import bisect_right

import numpy as np

from ehrx_gym.base import progress
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.mdp.model import Model
from ehrx_gym.mdp.steps import steps_of
from ehrx_gym.stepping.walk import cumulative

_FEWEST_ABREAST = 64  # episodes, below which NumPy's calls cost more than a loop in Python
_MOST_ABREAST = 4096
_BLOCK = 1 << 16  # slots that are drawn and stored at once


def play(model: Model, policy: Floats, episodes: int, length: int, rng: np.random.Generator) -> Ints:
    """Each slot's pair, next state and event, as [which of these, episode, slot]."""
    player, log = _Player(model, policy, rng), np.empty((3, episodes, length), np.int32)
    groups = episodes if episodes < _FEWEST_ABREAST else -(-episodes // _MOST_ABREAST)
    done = 0
    for group in np.array_split(log, groups, axis=1):
        width = group.shape[1]
        states, ahead = player.steps.started(rng.random(width)), _BLOCK // width
        for first in range(0, length, ahead):
            progress.report("collecting slots", done, episodes * length)
            block = group[:, :, first : first + ahead]
            block[:] = (player.alone if width == 1 else player.abreast)(states, block.shape[2])
            states, done = block[1, :, -1], done + block[0].size
    return log


class _Player:
    """The actions have a generator of their own, so that `rng` is drawn from as an environment's is."""

    def __init__(self, model: Model, policy: Floats, rng: np.random.Generator) -> None:
        self.steps, self._sums = steps_of(model), cumulative(policy)
        self._rng, [self._choices] = rng, rng.spawn(1)
        self._columns = np.ascontiguousarray(self._sums.T[:-1])

    def alone(self, states: Ints, slots: int) -> Ints:
        """The next slots of one episode, in the form of `play`."""
        steps, state, count = self.steps, int(states[0]), self._sums.shape[1]
        sums, firsts, moves = self._sums.ravel().data, steps.firsts.data, steps.outcomes[:, 0].data
        kinds, ends, edges = steps.edges.kinds.data, steps.edges.ends.data, steps.edges.sums.data
        pairs, outcomes = [], []
        for choice, draw in zip(
            self._choices.random(slots).tolist(), self._rng.random(slots).tolist(), strict=True
        ):
            row = state * count
            pair = bisect_right(sums, choice, row, row + count)
            kind = kinds[pair]
            low = ends[kind]
            outcome = firsts[pair] + bisect_right(edges, draw, low, ends[kind + 1]) - low
            state += moves[outcome]
            pairs.append(pair)
            outcomes.append(outcome)
        moved, reports = steps.outcomes.take(outcomes, axis=0).T
        return np.array([[pairs], [states[0] + moved.cumsum()], [steps.events[reports]]])

    def abreast(self, states: Ints, slots: int) -> Ints:
        """The next slots of several episodes, in the same form."""
        shape, states = (slots, len(states)), states.astype(np.intp)
        log = np.empty((3, *shape), np.int32)
        for slot, (choices, draws) in enumerate(
            zip(self._choices.random(shape), self._rng.random(shape), strict=True)
        ):
            pairs = states * self._sums.shape[1]
            for column in self._columns:
                pairs += column.take(states) <= choices
            states, reports, _ = self.steps.sampler(states, pairs, draws)
            log[0, slot], log[1, slot], log[2, slot] = pairs, states, self.steps.events.take(reports)
        return log.swapaxes(1, 2)
