"""The model matrix at new rows, its terms' contributions, and the coefficients' covariance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from mssm_dist.arrays import Sparse
from mssm_dist.design.design import Design
from mssm_dist.design.observations import as_frame
from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.memory import require_memory
from mssm_dist.model.newdata import has_values, needed_columns, parts_named
from mssm_dist.model.prediction import Request, for_one_predictor
from mssm_dist.terms.rows import Rows


def coefficient_names(design: Design) -> list[str]:
    return [name for term in design.terms for name in term.coefficient_names()]


def model_matrix(estimate: Estimate, newdata: object, request: Request) -> pd.DataFrame:
    """X at the new rows, with zeros for the terms that are left out."""
    frame, n_coef = as_frame(newdata, "newdata"), estimate.design.n_coef
    require_memory(
        16.0 * len(frame) * n_coef,
        f"A matrix of {len(frame):,} rows and {n_coef:,} coefficients",
        "Ask for fewer rows at a time.",
    )
    matrix, index, _ = _matrix(estimate, frame, request)
    table = pd.DataFrame(matrix.toarray(), index, coefficient_names(estimate.design))
    return table.reindex(range(len(frame))).set_axis(frame.index)


def term_contributions(estimate: Estimate, newdata: object, request: Request) -> pd.DataFrame:
    """A column for each term but the intercept, which is `attrs["constant"]`, as in mgcv."""
    frame = as_frame(newdata, "newdata")
    matrix, index, left_out = _matrix(estimate, frame, request)
    parts = [part for part in estimate.design.parts() if part[0] not in left_out]
    # Each kind of event has an intercept of its own, which therefore stays a column.
    constants = {label: run for label, term, run in parts if not (term.variables or term.event)}
    columns = {
        label: matrix[:, run] @ estimate.coef[run]
        for label, _, run in parts
        if label not in constants
    }
    table = pd.DataFrame(columns, index).reindex(range(len(frame))).set_axis(frame.index)
    table.attrs["constant"] = float(sum(estimate.coef[run].sum() for run in constants.values()))
    return table


def covariance(estimate: Estimate, terms: str | Sequence[str] | None) -> pd.DataFrame:
    design = estimate.design
    if terms is None:
        wanted = {label for label, term, _ in design.parts() if not term.random}
    else:
        names = terms if pd.api.types.is_list_like(terms) else [terms]
        wanted = {label for name in names for label in parts_named(design, str(name))}
    runs = [np.arange(run.start, run.stop) for label, _, run in design.parts() if label in wanted]
    if not runs:
        raise InputError("vcov() has no term to show. Name some, as in `term_edf`.")
    columns = np.concatenate(runs)
    what = f"The covariance of {len(columns):,} coefficients"
    require_memory(32.0 * len(columns) ** 2, what, "Name fewer terms.")
    rows = sparse.eye_array(design.n_coef, format="csr")[columns]
    labels = pd.Index(coefficient_names(design))[columns]
    return pd.DataFrame(estimate.scale * estimate.posterior.covariance(rows), labels, labels)


def _matrix(
    estimate: Estimate, frame: pd.DataFrame, request: Request
) -> tuple[Sparse, pd.Index, set[str]]:
    """X at the complete rows, the numbers of those rows, and the terms that are left out."""
    estimate, left_out = for_one_predictor(estimate, request)
    table = needed_columns(estimate, frame, left_out, offsets=())
    complete = np.flatnonzero(has_values(estimate.design, table))
    matrix = sparse.csr_array((0, estimate.design.n_coef))
    if len(complete):
        matrix = estimate.design.matrix(Rows(table.iloc[complete]), left_out)
    return matrix, pd.Index(complete), left_out
