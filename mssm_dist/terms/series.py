"""Names for the levels of factors, and for the series that key columns identify."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mssm_dist.arrays import Ints
from mssm_dist.errors import InputError, listing

SERIES = "series"
SAMPLE = "sample"
"""As a column, it numbers the samples of all recordings, with a gap after each break."""


def level_name(value: object) -> str:
    """A value as R would name its level, so that 3, 3.0 and "3" are one level."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def factorize(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's code, or -1 where it is missing, and the values in order of first appearance."""
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise InputError(
            f"The column {column.name!r} holds containers, such as lists. Give it one number or "
            "text in each row."
        ) from error
    return codes, values


def label_series(frame: pd.DataFrame, keys: Sequence[str]) -> pd.Categorical:
    """Each row's key values joined by "/", with levels in order of first appearance.

    A row with a missing key has no series.
    """
    combined = np.zeros(len(frame), dtype=np.int64)
    complete = np.ones(len(frame), dtype=bool)
    factorized = [factorize(frame[key]) for key in keys]
    for codes, values in factorized:
        complete &= codes >= 0
        combined = pd.factorize(combined * (len(values) + 1) + codes + 1)[0]
    rows = np.flatnonzero(complete)
    series = np.full(len(frame), -1, dtype=np.int64)
    series[rows], distinct = pd.factorize(combined[rows])
    example = np.empty(len(distinct), dtype=np.int64)
    example[series[rows]] = rows
    parts = [
        np.array([level_name(value) for value in values], dtype=object)[codes[example]]
        for codes, values in factorized
    ]
    labels = ["/".join(part) for part in zip(*parts, strict=True)]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(
            f"Different values of {listing(keys)} give the same series name {repeated[0]!r}. "
            "Remove the '/' from these columns, and give each column one type."
        )
    return pd.Categorical.from_codes(series, labels)
