"""A cache of what depends on λ or ρ but not on the response, so that responses can share it."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from mssm_dist.arrays import Floats

Value = TypeVar("Value")


class Latest:
    """It holds values for the latest parameters only."""

    def __init__(self) -> None:
        self._held: tuple[bytes, dict[Hashable, Any]] = b"", {}

    def get(self, parameters: Floats, name: Hashable, compute: Callable[[], Value]) -> Value:
        key, values = self._held
        if key != parameters.tobytes():
            key, values = self._held = parameters.tobytes(), {}
        if name not in values:
            values[name] = compute()
        return values[name]

    def __reduce__(self) -> tuple[type["Latest"], tuple[()]]:
        """It travels empty."""
        return Latest, ()
