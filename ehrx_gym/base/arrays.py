"""Names for the array types that the packages pass around, and one operation on them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array; SciPy ships no type information


def over_actions(combine: np.ufunc, table: Array) -> Array:
    """`combine.reduce` over a last axis of four actions, which NumPy itself does several times slower."""
    return np.asarray(combine(combine(combine(table[..., 0], table[..., 1]), table[..., 2]), table[..., 3]))
