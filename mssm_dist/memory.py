"""Refusing work that is too large, before its memory is asked for."""

import psutil

from mssm_dist.errors import InputError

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
