"""One channel's part of the report: its summary, its checks and its pictures."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import pandas as pd

from mssm_dist import plot
from mssm_dist.arrays import Floats
from mssm_dist.design.observations import observe
from mssm_dist.head.results import Results
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.model import state_of
from mssm_dist.model.summary import Summary
from mssm_dist.plot.covariates import Covariates, Sibling
from mssm_dist.plot.diagnostics import checks_of
from mssm_dist.plot.terms import panels_of
from mssm_dist.report.pictures import Gap, Section
from mssm_dist.report.sample import Sample
from mssm_dist.report.subject import Subject
from mssm_dist.store.study_format import EEG

_MOST_TERM_PICTURES = 24
_CHECKS = {
    "quantiles": "The residuals' quantiles",
    "fitted": "Residuals against fitted values",
    "autocorrelation": "The residuals' autocorrelation",
}


@dataclass
class Sheet(Section):
    """`curves` is the fit at the rows that the overview asked for."""

    summary: Summary | None = None
    checks: list[dict[str, Any]] = field(default_factory=list)
    curves: Floats | None = None


class _Channel(Sibling):
    """Several checks ask for the same residuals."""

    @cached_property
    def _residuals(self) -> dict[str, Floats]:
        return {}

    def residuals(self, kind: str = "deviance") -> Floats:
        # A Gaussian model's deviance residuals are its Pearson residuals.
        kind = "pearson" if kind == "deviance" and state_of(self).estimate.spec.is_linear else kind
        if kind not in self._residuals:
            self._residuals[kind] = super().residuals(kind)
        return self._residuals[kind]


class Drawer:
    """Makes the sheets of one job. `sample` is None where its study is missing."""

    def __init__(self, results: Results, sample: Sample | None) -> None:
        self._results = results
        self.covariates, self._sampled = Covariates(None), None
        if sample is not None:
            table = sample.covariates()
            self.covariates = Covariates(observe(sample.spec, table).rows)
            self._sampled = table.iloc[sample.rows].reset_index(drop=True)

    def model(self, channel: str, signal: Floats | None = None) -> Sibling:
        """With the sampled rows for its data."""
        state, table = state_of(self._results[channel]), self._sampled
        if table is not None and signal is not None:
            table = table.assign(**{EEG: signal})
        state = state if table is None else replace(state, table=lambda: table)
        return _Channel(state, self.covariates)

    def sheet(self, channel: str, signal: Floats | None, overview: pd.DataFrame | None) -> Sheet:
        sheet = Sheet()
        with one_blas_thread(), sheet.attempt("the model"):
            model = self.model(channel, signal)
            with sheet.attempt("the summary"):
                sheet.summary = model.summary()
            if overview is not None:
                with sheet.attempt("its part of the overview"):
                    fit = model.predict(overview, Subject(model).type, random=False)["fit"]
                    sheet.curves = fit.to_numpy()
            _draw_population(sheet, model)
            _draw_terms(sheet, model)
            if self._sampled is not None:
                _check(sheet, model)
        return sheet


def _draw_population(sheet: Sheet, model: Sibling) -> None:
    if model.family.has_baseline:
        with sheet.attempt("Survival curves"):
            sheet.draw("Survival curves", partial(plot.survival, model, Subject(model).survivors()))
        return
    for parameter in range(model.family.n_parameters):
        subject = Subject(model, parameter)
        if subject.x is not None:
            draw = partial(
                plot.curves, model, by=subject.by, type=subject.type, parameter=parameter
            )
            caption = "The population's curves" + f", predictor {parameter}" * bool(parameter)
            sheet.draw(caption, draw)


def _draw_terms(sheet: Sheet, model: Sibling) -> None:
    """The smooths, and the parametric terms only of a predictor that has no fixed smooth."""
    terms = [term for term in state_of(model).estimate.design.terms if term.variables]
    with_smooths = {term.parameter for term in terms if term.smooth and not term.random}
    terms = [term for term in terms if term.smooth or term.parameter not in with_smooths]
    labels = [label for term in terms for label in panels_of(term)]
    for label in labels[:_MOST_TERM_PICTURES]:
        sheet.draw(label, partial(plot.term, model, label))
    if rest := len(labels[_MOST_TERM_PICTURES:]):
        reason = f"A channel shows {_MOST_TERM_PICTURES}. mssm_dist.plot.term draws the others."
        sheet.gaps.append(Gap(f"Left out: {rest} pictures of terms", reason))


def _check(sheet: Sheet, model: Sibling) -> None:
    with sheet.attempt("the checks"):
        sheet.checks = model.check().table.to_dict("records")
    has_lags = any(
        row["check"] == "autocorrelation" and pd.notna(row["value"]) for row in sheet.checks
    )
    for name in checks_of(model) if model.family.residual_kinds else ():
        if name != "autocorrelation" or has_lags:
            sheet.draw(_CHECKS[name], partial(plot.residuals, model, name))
