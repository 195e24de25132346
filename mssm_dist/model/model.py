"""A fitted model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mssm_dist.arguments import choose, require_level
from mssm_dist.arrays import Floats
from mssm_dist.design.observations import Observations, observe
from mssm_dist.design.response import response_of
from mssm_dist.errors import suggests_arguments
from mssm_dist.inference.components import variance_components
from mssm_dist.model import matrices
from mssm_dist.model.checks import Checks, check
from mssm_dist.model.display import model_html
from mssm_dist.model.draws import sample
from mssm_dist.model.effects.effect import Effect
from mssm_dist.model.effects.fits import OneFit
from mssm_dist.model.effects.questions import Question
from mssm_dist.model.information import CAIC, caic
from mssm_dist.model.partial import partial_effect
from mssm_dist.model.prediction import Request, predict, warn_of_rows
from mssm_dist.model.recording import RecordingFit
from mssm_dist.model.state import FittedState
from mssm_dist.model.summary import Summary, summarize
from mssm_dist.model.survival import survival
from mssm_dist.text import one_line

__all__ = ["FittedState", "Model", "state_of"]


def state_of(model: "Model") -> FittedState:
    """For plots, stores and tests of the head. It is no attribute, so that it stays internal."""
    return model._state


class Model:
    """A fitted model, from `fit`, `load` or a results store.

    Attributes
    ----------
    formula
        The formula as given.
    method
        The method that was used. "lqefs" approximates the Hessian, and so the intervals and the
        degrees of freedom.
    solver
        The solver that was used.
    family
        The family with its estimated parameters, such as `theta`.
    classes
        The levels of a response that is a factor. A binomial model predicts the probability of the
        second.
    converged
        Whether the smoothing parameters converged.
    n_iter
        The number of their updates.
    n_obs
        The number of rows that were used.
    n_dropped
        The number of rows that had a missing value or a weight of zero.
    edf
        The effective degrees of freedom.
    scale
        The scale φ.
    ar1
        The errors' AR(1) correlation, or None.
    reml
        Minus the log restricted likelihood. Lower is better, as in mgcv.
    log_likelihood
        The log likelihood, or NaN for a quasi-family.
    deviance
        The deviance.
    deviance_explained
        The share by which the deviance is below that of the offsets and a constant.
    condition
        An estimate of the condition number of the penalized normal equations.
    warnings
        The messages that the fit gave.

    Examples
    --------
    >>> x = np.linspace(0, 6, 200)
    >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
    >>> model = md.fit("y ~ s(x)", data)
    >>> list(model.term_edf.index)
    ['(Intercept)', 's(x)']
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
        self.scale = estimate.reported_scale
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
        names = matrices.coefficient_names(self._estimate.design)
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
        """The fitted mean of each row of the data.

        "multinomial" and "ordinal" give a column of probabilities for each class, "cox" the hazard
        relative to the baseline, and a likelihood of your own its linear predictors. With overlap
        correction it is the sum of all events' responses at the row's sample.

        Returns
        -------
        numpy.ndarray
            In the order of the data, with NaN for a dropped row.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> model.fitted().shape
        (200,)
        """
        if self._estimate.spec.overlap:
            return RecordingFit(self._estimate, self._state.table()).fitted()
        return self._by_row(lambda eta, _: self.family.means(eta))

    def residuals(self, kind: str = "deviance") -> Floats:
        """The residual of each row of the data.

        Parameters
        ----------
        kind
            "deviance", "pearson", "response" or "working", as in mgcv, or "whitened": the Pearson
            residuals with the AR(1) correlation removed. A Cox model has "deviance" and
            "martingale".

        Returns
        -------
        numpy.ndarray
            In the order of the data, with NaN for a dropped row.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> np.allclose(model.residuals("response"), data["y"] - model.fitted())
        True
        """
        if kinds := self.family.residual_kinds:
            choose("kind", kind, (*kinds, "whitened") if "pearson" in kinds else kinds)
        if self._estimate.spec.overlap:
            recording = RecordingFit(self._estimate, self._state.table())
            return recording.residuals(whitened=kind == "whitened")

        def residuals(eta: Floats, observed: Observations) -> Floats:
            response = response_of(self._estimate.spec, self._estimate.classes, observed)
            if kind == "whitened" and self.ar1:
                whitening = self._estimate.errors.whitening(observed.weighting)
                return whitening.matrix @ (response.y - eta[:, 0])
            return self.family.residuals("pearson" if kind == "whitened" else kind, eta, response)

        return self._by_row(residuals)

    def _by_row(self, compute: Callable[[Floats, Observations], Floats]) -> Floats:
        table, estimate = self._state.table(), self._estimate
        observed = observe(estimate.spec, table)
        found = compute(estimate.design.linear_predictors(observed.rows, estimate.coef), observed)
        values = np.full((len(table), *found.shape[1:]), np.nan)
        values[observed.positions] = found
        return values

    @suggests_arguments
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
    ) -> pd.DataFrame:
        """Predict at new rows, with standard errors and intervals.

        The intervals are Bayesian: Wood (2017), Generalized Additive Models, section 6.10.

        Parameters
        ----------
        newdata
            The rows to predict at. A row with a missing value gives NaN. An unseen level of a
            random term gives the population's fit.
        type
            "link" for the linear predictor, or "response" for the mean, with an interval that stays
            inside its range. "terms" gives each term's contribution, and "lpmatrix" the model
            matrix, both without offsets, as in mgcv.
        exclude
            Labels of terms to leave out, as in `Model.term_edf`.
        random
            False leaves out all random terms, and does not need their columns.
        parameter
            The linear predictor, counted from 0 in the order of the formulas. On the response scale
            of "multinomial" and "ordinal" it chooses the class whose probability is given: -1 the
            first, 0 the second, and so on.
        level
            The coverage of the intervals.
        simultaneous
            True widens the intervals into a band that covers all rows at once.
        unconditional
            True includes the uncertainty of the smoothing parameters.

        Returns
        -------
        pandas.DataFrame
            `fit`, `se`, `lower` and `upper`, for each row of `newdata`. For "terms" the columns
            are the terms, and the intercept is `attrs["constant"]`. For "lpmatrix" they are the
            coefficients.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> list(model.predict(pd.DataFrame({"x": [1.0, 2.0]})))
        ['fit', 'se', 'lower', 'upper']
        """
        tables = {"terms": matrices.term_contributions, "lpmatrix": matrices.model_matrix}
        choose("type", type, ("link", "response", *tables))
        scale = "link" if type in tables else type
        request = Request(scale, exclude, random, level, parameter, simultaneous, unconditional)
        if type in tables:
            found = tables[type](self._estimate, newdata, request)
        else:
            found = predict(self._estimate, {"newdata": newdata}, request)
        warn_of_rows(self._estimate, [newdata], request)
        return found

    @suggests_arguments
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
    ) -> pd.DataFrame:
        """Predict each row of `a` minus the row of `b` in the same place.

        The standard errors allow for the covariance of the two predictions.

        Parameters
        ----------
        a
            The rows of the first condition.
        b
            The rows of the second condition, as many as in `a`.
        type
            "link" for the linear predictor, or "response" for the mean, with an interval that stays
            inside its range.
        exclude
            Labels of terms to leave out, as in `Model.term_edf`.
        random
            False leaves out all random terms, and does not need their columns.
        parameter
            The linear predictor, counted from 0 in the order of the formulas. On the response scale
            of "multinomial" and "ordinal" it chooses the class whose probability is given: -1 the
            first, 0 the second, and so on.
        level
            The coverage of the intervals.
        simultaneous
            True widens the intervals into a band that covers all rows at once.
        unconditional
            True includes the uncertainty of the smoothing parameters.

        Returns
        -------
        pandas.DataFrame
            `fit`, `se`, `lower` and `upper`, for each pair of rows.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> a, b = pd.DataFrame({"x": [1.6]}), pd.DataFrame({"x": [4.7]})
        >>> round(model.difference(a, b)["fit"].item())
        2
        """
        request = Request(type, exclude, random, level, parameter, simultaneous, unconditional)
        found = predict(self._estimate, {"a": a, "b": b}, request)
        warn_of_rows(self._estimate, [a, b], request, found)
        return found

    @suggests_arguments
    def effect(
        self,
        term: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        times: ArrayLike | range | None = None,
        contrasts: str | Mapping[str, Mapping[Any, float]] | None = None,
        event: str | None = None,
    ) -> Effect:
        """The effect of a factor, a covariate or their interaction, over time.

        Other factors are averaged with equal weights, and other covariates are held at their means,
        as in emmeans. Random terms and offsets are left out.

        Parameters
        ----------
        term
            A column of the data, or several joined by ":". A factor gives each later level minus
            the first, and a covariate its slope per unit. An interaction gives their differences.
        by
            Factors at each of whose levels the effect is taken. A grouping factor, such as the
            subject, brings in its random terms.
        at
            By column, the value at which to hold a covariate, or the levels of a factor to use.
        times
            The times of the curves. By default those of the data.
        contrasts
            "pairwise", or weights for a factor's levels by label, as in
            ``{"a - rest": {"a": 1, "b": -0.5, "c": -0.5}}``.
        event
            After overlap correction, the event whose response is meant: its name, or a pattern.

        Returns
        -------
        Effect
            It gives curves, tests and measures.

        Examples
        --------
        >>> model = md.open_results("results.zarr")["Cz"]
        >>> model.effect("type", contrasts="pairwise").contrasts
        ('random - pseudoword', 'word - pseudoword', 'word - random')
        """
        return Effect(OneFit(self._state), Question(term, by, at, times, contrasts, event=event))

    @suggests_arguments
    def means(
        self,
        term: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        times: ArrayLike | range | None = None,
        event: str | None = None,
    ) -> Effect:
        """The curve of each level of a factor, with other predictors treated as in `effect`.

        Parameters
        ----------
        term
            A column of the data, or several joined by ":". A covariate needs values in `at`.
            Without a term there is one curve, the mean over all factors.
        by
            Factors at each of whose levels the means are taken. A grouping factor, such as the
            subject, brings in its random terms.
        at
            By column, the values of a covariate, or the levels of a factor to use.
        times
            The times of the curves. By default those of the data.
        event
            After overlap correction, the event whose response is meant: its name, or a pattern.

        Returns
        -------
        Effect
            Its contrasts are the levels.

        Examples
        --------
        >>> model = md.open_results("results.zarr")["Cz"]
        >>> model.means("type").contrasts
        ('pseudoword', 'random', 'word')
        """
        return Effect(
            OneFit(self._state), Question(term, by, at, times, is_means=True, event=event)
        )

    def vcov(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The Bayesian covariance of the coefficients, as mgcv's `vcov` gives it.

        Parameters
        ----------
        terms
            Labels of terms, as in `term_edf`. By default all but the random ones.

        Returns
        -------
        pandas.DataFrame
            With the names of those terms' coefficients, in the order of `coef`.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> md.fit("y ~ s(x)", data).vcov("s(x)").shape
        (9, 9)
        """
        return matrices.covariance(self._estimate, terms)

    def summary(self) -> Summary:
        """Test the coefficients and the terms.

        Smooths are tested as in Wood (2013, Biometrika 100, 221), and random terms as in Wood
        (2013, Biometrika 100, 1005).

        Returns
        -------
        Summary
            It prints as R's summary of a gam does.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> list(model.summary().smooth)
        ['edf', 'ref_df', 'statistic', 'p_value']
        """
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
        """One term's contribution to its linear predictor.

        Parameters
        ----------
        term
            A label from `term_edf`.
        newdata
            The rows to evaluate at. By default a grid over the term's levels and the range of its
            variables.
        level
            The coverage of the intervals.
        simultaneous
            True widens the intervals into a band that covers all rows at once.
        unconditional
            True includes the uncertainty of the smoothing parameters.

        Returns
        -------
        pandas.DataFrame
            The term's variables, and `fit`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> list(model.partial_effect("s(x)"))
        ['x', 'fit', 'se', 'lower', 'upper']
        """
        request = Request("link", (), True, level, 0, simultaneous, unconditional)
        return partial_effect(self._estimate, term, newdata, request)

    def check(self) -> Checks:
        """Check convergence, basis sizes, concurvity, autocorrelation and heavy tails.

        Returns
        -------
        Checks
            The outcome of each check, with advice where it fails.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> list(model.check().table["check"][:2])
        ['convergence', 'basis size']
        """
        return check(self._estimate, self._state.table(), self.residuals)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """The smoothing parameters as standard deviations √(φ/λ), with intervals.

        For `bs="re"` that is the standard deviation of the random effect.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            `sd`, `lower` and `upper`, for each smoothing parameter and the scale. Correlated
            random effects add a row `cor(a, b)` for each pair, with its value in the column
            `correlation`. A singular covariance has no intervals.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> print(model.variance_components().loc["scale", "sd"].round(1))
        0.3
        """
        require_level(level)
        return variance_components(self._estimate.uncertainty, level)

    def caic(self, correction: str = "auto", *, n_draws: int = 200, seed: int = 0) -> CAIC:
        """The conditional AIC, corrected for the uncertainty of the smoothing parameters.

        See Wood, Pya and Säfken (2016, JASA 111, 1548), and the MSSM paper for "mc" and
        "importance".

        Parameters
        ----------
        correction
            For the uncertainty of λ: "none", "bound", "pql", "mc" or "importance". "auto" takes
            "pql" for a Gaussian model, "mc" for a very large one, and else "importance".
        n_draws
            How many values of λ "mc" and "importance" draw.
        seed
            The seed of the random draws.

        Returns
        -------
        CAIC
            With `value`, where lower is better, and `edf`.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> float(model.caic()) < float(md.fit("y ~ x", data).caic())
        True
        """
        return caic(self._estimate, self._state.table, correction, n_draws, seed)

    def sample(self, n: int, seed: int | None = None, *, method: str = "normal") -> pd.DataFrame:
        """Draw coefficients from their posterior, at the fitted smoothing parameters.

        Parameters
        ----------
        n
            The number of draws.
        seed
            The seed of the random draws.
        method
            "normal" draws from the approximation behind the standard errors. "metropolis" corrects
            that with the true likelihood, and so needs the data.

        Returns
        -------
        pandas.DataFrame
            A row for each draw, with the columns of `coef`. "metropolis" puts `acceptance_rate` and
            the least `effective_sample_size` of any coefficient into its `attrs`.

        Examples
        --------
        >>> x = np.linspace(0, 6, 200)
        >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
        >>> model = md.fit("y ~ s(x)", data)
        >>> model.sample(50, seed=1).shape
        (50, 10)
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
        """The probability of no event up to each of `times`, for each row of `newdata`.

        The model is a Cox model, or a Poisson fit to the rows from `expand_intervals`.

        Parameters
        ----------
        newdata
            A row for each curve.
        times
            The times at which to evaluate the curves.
        time
            A Poisson model's time column. By default it is the one that `newdata` lacks.
        exclude
            Labels of terms to leave out, as in `Model.term_edf`.
        random
            False leaves out all random terms, and does not need their columns.
        level
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            `row` (the label in `newdata`), `time`, `fit`, `se`, `lower`, `upper` and
            `cumulative_hazard`. With all terms excluded, that is a Cox model's baseline.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> trials = pd.DataFrame({"rt": rng.gamma(2, size=99), "x": rng.random(99), "seen": 1})
        >>> model = md.fit("rt ~ x", trials, "cox", event="seen")
        >>> len(model.survival(pd.DataFrame({"x": [0.2, 0.8]}), times=[1, 2, 3]))
        6
        """
        request = Request("response", exclude, random, level)
        return survival(self._estimate, self._state.table, newdata, times, time, request)
