"""The table of an effect's amplitudes or latencies in a window."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError
from mssm_dist.inference import measures
from mssm_dist.model.effects.curves import Curves
from mssm_dist.model.effects.fits import CHANNEL, Fits
from mssm_dist.model.effects.labelling import CONTRAST
from mssm_dist.model.effects.questions import require_within

MEAN = "mean"
KINDS = (MEAN, *measures.MEASURES)
_FEWEST_FOR_A_PEAK = 3


def times_in(window: Any, times: Floats, kind: str) -> Ints:
    """The numbers of the times in a window, with both its ends."""
    ends = list(window) if pd.api.types.is_list_like(window) else []
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] <= ends[1]:
        raise InputError(f"window={window!r}: give its start and its end, as in (300, 500).")
    require_within("window", np.array(ends, dtype=float), times, "the effect's times run")
    rounding = 1e-6 * np.ptp(times)
    inside = np.flatnonzero((times >= ends[0] - rounding) & (times <= ends[1] + rounding))
    if len(inside) < (fewest := 1 if kind == MEAN else _FEWEST_FOR_A_PEAK):
        raise InputError(
            f"window={window!r} holds {len(inside)} of the effect's times, and {kind!r} needs "
            f"{fewest}. Widen it, check its unit, or give the effect finer `times`."
        )
    return inside


def mean_rows(means: Curves, level: float) -> list[dict[str, Any]]:
    """`means` has a point for each contrast."""
    fit, se, lower, upper = means.columns(level)
    columns = {"estimate": fit, "lower": lower, "upper": upper, "se": se, "df": means.df}
    columns["p_value"] = means.p_values()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def component_row(
    kind: str, curves: Curves, points: Ints, times: Floats, sign: str | None, level: float
) -> dict[str, Any]:
    """Without a `sign`, that of the curve's largest value in size."""
    if np.isnan(curve := curves.fit[points]).any():
        return {}
    sign = sign or ("positive" if curve.max() >= -curve.min() else "negative")
    errors = measures.draw_errors(curves.root(points), float(np.median(curves.df[points])))
    values = measures.measure(kind, curve, errors, times, measures.SIGNS[sign], level)
    row: dict[str, Any] = dict(zip(("estimate", "lower", "upper"), values, strict=True))
    is_at_edge = measures.is_at_edge(kind, measures.SIGNS[sign] * curve, times)
    return row | {"sign": sign, "at_edge": is_at_edge}


def as_table(
    fits: Fits, labels: list[str], kind: str, rows: Mapping[str, list[dict[str, Any]]]
) -> pd.DataFrame:
    """A channel that has no `rows` is NaN."""
    index = pd.MultiIndex.from_product([fits.channels, labels], names=[CHANNEL, CONTRAST])
    records = [row for name in fits.channels for row in rows.get(name, [{}] * len(labels))]
    more = ["se", "df", "p_value"] if kind == MEAN else ["sign", "at_edge"]
    table = pd.DataFrame(records, index, ["estimate", "lower", "upper", *more])
    if kind != MEAN:
        table["at_edge"] = table["at_edge"].eq(True)
    return table if fits.has_channels else table.droplevel(CHANNEL)
