"""A fitted model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mssm_dist.arguments import choose, require_level
from mssm_dist.arrays import Floats
from mssm_dist.design.observations import Observations, observe
from mssm_dist.design.response import response_of
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.inference.components import variance_components
from mssm_dist.model.checks import Checks, check
from mssm_dist.model.display import model_html
from mssm_dist.model.draws import sample
from mssm_dist.model.information import CAIC, caic
from mssm_dist.model.partial import partial_effect
from mssm_dist.model.prediction import Request, predict, refuse_unknown
from mssm_dist.model.summary import Summary, summarize
from mssm_dist.model.survival import survival
from mssm_dist.text import one_line


@dataclass(frozen=True, eq=False)
class FittedState:
    """All that a `Model` knows. `table` reads its rows, and `units` are those of its columns."""

    estimate: Estimate
    table: Callable[[], pd.DataFrame]
    units: Mapping[str, str] = field(default_factory=dict)


def state_of(model: "Model") -> FittedState:
    """For plots, stores and tests of the head. It is no attribute, so that it stays internal."""
    return model._state


class Model:
    """A fitted model, from `fit`, `load` or a results store.

    Attributes
    ----------
    formula, method, solver
        The formula as given, and the method and solver that were used. The method "lqefs"
        approximates the Hessian, and so the intervals and the degrees of freedom.
    family, classes
        The family with its estimated parameters, such as `theta`, and the levels of a response
        that is a factor. The chance of the second level is what a binomial model predicts.
    converged, n_iter
        Whether the smoothing parameters converged, and after how many updates.
    n_obs, n_dropped
        The rows that were used, and those that had a missing value or a weight of zero.
    edf, scale, ar1
        The effective degrees of freedom, the scale φ, and the errors' correlation or None.
    reml, log_likelihood
        Minus the log restricted likelihood (lower is better, as in mgcv), and the log likelihood.
    deviance, deviance_explained
        The deviance, and the share by which it is below that of the offsets and a constant.
    condition
        An estimate of the condition number of the penalized normal equations.
    warnings
        The messages that the fit gave.
    """

    def __init__(self, state: FittedState) -> None:
        self._state = state
        self._estimate = estimate = state.estimate
        self.formula = estimate.spec.formula
        self.family = estimate.family
        self.classes = estimate.classes
        self.method = estimate.spec.method
        self.solver = estimate.solver
        self.converged = estimate.converged
        self.n_iter = estimate.n_iter
        self.n_obs = estimate.n_obs
        self.n_dropped = estimate.n_dropped
        self.edf = float(estimate.term_edf.sum())
        self.scale = estimate.scale
        self.ar1 = estimate.errors.correlation
        self.reml = estimate.reml
        self.log_likelihood = estimate.log_likelihood
        self.deviance = estimate.deviance
        self.deviance_explained = estimate.deviance_explained
        self.condition = estimate.condition
        self.warnings = estimate.warnings

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        caveat = ", approximate intervals (L-qEFS)" if self.method == "lqefs" else ""
        return (
            f"<Model {one_line(self.formula)}: {self.family.name}, {self.n_obs:,} rows, "
            f"edf {self.edf:.1f}, "
            f"scale {self.scale:.4g}, {state} after {self.n_iter} iterations, {self.solver} solver"
            f"{caveat}>"
        )

    def _repr_html_(self) -> str:
        return model_html(self._estimate)

    @property
    def coef(self) -> pd.Series:
        """The coefficients. Those that the data cannot identify are 0."""
        names = [name for term in self._estimate.design.terms for name in term.coefficient_names()]
        return pd.Series(self._estimate.coef, index=names, name="coef", copy=True)

    @property
    def term_edf(self) -> pd.Series:
        """Each term's effective degrees of freedom, which add up to `edf`."""
        labels = [label for label, _, _ in self._estimate.design.parts()]
        return pd.Series(self._estimate.term_edf, index=labels, name="edf", copy=True)

    @property
    def smoothing(self) -> pd.Series:
        """The smoothing parameters λ, as `Control` takes them."""
        names = self._estimate.design.smoothing_names
        return pd.Series(self._estimate.smoothing, index=names, name="smoothing", copy=True)

    def fitted(self) -> Floats:
        """The fitted mean of each row of the data, in their order. NaN for a dropped row.

        "multinomial" gives a column of chances for each class, "cox" the hazard relative to the
        baseline, and a likelihood of your own its linear predictors.
        """
        return self._by_row(lambda eta, _: self.family.means(eta))

    def residuals(self, kind: str = "deviance") -> Floats:
        """The residual of each row of the data, in their order. NaN for a dropped row.

        `kind` is "deviance", "pearson", "response" or "working", as in mgcv, or "whitened": the
        Pearson residuals with the AR(1) correlation removed. A Cox model has "deviance" and
        "martingale".
        """
        if kinds := self.family.residual_kinds:
            choose("kind", kind, (*kinds, "whitened") if "pearson" in kinds else kinds)

        def residuals(eta: Floats, observed: Observations) -> Floats:
            response = response_of(self._estimate.spec, self._estimate.classes, observed)
            if kind == "whitened" and self.ar1:
                return self._estimate.errors.whitening(observed.weighting).matrix @ (
                    response.y - eta[:, 0]
                )
            return self.family.residuals("pearson" if kind == "whitened" else kind, eta, response)

        return self._by_row(residuals)

    def _by_row(self, compute: Callable[[Floats, Observations], Floats]) -> Floats:
        table, estimate = self._state.table(), self._estimate
        observed = observe(estimate.spec, table)
        found = compute(estimate.design.linear_predictors(observed.rows, estimate.coef), observed)
        values = np.full((len(table), *found.shape[1:]), np.nan)
        values[observed.positions] = found
        return values

    def predict(
        self,
        newdata: pd.DataFrame,
        type: str = "link",
        exclude: str | Sequence[str] = (),
        random: bool = True,
        parameter: int = 0,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        unconditional: bool = False,
        **unknown: Any,
    ) -> pd.DataFrame:
        """The columns `fit`, `se`, `lower` and `upper`, for each row of `newdata`.

        A row with a missing value gives NaN. An unseen level of a random term gives the
        population's fit.

        Parameters
        ----------
        type
            "link", or "response" for the mean, with an interval that stays inside its range.
        exclude
            Labels of terms to leave out, as in `term_edf`.
        random
            False leaves out all random terms, and does not need their columns.
        parameter
            The linear predictor, counted from 0 as the formulas stand. On the response scale of
            "multinomial" it gives the chance of class `parameter` + 1, and so -1 that of the first.
        level
            The coverage of the interval.
        simultaneous
            True widens the intervals into a band that covers all rows of `newdata` at once.
        unconditional
            True includes the uncertainty of the smoothing parameters.
        """
        refuse_unknown("predict", unknown)
        request = Request(type, exclude, random, level, parameter, simultaneous, unconditional)
        return predict(self._estimate, {"newdata": newdata}, request)

    def difference(
        self,
        a: pd.DataFrame,
        b: pd.DataFrame,
        type: str = "link",
        exclude: str | Sequence[str] = (),
        random: bool = True,
        parameter: int = 0,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        unconditional: bool = False,
        **unknown: Any,
    ) -> pd.DataFrame:
        """As `predict`, for each row of `a` minus the row of `b` in the same place."""
        refuse_unknown("difference", unknown)
        request = Request(type, exclude, random, level, parameter, simultaneous, unconditional)
        return predict(self._estimate, {"a": a, "b": b}, request)

    def summary(self) -> Summary:
        """The tests of the coefficients and terms. It prints as R's summary of a gam does."""
        return summarize(self._estimate)

    def partial_effect(
        self,
        term: str,
        newdata: pd.DataFrame | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """One term's part of its linear predictor: its variables, and the columns of `predict`.

        `term` is a label from `term_edf`. Without `newdata` the rows are a grid over the term's
        levels and the range of its variables.
        """
        request = Request("link", (), True, level, 0, simultaneous, unconditional)
        return partial_effect(self._estimate, term, newdata, request)

    def check(self) -> Checks:
        """Convergence, the size of each basis, concurvity, autocorrelation and heavy tails."""
        return check(self._estimate, self._state.table(), self.residuals)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """For each smoothing parameter and the scale: `sd`, which is √(φ/λ), `lower` and `upper`.

        For `bs="re"` that is the standard deviation of the random effect.
        """
        require_level(level)
        return variance_components(self._estimate.uncertainty, level)

    def caic(self, correction: str = "auto", *, n_draws: int = 200, seed: int = 0) -> CAIC:
        """The conditional AIC, with `value` (lower is better) and `edf`.

        Parameters
        ----------
        correction
            For the uncertainty of λ: "none", "bound", "pql", "mc" or "importance". "auto" takes
            "pql" for a Gaussian model, "mc" for a very large one, and else "importance".
        n_draws, seed
            Of the values of λ that "mc" and "importance" draw.
        """
        return caic(self._estimate, self._state.table, correction, n_draws, seed)

    def sample(self, n: int, seed: int | None = None, *, method: str = "normal") -> pd.DataFrame:
        """Draws from the posterior at the fitted λ: a row for each, with the columns of `coef`.

        Parameters
        ----------
        method
            "normal" draws from the approximation behind the standard errors. "metropolis" corrects
            that with the true likelihood, and so needs the data. It puts `acceptance_rate` and
            the least `effective_sample_size` of any coefficient into the table's `attrs`.
        """
        draws, attrs = sample(self._estimate, self._state.table, n, seed, method)
        table = pd.DataFrame(draws, columns=self.coef.index, copy=False)
        table.attrs = attrs
        return table

    def survival(
        self,
        newdata: pd.DataFrame,
        times: ArrayLike,
        *,
        time: str | None = None,
        exclude: str | Sequence[str] = (),
        random: bool = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The chance of no event up to each of `times`, for each row of `newdata`.

        The model is a Cox model, or a Poisson fit to the rows from `expand_intervals`. The result
        has the columns `row` (the label in `newdata`), `time`, `fit`, `se`, `lower`, `upper`
        and `cumulative_hazard`. With all terms excluded, that is a Cox model's baseline.

        Parameters
        ----------
        time
            A Poisson model's time column. By default it is the one that `newdata` lacks.
        exclude, random, level
            As in `predict`.
        """
        request = Request("response", exclude, random, level)
        return survival(self._estimate, self._state.table, newdata, times, time, request)
