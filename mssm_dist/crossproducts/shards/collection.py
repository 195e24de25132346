"""Shards that stay where they are, here or on workers, and pure functions applied to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Protocol, TypeVar

Value = TypeVar("Value")
Held = TypeVar("Held", covariant=True)


class Shards(Protocol[Held]):
    def map(self, work: Callable[[Held], Value], name: str) -> "Shards[Value]":
        """Apply the pure function `work` to each shard, and leave each result beside its shard."""

    def total(
        self, work: Callable[[Held], Value], combine: Callable[[Sequence[Value]], Value], name: str
    ) -> Value:
        """Apply the pure function `work` to each shard, and combine the results, in order.

        They may be combined in stages, so `combine` must take its own results too.
        """

    def only(self) -> Held | None:
        """The shard, if there is just one and it lies in this process."""


@dataclass(frozen=True)
class LocalShards(Shards[Held]):
    shards: Sequence[Held]

    def map(self, work: Callable[[Held], Value], name: str) -> Shards[Value]:
        return LocalShards([work(shard) for shard in self.shards])

    def total(
        self, work: Callable[[Held], Value], combine: Callable[[Sequence[Value]], Value], name: str
    ) -> Value:
        return combine([work(shard) for shard in self.shards])

    def only(self) -> Held | None:
        return self.shards[0] if len(self.shards) == 1 else None


def added(parts: Sequence[Any]) -> Any:
    return reduce(add, parts)
