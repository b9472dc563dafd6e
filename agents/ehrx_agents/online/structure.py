"""Finding which components of an observation depend on which: a dynamic Bayesian network, from counts.

A slot is a row of whole numbers: the action, the components before it, those after it, and its kind of
reward. Each number that comes after has *parents* among the others, and is taken to depend on nothing else.
"""

from collections.abc import Iterator
from functools import cache
from graphlib import TopologicalSorter
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammaln

from ehrx_gym.base.arrays import Floats, Ints

Parents: TypeAlias = dict[int, list[int]]  # by column, with every column after its parents

_CONCENTRATION = 0.5  # of the Dirichlet prior of a column, for one combination of its parents
_NEGLIGIBLE = 1e-4  # the chance of an outcome that is left out


class Predicted(NamedTuple):
    """The outcomes of some pairs of an observation and an action."""

    pairs: Ints  # [outcome]: the place of its pair
    rows: Ints  # [outcome, column]
    chances: Floats  # [outcome]
    doubts: Floats  # [outcome]: 1 / the fewest slots on which any of its numbers rests


def parents_of(rows: Ints, counts: Floats, given: int) -> Parents:
    """The network of highest marginal likelihood that a greedy search finds. The first columns are `given`.

    A component always depends on its own last value and on the action, or an action that had not yet been
    seen to matter would never be tried again.
    """
    width = rows.shape[1]
    parents = {child: [0, child - given + 1] for child in range(given, width - 1)} | {width - 1: [0]}

    @cache
    def evidence(child: int, own: tuple[int, ...]) -> float:
        totals, cells = (np.bincount(numbered(rows[:, each]), counts) for each in (own, (*own, child)))
        share = _CONCENTRATION / (rows[:, child].max() + 1)
        of_cells = (gammaln(cells + share) - gammaln(share)).sum()
        return float(of_cells - (gammaln(totals + _CONCENTRATION) - gammaln(_CONCENTRATION)).sum())

    def descends(column: int, ancestor: int) -> bool:
        return column == ancestor or any(descends(each, ancestor) for each in parents.get(column, ()))

    def additions() -> Iterator[tuple[float, int, int]]:
        for child, own in parents.items():
            for new in range(width):
                if new not in own and not descends(new, child):
                    yield evidence(child, (*own, new)) - evidence(child, tuple(own)), child, new

    while (best := max(additions(), default=(0.0, 0, 0)))[0] > 1e-6:
        parents[best[1]].append(best[2])
    return {each: parents[each] for each in TopologicalSorter(parents).static_order() if each in parents}


def predict(rows: Ints, counts: Floats, parents: Parents, asked: Ints) -> Predicted:
    """What follows each row of given columns in `asked`. A branch with no counts is left out."""
    pairs, chances, doubts = np.arange(len(asked)), np.ones(len(asked)), np.zeros(len(asked))
    found = np.pad(asked, [(0, 0), (0, len(parents))])
    for child, own in parents.items():
        context, size = numbered(np.vstack([rows[:, own], found[:, own]])), rows[:, child].max() + 1
        cells, cell = np.unique(context[: len(rows)] * size + rows[:, child], return_inverse=True)
        weights, wanted = np.bincount(cell, counts), context[len(rows) :]
        totals = np.bincount(cells // size, weights, context.max() + 1)
        widths = np.bincount(cells // size, minlength=len(totals))
        branch = np.arange(len(wanted)).repeat(widths[wanted])
        taken = np.arange(len(branch)) + (widths.cumsum()[wanted] - widths[wanted].cumsum())[branch]
        chances = chances[branch] * weights[taken] / totals[wanted[branch]]
        branch, taken, chances = (each[chances > _NEGLIGIBLE] for each in (branch, taken, chances))
        pairs, found = pairs[branch], found[branch]
        found[:, child], doubts = cells[taken] % size, np.maximum(doubts[branch], 1 / totals[wanted[branch]])
    return Predicted(pairs, found, chances, doubts)


def numbered(rows: Ints) -> Ints:
    """A number from 0 for each distinct row of whole numbers, with none left out."""
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        keys = keys * (column.max(initial=0) + 1) + column
        if keys.max(initial=0) > 8 * len(rows):
            keys = np.unique(keys, return_inverse=True)[1]
    return np.asarray((np.bincount(keys) > 0).cumsum()[keys] - 1)
