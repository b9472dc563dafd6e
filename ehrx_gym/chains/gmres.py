"""One round of the generalised minimal residual method (GMRES), preconditioned from the right.

SciPy's `gmres` takes out one earlier direction at a time, and preconditions once more at the end. Where a
step is as cheap as here, that adds about a tenth to a solve. Its `gcrotmk` is leaner, but wakes the
threads of a second linear algebra library, which compete with NumPy's and cost far more.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ehrx_gym.base.arrays import Floats

Map: TypeAlias = Callable[[Floats], Floats]

_KEPT = 16  # preconditioned directions; after more steps, preconditioning once more is worth the memory saved
_EPSILON = float(np.finfo(float).eps)


@np.errstate(over="ignore", invalid="ignore")
def one_round(system: Map, preconditioner: Map, right: Floats, share: float, steps: int) -> Floats:
    """An x with system(x) = right but for a `share` of its norm, or else the nearest that `steps` reach.

    Both maps must be linear, and `system` must return a new array. Where a step overflows, x is 0.
    """
    if not 0 < (norm := np.linalg.norm(right)) < np.inf:
        return np.zeros(len(right))
    basis, kept = np.empty((steps + 1, len(right))), np.empty((_KEPT, len(right)))
    hessenberg = np.zeros((steps + 1, steps))  # what the two maps make of each direction, in that basis
    normal = np.ones(steps + 1)  # to the columns of that matrix; the share left is 1 over its length
    basis[0] = right / norm
    for count in range(1, steps + 1):
        guess = preconditioner(basis[count - 1])
        if count <= _KEPT:
            kept[count - 1] = guess
        image, column = system(guess), hessenberg[: count + 1, count - 1]
        for _ in range(2):  # the second pass takes out the rounding error of the first
            along = basis[:count] @ image
            image -= along @ basis[:count]
            column[:count] += along
        column[count] = np.linalg.norm(image)
        if not np.isfinite(column).all():
            return np.zeros(len(right))
        if column[count] <= _EPSILON * np.linalg.norm(column):
            break
        normal[count] = -(normal[:count] @ column[:count]) / column[count]
        if share * np.linalg.norm(normal[: count + 1]) >= 1:
            break
        np.divide(image, column[count], out=basis[count])
    weights = norm * np.linalg.pinv(hessenberg[: count + 1, :count], 0.0)[:, 0]
    return np.asarray(weights @ kept[:count]) if count <= _KEPT else preconditioner(weights @ basis[:count])


def misses(system: Map, found: Floats, right: Floats, share: float) -> bool:
    """Whether `found` leaves more than that share of `right`."""
    return not np.linalg.norm(right - system(found)) <= share * np.linalg.norm(right)
