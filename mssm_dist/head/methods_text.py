"""The paragraph on methods: what was fitted to what, how, and with which software."""

import platform
from importlib.metadata import version

import numpy as np
import pandas as pd

from mssm_dist import __version__
from mssm_dist.design.control import by_name
from mssm_dist.design.specification import Specification
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.results import Results, store_of
from mssm_dist.report.sample import Sample
from mssm_dist.store.results_format import HAS_MODEL
from mssm_dist.store.study_format import EEG
from mssm_dist.text import one_line

_STEPS = {
    "pql": "penalized quasi-likelihood",
    "pirls": "penalized iteratively reweighted least squares",
    "newton": "Newton's method",
    "lqefs": "a limited-memory quasi-Newton method (L-qEFS), whose Hessian is approximate",
}
_LIBRARIES = {"NumPy": "numpy", "SciPy": "scipy", "Matplotlib": "matplotlib"}


def methods(
    results: Results, table: pd.DataFrame, estimate: Estimate | None, sample: Sample | None
) -> str:
    """`estimate` is that of any one channel."""
    fitted = table[table["status"].isin(HAS_MODEL)]
    software = ", ".join(f"{name} {version(package)}" for name, package in _LIBRARIES.items())
    versions = (
        f"The job ran with mssm-dist {store_of(results).origin.package_version}. "
        "This report was made with "
        f"mssm-dist {__version__}, Python {platform.python_version()}, {software}."
    )
    if estimate is None:
        return f"No model of {one_line(results.job['formula'])} can be reported. {versions}"
    spec, n_channels = estimate.spec, len(table)
    share = f"{len(fitted)} of {n_channels}" if len(fitted) < n_channels else n_channels
    where = f" to each of {share} channels" if n_channels > 1 else ""
    where = where or f" to the channel {table.index[0]}" * (EEG in spec.columns)
    link = f" with the {spec.family.link_name(0)} link" if spec.family.has_one_mean else ""
    family = spec.family.title
    sentences = [
        f"The model {one_line(spec.formula)} was fitted{where}, in the family {family}{link}.",
        _data_used(fitted, spec, sample),
        *_options(spec, fitted),
        *_estimation(estimate),
        f"Of the fits, {(fitted['status'] == 'ok').sum()} of {len(fitted)} converged.",
        "Bands are Bayesian intervals, conditional on the smoothing parameters.",
        versions,
    ]
    return " ".join(sentences)


def _data_used(fitted: pd.DataFrame, spec: Specification, sample: Sample | None) -> str:
    used = f"A fit used {_span(fitted['n_obs'], ',')} rows"
    if sample is None:
        return f"{used}."
    study, n_dropped = sample.study, sample.study.n_samples - fitted["n_obs"]
    share = (
        "a study of" if sample.n_fitted == study.n_series else f"{sample.n_fitted:,} of the study's"
    )
    used += f", from {share} {study.n_series:,} series"
    if not n_dropped.any():
        return f"{used}."
    reason = "a missing value" + " or a weight of zero" * (spec.weights is not None)
    return f"{used}, and left out {_span(n_dropped, ',')} rows with {reason}."


def _options(spec: Specification, fitted: pd.DataFrame) -> list[str]:
    found = [f"Rows were weighted by {spec.weights}."] * (spec.weights is not None)
    found += [f"The column {spec.event} told events from censored times."] * bool(spec.event)
    found += ["The null space of each smooth was penalized too."] * spec.select
    if spec.errors.is_serial:
        source = "estimated by REML" if spec.errors.is_estimated else "fixed"
        found.append(
            f"Errors followed an {spec.errors.label} process within series, with the correlation "
            f"{source} at {_span(fitted['ar1'], '.2f')}."
        )
    return found


def _estimation(estimate: Estimate) -> list[str]:
    spec, names = estimate.spec, estimate.design.smoothing_names
    step = _STEPS[spec.method]
    if spec.is_linear and spec.method != "lqefs":
        step = "penalized " * bool(names) + "least squares"
    found = [f"The coefficients were estimated by {step}."]
    n_estimated = int(np.isnan(by_name(spec.control.fixed_smoothing, names)).sum())
    if n_estimated:
        found.append(
            "Smoothing parameters were estimated by restricted maximum likelihood (REML), with "
            "extended Fellner-Schall updates as in Krause, Borst and van Rij, "
            '"The Mixed-Sparse-Smooth-Model Toolbox (MSSM)".'
        )
    if estimate.shares_smoothing:
        found.append("All channels shared one estimate, from the sum of their REML criteria.")
    if n_estimated < len(names):
        found.append(
            f"Of {len(names)} smoothing parameters, {len(names) - n_estimated} were fixed."
        )
    return found


def _span(values: pd.Series, style: str) -> str:
    return " to ".join(dict.fromkeys(format(end, style) for end in (values.min(), values.max())))
