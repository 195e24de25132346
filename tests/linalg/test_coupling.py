import numpy as np
from numpy.testing import assert_allclose

from mssm_dist.linalg.coupling import GeneralCoupling


def test_levels_that_touch_few_border_columns_give_the_dense_products():
    rng = np.random.default_rng(0)
    blocks = rng.normal(size=(20, 4, 90)) * (rng.uniform(size=(20, 1, 90)) < 0.05)
    blocks[3] = 0
    middle, z, covariance = (rng.normal(size=s) for s in [(20, 4, 4), (20, 4), (90, 90)])
    middle, covariance = middle + middle.mT, covariance + covariance.T
    coupling = GeneralCoupling(blocks.reshape(80, 90), 4)
    assert coupling._narrow is not None
    matrix, vector_of = coupling.sandwich(middle, "dense")
    vector = vector_of(z)
    assert_allclose(matrix, (blocks.mT @ middle @ blocks).sum(axis=0), atol=1e-12)
    assert_allclose(vector, np.einsum("jac,jab,jb->c", blocks, middle, z), atol=1e-12)
    assert_allclose(coupling.project(covariance), blocks @ covariance @ blocks.mT, atol=1e-12)
