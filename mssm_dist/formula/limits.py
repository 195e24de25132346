"""The size of the largest formula that is read."""

from mssm_dist.errors import InputError

MAX_LENGTH = 10_000
"""Characters in a formula."""

MAX_NESTING = 50
"""Brackets, calls and operators inside one another. A run such as `a + b - c` is one level."""

MAX_TERMS = 1_000
"""Terms after expansion, and at every step on the way."""


class Budget:
    """Bounds the work of expanding one formula, which the limit on terms alone does not.

    Crossing a large sum with itself gives no new terms, so it could be repeated for a long time.
    """

    def __init__(self) -> None:
        self._pairs_left = 2 * MAX_TERMS**2

    def spend(self, n_pairs: int) -> None:
        """Account for combining `n_pairs` pairs of terms."""
        self._pairs_left -= n_pairs
        if self._pairs_left < 0:
            raise too_many_terms()


def too_many_terms() -> InputError:
    return InputError(
        f"The formula expands to more than {MAX_TERMS:,} terms. "
        "Write fewer interactions: (a + b + c)^2 stops at pairs, where a*b*c does not."
    )
