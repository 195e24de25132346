"""Whether values lie so far from a fitted range that their unit is probably wrong."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.model.newdata import warn_caller
from mssm_dist.terms.basis import Functions, Linear
from mssm_dist.terms.rows import Rows, expression
from mssm_dist.terms.splines import Spline

# How far beyond a range is far, in widths of that range. A straight line does not swing, and a
# cycle is meant to repeat.
_FAR_FOR_SMOOTHS, _FAR_FOR_LINES, _FAR_FOR_CYCLES = 0.5, 1.0, 10.0
_NARROWEST_IN_MS = 20
_TIME_NAME = re.compile(r"time|latency|^t$|[_. ](ms|msec)$", re.IGNORECASE)


@dataclass(frozen=True)
class Range:
    """The least and the largest value of a variable. `transform` makes it from its column."""

    name: str
    low: float
    high: float
    is_time: bool = False
    far: float = _FAR_FOR_SMOOTHS
    transform: Callable[[Floats], Floats] = np.asarray

    def doubt(self, given: Floats, what: str = "fitted") -> str | None:
        """A message if these values of the column are far outside, or look like seconds for ms."""
        if not len(given) or self.low == self.high:
            return None
        if self._is_far(given):
            fault, remedy = "far outside", "No data support the result there. Check the unit."
        elif self._look_like_seconds(given):
            fault, remedy = "a thousand times too small for", ""
        else:
            return None
        values = self.transform(given)
        ends = " to ".join(dict.fromkeys(f"{end:g}" for end in (values.min(), values.max())))
        return (
            f"{self.name!r} is given as {ends}, which is {fault} the {what} range of "
            f"{self.low:g} to {self.high:g}. {self.unit_advice(given) or remedy}"
        )

    def unit_advice(self, given: Floats) -> str:
        """The conversion that would bring the values into the range, if there is one."""
        if self._look_like_seconds(given):
            return "If you gave seconds for milliseconds, multiply by 1000."
        values = self.transform(given[given != 0])
        are_outside = ((values < self.low) | (values > self.high)).all()
        if are_outside and self._is_far(given) and self._would_fit(given / 1000):
            return "If you gave milliseconds for seconds, divide by 1000."
        return ""

    def _is_far(self, given: Floats) -> bool:
        values, margin = self.transform(given), self.far * (self.high - self.low)
        return not (self.low - margin <= values.min() and values.max() <= self.high + margin)

    def _would_fit(self, given: Floats) -> bool:
        """Near the range, and not merely because the values have shrunk to about 0."""
        moved = np.abs(self.transform(given) - self.transform(given / 1000)).max()
        return not self._is_far(given) and bool(moved > 0.01 * (self.high - self.low))

    def _look_like_seconds(self, given: Floats) -> bool:
        if not self._would_fit(given * 1000):
            return False
        if self._is_far(given) or self._is_below(given):
            return True
        # Within the range, one small number is ordinary for a centred or a skewed covariate.
        is_curve = self.is_time or len(np.unique(given)) > 2
        is_wide = self.high - self.low >= _NARROWEST_IN_MS
        return is_curve and is_wide and bool((given != np.round(given)).any())

    def _is_below(self, given: Floats) -> bool:
        """Whether even ten times the values would not reach the range."""
        return bool(self.transform(given * 10).max() < self.low < self.transform(given * 1e3).max())


def warn_of_ranges(
    estimate: Estimate,
    frames: Iterable[pd.DataFrame],
    left_out: Collection[str],
    ignored: str | None = None,
) -> None:
    """Warn once for each column of the remaining terms whose values are in doubt."""
    if (events := (design := estimate.design).events) is not None:
        frames = [frame for frame in frames if events.column in frame]
        for key in events.names:
            own = replace(estimate, design=replace(design, ranges=events.ranges[key], events=None))
            parts = [f.iloc[rows] for f in frames if (rows := events.rows(f).get(key)) is not None]
            warn_of_ranges(own, parts, {*left_out, *design.labels_beside(key)}, ignored)
        return
    terms = [term for label, term, _ in design.parts() if label not in left_out]
    ranging = {variable for term in terms for variable in term.ranging}
    margins = [margin for term in terms for margin in term.margins]
    found: dict[tuple[str, ...], str] = {}
    for frame in frames:
        for variable in dict.fromkeys(v for t in terms for v in (*t.ranging, *t.multipliers)):
            columns = expression(variable).columns
            if columns in found or ignored in columns or variable not in estimate.design.ranges:
                continue
            far = min(_far_for(m.functions) for m in margins if variable in m.variables)
            fitted, given = _range_and_values(estimate, variable, frame, far)
            # Setting a multiplier to 1 or 0 is how its smooth is read, or switched off.
            is_switch = variable not in ranging and np.isin(given, (0, 1)).all()
            if not is_switch and (doubt := fitted.doubt(given)):
                found[columns] = doubt
    for doubt in found.values():
        warn_caller(doubt)


def _far_for(functions: Functions) -> float:
    if isinstance(functions, Spline) and functions.periodic:
        return _FAR_FOR_CYCLES
    return _FAR_FOR_LINES if isinstance(functions, Linear) else _FAR_FOR_SMOOTHS


def _range_and_values(
    estimate: Estimate, variable: str, frame: pd.DataFrame, far: float
) -> tuple[Range, Floats]:
    """The values are those of the variable's column if it has just one, and else its own."""
    parsed, (low, high) = expression(variable), estimate.design.ranges[variable]
    table = frame[list(parsed.columns)].dropna()
    if len(parsed.columns) == 1:
        (column,) = parsed.columns
        given = _finite(pd.to_numeric(table[column], errors="coerce").to_numpy(float))
        is_time = column == estimate.spec.time or bool(_TIME_NAME.search(column))

        def transform(values: Floats) -> Floats:
            return np.asarray(parsed.evaluate({column: values}), dtype=float)

        if pd.api.types.is_numeric_dtype(table[column]) or parsed.column:
            given = given[np.isfinite(transform(given))]
            return Range(parsed.label, low, high, is_time, far, transform), given
    return Range(parsed.label, low, high, far=far), Rows(table).numbers(variable)


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]
