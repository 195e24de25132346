"""The diagonal penalties of a tensor product, from those of its margins."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from mssm_dist.arrays import Floats


def margin_penalties(diagonals: Sequence[Floats]) -> list[Floats]:
    """Those of te() and ti(): one for each margin.

    Wood (2006), Biometrics 62, 1025.
    """
    ones = [np.ones(len(diagonal)) for diagonal in diagonals]
    return [
        reduce(np.kron, [*ones[:index], diagonal, *ones[index + 1 :]])
        for index, diagonal in enumerate(diagonals)
    ]


def component_penalties(diagonals: Sequence[Floats], *, full: bool) -> list[Floats]:
    """Those of t2(): one for each product of the margins' penalized and unpenalized parts.

    The product of all unpenalized parts stays free. With `full`, each unpenalized function is a
    part. Wood, Scheipl and Faraway (2013), Statistics and Computing 23, 341.
    """
    parts = []
    for diagonal in diagonals:
        free = np.eye(len(diagonal))[diagonal == 0]
        parts.append([diagonal, *(free if full or not len(free) else [free.sum(axis=0)])])
    penalized = sum(margin_penalties(diagonals), np.zeros(1)) > 0
    components = (reduce(np.kron, choice[::-1]) for choice in product(*parts[::-1]))
    return [component for component in components if component[penalized].any()]
