"""Random designs on one time grid, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mssm_dist.linalg.curves_factor import CurvesFactor
from mssm_dist.linalg.matrices import dense
from mssm_dist.linalg.product_matrix import ProductMatrix
from mssm_dist.linalg.tiling import Tiling


def random_matrix(seed, spread):
    """Up to four nested or crossed factors, beside fixed curves.

    log λ runs from a third of `spread` below the data's curvature to all of it above. A fit stops
    raising λ at about 16.
    """
    rng = np.random.default_rng(seed)
    n_series, size, n_free = 90, rng.integers(3, 6), rng.integers(0, 3)
    codes = [rng.integers(rng.integers(2, 9), size=n_series)]
    for _ in range(rng.integers(0, 4)):
        own = rng.integers(rng.integers(2, 12), size=n_series)
        codes.append(3 * codes[0] + own % 3 if rng.random() < 0.4 else own)
    blocks = [np.eye(each.max() + 1)[each] for each in codes]
    blocks[-1] *= rng.normal(size=(n_series, 1)) if rng.random() < 0.3 else 1
    fixed = np.c_[np.ones(n_series), rng.normal(size=n_series)]
    constants = sparse.csr_array(np.hstack([fixed, *blocks]))
    shapes = np.array([[3, 2], [size, constants.shape[1] - 2]])
    functions = rng.normal(size=(20, 3 + size))
    kernel = functions.T @ functions
    rows = [
        np.tile(
            np.exp(rng.uniform(-spread / 3, spread, 3))[np.arange(size)[::-1].clip(max=n_free)], n
        )
        for n in (block.shape[1] for block in blocks)
    ]
    penalty = np.concatenate([[0, 0, 0, 0.5, 0.5], *rows])
    transform = sparse.block_diag([rng.normal(size=(6, 5)), sparse.eye_array(len(penalty) - 5)])
    tiling = Tiling(shapes, constants, np.zeros(n_series, dtype=int), 1)
    matrix = ProductMatrix(kernel[None], tiling, sparse.csr_array(transform))
    return matrix, penalty, rng


@pytest.mark.parametrize("spread", [2, 18])
@pytest.mark.parametrize("seed", range(20))
def test_the_factor_gives_what_the_dense_matrix_gives(seed, spread):
    data, penalty, rng = random_matrix(seed, spread)
    matrix = data + sparse.diags_array(penalty, format="csr")
    factor, full = CurvesFactor(matrix), dense(matrix.assembled())
    sizes = np.sqrt(np.diag(full))
    units = np.outer(sizes, sizes)
    inverse = np.linalg.inv(full / units) / units
    spreads = np.sqrt(np.diag(inverse))

    def assert_is_inverse(found):
        assert_allclose((found - inverse) / np.outer(spreads, spreads), 0, atol=1e-6)

    assert factor.log_determinant == pytest.approx(
        np.linalg.slogdet(full / units)[1] + 2 * np.log(sizes).sum(), abs=1e-7
    )
    assert_is_inverse(factor.solve(np.eye(len(full))))
    assert_is_inverse((draws := factor.coloured(np.eye(len(full)))).T @ draws)
    assert_allclose(factor.traces(np.eye(len(full)), []), spreads**2, rtol=1e-7)
    assert_allclose(factor.covariance_among(np.arange(4)), inverse[:4, :4], rtol=1e-7)
    rows = rng.normal(size=(3, len(full)))
    assert_allclose(factor.variances(rows), np.diag(rows @ inverse @ rows.T), rtol=1e-7)
    assert_allclose(matrix @ rows[0], full @ rows[0], rtol=1e-9)
    assert_allclose(matrix.diagonal(), np.diag(full), rtol=1e-12)
    other = ProductMatrix(data.kernels**2 / 20, data.tiling, data.transform)
    found = factor.traces(np.empty((0, len(full))), [other])
    assert found[0] == pytest.approx(np.vdot(inverse, dense(other.assembled())), rel=1e-6)
