"""The numerical tools under the solvers, each against SciPy's own."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ehrx_gym.chains import gmres, markov

pytestmark = pytest.mark.filterwarnings("error")


def walk(size=120):
    """I − P of a slow random walk that leaks, a rough inverse, and a right-hand side."""
    rng = np.random.default_rng(0)
    matrix = np.eye(size) - 0.4 * np.eye(size, k=1) - 0.55 * np.eye(size, k=-1)
    return matrix, np.diag(rng.uniform(0.5, 2, size)), rng.normal(size=size)


@pytest.mark.parametrize("steps", [1, 5, 16, 17, 40])  # on both sides of the directions that are kept
def test_a_round_that_is_cut_short_gives_scipys_result(steps):
    matrix, inverse, right = walk()
    expected = inverse @ linalg.gmres(matrix @ inverse, right, rtol=1e-14, restart=steps, maxiter=1)[0]
    found = gmres.one_round(matrix.dot, inverse.dot, right, 1e-14, steps)
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-10)
    assert gmres.misses(matrix.dot, found, right, 1e-14)


@pytest.mark.parametrize("share", [0.3, 1e-4, 1e-12])
def test_a_round_stops_at_the_first_step_that_meets_its_share(share):
    (matrix, inverse, right), steps = walk(), []
    found = gmres.one_round(lambda each: steps.append(1) or matrix @ each, inverse.dot, right, share, 200)
    earlier = gmres.one_round(matrix.dot, inverse.dot, right, share, len(steps) - 1)
    left = [np.linalg.norm(right - matrix @ each) / np.linalg.norm(right) for each in (found, earlier)]
    assert left[0] <= share < left[1] and not gmres.misses(matrix.dot, found, right, share)


@pytest.mark.parametrize(
    ("diagonal", "right", "expected"),
    [
        ([2, 2, 4], [2, 4, 4], [1, 2, 1]),  # two steps exhaust the directions
        ([2, 2, 4], [0, 0, 0], [0, 0, 0]),
        ([0, 0, 4], [1, 1, 0], [0, 0, 0]),  # no solution
        ([1e300, 1, 1], [1, 1, 1], [0, 0, 0]),
        ([2, 2, 4], [1e300, 1, 1], [0, 0, 0]),
        ([2, 2, 4], [np.nan, 1, 1], [0, 0, 0]),
    ],
)
def test_a_round_ends_quietly_where_it_cannot_go_on(diagonal, right, expected):
    found = gmres.one_round(np.diag(diagonal).dot, np.copy, np.array(right, float), 0.0, 10)
    assert found == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_source_is_that_of_dijkstras_method(seed):
    rng, size = np.random.default_rng(seed), 200
    edges = sparse.csr_array(1.0 * (rng.random((size, size)) < 1 / size))
    sources = rng.choice(size, 1 + 2 * seed, replace=False)
    lengths = csgraph.dijkstra(edges, directed=False)
    least = lengths[sources].min(axis=0)
    joined, (nearest, distances) = np.isfinite(least), markov.nearest(edges, sources)
    assert not joined.all() and distances.max() > 4
    assert distances.tolist() == np.where(joined, least, -1).tolist() and (nearest[~joined] == -1).all()
    assert np.isin(nearest[joined], sources).all()
    assert lengths[nearest, np.arange(size)][joined].tolist() == least[joined].tolist()
