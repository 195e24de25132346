"""What a column or a prediction is called, and its unit where that is known."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from mssm_dist.families.family import Quantity
from mssm_dist.model.state import FittedState

if TYPE_CHECKING:
    import xarray

DIFFERENCE_IN = "difference in "

_SUFFIXES = {"ms": "ms", "msec": "ms", "sec": "s", "hz": "Hz", "uv": "µV", "µv": "µV"}
_WITH_SUFFIX = re.compile(rf"(.+)[_. ]({'|'.join(_SUFFIXES)})", re.IGNORECASE)


def name_and_unit(column: str, units: Mapping[str, str]) -> tuple[str, str | None]:
    """Split a column's name from its unit: `time_ms` gives "time" and "ms"."""
    stem, unit = {"eeg": "EEG"}.get(column, column), units.get(column)
    if (match := _WITH_SUFFIX.fullmatch(column)) is None:
        return stem, unit
    implied = _SUFFIXES[match[2].lower()]
    return (match[1], implied) if unit in (None, implied) else (stem, unit)


def quantity(state: FittedState, type: str = "link", parameter: int = 0) -> Quantity:
    """The name and the unit of what `predict` gives."""
    family, response = state.estimate.family, state.estimate.spec.response
    named = Quantity(response.text)
    if response.column is not None:
        named = Quantity(*name_and_unit(response.column, state.units))
    of_family = family.link_quantity if type == "link" else family.quantity
    return of_family(named, parameter, state.estimate.classes)


def describe(
    head: "xarray.Dataset", state: FittedState, prefix: str, type: str, parameter: int
) -> "xarray.Dataset":
    """Name `fit` and the time in the attributes."""
    name, unit = quantity(state, type, parameter)
    head["fit"].attrs |= {"long_name": prefix + name} | ({"units": unit} if unit else {})
    if (time := state.estimate.spec.time) and time in state.units:
        head.attrs |= {"time_column": time, "time_units": state.units[time]}
    return head
