"""The network that the structured learner finds, and what it predicts."""

import itertools

import numpy as np
import pytest

from ehrx_agents.online import structure


def slots(count):
    """Columns: the action, a level and a channel, both again after the slot, and the reward."""
    generator = np.random.default_rng(1)
    action, level, channel = (generator.integers(size, size=count) for size in (2, 5, 2))
    delivered = action * (generator.random(count) < 0.2 + 0.7 * channel)
    following = np.where(delivered, 0, np.minimum(level + 1, 4))
    return np.column_stack(
        [action, level, channel, following, channel ^ (generator.random(count) < 0.1), delivered]
    )


def test_it_finds_which_columns_depend_on_which():
    rows, counts = np.unique(slots(5000), axis=0, return_counts=True)
    parents = structure.parents_of(rows, counts.astype(float), 3)
    assert parents == {3: [0, 1, 5], 4: [0, 2], 5: [0, 2]}
    assert all(set(own) <= {0, 1, 2, *list(parents)[:at]} for at, own in enumerate(parents.values()))


def test_its_predictions_are_products_of_counted_shares():
    rows, parents = slots(300), {5: [0, 2], 3: [1, 5], 4: [2]}
    asked = np.array(list(itertools.product(range(2), range(6), range(2))))  # the level 5 never came
    found = structure.predict(rows, np.ones(len(rows)), parents, asked)
    for row, chance, doubt in zip(found.rows, found.chances, found.doubts, strict=True):
        alike = {child: rows[(rows[:, own] == row[own]).all(axis=1), child] for child, own in parents.items()}
        assert chance == pytest.approx(
            np.prod([np.mean(each == row[child]) for child, each in alike.items()])
        )
        assert doubt == 1 / min(map(len, alike.values()))
    assert np.array_equal(found.rows[:, :3], asked[found.pairs])
    assert np.bincount(found.pairs, found.chances, len(asked)) == pytest.approx((asked[:, 1] < 5) * 1.0)


def test_rows_are_numbered_without_overflow():
    rows = np.random.default_rng(0).integers(3, size=(200, 6)).repeat(5, axis=1) * 10**6
    assert np.array_equal(structure.numbered(rows), np.unique(rows, axis=0, return_inverse=True)[1].ravel())
