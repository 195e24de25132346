"""The table of bases: mgcv's name for each, its default and least k, and its constructor.

To add a basis, write its constructor in this folder, give it a row in `BASES`, and name it in
`formula.specs.SPLINE_BASES`. A new class of functions also goes into `FUNCTIONS`, for the stores.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mssm_dist.errors import InputError
from mssm_dist.formula import MarginSpec
from mssm_dist.formula.specs import SPLINE_BASES
from mssm_dist.terms.adaptive import n_adaptive_penalties
from mssm_dist.terms.basis import Basis, Linear, Sample
from mssm_dist.terms.knots import b_spline_knots, cyclic_knots, natural_knots
from mssm_dist.terms.sphere import Sphere, directions, spline_on_sphere
from mssm_dist.terms.splines import Spline, b_spline, cubic_spline, cyclic_p_spline, p_spline
from mssm_dist.terms.thin_plate import MAX_KNOTS, ThinPlate, null_dimension, thin_plate
from mssm_dist.terms.whole_columns import Polynomial

FUNCTIONS = {kind.name: kind for kind in (Linear, Polynomial, Sphere, Spline, ThinPlate)}

MAX_K = MAX_KNOTS
MAX_THIN_PLATE_VARIABLES = 6
MAX_THIN_PLATE_ORDER = 5
MAX_P_SPLINE_ORDER = 10
MOST_CODES = 6
"""Up to this many whole numbers may well be the codes of conditions."""
_LARGEST_EXPONENT = 280
_POLE = 90 + 1e-9
_DIGITS_OF_PLACES = 9


@dataclass(frozen=True)
class BasisType:
    """How one basis is set up. A label is that of the term, for error messages."""

    sizes: Callable[[str, MarginSpec], tuple[int, int]]
    """The default and the least k, given the label and the options."""
    build: Callable[[str, MarginSpec, Sample, int], Basis]
    """The constructor, given the label, the options, the data and k."""
    n_orders: int
    """How many of the numbers in `m` have an effect."""
    shrinkage: tuple[float, ...] = ()
    """If the null space is penalized too, its shares of the penalty's least eigenvalue."""


def make_basis(label: str, spec: MarginSpec, sample: Sample) -> Basis:
    """Set up the basis that `spec` names, for the term `label`."""
    k = basis_size(label, spec, sample)
    kind = BASES[spec.basis]
    basis = kind.build(label, spec, sample, k)
    return (basis.shrinking(kind.shrinkage) if kind.shrinkage else basis).normalized()


def basis_size(label: str, spec: MarginSpec, sample: Sample) -> int:
    """The checked `k`. It needs no basis, so a term that is too large can be refused early."""
    if len(spec.variables) > 1 and SPLINE_BASES[spec.basis] in ("univariate", "cyclic"):
        raise InputError(f'{label}: the basis "{spec.basis}" takes one numeric variable. Use "tp".')
    default, least = BASES[spec.basis].sizes(label, spec)
    k = default if spec.k is None else spec.k
    n_distinct = len(sample.points)
    if spec.knots and SPLINE_BASES[spec.basis] == "cyclic":
        n_distinct = len(np.union1d(sample.points, [spec.knots[0], spec.knots[-1]]))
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
    if spec.knots and (len(spec.variables) > 1 or len(spec.knots) < k):
        raise InputError(
            f"{label}: a thin plate spline takes knots for one variable only, and at least k={k} "
            "of them. Change k or the knots."
        )
    return thin_plate(sample, k, order, np.array(spec.knots)[:, None] if spec.knots else None)


def _p_spline_sizes(label: str, spec: MarginSpec) -> tuple[int, int]:
    order, differences = _p_spline_orders(label, spec)
    least = max(order + 2, differences + 1)
    return max(10, least), least


