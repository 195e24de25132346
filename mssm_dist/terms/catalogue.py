"""mgcv's names for bases, with their defaults and the sizes that they allow."""

import numpy as np

from mssm_dist.errors import InputError
from mssm_dist.formula import MarginSpec
from mssm_dist.terms.basis import Basis, Sample
from mssm_dist.terms.splines import cubic_spline, p_spline
from mssm_dist.terms.thin_plate import MAX_KNOTS, null_dimension, thin_plate

MAX_K = MAX_KNOTS
MAX_THIN_PLATE_VARIABLES = 6


def make_basis(label: str, spec: MarginSpec, sample: Sample) -> Basis:
    """Set up the basis that `spec` names, for the term `label`."""
    name = (spec.xt or "tp") if spec.bs in ("fs", "sz") else spec.bs
    if name != "tp" and sample.points.shape[1] > 1:
        raise InputError(f'{label}: the basis "{name}" takes one numeric variable. Use "tp".')
    builders = {"tp": _thin_plate, "ps": _p_spline, "cr": _natural, "cc": _cyclic}
    return builders[name](label, spec, sample).normalized()


def _thin_plate(label: str, spec: MarginSpec, sample: Sample) -> Basis:
    n_variables = sample.points.shape[1]
    if n_variables > MAX_THIN_PLATE_VARIABLES:
        raise InputError(
            f"{label}: a smooth takes at most {MAX_THIN_PLATE_VARIABLES} variables, not "
            f"{n_variables}. Split it into several smooths."
        )
    order = (spec.m[0] if spec.m else None) or (n_variables + 1) // 2 + 1
    if len(spec.m) > 1 and spec.m[1] == 0:
        raise InputError(
            f"{label}: mgcv's thin plate spline without its null space, m=c({order},0), is not "
            "supported. Use m=1, or select=True."
        )
    if not n_variables < 2 * order <= 10:
        raise InputError(
            f"{label}: m={order} does not suit a thin plate spline of {n_variables} variables. "
            f"Use an m from {n_variables // 2 + 1} to 5."
        )
    n_null = null_dimension(order, n_variables)
    default = n_null + (8, 27, 100)[min(n_variables, 3) - 1]
    return thin_plate(sample, _size(label, spec, sample, default, least=n_null + 1), order)


def _p_spline(label: str, spec: MarginSpec, sample: Sample) -> Basis:
    given = spec.m * 2 if len(spec.m) == 1 else spec.m or (None, None)
    order, differences = (2 if value is None else value for value in given)
    if order < 0 or differences < 0:
        raise InputError(f"{label}: m must not be negative. The default is m=c(2,2).")
    least = max(order + 2, differences + 1)
    k = _size(label, spec, sample, max(10, least), least)
    return p_spline(sample.points[:, 0], k, order + 1, differences)


def _natural(label: str, spec: MarginSpec, sample: Sample) -> Basis:
    k = _size(label, spec, sample, default=10, least=3)
    return cubic_spline(sample.points[:, 0], k, periodic=False)


def _cyclic(label: str, spec: MarginSpec, sample: Sample) -> Basis:
    x = sample.points[:, 0]
    if spec.ends is not None:
        low, high = spec.ends
        if x.min() < low or x.max() > high:
            raise InputError(
                f"{label}: the data run from {x.min():g} to {x.max():g}, beyond the cycle from "
                f"{low:g} to {high:g}. Widen the cycle, or wrap the values into it."
            )
        x = np.r_[x, low, high]
    k = _size(
        label, spec, sample, default=10, least=4, n_added=len(np.unique(x)) - len(sample.points)
    )
    return cubic_spline(x, k, periodic=True)


def _size(
    label: str, spec: MarginSpec, sample: Sample, default: int, least: int, n_added: int = 0
) -> int:
    k = default if spec.k is None else spec.k
    n_distinct = len(sample.points) + n_added
    if k < least:
        raise InputError(f"{label}: k={k} is too small for this basis. Use k={least} or more.")
    if k > n_distinct:
        names = " and ".join(repr(variable.label) for variable in spec.variables)
        verb = "has" if len(spec.variables) == 1 else "have"
        remedy = f"k={n_distinct} or less" if n_distinct >= least else "a linear term or factor()"
        raise InputError(
            f"{label}: k={k}, but {names} {verb} {len(sample.points)} distinct values. Use {remedy}."
        )
    if k > MAX_K:
        raise InputError(f"{label}: k={k} is above the limit for one basis. Use k={MAX_K} or less.")
    return k
