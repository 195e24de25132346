"""How the errors of a Gaussian model are correlated within a series, and how to whiten them.

An error model has at most one parameter, a correlation between −1 and 1, which REML can estimate.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar, Self

import numpy as np

from mssm_dist.arrays import Floats, Ints
from mssm_dist.design.weighting import Weighting, Whitening
from mssm_dist.errors import InputError


@dataclass(frozen=True)
class ErrorModel:
    """Independent errors. A subclass overrides `bands`, and is listed in `ERROR_MODELS`."""

    correlation: float | None = None
    """None if the model has no such parameter, or if it is yet to be estimated."""

    name: ClassVar[str] = "independent"
    label: ClassVar[str] = "independent"
    is_serial: ClassVar[bool] = False
    """Whether the rows must come in series, in the order of their times."""

    @property
    def is_estimated(self) -> bool:
        return self.is_serial and self.correlation is None

    def with_correlation(self, correlation: float) -> Self:
        return replace(self, correlation=correlation)

    def bands(self, gaps: Ints) -> list[Floats]:
        """The diagonals of the whitening matrix for rows of equal weight, as in `Whitening`."""
        return [np.ones(len(gaps))]

    def whitening(self, weighting: Weighting) -> Whitening:
        roots = weighting.roots
        if weighting.gaps is None or not self.correlation:
            return Whitening([roots], is_identity=weighting.weights is None)
        bands = self.bands(weighting.gaps)
        return Whitening([band * np.roll(roots, lag) for lag, band in enumerate(bands)])

    def nodes(self, has_gaps: bool) -> tuple[Self, ...]:
        """The models whose cross-products serve the whole fit, or none if no few do."""
        return () if self.is_estimated else (self,)

    def shares(self) -> tuple[Floats, Floats]:
        """The factors on the nodes' cross-products, and on their log-Jacobians, that give these."""
        raise NotImplementedError


class AR1(ErrorModel):
    """The correlation is ρᵍ between rows that lie g samples apart."""

    name = "ar1"
    label = "AR(1)"
    is_serial = True
    _NODES = (0.0, 0.5, -0.5)

    def bands(self, gaps: Ints) -> list[Floats]:
        """The Prais-Winsten transformation: after a gap g, rᵢ becomes (rᵢ − ρᵍrᵢ₋₁)/√(1 − ρ²ᵍ)."""
        powers = (self.correlation or 0.0) ** np.arange(gaps.max() + 1)
        powers[0] = 0
        inflation = 1 / np.sqrt(1 - powers**2)
        return [inflation[gaps], -(powers * inflation)[gaps]]

    def nodes(self, has_gaps: bool) -> tuple[Self, ...]:
        """Without gaps, 1 − ρ² times any cross-product is quadratic in ρ: three values fix it."""
        if self.is_estimated and not has_gaps:
            return tuple(map(self.with_correlation, self._NODES))
        return super().nodes(has_gaps)

    def shares(self) -> tuple[Floats, Floats]:
        nodes, rho = np.array(self._NODES), self.correlation or 0.0
        lagrange = np.linalg.solve(np.vander(nodes).T, [rho**2, rho, 1])
        # The log-Jacobian is linear in log(1 − ρ²).
        along = np.log1p(-(rho**2)) / np.log1p(-(nodes[1] ** 2))
        return lagrange * (1 - nodes**2) / (1 - rho**2), np.array([1 - along, along, 0])


INDEPENDENT = ErrorModel()
ERROR_MODELS = {kind.name: kind for kind in (ErrorModel, AR1)}


def error_model(ar1: object) -> ErrorModel:
    """The model that the argument `ar1` asks for."""
    if ar1 is None:
        return INDEPENDENT
    if isinstance(ar1, Real) and abs(float(ar1)) < 1:
        return AR1(float(ar1))
    if not isinstance(ar1, str) or ar1 != "estimate":
        raise InputError(f'ar1={ar1!r}: use a number between -1 and 1, or "estimate".')
    return AR1()
