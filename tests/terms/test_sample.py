"""Means over many points come from a few nodes, and must equal those over the points themselves."""

import numpy as np
import pytest

from mssm_dist.terms.basis import Sample
from mssm_dist.terms.splines import cubic_spline, even_knots, p_spline
from mssm_dist.terms.thin_plate import thin_plate

BASES = {
    "ps": lambda x: p_spline(even_knots(x.min(), x.max(), 21, 3), 3, 2),
    "ps of a high degree": lambda x: p_spline(even_knots(x.min(), x.max(), 14, 9), 9, 2),
    "cr": lambda x: cubic_spline(np.quantile(x, np.linspace(0, 1, 10)), periodic=False),
    "cr within the data": lambda x: cubic_spline(np.quantile(x, [0.2, 0.4, 0.6]), periodic=False),
    "cc": lambda x: cubic_spline(np.quantile(x, np.linspace(0, 1, 10)), periodic=True),
    "tp": lambda x: thin_plate(Sample(np.quantile(x, np.linspace(0, 1, 60))[:, None], ONES), 8, 2),
}
ONES = np.ones(60, dtype=int)


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 1.7e12)])
def test_means_over_many_points_equal_the_dense_sums(name, unit, origin):
    rng = np.random.default_rng(0)
    # A wide gap, with one point in it, leaves some intervals empty.
    x = origin + unit * np.r_[rng.random(15_000), 2.5, 4 + rng.random(5_000) ** 3]
    counts = rng.integers(1, 4, len(x))
    sample, functions = Sample(x[:, None], counts), BASES[name](x).functions
    values, shares = functions(sample.points), counts / counts.sum()
    gram = values.T * shares @ values
    size = np.abs(gram).max()
    np.testing.assert_allclose(sample.gram(functions), gram, rtol=0, atol=1e-11 * size)
    np.testing.assert_allclose(
        sample.mean(functions), shares @ values, rtol=0, atol=1e-11 * np.sqrt(size)
    )
