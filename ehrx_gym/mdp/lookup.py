"""A model's steps as Python's own objects, which give one item several times faster than an array does.

They are made when a run first needs them, and all single environments of the model share them.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, repeat
from typing import Any, TypeAlias

import numpy as np

from ehrx_gym.base.arrays import Array
from ehrx_gym.mdp.steps import Steps

CELLS = 256  # of draws, as in `sampler`
UNSURE = 255  # stands for the outcome of a cell that has several, or one too large for a byte
_NO_CELLS = bytes([UNSURE]) * CELLS
_MOST_CHOICES = 1000  # distinct ones with cells; those of more would be seldom used, and seldom in the cache
_COPIES = 256  # of a mask, which are made at once

_Choice: TypeAlias = tuple[bytes, bool, int, list[float]]
_Report: TypeAlias = tuple[float, dict[str, Any], Iterator[Array]]


class Lookup:
    """The steps of one model.

    Attributes:
        firsts: [state]: its first outcome.
        moves: [outcome]: its move.
        reported: [outcome]: its report.
        choices: [state]: what `choices_in` has given, or None.
        reports: [report]: what `report` has given, or None.
    """

    def __init__(self, steps: Steps) -> None:
        self._steps, self._actions = steps, len(steps.firsts) // len(steps.resets)
        self.firsts = steps.firsts[:: self._actions].copy().data
        self.moves, self.reported = (each.data for each in steps.outcomes.T)
        self.choices: list[list[_Choice] | None] = [None] * len(steps.resets)
        self.reports: list[_Report | None] = [None] * len(steps.events)
        self._distinct_choices: dict[bytes, list[_Choice]] = {}
        self._distinct_events: dict[int, tuple[float, dict[str, Any]]] = {}
        self._distinct_masks: dict[bytes, Iterator[Array]] = {}

    def choices_in(self, state: int) -> list[_Choice]:
        """By action: its outcome in each cell, if it is masked, its first outcome, and its edges.

        The outcomes are counted from the state's first.
        """
        steps, pairs = self._steps, slice(state * self._actions, (state + 1) * self._actions)
        kinds = steps.edges.kinds[pairs]
        if (key := kinds.tobytes()) not in self._distinct_choices:
            skipped = (steps.firsts[pairs] - self.firsts[state]).tolist()
            self._distinct_choices[key] = list(map(self._choice, kinds.tolist(), skipped))
        found = self.choices[state] = self._distinct_choices[key]
        return found

    def _choice(self, kind: int, skipped: int) -> _Choice:
        edges, cells = self._steps.edges, _NO_CELLS
        if len(self._distinct_choices) < _MOST_CHOICES:
            places = edges.by_cell(kind, CELLS)
            cells = np.where(places < 0, UNSURE, skipped + places).clip(max=UNSURE).astype(np.uint8).tobytes()
        return cells, kind >= edges.feasible, skipped, edges.of_kind(kind).tolist()

    def report(self, report: int) -> _Report:
        """Its reward, its info, which is to be copied, and any number of copies of its mask."""
        steps, mask = self._steps, self._steps.masks[report, : self._actions]
        if (event := steps.events.item(report)) not in self._distinct_events:
            info = {name: values.item(report) for name, values in steps.metrics.items()}
            info |= {"invalid_action": False, "action_mask": None}
            self._distinct_events[event] = steps.rewards.item(report), info
        if (key := mask.tobytes()) not in self._distinct_masks:
            # The next row of a block takes half as long as a copy.
            self._distinct_masks[key] = chain.from_iterable(map(np.copy, repeat(np.tile(mask, (_COPIES, 1)))))
        found = self.reports[report] = *self._distinct_events[event], self._distinct_masks[key]
        return found


lookup_of = lru_cache(maxsize=2)(Lookup)
