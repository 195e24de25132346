"""The words on axes and in titles."""

from collections.abc import Mapping

from mssm_dist.formula.whole_columns import as_written
from mssm_dist.model.effects.chosen_event import ChosenEvent
from mssm_dist.model.quantities import name_and_unit
from mssm_dist.model.state import FittedState
from mssm_dist.plot.canvas import NO_BREAK_SPACE
from mssm_dist.terms.rows import expression


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def source(state: FittedState, event: ChosenEvent | None) -> str:
    """As in "Cz, event rt", as far as they are known."""
    return ", ".join(filter(None, [state.channel, f"event {event.label}" if event else ""]))


def column_label(column: str, units: Mapping[str, str]) -> str:
    return with_unit(*name_and_unit(column, units))


def variable_label(variable: str, units: Mapping[str, str]) -> str:
    """A function of a column, such as log(x), does not have the column's unit."""
    column = expression(variable).column
    return as_written(variable) if column is None else column_label(column, units)


def setting(values: Mapping[str, object], units: Mapping[str, str]) -> str:
    """As in "w = 3.5, type = word"."""
    pairs = [(*name_and_unit(column, units), value) for column, value in values.items()]
    return ", ".join(
        NO_BREAK_SPACE.join([name, "=", shown(value, unit)]) for name, unit, value in pairs
    )


def shown(value: object, unit: str | None = None) -> str:
    if not isinstance(value, float):
        return str(value)
    number = f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
    return NO_BREAK_SPACE.join(filter(None, [number.replace("-", "\N{MINUS SIGN}"), unit]))


def band_label(level: float, *, simultaneous: bool) -> str:
    return f"{100 * level:g} % {'simultaneous' if simultaneous else 'pointwise'} band"
