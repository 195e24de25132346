"""The paragraph on methods: what was fitted to what, how, and with which software."""

import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mssm_dist import __version__
from mssm_dist.design.control import by_name
from mssm_dist.design.specification import Specification
from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.fitted_sample import FittedSample, column_for
from mssm_dist.inference.by_unit.methods import METHODS
from mssm_dist.model.effects.chosen_event import ChosenEvent, events_with_formulas
from mssm_dist.model.model import Model, state_of
from mssm_dist.model.quantities import name_and_unit
from mssm_dist.store.results_format import HAS_MODEL
from mssm_dist.store.results_store import ResultsStore
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG
from mssm_dist.terms.series import SERIES, level_name
from mssm_dist.text import assignments, counted, one_line

_STEPS = {
    "laplace": "Newton's method",
    "pql": "penalized quasi-likelihood",
    "pirls": "penalized iteratively reweighted least squares",
    "newton": "Newton's method",
    "lqefs": "a limited-memory quasi-Newton method (L-qEFS), whose Hessian is approximate",
}
_OVERLAP = (
    "It corrected for overlap: each sample of the continuous recording was modelled as the sum of "
    "the responses to all events whose windows held it, so curves are the response to one event "
    "alone."
)
_TESTS = (
    "Effects were estimated without the penalties of the fixed smooths, with standard errors from "
    "the spread among independent units. Units with more trials had more weight, as far as the "
    "random terms allowed. Effects were tested by flipping the signs of the units' scores "
    "(Hemerik, Goeman and Finos 2020), with the family-wise error over channels, times and "
    "contrasts held to 5 % for each effect."
)
_LIBRARIES = {"NumPy": "numpy", "SciPy": "scipy"}
_PER_SECOND = {"ms": 1000, "s": 1}
_MOST_CONDITIONS = 12


class _Results(Protocol):
    """What is needed of `Results`, which imports this module."""

    path: str

    def table(self) -> pd.DataFrame: ...

    def __getitem__(self, channel: str) -> Model: ...


def describe_methods(results: _Results, effects: Sequence[Mapping[str, Any]] | None = None) -> str:
    """`effects` are the tests to describe, as the job's key has them, and by default the job's."""
    store, table = ResultsStore(results.path), results.table()
    fitted = table[table["status"].isin(HAS_MODEL)]
    software = ", ".join(f"{name} {version(package)}" for name, package in _LIBRARIES.items())
    versions = (
        f"The job ran with mssm-dist {store.origin.package_version}. Its results were "
        f"read with mssm-dist {__version__}, Python {platform.python_version()}, {software}."
    )
    if (estimate := _first_estimate(results, list(fitted.index))) is None:
        return f"No model of {one_line(store.origin.job['formula'])} can be reported. {versions}"
    job = store.origin.job
    effects = job.get("effects", ()) if effects is None else effects
    sentences = [
        *_data(store, estimate, fitted),
        *_model(estimate.spec, table, store.regions),
        *_options(estimate.spec, fitted),
        *_estimation(estimate, len(table)),
        f"Of the fits, {(fitted['status'] == 'ok').sum()} of {len(fitted)} converged.",
        "The model's own bands are Bayesian intervals, conditional on the smoothing parameters.",
        *[_TESTS] * bool(effects or job.get("predictors")),
        *_tests(effects, estimate.spec),
        versions,
    ]
    return " ".join(sentences)


def _first_estimate(results: _Results, channels: Sequence[str]) -> Estimate | None:
    for channel in channels:
        with suppress(InputError):
            return state_of(results[channel]).estimate
    return None


def _data(store: ResultsStore, estimate: Estimate, fitted: pd.DataFrame) -> list[str]:
    rows = "samples" if estimate.spec.overlap else "rows"
    used = f"A fit used {_span(fitted['n_obs'], ',')} {rows}"
    used += " of the recordings, each counted once" * estimate.spec.overlap
    try:
        study = store.study()
    except InputError:
        return [f"{used}. The subjects and trials cannot be counted without the study."]
    sample = FittedSample.of(study, estimate, fitted["n_obs"])
    if (n_dropped := sample.n_rows - fitted["n_obs"]).any():
        reason = "a missing value" + " or a weight of zero" * (estimate.spec.weights is not None)
        used += f", and left out {_span(n_dropped, ',')} {rows} with {reason}"
    noun = "events" if estimate.spec.overlap else "trials"
    found = [_total(sample, study, store.origin.job, noun)]
    for event in (events := _events(estimate, sample)):
        own = sample.of_event(event)
        count = f"It had {_span(own.used.sum(), ',')} of the event {event.label}"
        found += [_epoch(own, study, f"{count}, whose window"), *_conditions(own, event, noun)]
    if not events:
        found += [*_conditions(sample, None, noun), _epoch(sample, study, "Epochs")]
    return [*found, f"{used}."]


def _events(estimate: Estimate, sample: FittedSample) -> list[ChosenEvent]:
    """Those of each formula, or else each kind, if there are few."""
    if (own := events_with_formulas(estimate)) or (column := estimate.spec.event_column) is None:
        return own
    names = [level_name(name) for name in sample.trials[column].dropna().unique()]
    return [ChosenEvent(n, column, (n,)) for n in sorted(names) if len(names) <= _MOST_CONDITIONS]


def _total(sample: FittedSample, study: Study, job: Mapping[str, Any], noun: str) -> str:
    totals = sample.used.sum()
    trials = f"{_span(totals, ',')} {noun}" + " in each channel" * (totals.nunique() > 1)
    if totals.min() < study.n_series:
        trials += f" (of {study.n_series:,} imported)"
    for role, word in (("subject", "from"), ("item", "on")):
        if (column := column_for(role, job, study)) in sample.trials:
            trials += f" {word} {counted(sample.n_levels(str(column)), role)}"
    return f"The analysis used {trials}."


