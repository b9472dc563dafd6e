"""The harvest as two dense products, for links whose matrix of arrivals has long rows.

Every battery level gains the same amounts, so each regime's harvest is a convolution along the battery. Cut
into stretches of levels, that is a product with one small Toeplitz matrix. The regime's own move is a second
product. Both run in BLAS, many times faster for each entry than a sparse product, and neither subtracts.
"""

from dataclasses import dataclass, replace

import numpy as np

from ehrx_gym.base.arrays import Floats, Ints
from ehrx_gym.chains.tables import Tables

_SHORTEST, _LONGEST = 32, 128  # the battery levels of a stretch
_DENSE_PER_SPARSE = 16  # multiplications in the time of one of a sparse product
_COPYING = 2  # what fetching a value costs, in the latter


@dataclass(frozen=True, eq=False)
class Convolution:
    """Stands for a matrix from post-decision states to states, in products with values or with weights."""

    windows: Ints  # [regime, stretch, level]: the states that a stretch of post-decision states can reach
    toeplitz: Floats  # [regime, level of a window, level of its stretch]
    transition: Floats
    places: Ints  # of each post-decision state, in [regime, stretch, level] flattened
    states: int
    transposed: bool = False

    @property
    def T(self) -> "Convolution":
        """The transpose."""
        return replace(self, transposed=not self.transposed)

    def __matmul__(self, vector: Floats) -> Floats:
        if vector.ndim > 1:
            return np.column_stack([self @ column for column in vector.T])
        regimes, stretches, _ = self.windows.shape
        if not self.transposed:
            means = (vector.take(self.windows) @ self.toeplitz).reshape(regimes, -1)
            return np.asarray((self.transition @ means if regimes > 1 else means).take(self.places))
        weights = np.zeros((regimes, stretches * self.toeplitz.shape[2]))
        weights.ravel()[self.places] = vector
        weights = (self.transition.T @ weights).reshape(regimes, stretches, -1) @ self.toeplitz.swapaxes(1, 2)
        return np.asarray(np.bincount(self.windows.ravel(), weights.ravel(), self.states), dtype=float)


def cost(tables: Tables) -> float:
    """What a `Convolution` takes for each state, in entries of a sparse matrix."""
    span = int(_ranges(tables)[2].max())
    window = _stretch(span) + span
    return _COPYING * (1 + window / _stretch(span)) + (window + tables.layout.regimes) / _DENSE_PER_SPARSE


def between(tables: Tables, posts: Ints, states: Ints) -> Convolution:
    """The arrivals from the post-decision states `posts`, which lead only to `states`."""
    layout, arrivals = tables.layout, tables.net
    amounts, lowest, spans = _ranges(tables)
    length = _stretch(int(spans.max()))
    transition = arrivals.chance[:-1] @ np.eye(layout.regimes)[arrivals.regime]
    within = arrivals.chance[:-1].max(axis=0) / transition.max(axis=0)[arrivals.regime]
    toeplitz, level = np.zeros((layout.regimes, length + spans.max(), length)), np.arange(length)[:, None]
    np.add.at(toeplitz, (arrivals.regime, level + amounts - lowest[arrivals.regime], level), within)

    receiver, regime, aux = layout.split(posts)
    battery, phase = layout.split_receiver(receiver)
    firsts, stretch = np.unique(
        layout.join(layout.receiver(battery - battery % length, phase), 0, aux), return_inverse=True
    )
    places = (regime * len(firsts) + stretch) * length + battery % length
    receiver, _, aux = layout.split(firsts[:, None])
    first, phase = layout.split_receiver(receiver)
    levels = (first + lowest[:, None, None] + np.arange(toeplitz.shape[1])).clip(0, tables.capacity)
    # A state that is not among `states` is reached by none of `posts`, so any other can stand for it.
    position = np.zeros(layout.size, dtype=np.intp)
    position[states] = np.arange(len(states))
    windows = position[
        layout.join(layout.receiver(levels, phase), np.arange(layout.regimes)[:, None, None], aux)
    ]
    return Convolution(windows, toeplitz, transition, places, len(states))


def _ranges(tables: Tables) -> tuple[Ints, Ints, Ints]:
    """The net amounts, cut to the battery's size; and each regime's lowest, and its span above that."""
    amounts = tables.net.amount.clip(-tables.capacity, tables.capacity)
    own = [amounts[tables.net.regime == regime] for regime in range(tables.layout.regimes)]
    return amounts, np.array([each.min() for each in own]), np.array([np.ptp(each) for each in own])


def _stretch(span: int) -> int:
    """Long enough that the windows overlap only a few times."""
    return min(max(_SHORTEST, span // 2), _LONGEST)
