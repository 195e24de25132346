"""Refusing a model that is too large, before its memory is asked for."""

from collections.abc import Sequence
from math import prod

import psutil

from mssm_dist.errors import InputError

_BYTES_PER_RANDOM_COEFFICIENT = 400
_DENSE_COPIES = 6


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    available = psutil.virtual_memory().total
    if n_bytes > available:
        raise InputError(
            f"{what} would need about {n_bytes / 1e9:,.0f} GB of memory, and this machine has "
            f"{available / 1e9:,.0f} GB. {remedy}"
        )


def dense_bytes(n_coef: int) -> float:
    """The peak memory of factoring and inverting a dense system."""
    return _DENSE_COPIES * 8.0 * n_coef**2


def require_modest(label: str, widths: Sequence[int], *, random: bool) -> None:
    """Refuse a term whose Kronecker product of these widths cannot fit in memory."""
    n_coef = prod(widths)
    require_memory(
        n_coef * _BYTES_PER_RANDOM_COEFFICIENT if random else dense_bytes(n_coef),
        f"{label} has about {n_coef:,} coefficients, and",
        'Lower k, or make a factor with many levels random, with bs="re" or bs="fs".',
    )
