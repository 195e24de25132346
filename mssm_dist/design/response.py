"""The response of a fit, and the few numbers about it that are needed before the fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.design.design import Design
from mssm_dist.design.observations import Observations
from mssm_dist.design.specification import Specification
from mssm_dist.errors import InputError, listing
from mssm_dist.families.family import Response
from mssm_dist.terms.rows import Rows
from mssm_dist.terms.series import SERIES
from mssm_dist.terms.term import Factor

_SAMPLED = 1000
# In distances that hold nine tenths of the rows: over 150 standard deviations of normal values.
_FAR_OUT = 100


@dataclass(frozen=True)
class ResponseRange:
    """A response's count and range, and its sum less the offsets.

    `places` says in words where the least and the largest value lie. `bulks` has, for each part of
    the rows, their median and the distance from it within which nine tenths of them lie.
    """

    count: int
    sum: float
    low: float
    high: float
    places: tuple[str, str] = ("", "")
    bulks: tuple[tuple[float, float], ...] = ()

    @staticmethod
    def of(values: Floats, offset: Floats, place: Callable[[int], str]) -> "ResponseRange":
        if not len(values):
            return ResponseRange(0, 0.0, np.inf, -np.inf)
        low, high = int(values.argmin()), int(values.argmax())
        # An odd stride, so that the sample does not fall on the same few times of every series.
        sample = np.sort(values[:: len(values) // _SAMPLED | 1]).astype(float)
        with np.errstate(invalid="ignore"):
            distances = np.sort(np.abs(sample - (median := sample[len(sample) // 2])))
            total = float(values.sum(dtype=np.float64) - offset.sum())
        bulk = float(median), float(distances[len(sample) * 9 // 10])
        ends = float(values[low]), float(values[high])
        return ResponseRange(len(values), total, *ends, (place(low), place(high)), (bulk,))

    @staticmethod
    def total(parts: Sequence["ResponseRange"]) -> "ResponseRange":
        lowest, highest = min(parts, key=attrgetter("low")), max(parts, key=attrgetter("high"))
        return ResponseRange(
            sum(part.count for part in parts),
            sum(part.sum for part in parts),
            lowest.low,
            highest.high,
            (lowest.places[0], highest.places[1]),
            tuple(bulk for part in parts for bulk in part.bulks),
        )

    def outlier_warnings(self) -> list[str]:
        """For values so far out that they alone decide a fit by least squares."""
        medians, distances = np.array(self.bulks).T
        centre, spread = (
            np.median(medians),
            np.median(distances) + np.ptp(np.percentile(medians, [25, 75])),
        )
        side = int(self.high - centre > centre - self.low)
        value = (self.low, self.high)[side]
        if not 0 < _FAR_OUT * spread < abs(value - centre):
            return []
        return [
            f"The response is {value:.3g} in {self.places[side]}, while most of its values lie "
            f"between {centre - spread:.3g} and {centre + spread:.3g}. Values so far out dominate "
            "the fit. If they are artefacts or codes, reject them or mark them as missing."
        ]

    def centre(self, design: Design) -> float:
        """What to take from the response, so that a DC offset costs the squares no digits."""
        return 0.0 if design.constant is None else self.sum / self.count

    def require_variation(self, name: str) -> None:
        low, high = self.low, self.high
        if not self.count:
            raise InputError(f"{name} is missing in every row, so there is nothing to fit.")
        if not np.isfinite([low, high]).all():
            raise InputError(f"{name} has infinite values. Correct them, or mark them as missing.")
        if high - low <= 1e-14 * abs(high):
            raise InputError(
                f"{name} is flat: it is {high:g} in every row, so there is nothing to fit."
            )
        if high - low < 1e-100:
            raise InputError(
                f"{name} spans only {high - low:g}, too little to square. Change its units."
            )


def places_in(table: pd.DataFrame) -> Callable[[int], str]:
    """Gives a row of the table in words: its trial, where the table knows that."""
    index, series = table.index, table[SERIES].array if SERIES in table else None

    def place(row: int) -> str:
        where = f"row {index[row]}"
        return where if series is None else f"the series {series[row]!r} ({where})"

    return place


def classes_of(spec: Specification, rows: Rows) -> tuple[str, ...]:
    """The levels of a response that is a factor. Booleans count as the numbers 0 and 1."""
    response = spec.response
    is_here = set(response.columns) <= set(rows.frame.columns)
    if spec.family.has_ordered_classes and response.as_factor and not is_here:
        raise InputError(
            f"A job cannot make the factor {response.text} of the signal. Number its classes from "
            "1, as in 'I(eeg + 1) ~ ...'."
        )
    if not (spec.family.takes_classes and is_here and rows.is_factor(response.text)):
        return ()
    names = tuple(rows.levels(response.text).names)
    if not response.as_factor and (response.column is None or rows.is_boolean(response.column)):
        return ()
    family = spec.family
    if family.has_ordered_classes and not (
        rows.levels(response.text).ordered or response.as_factor
    ):
        raise InputError(
            f"The levels of the response {response.label!r}, {listing(names)}, have no order. Make "
            f"it an ordered Categorical, or write ordered({response.text}, levels=c(...))."
        )
    if family.n_probabilities not in (0, len(names)):
        remedy = 'Set one level against the rest, or use family="ordinal" or "multinomial".'
        if family.has_ordered_classes:
            remedy = "Leave n_classes and cuts out."
        elif family.couples_predictors:
            remedy = "Give one formula less than there are levels with rows."
        raise InputError(
            f"The response {response.label!r} has rows of {len(names)} levels, {listing(names)}, "
            f"but this model takes {family.n_probabilities}. {remedy}"
        )
    return names


def response_of(spec: Specification, classes: Sequence[str], observed: Observations) -> Response:
    """Classes count from 0, ordered ones from 1, and cbind() gives the share of successes."""
    rows, weights = observed.rows, observed.weighting.weights
    if classes:
        y: Floats = Factor(spec.response.text, tuple(classes)).codes(rows).astype(float)
        y += spec.family.has_ordered_classes
    else:
        y = rows.numbers(spec.response.text)
    if spec.parsed.failures is not None:
        y = y / (y + rows.numbers(spec.parsed.failures.text))
    event = None if spec.event is None else events_of(spec.event, rows)
    return Response(y, np.ones(len(y)) if weights is None else weights, event)


def events_of(column: str, rows: Rows) -> Floats:
    values = rows.column(column)
    if (other := (values != 0) & (values != 1)).any():
        row = int(np.argmax(other))
        raise InputError(
            f"The event column {column!r} is neither 0 nor 1 in {other.sum():,} rows, first in row "
            f"{rows.frame.index[row]} ({values[row]:g}). Use 1 where the event was seen, and 0 "
            "where the time is censored."
        )
    if not values.any():
        raise InputError(
            f"The event column {column!r} is 0 in every row, so there are no events to fit. Use 1 "
            "where the event was seen."
        )
    return values