def _p_spline(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    order, differences = _p_spline_orders(label, spec)
    return p_spline(b_spline_knots(label, spec, sample, k, order + 1), order + 1, differences)


def _p_spline_orders(label: str, spec: MarginSpec) -> tuple[int, int]:
    given = spec.m * 2 if len(spec.m) == 1 else spec.m or (None, None)
    order, differences = (2 if value is None else value for value in given)
    if max(order, differences) > MAX_P_SPLINE_ORDER:
        raise InputError(
            f"{label}: m=c({order},{differences}) is too high for a P-spline. Use orders up to "
            f"{MAX_P_SPLINE_ORDER}; the default is m=c(2,2)."
        )
    return order, differences


def _cyclic_p_spline_sizes(label: str, spec: MarginSpec) -> tuple[int, int]:
    order, differences = _p_spline_orders(label, spec)
    least = max(order + 1, differences + 1, 3)
    return max(10, least), least


def _cyclic_p_spline(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    order, differences = _p_spline_orders(label, spec)
    return cyclic_p_spline(cyclic_knots(label, spec, sample, k, even=True), order + 1, differences)


def _b_spline_sizes(label: str, spec: MarginSpec) -> tuple[int, int]:
    least = _b_spline_orders(label, spec)[0] + 1
    return max(10, least), least


def _b_spline(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    degree, derivative = _b_spline_orders(label, spec)
    return b_spline(b_spline_knots(label, spec, sample, k, degree), degree, derivative)


def _b_spline_orders(label: str, spec: MarginSpec) -> tuple[int, int]:
    degree, derivative = (*spec.m, None, None)[:2]
    if degree is None:
        degree = 3 if derivative is None else derivative + 1
    if derivative is None:
        derivative = max(degree - 1, 0)
    if not max(derivative, 1) <= degree <= MAX_P_SPLINE_ORDER:
        raise InputError(
            f"{label}: m=c({degree},{derivative}) does not suit a B-spline. Give a degree from 1 "
            f"to {MAX_P_SPLINE_ORDER}, and a derivative up to that degree, as in m=c(3,2)."
        )
    return degree, derivative


def _adaptive_sizes(label: str, spec: MarginSpec) -> tuple[int, int]:
    least = max(n_adaptive_penalties(spec) + 3, 4)
    return max(40, least), least


def _adaptive(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    """The P-spline whose penalty `terms.adaptive` then splits."""
    return p_spline(b_spline_knots(label, spec, sample, k, 3), 3, 2)


def _natural_spline(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    return cubic_spline(natural_knots(label, spec, sample, k), periodic=False)


def _cyclic_spline(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    return cubic_spline(cyclic_knots(label, spec, sample, k, even=False), periodic=True)


def _sphere(label: str, spec: MarginSpec, sample: Sample, k: int) -> Basis:
    if spec.m and spec.m[0]:
        raise InputError(f'{label}: only m=0 is supported for the basis "sos". Remove m.')
    if len(spec.variables) != 2 or np.abs(sample.points[:, 0]).max() > _POLE:
        raise InputError(
            f'{label}: the basis "sos" takes a latitude from -90 to 90 and then a longitude, both '
            "in degrees. Check their order and their units."
        )
    n_places = len(np.unique(directions(sample.points).round(_DIGITS_OF_PLACES) + 0.0, axis=0))
    if k > n_places:
        raise InputError(
            f"{label}: k={k}, but the data have {n_places} places on the sphere. Lower k."
        )
    return spline_on_sphere(sample, k)


BASES = {
    "tp": BasisType(_thin_plate_sizes, _thin_plate, n_orders=1),
    "ts": BasisType(_thin_plate_sizes, _thin_plate, n_orders=1, shrinkage=(0.1,)),
    "cr": BasisType(lambda *_: (10, 3), _natural_spline, n_orders=0),
    "cs": BasisType(lambda *_: (10, 3), _natural_spline, n_orders=0, shrinkage=(0.1, 0.01)),
    "cc": BasisType(lambda *_: (10, 4), _cyclic_spline, n_orders=0),
    "ps": BasisType(_p_spline_sizes, _p_spline, n_orders=2),
    "cp": BasisType(_cyclic_p_spline_sizes, _cyclic_p_spline, n_orders=2),
    "bs": BasisType(_b_spline_sizes, _b_spline, n_orders=2),
    "ad": BasisType(_adaptive_sizes, _adaptive, n_orders=1),
    "sos": BasisType(lambda *_: (50, 3), _sphere, n_orders=1),
}
