"""The checks of a fitted model, each with advice where it fails."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mssm_dist.arrays import Floats, Ints
from mssm_dist.design.observations import Observations, observe
from mssm_dist.fitting.estimate import Estimate, not_converged
from mssm_dist.inference import diagnostics
from mssm_dist.terms.basis import Linear
from mssm_dist.terms.series import SERIES
from mssm_dist.terms.term import Term

N_LAGS = 20
_NEARLY_FULL = 0.9
_HIGH_CONCURVITY = 0.8
_HIGH_AUTOCORRELATION = 0.2
_OVERDISPERSED = 1.5


class _Check(NamedTuple):
    check: str
    term: str
    value: float
    detail: str
    advice: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """The outcome of `Model.check`. Print it, or read its tables.

    Attributes
    ----------
    table
        A row for each check and term: its `value`, a `detail` in words, `ok`, and `advice`.
    autocorrelation
        That of the residuals within series by lag: `raw`, and `whitened` after AR(1) errors. Empty
        unless the fit knows its series and time.

    Examples
    --------
    >>> x = np.linspace(0, 6, 200)
    >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
    >>> model = md.fit("y ~ s(x)", data)
    >>> list(model.check().table["check"][:2])
    ['convergence', 'basis size']
    """

    table: pd.DataFrame
    autocorrelation: pd.DataFrame

    @property
    def findings(self) -> pd.DataFrame:
        """The rows of `table` that are not ok."""
        return self.table[~self.table.ok]

    def __repr__(self) -> str:
        lines = []
        for row in self.table.itertuples():
            subject = " ".join(f"{row.check} {row.term}".split())
            lines.append(f"{'ok  ' if row.ok else 'LOOK'} {subject}: {row.detail}")
            lines += [] if row.ok else [f"     {row.advice}"]
        return "\n".join(lines)


def check(estimate: Estimate, table: pd.DataFrame, residuals: Callable[[str], Floats]) -> Checks:
    """`residuals` gives those of one kind, for all rows of the table."""
    family, observed = estimate.family, observe(estimate.spec, table)
    kinds = _raw_and_whitened(estimate, observed, residuals)
    white, lags = (
        kinds.get("whitened", kinds["raw"]),
        _autocorrelation_by_lag(estimate, observed, kinds),
    )
    rows = [
        _convergence(estimate),
        *_basis_sizes(estimate, observed, white),
        *_concurvities(estimate),
        *([] if white is None else [_autocorrelation(estimate, lags)]),
    ]
    if white is not None and family.overdispersion_remedy:
        rows.append(_dispersion(estimate, white))
    elif white is not None and not family.is_discrete and not family.has_heavy_tails:
        rows.append(_tails(estimate, white if estimate.spec.is_linear else residuals("deviance")))
    found = pd.DataFrame(rows)
    found.insert(4, "ok", found.advice == "")
    return Checks(found, lags)


def autocorrelation(
    estimate: Estimate, table: pd.DataFrame, residuals: Callable[[str], Floats]
) -> pd.DataFrame:
    """The residuals' autocorrelation by lag, as in `check` but without the other checks."""
    observed = observe(estimate.spec, table)
    return _autocorrelation_by_lag(
        estimate, observed, _raw_and_whitened(estimate, observed, residuals)
    )


def _raw_and_whitened(
    estimate: Estimate, observed: Observations, residuals: Callable[[str], Floats]
) -> dict[str, Floats | None]:
    family, kind = estimate.family, estimate.family.checked_residuals
    raw = residuals(kind)[observed.positions] if kind in family.residual_kinds else None
    if not estimate.errors.correlation:
        return {"raw": raw}
    return {"raw": raw, "whitened": residuals("whitened")[observed.positions]}


def _convergence(estimate: Estimate) -> _Check:
    state = "converged" if estimate.converged else "not converged"
    advice = "" if estimate.converged else not_converged(estimate).split(". ")[-1]
    return _Check(
        "convergence", "", estimate.n_iter, f"{state} after {estimate.n_iter} iterations", advice
    )


def _basis_sizes(
    estimate: Estimate, observed: Observations, residuals: Floats | None
) -> Iterator[_Check]:
    for (label, term, run), edf in zip(estimate.design.parts(), estimate.term_edf, strict=True):
        if not (term.smooth and term.ranging):
            continue
        size = run.stop - run.start
        detail = f"edf {edf:,.1f} of {size:,}"
        is_small = bool(term.penalties) and edf > _NEARLY_FULL * size
        if residuals is not None and not term.random and len(term.factors) == (label != term.label):
            ratio, p_value = _residual_pattern(observed, term, label, residuals, size, edf)
            # Far less pattern than by chance means that a random term takes up what is left over.
            is_small = (p_value < 1e-3 and ratio > 2) or (is_small and not ratio > 0.5)
            if np.isfinite(ratio):
                detail += f", leftover pattern {ratio:.2f} times chance (p = {p_value:.2g})"
        advice = "Double its k, as far as the data allow, and keep that if the edf grow much."
        yield _Check("basis size", label, edf / size, detail, advice if is_small else "")


