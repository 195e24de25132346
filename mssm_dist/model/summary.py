"""A model's tests and key figures, laid out as R's summary of a gam."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mssm_dist.fitting.estimate import Estimate
from mssm_dist.inference.significance import MOST_TESTED, parametric_table, smooth_table
from mssm_dist.linalg.threads import one_blas_thread
from mssm_dist.text import one_line

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_LEGEND = "---\nSignif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The tests from `Model.summary`. Print it, or read its tables.

    Attributes
    ----------
    parametric
        By coefficient: `estimate`, `se`, `statistic` (t, or z for a known scale) and `p_value`.
        With correlated random effects it also has Satterthwaite's `df`.
    smooth
        By smooth or random term: `edf`, `ref_df`, `statistic` (F, or χ² for a known scale) and
        `p_value`. All but `edf` are NaN for a term that is not tested, and the text says why.
    deviance_explained
        The share of the deviance that the model explains.
    reml
        Minus the log restricted likelihood.
    scale
        The scale φ.
    n_obs
        The number of rows that were used.

    Examples
    --------
    >>> x = np.linspace(0, 6, 200)
    >>> data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.3)})
    >>> model = md.fit("y ~ s(x)", data)
    >>> print(model.summary())
    Family: gaussian
    ...
    """

    parametric: pd.DataFrame
    smooth: pd.DataFrame
    deviance_explained: float
    reml: float
    scale: float
    n_obs: int
    _text: str

    def __repr__(self) -> str:
        return self._text


def summarize(estimate: Estimate) -> Summary:
    uncertainty = estimate.uncertainty
    with one_blas_thread():
        parametric = parametric_table(uncertainty)
        smooth = smooth_table(uncertainty, estimate.term_edf)
    wald, whole = ("t", "F") if estimate.family.has_scale else ("z", "Chi.sq")
    headings = ["Estimate", "Std. Error", f"{wald} value", f"Pr(>|{wald}|)"]
    if "df" in parametric:
        headings[2:] = "df", "t value", "Pr(>|t|)"
    sections = [
        f"Family: {_family(estimate)}",
        f"Formula:\n{one_line(estimate.spec.formula)}",
        _section("Parametric coefficients:", parametric, headings),
        _section(
            "Approximate significance of smooth terms:", smooth, ("edf", "Ref.df", whole, "p-value")
        ),
        _figures(estimate),
        "\n".join(_notes(estimate, smooth)),
    ]
    text = "\n\n".join(filter(None, sections))
    figures = estimate.deviance_explained, estimate.reml, estimate.reported_scale, estimate.n_obs
    return Summary(parametric, smooth, *figures, text)


def _family(estimate: Estimate) -> str:
    family = estimate.family
    if not family.has_one_mean:
        return family.title
    names = [name for name in vars(family) if name != "link"]
    shapes = ", ".join(f"{name} = {_values(getattr(family, name))}" for name in names)
    return f"{family.name}{f' ({shapes})' if shapes else ''}\nLink function: {family.link_name(0)}"


def _values(setting: float | tuple[float, ...]) -> str:
    return " ".join(f"{value:.4g}" for value in np.atleast_1d(setting))


def _section(title: str, table: pd.DataFrame, headings: Sequence[str]) -> str:
    if table.empty:
        return ""
    cells = [
        [*(_number(value) for value in row[:-1]), _probability(row[-1])] for row in table.to_numpy()
    ]
    widths = [max(map(len, column)) for column in zip(headings, *cells, strict=True)]
    labels = ["", *(" ".join(label.split()) for label in table.index)]
    stars = ["", *(next((s for limit, s in _STARS if p < limit), "") for p in table.p_value)]
    lines = [
        " ".join([label.ljust(max(map(len, labels))), *map(str.rjust, row, widths), mark]).rstrip()
        for label, row, mark in zip(labels, [headings, *cells], stars, strict=True)
    ]
    return "\n".join([title, *lines, *[_LEGEND] * any(stars)])


def _number(value: float) -> str:
    if np.isnan(value):
        return "NA"
    return f"{value:.1f}" if 1e3 <= abs(value) < 1e9 else f"{value:#.4g}"


def _probability(value: float) -> str:
    return "NA" if np.isnan(value) else "<2e-16" if value < 2e-16 else f"{value:#.3g}"


def _figures(estimate: Estimate) -> str:
    explained = estimate.deviance_explained
    first = [f"Deviance explained = {explained:.1%}"] * bool(np.isfinite(explained))
    if (errors := estimate.errors).is_serial:
        first.append(f"{errors.label} = {errors.correlation:.4g}")
    scale = estimate.reported_scale
    if not estimate.spec.is_linear:
        first.append(f"Method = {estimate.spec.method}")
    last = f"-REML = {estimate.reml:.7g}  Scale est. = {scale:.5g}  n = {estimate.n_obs}"
    return "\n".join(filter(None, ["  ".join(first), last]))


def _notes(estimate: Estimate, smooth: pd.DataFrame) -> list[str]:
    notes = [] if estimate.converged else ["The fit has NOT converged: trust none of the above."]
    if estimate.spec.method == "lqefs":
        notes.append(
            "L-qEFS approximates the Hessian, so intervals, edf and p-values are approximate."
        )
    for label, term, run in estimate.design.parts():
        if term.correlated == 1:
            notes.append(
                f"{label} and the effects that are correlated with it are not tested, and each has "
                "only the edf that it adds to the earlier ones. See variance_components(), or use "
                "compare() on fits with and without them."
            )
        elif term.correlated:
            continue
        elif term.random and (size := run.stop - run.start) > MOST_TESTED:
            notes.append(
                f"{label} is not tested: it has {size:,} coefficients, and the test of a random "
                f"term takes up to {MOST_TESTED:,}. Use compare() on fits with and without it."
            )
        elif term.smooth and np.isnan(smooth.p_value[label]):
            notes.append(f"{label} is not tested: other terms or a fixed λ leave it no freedom.")
    return [*notes, *(f"Warning: {message}" for message in estimate.warnings)]
