"""Which terms a prediction includes, and which columns of the new rows they need."""

import inspect
import warnings
from collections.abc import Sequence
from difflib import get_close_matches

import pandas as pd

from mssm_dist.arrays import Bools
from mssm_dist.design.design import Design
from mssm_dist.design.events import complete_by_event
from mssm_dist.errors import InputError, ModelWarning, listing, suggestion
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.terms.rows import expression, require_columns
from mssm_dist.terms.series import SERIES, label_series
from mssm_dist.terms.term import Term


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
    of_events = _event_column(design, terms, frame)
    if of_events and design.events is not None:
        present = design.events.rows(frame)
        terms = [term for term in terms if term.event in present]
    offsets = design.offsets if offsets is None else offsets
    needed = [name for offset in offsets for name in expression(offset).columns]
    needed += [name for term in terms if not term.random for name in term.columns]
    of_random = [name for term in terms if term.random for name in term.columns]
    if keys and SERIES in (*needed, *of_random) and set(keys) <= set(frame.columns):
        require_columns(keys, frame.columns)
        # Adding a column to a table with one for each channel makes pandas warn.
        labels = pd.DataFrame({SERIES: label_series(frame, keys)}, index=frame.index)
        frame = pd.concat([frame.drop(columns=SERIES, errors="ignore"), labels], axis=1)
    _require_present(estimate, needed, frame)
    require_columns(needed, frame.columns)
    if absent := [name for name in of_random if name not in frame.columns]:
        names = keys if keys and absent[0] == SERIES else absent[:1]
        raise InputError(
            f"The random terms need the columns {listing(names)}. Add them, or pass random=False "
            "for the population's curve."
        )
    require_columns(of_random, frame.columns)
    return frame[list(dict.fromkeys(needed + of_random + of_events))]


def has_values(design: Design, table: pd.DataFrame) -> Bools:
    """Which rows of the `needed_columns` are complete, as far as their own event needs."""
    if design.events is None or design.events.column not in table:
        return table.notna().all(axis=1).to_numpy()
    columns = {
        key: [name for term in design.terms if term.event == key for name in term.columns]
        for key in design.events.names
    }
    return complete_by_event(table, design.events, columns)


def _event_column(design: Design, terms: Sequence[Term], frame: pd.DataFrame) -> list[str]:
    """It may be left out if only the terms of one formula remain."""
    if (events := design.events) is None:
        return []
    if events.column in frame:
        return [events.column]
    if len({term.event for term in terms}) > 1:
        raise InputError(
            f"Each kind of event has a response of its own, so add the column {events.column!r} to "
            f"the new data, with one of {listing(events.names)}."
        )
    return []


def _require_present(estimate: Estimate, needed: Sequence[str], frame: pd.DataFrame) -> None:
    if not (absent := [name for name in dict.fromkeys(needed) if name not in frame.columns]):
        return
    # A column that the model uses is no misspelling of another.
    spare = {name.casefold(): name for name in frame if name not in estimate.spec.columns}
    near = get_close_matches(absent[0].casefold(), spare, n=1, cutoff=0.7)
    rename = f", or rename {spare[near[0]]!r}" if near else ""
    others = f" Add {listing(absent[1:])} too." if absent[1:] else ""
    raise InputError(
        f"There is no column {absent[0]!r} in the new data. The model needs it, so add it with the "
        f"value to predict at{rename}.{others}"
    )


def warn_of_no_contrast(
    estimate: Estimate, a: pd.DataFrame, b: pd.DataFrame, found: pd.DataFrame, left_out: set[str]
) -> None:
    """Warn if the difference that was `found` is 0 ± 0 throughout, although a and b differ."""
    values = found[["fit", "se"]].dropna().to_numpy()
    if not len(values) or values.any():
        return
    names = [name for name in dict.fromkeys([*a, *b]) if _differs(a, b, name)]
    terms = [(label in left_out, term.columns) for label, term, _ in estimate.design.parts()]
    keys = estimate.spec.series

    def is_in(name: str, columns: Sequence[str]) -> bool:
        return name in columns or (name in keys and SERIES in columns)

    states = {is_out for is_out, columns in terms if any(is_in(name, columns) for name in names)}
    if not states:
        cause = "which the formula lacks. Check the spelling, or fit a model with such a term"
    elif all(states):
        cause = "whose terms are left out. Check exclude, random and parameter"
    else:
        cause = "in values that the model does not tell apart, such as levels it has not seen"
    if names:
        warn_caller(f"The difference is 0 ± 0: a and b differ only in {listing(names)}, {cause}.")


def _differs(a: pd.DataFrame, b: pd.DataFrame, name: str) -> bool:
    if name not in a or name not in b:
        return True
    first, second = (frame[[name]].astype(object).reset_index(drop=True) for frame in (a, b))
    return not first.equals(second)


def warn_caller(message: str) -> None:
    """Give a ModelWarning at the user's own line, by whichever route it has come here."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mssm_dist."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)
