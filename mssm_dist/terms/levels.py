"""The levels of a factor in some rows, and how R reorders and combines them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Ints
from mssm_dist.formula.factors import FactorCall
from mssm_dist.terms.series import level_name


@dataclass(frozen=True)
class LevelCodes:
    """The levels that occur, in their order, and which of them each row has."""

    names: Sequence[str]
    codes: Ints
    ordered: bool


def recoded(call: FactorCall, operands: Sequence[LevelCodes]) -> LevelCodes:
    """The call's levels. The rows may be any part of the data, and so may lack some."""
    # In interaction(a, b) the first factor varies fastest, and in a:b the last.
    found = operands[0]
    for other in operands[1:]:
        found = _combined(found, other, call.separator, first_is_slow=call.function == ":")
    ordered = found.ordered if call.ordered is None else call.ordered
    if not call.first:
        return LevelCodes(found.names, found.codes, ordered)
    places = {level_name(level): place for place, level in enumerate(call.first)}
    order = np.argsort([places.get(name, len(call.first)) for name in found.names], kind="stable")
    rank = np.argsort(order).astype(np.int32)
    return LevelCodes([found.names[code] for code in order], rank[found.codes], ordered)


def _combined(a: LevelCodes, b: LevelCodes, separator: str, *, first_is_slow: bool) -> LevelCodes:
    slow, fast = (a, b) if first_is_slow else (b, a)
    cells = slow.codes.astype(np.int64) * len(fast.names) + fast.codes
    _, rows, codes = np.unique(cells, return_index=True, return_inverse=True)
    names = [a.names[a.codes[row]] + separator + b.names[b.codes[row]] for row in rows]
    return LevelCodes(names, codes.astype(np.int32), ordered=False)
