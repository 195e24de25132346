"""Which terms a prediction includes, and which columns of the new rows they need."""

from collections.abc import Sequence

import pandas as pd

from mssm_dist.design.design import Design
from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.terms.rows import expression, require_columns
from mssm_dist.terms.series import SERIES, label_series


def parts_named(design: Design, name: str) -> set[str]:
    """A smooth with a factor `by` may be named as a whole, and spaces do not matter."""
    parts = list(design.parts())
    matches = {label for label, term, _ in parts if name in (label, term.label)} or {
        label
        for label, term, _ in parts
        if name.replace(" ", "") in (label.replace(" ", ""), term.label.replace(" ", ""))
    }
    if not matches:
        labels = [label for label, _, _ in parts]
        raise InputError(f"There is no term {name!r}. {suggestion(name, labels)}")
    return matches


def parts_left_out(design: Design, exclude: Sequence[str], random: bool) -> set[str]:
    left_out = {label for label, term, _ in design.parts() if term.random and not random}
    return left_out.union(*(parts_named(design, name) for name in exclude))


def needed_columns(
    estimate: Estimate,
    frame: pd.DataFrame,
    left_out: set[str],
    offsets: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The columns that the remaining terms need, and the `offsets`: by default all."""
    design, keys = estimate.design, estimate.spec.series
    terms = [term for label, term, _ in design.parts() if label not in left_out]
    offsets = design.offsets if offsets is None else offsets
    needed = [name for offset in offsets for name in expression(offset).columns]
    needed += [name for term in terms if not term.random for name in term.columns]
    of_random = [name for term in terms if term.random for name in term.columns]
    if keys and SERIES in (*needed, *of_random) and set(keys) <= set(frame.columns):
        require_columns(keys, frame.columns)
        # Adding a column to a table with one for each channel makes pandas warn.
        labels = pd.DataFrame({SERIES: label_series(frame, keys)}, index=frame.index)
        frame = pd.concat([frame.drop(columns=SERIES, errors="ignore"), labels], axis=1)
    require_columns(needed, frame.columns)
    if absent := [name for name in of_random if name not in frame.columns]:
        names = keys if keys and absent[0] == SERIES else absent[:1]
        raise InputError(
            f"The random terms need the columns {listing(names)}. Add them, or pass random=False "
            "for the population's curve."
        )
    require_columns(of_random, frame.columns)
    return frame[list(dict.fromkeys(needed + of_random))]