def _residual_pattern(
    observed: Observations, term: Term, label: str, residuals: Floats, size: int, edf: float
) -> tuple[float, float]:
    rows, series = observed.rows, observed.series()
    # The second linear predictor of a location-scale family answers for the residuals' size.
    residuals = np.abs(residuals) if term.parameter else residuals
    for margin in term.margins:
        if isinstance(margin.functions, Linear):
            residuals = residuals * margin.values(rows)[:, 0]
    chosen: Ints | slice = slice(None)
    if term.factors:
        chosen = np.flatnonzero(term.factors[0].codes(rows) == term.parts.index(label))
    variables = [rows.points((variable,)).take(chosen) for variable in term.ranging]
    return diagnostics.leftover_pattern(residuals[chosen], variables, series[chosen], size, edf)


def _concurvities(estimate: Estimate) -> Iterator[_Check]:
    """Among the fixed terms of one linear predictor. Random terms overlap them by design."""
    design, fitted = estimate.design, estimate.uncertainty.fitted
    for parameter in range(design.n_parameters):
        terms = [n for n, t in enumerate(design.terms) if t.parameter == parameter and not t.random]
        columns = design.columns_of(terms)
        columns = columns[fitted.is_kept[columns]]
        gram = fitted.gram(columns)
        for label, term, run in design.parts():
            own = np.flatnonzero((columns >= run.start) & (columns < run.stop))
            if term.smooth and 0 < len(own) < len(columns) - 1:
                share, worst = diagnostics.concurvity(gram, own, fitted.coef[columns])
                advice = (
                    "Other terms could stand in for this one, so read them together or drop one."
                )
                detail = f"{share:.2f} as fitted, {worst:.2f} at worst"
                yield _Check(
                    "concurvity", label, share, detail, advice * (share > _HIGH_CONCURVITY)
                )


def _autocorrelation_by_lag(
    estimate: Estimate, observed: Observations, kinds: dict[str, Floats | None]
) -> pd.DataFrame:
    frame, time = observed.rows.frame, estimate.spec.time
    if not (estimate.spec.series and SERIES in frame and time in frame):
        return pd.DataFrame()
    if not pd.api.types.is_numeric_dtype(frame[time]):
        return pd.DataFrame()
    times, series = frame[time].to_numpy(float, na_value=np.nan), frame[SERIES].cat.codes.to_numpy()
    known = np.isfinite(times) & (series >= 0)
    return pd.DataFrame(
        {
            kind: diagnostics.autocorrelation(values[known], series[known], times[known], N_LAGS)
            for kind, values in kinds.items()
            if values is not None and known.any()
        }
    )


def _autocorrelation(estimate: Estimate, lags: pd.DataFrame) -> _Check:
    if lags.empty or np.isnan(first := lags.iloc[0, -1]):
        return _Check("autocorrelation", "", np.nan, "not checked, for lack of `series` and `time`")
    if abs(first) < max(_HIGH_AUTOCORRELATION, 3 / np.sqrt(estimate.n_obs)):
        advice = ""
    elif estimate.spec.errors.is_estimated:
        advice = "AR(1) does not whiten these errors, so lower the sampling rate before the fit."
    elif estimate.spec.is_linear:
        advice = 'Standard errors assume independent errors, so try ar1="estimate".'
    else:
        advice = "Give each series a random smooth with a larger k, or lower the sampling rate."
    after = " after whitening" if estimate.errors.correlation else ""
    return _Check("autocorrelation", "", first, f"{first:.2f} at lag 1{after}", advice)


def _dispersion(estimate: Estimate, residuals: Floats) -> _Check:
    freedom = max(estimate.n_obs - estimate.term_edf.sum(), 1)
    # The residuals may be those of only some of the rows.
    ratio = float(np.mean(residuals**2) * estimate.n_obs / freedom)
    remedy = estimate.family.overdispersion_remedy
    # Single rare events have huge Pearson residuals, whereas true excess raises the deviance too.
    is_high = min(ratio, estimate.deviance / freedom) > max(
        _OVERDISPERSED, 1 + 3 * np.sqrt(2 / freedom)
    )
    advice = f"The counts vary more than the family allows, so {remedy}." * bool(is_high)
    return _Check("dispersion", "", ratio, f"{ratio:.2f} times the family's variance", advice)


def _tails(estimate: Estimate, residuals: Floats) -> _Check:
    centred = residuals[np.isfinite(residuals)] - np.nanmean(residuals)
    standard = centred / (centred.std() or 1)
    kurtosis = float(np.mean(standard**4) - 3)
    remedy = 'try family="scaled_t"' if estimate.spec.is_linear else "look for artefacts"
    if estimate.errors.correlation:
        remedy = f"look for artefacts, or {remedy} without ar1"
    is_heavy = kurtosis > max(1, 4 * np.sqrt(24 / len(standard)))
    advice = f"Outliers weigh heavily on this fit, so {remedy}." * bool(is_heavy)
    return _Check("heavy tails", "", kurtosis, f"excess kurtosis {kurtosis:.2f}", advice)
