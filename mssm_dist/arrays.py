"""Names for the kinds of array that the package passes around, and runs of their rows."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any
"""A SciPy sparse array. SciPy ships no types."""
Matrix: TypeAlias = Any
"""A dense array or a SciPy sparse array."""


def slices(count: int, size: int) -> list[slice]:
    """Consecutive runs of `size` among `count` items. The last may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