def _conditions(sample: FittedSample, event: ChosenEvent | None, noun: str) -> list[str]:
    names = sample.conditions.get(None if event is None else event.key, [])
    if event is not None and len(event.names) == 1:
        names = [name for name in names if name != event.column]
    if not names:
        return []
    counts, factors = sample.counts(names), " × ".join(names)
    if len(counts) > _MOST_CONDITIONS:
        each = _span(counts.to_numpy(), ",")
        return [f"Each of the {len(counts)} conditions of {factors} had {each} {noun}."]
    cells = [
        f"{_span(row, ',')} ({', '.join(map(level_name, levels))})"
        for cell, row in counts.iterrows()
        for levels in [cell if isinstance(cell, tuple) else [cell]]
    ]
    return [f"The conditions of {factors} had {', '.join(cells)} {noun}."]


def _epoch(sample: FittedSample, study: Study, subject: str) -> str:
    unit = name_and_unit(study.time, study.units)[1]
    first, last = (f"{end:.5g}".replace("-", "\N{MINUS SIGN}") for end in sample.times)
    extent = f"{subject} ran from {first} to {last} {unit or f'in {study.time}'}"
    if sample.step is None:
        return f"{extent}."
    if unit in _PER_SECOND:
        return f"{extent}, at {_PER_SECOND[unit] / sample.step:.4g} Hz."
    return f"{extent}, in steps of {sample.step:.4g}."


def _model(
    spec: Specification, table: pd.DataFrame, regions: Mapping[str, Sequence[str]]
) -> list[str]:
    has_model = table["status"].drop(list(regions)).isin(HAS_MODEL)
    share = len(has_model) if has_model.all() else f"{has_model.sum()} of {len(has_model)}"
    where = f" to each of {share} channels" if len(has_model) > 1 else ""
    if len(has_model) == 1 and EEG in spec.columns:
        where = f" to the channel {has_model.index[0]}"
    link = f" with the {spec.family.link_name(0)} link" if spec.family.has_one_mean else ""
    family = spec.family.title
    return [
        f"The model {one_line(spec.formula)} was fitted{where}, in the family {family}{link}.",
        *[_OVERLAP] * spec.overlap,
        *(
            f"The mean of {', '.join(members)} was fitted as the region {name}."
            for name, members in regions.items()
        ),
    ]


def _tests(effects: Sequence[Mapping[str, Any]], spec: Specification) -> list[str]:
    found = []
    for effect in effects:
        by = [effect["by"]] if isinstance(effect.get("by"), str) else effect.get("by")
        within = f" by {' and '.join(by)}" if by else ""
        held = assignments(effect.get("at") or {})
        within += f" at {held}" * bool(held)
        over = f" over {effect['over']}" if effect.get("over") else ""
        if spec.overlap and effect.get("over") == SERIES:
            over = " over runs of consecutive events"
        within += f" in the response to the event {effect['event']}" if effect.get("event") else ""
        joint = " in one F test of its contrasts" * bool(effect.get("joint"))
        method = effect.get("method", "max_t")
        found.append(
            f"The effect of {effect['term']}{within} was tested{over}{joint}, and corrected by "
            f"{METHODS[method].words}."
        )
    return found


def _options(spec: Specification, fitted: pd.DataFrame) -> list[str]:
    found = [f"Rows were weighted by {spec.weights}."] * (spec.weights is not None)
    found += [f"The column {spec.event} told events from censored times."] * bool(spec.event)
    found += ["The null space of each smooth was penalized too."] * spec.select
    if spec.errors.is_serial:
        source = "estimated by REML" if spec.errors.is_estimated else "fixed"
        where = "along the recording, anew after each gap" if spec.overlap else "within series"
        found.append(
            f"Errors followed an {spec.errors.label} process {where}, with the correlation "
            f"{source} at {_span(fitted['ar1'], '.2f')}."
        )
    return found


def _estimation(estimate: Estimate, n_channels: int) -> list[str]:
    spec, names = estimate.spec, estimate.design.smoothing_names
    step = _STEPS[spec.method]
    if spec.is_linear and spec.method != "lqefs":
        step = "penalized " * bool(names) + "least squares"
    found = [f"The coefficients were estimated by {step}."]
    n_estimated = int(np.isnan(by_name(spec.control.fixed_smoothing, names)).sum())
    if n_estimated and spec.method == "laplace" and not spec.is_linear:
        found.append(
            "Smoothing parameters maximized the Laplace approximation of the restricted "
            "likelihood (REML; Wood, 2011)."
        )
    elif n_estimated:
        found.append(
            "Smoothing parameters were estimated by restricted maximum likelihood (REML), with "
            "extended Fellner-Schall updates as in Krause, Borst and van Rij, "
            '"The Mixed-Sparse-Smooth-Model Toolbox (MSSM)".'
        )
    if n_estimated and estimate.design.correlated:
        found.append("The covariances of correlated random effects were found by Fisher scoring.")
    if estimate.shares_smoothing:
        found.append("All channels shared one estimate, from the sum of their REML criteria.")
    elif n_estimated and n_channels > 1:
        found.append("Each channel had its own estimate.")
    if n_estimated < len(names):
        found.append(
            f"Of {len(names)} smoothing parameters, {len(names) - n_estimated} were fixed."
        )
    return found


def _span(values: Any, style: str) -> str:
    return " to ".join(dict.fromkeys(format(end, style) for end in (values.min(), values.max())))
