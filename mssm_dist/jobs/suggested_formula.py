"""Write the formula that a study's design calls for."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mssm_dist.errors import InputError, suggests_arguments
from mssm_dist.formula.expression import column_variable
from mssm_dist.jobs.settings import JobSettings
from mssm_dist.jobs.trial_design import TrialDesign
from mssm_dist.store import files
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import EEG, MILLISECONDS
from mssm_dist.terms.series import SERIES

# Two functions for each cycle then follow waves of up to 33 Hz.
_MS_PER_FUNCTION = 15
_LEAST_K, _MOST_K, _RANDOM_K = 10, 40, 10
_FEWEST_SAMPLES = 6
_LONGEST_IN_SECONDS = 20


@suggests_arguments
def suggest_formula(
    study: files.Location,
    predictors: str | Sequence[str],
    *,
    subject: str | None = None,
    item: str | None = None,
) -> str:
    """Write a formula for a study's EEG from the names of its predictors.

    Each combination of the factors gets a curve, and each covariate a centred slope that changes
    over time. Trials, subjects and items get random curves. So do the effects that vary within
    subjects or items (Barr et al. 2013, J. Mem. Lang. 68, 255). Fit it with `ar1="estimate"`.

    Parameters
    ----------
    study : str or path
        The study, from `import_study`.
    predictors : str or list of str
        Columns that describe a trial, or functions of them such as "log(w)". A column of two
        numbers, or of up to six whole ones, is taken as a factor, unless given as "I(length)".
        "w:prime" gives the covariate w a slope of its own in each level of prime.
    subject : str, optional
        The column of the subjects. By default it is one named subject, participant, subj,
        subject_id or participant_id, in any case. Without one, all trials are of one subject.
    item : str, optional
        The column of the stimuli, if they recur.

    Returns
    -------
    str
        The formula, for `Job`.

    Raises
    ------
    InputError
        If a combination of the factors has no trial, or a predictor is constant, follows from the
        others or changes within trials.

    Examples
    --------
    >>> md.suggest_formula("study.zarr", ["type"]).split(" + ")[0]
    'eeg ~ type'
    """
    is_list = isinstance(predictors, Iterable) and not isinstance(predictors, str | set)
    names: list[Any] = list(predictors) if is_list else [predictors]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"predictors must be a list of column names, not {predictors!r}.")
    opened = Study.open(study)
    if not opened.channels:
        raise InputError(
            f"{opened.path} was imported without channels, and so has no 'eeg' to suggest a "
            "formula for. Import it again with its channels, or write the formula yourself."
        )
    design, time = TrialDesign.of(opened, names, subject, item), column_variable(opened.time).text
    k, random_k = _basis_sizes(opened)
    terms = [*_fixed_terms(design, time, k), *_random_terms(design, time, random_k)]
    return f"{EEG} ~ {' + '.join(terms)}"


def formula_of(job: JobSettings) -> str | tuple[str, ...] | dict[str, str]:
    """The job's own formula, or else the one for its predictors."""
    if job.formula or job.predictors is None:
        return "" if job.formula is None else job.formula
    require_suggestible(job)
    return suggest_formula(job.study, job.predictors, subject=job.subject, item=job.item)


def require_suggestible(job: JobSettings) -> None:
    """A suggested formula would give all kinds of event one response, which corrects nothing."""
    if job.overlap and job.predictors is not None and not job.formula:
        raise InputError(
            "overlap=True does not take 'predictors', which cannot say whose response they change. "
            "Give each kind of event a formula, as in formula={'stimulus': 'eeg ~ type + "
            "s(time_ms, by=type)', 'response': 'eeg ~ s(time_ms)'}, or with --formula "
            "'response=eeg ~ s(time_ms)'."
        )


def _basis_sizes(study: Study) -> tuple[int, int]:
    """k of the fixed and of the random curves. Both leave samples over to estimate the noise."""
    n_samples = int(np.median(np.diff(study.bounds)))
    if n_samples < _FEWEST_SAMPLES:
        raise InputError(
            f"Curves need trials of {_FEWEST_SAMPLES} samples or more, and a typical one has "
            f"{n_samples}. Write the formula yourself, with the time as a factor."
        )
    span = float(np.ptp(study.frame([study.time]).to_numpy()))
    unit = study.units.get(study.time)
    if unit == "s" or (unit != MILLISECONDS and span < _LONGEST_IN_SECONDS):
        span *= 1000
    wanted = min(max(math.ceil(span / _MS_PER_FUNCTION), _LEAST_K), _MOST_K)
    return min(wanted, 2 * n_samples // 3), min(_RANDOM_K, n_samples // 2)


def _fixed_terms(design: TrialDesign, time: str, k: int) -> Iterator[str]:
    if design.factors:
        yield " * ".join(design.factors)
        yield f"s({time}, by={_conditions(design, design.factors)}, k={k})"
    else:
        yield f"s({time}, k={k})"
    for covariate in design.covariates:
        by = f"by={_centred(design, covariate)}"
        if factors := design.moderators.get(covariate):
            # With a numeric `by`, "sz" gives each level a whole curve of its own.
            yield f's({time}, {_conditions(design, factors)}, {by}, bs="sz", k={k})'
        else:
            yield f"s({time}, {by}, k={k})"


def _random_terms(design: TrialDesign, time: str, k: int) -> Iterator[str]:
    """All have one basis, which lets the fit treat each of its functions on its own."""
    basis, n_trials = f'bs="fs", m=1, k={k}', len(design.trials)
    for number, group in enumerate(design.groups, 1):
        # A level with only one trial has that trial's curve already.
        if not 1 < design.n_cells([group]) < n_trials:
            continue
        yield f"s({time}, {group}, {basis})"
        within = [factor for factor in design.factors if design.varies_within(factor, [group])]
        if within and design.n_cells([group, *within]) < n_trials:
            yield f"s({time}, {group}, by={_conditions(design, within)}, {basis}, id={number})"
        for covariate in design.covariates:
            if design.varies_within(covariate, [group, *within]):
                yield f"s({time}, {group}, by={_centred(design, covariate)}, {basis})"
    if n_trials > 1:
        yield f"s({time}, {SERIES}, {basis})"


def _conditions(design: TrialDesign, factors: Sequence[str]) -> str:
    if len(factors) > 1:
        return f"interaction({', '.join(factors)})"
    # An ordered factor would leave its first level without a curve.
    is_ordered = design.trials.levels(factors[0]).ordered
    return f"factor({factors[0]}, ordered=FALSE)" if is_ordered else factors[0]


def _centred(design: TrialDesign, covariate: str) -> str:
    """The centre is the trials' mean, to within a hundredth of their standard deviation."""
    values = design.trials.numbers(covariate)
    centre = round(float(values.mean()), 2 - math.floor(math.log10(values.std())))
    return (
        f"I({covariate} {'-' if centre > 0 else '+'} {abs(centre):.15g})" if centre else covariate
    )
