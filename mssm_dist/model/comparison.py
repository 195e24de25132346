"""Comparing models of the same response by their conditional AIC."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from mssm_dist.arrays import Bools, Floats, Ints
from mssm_dist.design.observations import observe
from mssm_dist.design.response import response_of
from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.model.information import require_likelihood, resolve_correction
from mssm_dist.model.model import FittedState, Model, state_of
from mssm_dist.terms.series import SERIES
from mssm_dist.text import one_line


def tabulate(models: Sequence[Model], correction: str, n_draws: int, seed: int) -> pd.DataFrame:
    correction = resolve_correction(correction, [state_of(model).estimate for model in models])
    found = [model.caic(correction, n_draws=n_draws, seed=seed) for model in models]
    values = np.array([each.value for each in found])
    columns = {
        "formula": [one_line(model.formula) for model in models],
        "family": [model.family.name for model in models],
        "edf": [each.edf for each in found],
        "log_likelihood": [each.log_likelihood for each in found],
        "caic": values,
        "delta": values - values.min(),
        "correction": correction,
        "converged": [model.converged for model in models],
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(models), name="model"))


def require_comparable(states: Sequence[FittedState], same_rows: bool) -> list[str]:
    """Raise InputError if the models cannot be compared, and return any warnings."""
    models = [state.estimate for state in states]
    for model in models:
        require_likelihood(model)
    found = [
        f"Model {number} has not converged, so its cAIC means little."
        for number, model in enumerate(models)
        if not model.converged
    ]
    found += [
        f"Model {number} has a floor under its spread, and its cAIC depends on that floor."
        for number, model in enumerate(models)
        if model.family.floor
    ]
    data = [] if same_rows else [_FittedRows.of(state) for state in states]
    for (i, a), (j, b) in combinations(enumerate(models), 2):
        pair = f"Models {i} and {j}"
        if a.spec.overlap != b.spec.overlap:
            raise InputError(
                f"{pair} cannot be compared: the one with overlap correction counts each sample of "
                "the recording once, and the other once in every epoch. Correct both, or neither."
            )
        if a.n_obs != b.n_obs:
            raise InputError(
                f"{pair} were fitted to different rows: {a.n_obs:,} and {b.n_obs:,}. Drop the rows "
                "that have a missing value in any of their columns, and fit both again."
            )
        found += _require_like_likelihoods(pair, a, b)
        if data:
            data[i].require_same(pair, data[j])
    return list(dict.fromkeys(found))


def _require_like_likelihoods(pair: str, a: Estimate, b: Estimate) -> list[str]:
    if a.family.is_user_defined or b.family.is_user_defined:
        caveat = (
            "A likelihood of your own can be compared with another only if it keeps all its "
            "constants, and both are densities, or both probabilities, of the same response."
        )
        return [] if a.family == b.family else [caveat]
    kinds = a.family.likelihood_kind, b.family.likelihood_kind
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{pair} have likelihoods that cannot be compared: {a.family.name!r} gives {kinds[0]}, "
            f"and {b.family.name!r} {kinds[1]}. Compare families of one kind."
        )
    if a.family.has_scale != b.family.has_scale and (a.spec.weights or b.spec.weights):
        raise InputError(
            f"{pair} read their weights differently, one as precisions and one as repeats of a "
            "row, so their likelihoods cannot be compared. Fit both without weights."
        )
    return []


@dataclass(frozen=True, eq=False)
class _FittedRows:
    """A model's table, and the value, weight and event of each row: NaN where it was dropped."""

    label: str
    table: pd.DataFrame
    response: Floats

    @staticmethod
    def of(state: FittedState) -> "_FittedRows":
        estimate, spec, table = state.estimate, state.estimate.spec, state.table()
        observed = observe(spec, table)
        found = response_of(spec, estimate.classes, observed)
        response = np.full((len(table), 3), np.nan)
        # Precisions are part of the model, whereas tries and repeats are part of the data.
        weights = np.ones(len(found.y)) if estimate.family.has_scale else found.weights
        events = 0 * weights if found.event is None else found.event
        response[observed.positions] = np.column_stack([found.y, weights, events])
        return _FittedRows(spec.response.label, table, response)

    def require_same(self, pair: str, other: "_FittedRows") -> None:
        """The rows may come in another order, and then the columns that both use must agree."""
        if np.array_equal(self.response, other.response, equal_nan=True):
            return
        shared = [name for name in self.table if name in other.table and name != SERIES]
        is_one_table = self.table[shared].equals(other.table[shared])
        drops_others = is_one_table and not np.array_equal(self._is_fitted, other._is_fitted)
        # Two balanced factors have the same values too, in another order.
        is_alike = self.label == other.label and np.array_equal(
            self._row_hashes([]), other._row_hashes([])
        )
        if not drops_others and not is_alike:
            raise InputError(
                f"{pair} describe different responses: the values of {self.label!r} and "
                f"{other.label!r}, or their weights, differ. Fit both to the same rows of the same "
                'response. In place of log(y), use link="log".'
            )
        if drops_others or not np.array_equal(self._row_hashes(shared), other._row_hashes(shared)):
            raise InputError(
                f"{pair} were fitted to different rows. Drop the rows that have a missing value in "
                "any of their columns, and fit both to that one table."
            )

    @property
    def _is_fitted(self) -> Bools:
        return ~np.isnan(self.response[:, 0])

    def _row_hashes(self, names: Sequence[str]) -> Ints:
        """A sorted hash of each used row's response and named columns."""
        columns = [*self.response.T, *(_comparable(self.table[name]) for name in names)]
        frame = pd.DataFrame(dict(enumerate(columns)))[self._is_fitted]
        return np.sort(pd.util.hash_pandas_object(frame, index=False).to_numpy())


def _comparable(column: pd.Series) -> object:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(str).to_numpy()
