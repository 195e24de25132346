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
from mssm_dist.terms.rows import decides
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
    family, observed = estimate.family, _with_residuals(estimate, table, residuals)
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
    if white is not None and family.overdispersion_remedy and not family.has_scale:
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
    observed = _with_residuals(estimate, table, residuals)
    return _autocorrelation_by_lag(
        estimate, observed, _raw_and_whitened(estimate, observed, residuals)
    )


def _with_residuals(
    estimate: Estimate, table: pd.DataFrame, residuals: Callable[[str], Floats]
) -> Observations:
    """A complete row has no residual if it overlaps an event that lacks a covariate."""
    if (spec := estimate.spec).overlap:
        signal = table[spec.response.text].where(np.isfinite(residuals("pearson")))
        table = table.assign(**{spec.response.text: signal})
    return observe(spec, table)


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
        where = ""
        if residuals is not None and not term.random and len(term.factors) == (label != term.label):
            own, values = _of_event(estimate, observed, residuals, term)
            patterns = _residual_patterns(own, term, label, values, size, edf)
            # Far less pattern than by chance means that a random term takes up what is left over.
            is_small = is_small and not patterns[0].ratio > 0.5
            clear = [pattern for pattern in patterns if pattern.is_clear]
            shown = min(clear, key=lambda each: (not each.along, -each.ratio), default=patterns[0])
            is_small = is_small or bool(clear)
            where = f" in {shown.along}" * bool(shown.along)
            if np.isfinite(shown.ratio):
                detail += (
                    f", leftover pattern{where} {shown.ratio:.2f} times chance "
                    f"(p = {shown.p_value:.2g})"
                )
        advice = (
            f"Double its k{where}, as far as the data allow, and keep that if the edf grow much."
        )
        yield _Check("basis size", label, edf / size, detail, advice if is_small else "")


def _of_event(
    estimate: Estimate, observed: Observations, residuals: Floats, term: Term
) -> tuple[Observations, Floats]:
    """The rows of the term's own events, and their residuals."""
    if (events := estimate.design.events) is None or term.event is None:
        return observed, residuals
    frame = observed.rows.frame.reset_index(drop=True)
    rows = events.rows(frame).get(term.event, np.empty(0, dtype=int))
    own = observe(estimate.spec, frame.iloc[rows])
    return own, residuals[rows][own.positions]


class _Pattern(NamedTuple):
    """What is left in the residuals: over all of a term's variables, or `along` one of them."""

    ratio: float
    p_value: float
    along: str = ""
    least_ratio: float = 2

    @property
    def is_clear(self) -> bool:
        return self.p_value < 1e-3 and self.ratio > self.least_ratio


def _residual_patterns(
    observed: Observations, term: Term, label: str, residuals: Floats, size: int, edf: float
) -> list[_Pattern]:
    """The pattern over all variables, and then that along each margin of a tensor product."""
    rows, series = observed.rows, observed.series()
    # The second linear predictor of a location-scale family answers for the residuals' size.
    residuals = np.abs(residuals) if term.parameter else residuals
    for margin in term.margins:
        if isinstance(margin.functions, Linear):
            residuals = residuals * margin.values(rows)[:, 0]
    chosen: Ints | slice = slice(None)
    if term.factors:
        chosen = np.flatnonzero(term.factors[0].codes(rows) == term.parts.index(label))
    points = {variable: rows.points((variable,)).take(chosen) for variable in term.ranging}
    residuals, series = residuals[chosen], series[chosen]
    whole = diagnostics.leftover_pattern(residuals, list(points.values()), series, size, edf)
    if len(points) == 1:
        return [_Pattern(*whole)]
    # A surface has so many cells that a clear pattern in some of them hardly raises the ratio.
    found = [_Pattern(*whole, least_ratio=1)]
    has_series = len(observed.bounds) <= len(rows)
    for margin in term.margins:
        name, *more = margin.variables
        if more or name not in points:
            continue
        # Fine cells of a trial's covariate hold too few series to tell their variance.
        if not (has_series and decides(series, points[name].codes)):
            others = [each for other, each in points.items() if other != name]
            test = diagnostics.leftover_interaction(
                residuals, points[name], others, series, margin.width
            )
            found.append(_Pattern(*test, along=name))
    return found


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
                rivals = [n for n in terms if not _are_nested(term, design.terms[n])]
                means = [n for n in terms if _gives_level_means(design.terms[n], term)]
                others, of_means = (
                    np.flatnonzero(np.isin(columns, design.columns_of(each)))
                    for each in (rivals, means)
                )
                share, worst = diagnostics.concurvity(
                    gram, own, np.setdiff1d(others, own), of_means, fitted.coef[columns]
                )
                advice = (
                    "Other terms could stand in for this one, so read them together or drop one."
                )
                detail = f"{share:.2f} as fitted, {worst:.2f} at worst"
                yield _Check(
                    "concurvity", label, share, detail, advice * (share > _HIGH_CONCURVITY)
                )


def _are_nested(first: Term, second: Term) -> bool:
    """A `ti` and one of its main effects, which are meant to be read together."""
    small, large = sorted((first, second), key=lambda term: len(term.ranging))
    is_inside = set() < set(small.ranging) < set(large.ranging)
    return (
        large.label.removeprefix(f"{large.event}:").startswith("ti") and large.smooth and is_inside
    )


def _gives_level_means(term: Term, smooth: Term) -> bool:
    """A smooth by a factor is centred over all rows, and so may hold much of its level's mean."""
    by = {factor.variable for factor in smooth.factors}
    return bool(by) and not term.smooth and set(term.variables) <= by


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
