"""One channel's part of the report: its summary, its checks and its pictures."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from mssm_dist import plot
from mssm_dist.arrays import Floats
from mssm_dist.design.observations import observe
from mssm_dist.head.results import Results
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.model.model import state_of
from mssm_dist.model.summary import Summary
from mssm_dist.plot.covariates import ChannelModel, Covariates
from mssm_dist.plot.diagnostics import panels_for
from mssm_dist.plot.terms import panels_of
from mssm_dist.report.default_curves import DefaultCurves
from mssm_dist.report.pictures import Notice, Section
from mssm_dist.report.sample import Sample
from mssm_dist.store.study_format import EEG

_MOST_TERM_PICTURES = 24
_CHECKS = {
    "quantiles": "The residuals' quantiles",
    "fitted": "Residuals against fitted values",
    "autocorrelation": "The residuals' autocorrelation",
}


@dataclass
class ChannelSection(Section):
    """`curves` is the fit at the rows that the overview asked for."""

    summary: Summary | None = None
    checks: list[dict[str, Any]] = field(default_factory=list)
    curves: Floats | None = None


class ChannelRenderer:
    """Makes the section of each channel of a job. `sample` is None if its study is missing."""

    def __init__(self, results: Results, sample: Sample | None) -> None:
        self._results = results
        self.covariates, self._sampled = Covariates(None), None
        if sample is not None:
            table = sample.covariates()
            self.covariates = Covariates(observe(sample.spec, table).rows)
            self._sampled = table.iloc[sample.rows].reset_index(drop=True)

    def model(self, channel: str, signal: Floats | None = None) -> ChannelModel:
        """The channel's model, whose residuals are those of the sampled rows."""
        state, table = state_of(self._results[channel]), self._sampled
        if table is not None and signal is not None:
            table = table.assign(**{EEG: signal})
        state = state if table is None else replace(state, table=lambda: table)
        return ChannelModel(state, self.covariates)

    def section(
        self, channel: str, signal: Floats | None, overview: pd.DataFrame | None
    ) -> ChannelSection:
        section = ChannelSection()
        with one_blas_thread(), section.attempt("the model"):
            model = self.model(channel, signal)
            with section.attempt("the summary"):
                section.summary = model.summary()
            if overview is not None:
                with section.attempt("its part of the overview"):
                    fit = model.predict(overview, DefaultCurves(model).type, random=False)["fit"]
                    section.curves = fit.to_numpy()
            _draw_population(section, model)
            _draw_terms(section, model)
            if self._sampled is not None:
                _check(section, model)
        return section


def _draw_population(section: ChannelSection, model: ChannelModel) -> None:
    if model.family.has_baseline:
        with section.attempt("Survival curves"):
            section.draw(
                "Survival curves",
                partial(plot.survival, model, DefaultCurves(model).survival_rows()),
            )
        return
    for parameter in range(model.family.n_parameters):
        caption = "The population's curves" + f", predictor {parameter}" * bool(parameter)
        for default in DefaultCurves.of_events(model, parameter):
            if default.x is not None:
                draw = partial(plot.curves, model, by=default.by, type=default.type)
                section.draw(
                    default.named(caption), partial(draw, parameter=parameter, event=default.event)
                )


def _draw_terms(section: ChannelSection, model: ChannelModel) -> None:
    """The smooths, and the parametric terms only of a predictor that has no fixed smooth."""
    terms = [term for term in state_of(model).estimate.design.terms if term.variables]
    with_smooths = {
        (term.parameter, term.event) for term in terms if term.smooth and not term.random
    }
    terms = [t for t in terms if t.smooth or (t.parameter, t.event) not in with_smooths]
    labels = [label for term in terms for label in panels_of(term)]
    for label in labels[:_MOST_TERM_PICTURES]:
        section.draw(label, partial(plot.term, model, label))
    if rest := len(labels[_MOST_TERM_PICTURES:]):
        reason = f"A channel shows {_MOST_TERM_PICTURES}. mssm_dist.plot.term draws the others."
        section.notices.append(Notice(f"Left out: {rest} pictures of terms", reason))


def _check(section: ChannelSection, model: ChannelModel) -> None:
    with section.attempt("the checks"):
        section.checks = model.check().table.to_dict("records")
    has_lags = any(
        row["check"] == "autocorrelation" and pd.notna(row["value"]) for row in section.checks
    )
    for name in panels_for(state_of(model).estimate.spec) if model.family.residual_kinds else ():
        if name != "autocorrelation" or has_lags:
            section.draw(_CHECKS[name], partial(plot.residuals, model, name))
