"""Where the knots of a spline of one variable lie: as they were given, or by mgcv's rules."""

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.formula import MarginSpec
from mssm_dist.terms.basis import Sample
from mssm_dist.terms.splines import even_knots


def natural_knots(label: str, spec: MarginSpec, sample: Sample, k: int) -> Floats:
    """Quantiles of the distinct values. The data may reach beyond knots that are given."""
    _require_count(label, spec, k, k, takes_ends=False)
    return np.array(spec.knots) if spec.knots else _quantiles(sample.points[:, 0], k)


def cyclic_knots(label: str, spec: MarginSpec, sample: Sample, k: int, *, even: bool) -> Floats:
    """Those of one whole cycle: k + 1 `even` ones, or else k quantiles."""
    _require_count(label, spec, k, k + even)
    x = sample.points[:, 0]
    if spec.knots:
        _require_inside(label, sample, spec.knots[0], spec.knots[-1], "cycle")
    if len(spec.knots) > 2:
        return np.array(spec.knots)
    x = np.r_[x, spec.knots]
    return np.linspace(x.min(), x.max(), k + 1) if even else _quantiles(x, k)


def b_spline_knots(label: str, spec: MarginSpec, sample: Sample, k: int, degree: int) -> Floats:
    """Those of k B-splines, with `degree` more on each side of the range that they cover."""
    _require_count(label, spec, k, k + degree + 1)
    if not spec.knots:
        return even_knots(sample.points.min(), sample.points.max(), k, degree)
    if len(spec.knots) > 2:
        _require_inside(label, sample, spec.knots[degree], spec.knots[k], "inner knots")
        return np.array(spec.knots)
    low, high = spec.knots[0], spec.knots[1]
    _require_inside(label, sample, low, high, "knots")
    return even_knots(low, high, k, degree)


def _quantiles(x: Floats, k: int) -> Floats:
    return np.quantile(np.unique(x), np.linspace(0, 1, k))


def _require_count(
    label: str, spec: MarginSpec, k: int, count: int, *, takes_ends: bool = True
) -> None:
    if len(spec.knots) not in (0, count, 2 * takes_ends):
        raise InputError(
            f'{label}: the basis "{spec.basis}" with k={k} takes {count} knots'
            f"{' or the two end points' * takes_ends}, and not {len(spec.knots)}. Change k or the "
            "knots."
        )


def _require_inside(label: str, sample: Sample, low: float, high: float, what: str) -> None:
    least, most = sample.points.min(), sample.points.max()
    if least < low or most > high:
        remedy = ", or wrap the values into it" * (what == "cycle")
        raise InputError(
            f"{label}: the data run from {least:g} to {most:g}, beyond the {what} from {low:g} to "
            f"{high:g}. Widen the {what}{remedy}."
        )
