"""The compact quasi-Newton forms, against the explicit recursions and dense algebra."""

import numpy as np
import pytest
from scipy import linalg, sparse

from mssm_dist.linalg.cholesky import DenseFactor, DenseFactorizer
from mssm_dist.linalg.levels import Quadratic
from mssm_dist.linalg.low_rank import LowRank, LowRankFactor, LowRankSystem
from mssm_dist.linalg.penalties import Penalties, PenaltyBlock
from mssm_dist.linalg.secants import FORMS, Secants, Spectrum
from mssm_dist.linalg.sparse_cholesky import SparseCholesky
from mssm_dist.linalg.system import CholeskySystem

SIZE = 14
ALL = np.arange(SIZE)


def definite(rng):
    root = rng.normal(size=(SIZE, 3 * SIZE))
    return root @ root.T / SIZE


def pairs(rng, start, count=6):
    """Each pair comes from another Hessian, as those along a path do."""
    steps = rng.normal(size=(SIZE, count))
    common = start + definite(rng)
    changes = [(common + definite(rng) / 5) @ step for step in steps.T]
    return Secants(steps, np.column_stack(changes))


def recursion(form, start, secants):
    matrix = start.copy()
    for step, change in zip(secants.steps.T, secants.changes.T, strict=True):
        pull = matrix @ step
        if form == "sr1":
            matrix += np.outer(change - pull, change - pull) / ((change - pull) @ step)
        else:
            matrix += np.outer(change, change) / (change @ step)
            matrix -= np.outer(pull, pull) / (pull @ step)
    return matrix


def compact(form, start, secants):
    return FORMS[form](secants, start @ secants.steps, DenseFactor.of(start))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_compact_form_equals_the_recursion(form, seed):
    rng = np.random.default_rng(seed)
    secants = pairs(rng, start := definite(rng))
    found = start + compact(form, start, secants).among(ALL)
    np.testing.assert_allclose(found, recursion(form, start, secants), atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_a_pair_that_the_recursion_cannot_take_is_skipped(form):
    rng = np.random.default_rng(0)
    good, step = pairs(rng, start := definite(rng), 3), rng.normal(size=SIZE)
    change = -step
    if form == "sr1":
        change = recursion(form, start, good) @ step + linalg.null_space(step[None])[:, 0]
    last = pairs(rng, start, 1)
    queues = [q.pushed(last.steps, last.changes, 9) for q in (good.pushed(step, change, 9), good)]
    found = start + compact(form, start, queues[0]).among(ALL)
    np.testing.assert_allclose(found, recursion(form, start, queues[1]), atol=1e-9)


def test_a_full_queue_forgets_its_oldest_pair():
    secants = pairs(np.random.default_rng(0), np.eye(SIZE), 3)
    pushed = secants.pushed(np.ones(SIZE), np.zeros(SIZE), 3)
    np.testing.assert_array_equal(pushed.steps, np.c_[secants.steps[:, 1:], np.ones(SIZE)])
    np.testing.assert_array_equal(pushed.changes, np.c_[secants.changes[:, 1:], np.zeros(SIZE)])


def test_implicit_eigendecomposition_changes_only_the_negative_eigenvalues():
    rng = np.random.default_rng(0)
    start, vectors = definite(rng), rng.normal(size=(SIZE, 4))
    update = LowRank(np.c_[vectors, vectors[:, 0]], np.array([1.0, -1, -1, 1, 1]))
    values, directions = linalg.eigh(start + update.among(ALL), start)
    spectrum = Spectrum.of(update, DenseFactor.of(start))
    assert values[0] < 0
    assert not spectrum.is_definite
    as_it_is, mended = (spectrum.update(definite=flag).among(ALL) for flag in (False, True))
    np.testing.assert_allclose(as_it_is, update.among(ALL), atol=1e-10)
    wanted = np.where(values > 0, values, 0.1 * np.minimum(-values, 1))
    found = directions.T @ (start + mended) @ directions
    np.testing.assert_allclose(found, np.diag(wanted), atol=1e-10)


def test_an_update_that_makes_the_matrix_indefinite_is_refused():
    # Two negative eigenvalues leave the determinant positive.
    update = LowRank(2 * np.eye(SIZE)[:, :2], -np.ones(2))
    with pytest.raises(linalg.LinAlgError):
        LowRankFactor.of(DenseFactor.of(np.eye(SIZE)), update)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_system_has_the_dense_solution_determinant_traces_and_variances(form, is_sparse):
    rng = np.random.default_rng(1)
    secants, full = pairs(rng, start := definite(rng)), definite(rng)[:4, :4]
    blocks = PenaltyBlock(2, 1, (full,)), PenaltyBlock(6, 4, (np.array([1.0, 3.0]),))
    smoothing, matrices = np.array([2.0, 5.0]), np.zeros((2, SIZE, SIZE))
    matrices[0, 2:6, 2:6], matrices[1, 6:, 6:] = 2 * full, 5 * np.diag([1.0, 3.0] * 4)
    hessian = recursion(form, start, secants)
    inverse = np.linalg.inv(hessian + matrices.sum(axis=0))

    normal = Quadratic(sparse.csr_array(start) if is_sparse else start, np.zeros(SIZE), 0.0)
    factorize = SparseCholesky(border=False) if is_sparse else DenseFactorizer()
    bare = CholeskySystem(Penalties(blocks, SIZE), ALL, normal, None, factorize)
    coef, gradient, rows = rng.normal(size=SIZE), rng.normal(size=SIZE), rng.normal(size=(5, SIZE))
    system = LowRankSystem.on(bare).around(coef, gradient, compact(form, start, secants))
    solution, slopes = system.differentiate(smoothing, exact=True)

    shares = inverse @ matrices
    np.testing.assert_allclose(solution.coef, inverse @ (hessian @ coef + gradient))
    assert solution.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    np.testing.assert_allclose(slopes.traces, np.einsum("rii->r", shares))
    np.testing.assert_allclose(slopes.trace_products, np.einsum("rij,sji->rs", shares, shares))
    variances = system.posterior(solution).variances(sparse.csr_array(rows))
    np.testing.assert_allclose(variances, np.diag(rows @ inverse @ rows.T))
    root = system.without(np.array([0])).unpenalized_root()[1]
    np.testing.assert_allclose(root.T @ root, hessian[1:2, 1:2])
