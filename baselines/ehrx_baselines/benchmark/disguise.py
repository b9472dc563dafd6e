"""How a trial of suite 4 shows its model, so that knowing the ready models is of no use."""

from typing import Any

import numpy as np

from ehrx_baselines.benchmark.suites import BLIND_FAMILIES, hashed
from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.mdp import Model, policies
from ehrx_gym.mdp.states import components, ranks
from ehrx_gym.policy import answers


class Disguise:
    """The model of one trial, with its components and its actions shuffled, and some components reversed.

    Attributes:
        shown: the model as the entrant meets it. Its states are sorted anew, so an index tells no more than
            the components do, and its rewards run from 0 to 1.
        unit: the reward of the original that a reward of 1 stands for.
        start: the first state, or None for the model's own. A family's own start is at an end of every
            component, which would show those that are reversed.
        entrants_seed: in a family it follows from what the entrant sees at first, and so tells no more.
    """

    def __init__(self, model: Model, task_name: str, seed: int) -> None:
        def drawn(what: str) -> int:
            return hashed(task_name, seed, what)

        def shuffled(what: str, count: int) -> Ints:
            return np.array(sorted(range(count), key=lambda number: drawn(f"{what} {number}")))

        columns = [ranks(column)[1] for column in components(model.states).values()]
        columns = [
            each.max() - each if drawn(f"reversal {at}") % 2 else each for at, each in enumerate(columns)
        ]
        table = np.column_stack(columns)[:, shuffled("component", len(columns))]
        self._order, self._actions = np.lexsort(table.T[::-1]), shuffled("action", len(model.actions))
        states, tables = list(map(tuple, table[self._order].tolist())), model._tables
        rewards = tables.weighted(model.reward)
        lowest, self.unit = rewards[tables.events].min(), float(np.ptp(rewards[tables.events]))
        metrics = {"reward": (rewards - lowest) / self.unit}
        self.shown = Model.__new__(Model)
        self.shown._keep(
            states, range(len(self._actions)), tables.reordered(self._order, self._actions, metrics), "reward"
        )
        self.start, self.entrants_seed = None, drawn("entrant") % 2**31
        if task_name in BLIND_FAMILIES:
            self.start, sizes = states[drawn("start") % len(states)], table.max(axis=0).tolist()
            self.entrants_seed = hashed("entrant", str(sizes), str(self.start)) % 2**31

    def policy_of(self, agent: Any, mode: str) -> Floats:
        """What an entrant's agent does, as a policy of the original model."""
        mask = self.shown.mask
        table = answers(mask, self.shown._observer(mode).table.__getitem__, agent, with_mask=True)
        played = policies.as_played(policies.checked(self.shown, table), mask)
        return played[np.ix_(self._order.argsort(), self._actions.argsort())]
