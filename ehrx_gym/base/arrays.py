"""Names for the array types that the packages pass around, and a few operations on them."""

from functools import reduce
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array; SciPy ships no type information

UNCHECKED: Final = "wrap"  # the quickest mode of `take`, for indices that are known to be in range


def over_actions(combine: np.ufunc, table: Array) -> Array:
    """`combine.reduce` over a short last axis, which NumPy itself does several times slower."""
    return np.asarray(reduce(combine, [table[..., action] for action in range(table.shape[-1])]))


def one_hot(actions: Ints, count: int) -> Floats:
    """The action probabilities of a deterministic policy, among `count` actions."""
    return np.asarray(actions[..., None] == np.arange(count), dtype=float)


def narrow(numbers: Ints) -> Ints:
    """The same numbers in the smallest signed type that holds them, which saves misses of the cache."""
    return numbers.astype(np.min_scalar_type(min(numbers.min(), ~numbers.max(), -1)), copy=False)
