"""The table of bases: mgcv's name for each, its default and least k, and its constructor.

To add a basis, write its constructor in this folder, give it a row in `BASES`, and name it in
`formula.specs.SPLINE_BASES`. A new class of functions also goes into `FUNCTIONS`, for the stores.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError
from mssm_dist.formula import MarginSpec
from mssm_dist.formula.specs import SPLINE_BASES
from mssm_dist.terms.basis import Basis, Linear, Sample
from mssm_dist.terms.splines import Spline, cubic_spline, p_spline
from mssm_dist.terms.thin_plate import MAX_KNOTS, ThinPlate, null_dimension, thin_plate

FUNCTIONS = {kind.name: kind for kind in (Linear, Spline, ThinPlate)}

MAX_K = MAX_KNOTS
MAX_THIN_PLATE_VARIABLES = 6
MAX_THIN_PLATE_ORDER = 5
MAX_P_SPLINE_ORDER = 10
MOST_CODES = 6
"""Up to this many whole numbers may well be the codes of conditions."""
_LARGEST_EXPONENT = 280


@dataclass(frozen=True)
class BasisType:
    """How one basis is set up. A label is that of the term, for error messages."""

    sizes: Callable[[str, MarginSpec], tuple[int, int]]
    """The default and the least k, given the label and the options."""
    build: Callable[[str, MarginSpec, Sample, int], Basis]
    """The constructor, given the label, the options, the data and k."""
    n_orders: int
    """How many of the numbers in `m` have an effect."""


def make_basis(label: str, spec: MarginSpec, sample: Sample) -> Basis:
    """Set up the basis that `spec` names, for the term `label`."""
    k = basis_size(label, spec, sample)
    return BASES[spec.basis].build(label, spec, sample, k).normalized()


def basis_size(label: str, spec: MarginSpec, sample: Sample) -> int:
    """The checked `k`. It needs no basis, so a term that is too large can be refused early."""
    if len(spec.variables) > 1 and SPLINE_BASES[spec.basis] != "multivariate":
        raise InputError(f'{label}: the basis "{spec.basis}" takes one numeric variable. Use "tp".')
    default, least = BASES[spec.basis].sizes(label, spec)
    k = default if spec.k is None else spec.k
    n_distinct = len(sample.points)
    if spec.ends is not None:
        n_distinct = len(np.unique(_with_ends(label, spec, sample)))
    if k < least:
        raise InputError(f"{label}: k={k} is too small for this basis. Use k={least} or more.")
    if k > MAX_K and n_distinct > MAX_K:
        raise InputError(f"{label}: k={k} is above the limit for one basis. Use k={MAX_K} or less.")
    if k > n_distinct:
        names = " and ".join(repr(variable.label) for variable in spec.variables)
        verb = "has" if len(spec.variables) == 1 else "have"
        remedy = f"k={n_distinct} or less" if n_distinct >= least else "a linear term or factor()"
        if (
            len(spec.variables) == 1
            and least <= n_distinct <= MOST_CODES
            and not (sample.points % 1).any()
        ):
            remedy += f", or factor({spec.variables[0].text}) if they name conditions"
        raise InputError(
            f"{label}: k={k}, but {names} {verb} {len(sample.points)} distinct values. "
            f"Use {remedy}."
        )
    return k


def _thin_plate_sizes(label: str, spec: MarginSpec) -> tuple[int, int]:
    n_null = null_dimension(_thin_plate_order(label, spec), len(spec.variables))
    return n_null + (8, 27, 100)[min(len(spec.variables), 3) - 1], n_null + 1


def _thin_plate_order(label: str, spec: MarginSpec) -> int:
    n_variables = len(spec.variables)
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
    if not n_variables // 2 < order <= MAX_THIN_PLATE_ORDER:
        raise InputError(
            f"{label}: m={order} does not suit a thin plate spline of {n_variables} variables. "
            f"Use an m from {n_variables // 2 + 1} to {MAX_THIN_PLATE_ORDER}."
        )
    return order


def _thin_plate(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    """Its setup squares powers of the distances, up to the power 2m, which must not overflow."""
    order = _thin_plate_order(label, spec)
    for variable, span in zip(spec.variables, np.ptp(sample.points, axis=0), strict=True):
        if span == 0:
            raise InputError(f"{label}: {variable.label!r} is constant. Remove it from the smooth.")
        if 4 * order * abs(np.log10(span)) > _LARGEST_EXPONENT:
            raise InputError(
                f"{label}: {variable.label!r} spans {span:g}, which is too far from 1 for a thin "
                "plate spline. Express it in other units."
            )
    return thin_plate(sample, k, order)


def _p_spline_sizes(label: str, spec: MarginSpec) -> tuple[int, int]:
    order, differences = _p_spline_orders(label, spec)
    least = max(order + 2, differences + 1)
    return max(10, least), least


def _p_spline(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    order, differences = _p_spline_orders(label, spec)
    return p_spline(sample.points[:, 0], k, order + 1, differences)


def _p_spline_orders(label: str, spec: MarginSpec) -> tuple[int, int]:
    given = spec.m * 2 if len(spec.m) == 1 else spec.m or (None, None)
    order, differences = (2 if value is None else value for value in given)
    if max(order, differences) > MAX_P_SPLINE_ORDER:
        raise InputError(
            f"{label}: m=c({order},{differences}) is too high for a P-spline. Use orders up to "
            f"{MAX_P_SPLINE_ORDER}; the default is m=c(2,2)."
        )
    return order, differences


def _cubic_spline(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    periodic = SPLINE_BASES[spec.basis] == "cyclic"
    return cubic_spline(_with_ends(label, spec, sample), k, periodic=periodic)


def _with_ends(label: str, spec: MarginSpec, sample: Sample) -> Floats:
    """The values of the variable, and the end points of its cycle if they were given."""
    x = sample.points[:, 0]
    if spec.ends is None:
        return x
    low, high = spec.ends
    if x.min() < low or x.max() > high:
        raise InputError(
            f"{label}: the data run from {x.min():g} to {x.max():g}, beyond the cycle from "
            f"{low:g} to {high:g}. Widen the cycle, or wrap the values into it."
        )
    return np.r_[x, low, high]


BASES = {
    "tp": BasisType(_thin_plate_sizes, _thin_plate, n_orders=1),
    "cr": BasisType(lambda *_: (10, 3), _cubic_spline, n_orders=0),
    "cc": BasisType(lambda *_: (10, 4), _cubic_spline, n_orders=0),
    "ps": BasisType(_p_spline_sizes, _p_spline, n_orders=2),
}
