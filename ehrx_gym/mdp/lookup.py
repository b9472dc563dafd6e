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

_COPIES = 256  # of a mask, which are made at once

_Choices: TypeAlias = list[tuple[int, list[float], bool]]
_Report: TypeAlias = tuple[float, dict[str, Any], Iterator[Array]]


class Lookup:
    """The steps of one model.

    Attributes:
        firsts: [state]: its first outcome.
        targets: [outcome]: the next state.
        reported: [outcome]: its report.
        choices: [state]: what `choices_in` has given, or None.
        reports: [report]: what `report` has given, or None.
    """

    def __init__(self, steps: Steps) -> None:
        self._steps, self._actions = steps, len(steps.firsts) // len(steps.resets)
        self.firsts = steps.firsts[:: self._actions].copy().data
        self.targets, self.reported = (each.data for each in steps.outcomes.T)
        self.choices: list[_Choices | None] = [None] * len(steps.resets)
        self.reports: list[_Report | None] = [None] * len(steps.events)
        self._distinct_choices: dict[bytes, _Choices] = {}
        self._distinct_masks: dict[bytes, Iterator[Array]] = {}

    def choices_in(self, state: int) -> _Choices:
        """By action: how many of the state's outcomes precede its own, its edges, and if it is masked."""
        steps, pairs = self._steps, slice(state * self._actions, (state + 1) * self._actions)
        kinds, masked = steps.edges.kinds[pairs], steps.masked[pairs]
        if (key := kinds.tobytes() + masked.tobytes()) not in self._distinct_choices:
            skipped = (steps.firsts[pairs] - self.firsts[state]).tolist()
            edges = [steps.edges.of_kind(each).tolist() for each in kinds]
            self._distinct_choices[key] = list(zip(skipped, edges, masked.tolist(), strict=True))
        found = self.choices[state] = self._distinct_choices[key]
        return found

    def report(self, report: int) -> _Report:
        """Its reward, its info, which is to be copied, and any number of copies of its mask."""
        steps, mask = self._steps, self._steps.masks[report, : self._actions]
        info = {name: values.item(report) for name, values in steps.metrics.items()}
        info |= {"invalid_action": False, "action_mask": None}
        if (key := mask.tobytes()) not in self._distinct_masks:
            # The next row of a block takes half as long as a copy.
            self._distinct_masks[key] = chain.from_iterable(map(np.copy, repeat(np.tile(mask, (_COPIES, 1)))))
        found = self.reports[report] = steps.rewards.item(report), info, self._distinct_masks[key]
        return found


lookup_of = lru_cache(maxsize=2)(Lookup)
