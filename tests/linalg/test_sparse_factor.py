import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mssm_dist as md
from mssm_dist.crossproducts import border
from mssm_dist.linalg import backends, sparse_cholesky
from mssm_dist.linalg.cholesky import DenseFactor
from mssm_dist.linalg.inverse_chunks import chunks_mapped_by, in_turn
from mssm_dist.linalg.sparse_cholesky import SparseCholesky
from tests.linalg.dense import study

either_way = pytest.mark.parametrize("border", [False, True], ids=["chunks", "selected"])


@pytest.fixture(autouse=True)
def never_dense(monkeypatch):
    monkeypatch.setattr(sparse_cholesky, "_NEARLY_FULL", np.inf)


def random_matrix(size, seed=0):
    half = sparse.random_array((size, size), density=min(1, 1.5 / size), rng=seed)
    return sparse.csr_array(half @ half.T + sparse.eye_array(size))


def assert_inverts(factor, matrix, other):
    inverse, size = np.linalg.inv(matrix.toarray()), matrix.shape[0]
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-9)
    assert_allclose(factor.solve(np.eye(size)), inverse, atol=1e-12)
    expected = np.r_[np.diag(inverse), np.vdot(inverse, other.toarray())]
    assert_allclose(factor.traces(np.eye(size), [other]), expected, atol=1e-10)
    assert_allclose(factor.variances(other), np.diag(other @ inverse @ other.T), atol=1e-10)
    some = np.arange(0, size, 7)
    assert_allclose(factor.covariance_among(some), inverse[np.ix_(some, some)], atol=1e-12)


@either_way
@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("size", [1, 2, 17, 300])
def test_a_factor_matches_the_dense_inverse_also_after_pickling(size, border):
    matrix = random_matrix(size)
    factor = pickle.loads(pickle.dumps(SparseCholesky(border=border)(matrix)))
    assert_inverts(factor, matrix, matrix * matrix)


@either_way
@pytest.mark.usefixtures("backend")
def test_fill_that_cancels_to_zero_keeps_its_place(border):
    # Whichever column comes first, its elimination zeroes an entry between two others.
    lower = np.array([[1.0, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])
    matrix = sparse.csr_array(lower @ lower.T)
    factor = SparseCholesky(border=border)(matrix)
    assert factor.lower.nnz == 10
    assert_inverts(factor, matrix, matrix * matrix)


@either_way
@pytest.mark.usefixtures("backend")
def test_a_trace_counts_entries_that_have_cancelled_in_the_matrix(border):
    matrix = random_matrix(60)
    assert_inverts(SparseCholesky(border=border)(matrix), matrix, random_matrix(60, seed=1))


@pytest.mark.usefixtures("backend")
def test_the_analysis_is_repeated_only_for_new_entries(monkeypatch):
    made, backend = [], backends.best_backend()
    monkeypatch.setattr(backends, "best_backend", lambda: made.append(1) or backend)
    factorize, first, second = SparseCholesky(border=True), random_matrix(40), random_matrix(40, 1)
    steps = [(first, 1), (2 * first, 1), (sparse.eye_array(40), 1), (second, 2), (first, 2)]
    for matrix, n_analyses in steps:
        assert_inverts(factorize(matrix), matrix, sparse.csr_array(matrix))
        assert len(made) == n_analyses


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("entries", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[0, 1], [1, 0]]])
def test_a_matrix_that_is_not_positive_definite_is_refused(entries):
    with pytest.raises(np.linalg.LinAlgError):
        SparseCholesky(border=False)(sparse.csr_array(np.array(entries, dtype=float)))


@pytest.mark.usefixtures("backend")
def test_the_order_keeps_an_arrow_from_filling_in():
    matrix = sparse.eye_array(500, format="lil") * 600
    matrix[0, 1:] = matrix[1:, 0] = 1
    chain = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(500, 500))
    assert SparseCholesky(border=False)(matrix.tocsr() + chain).lower.nnz < 3 * 500


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("size", [300, 4000])
def test_a_factor_that_cannot_fit_is_refused_before_it_is_made(size, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=1e4))
    monkeypatch.delattr(backends.best_backend(), "factor")
    with pytest.raises(md.InputError, match=f"sparse factor of {size:,} coefficients"):
        SparseCholesky(border=False)(random_matrix(size))


def test_the_chunks_can_be_sent_elsewhere():
    seen, matrix = [], random_matrix(600)

    def elsewhere(*arguments):
        seen.extend(arguments[2])
        return in_turn(*pickle.loads(pickle.dumps(arguments)))

    with chunks_mapped_by(elsewhere):
        assert_inverts(SparseCholesky(border=False)(matrix), matrix, matrix)
    assert len(seen) > 1
    assert [column for chunk in seen for column in chunk] == list(range(600))


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize(
    "random",
    [
        's(series, bs="re") + s(item, bs="re") + s(item, time, bs="re")',
        's(time, subject, bs="fs", k=4) + s(time, series, bs="fs", k=4)',
    ],
    ids=["crossed", "nested"],
)
def test_the_solvers_agree(random, monkeypatch):
    frame = study(n_trials=40)

    def fit(solver):
        formula = f"y ~ type + te(time, w, k=c(5,3)) + {random}"
        return md.fit(formula, frame, series="trial", time="time", solver=solver)

    expected, others = fit("qr"), [fit("blocked"), fit("sparse")]
    monkeypatch.setattr(border, "DENSE_BORDER", 0)
    monkeypatch.setattr(border, "suits_blocks", lambda *_: False)
    wanted = expected.predict(frame)
    for model in [*others, fit("blocked")]:
        found = model.predict(frame)
        assert model.edf == pytest.approx(expected.edf, abs=0.02)
        assert (np.abs(found.fit - wanted.fit) < 0.01 * wanted.se).all()
        assert_allclose(found.se, wanted.se, rtol=2e-3)


@pytest.mark.slow
def test_a_dense_fit_does_not_load_numba():
    script = (
        "import sys, pandas, mssm_dist\n"
        "mssm_dist.fit('y ~ x', pandas.DataFrame({'x': [1, 2, 3, 4], 'y': [1, 3, 2, 5]}))\n"
        "sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("value", [np.inf, np.nan])
@pytest.mark.parametrize("entry", [(0, 0), (2, 1), (2, 2)])
def test_a_matrix_that_overflowed_has_no_factor(value, entry):
    matrix = np.eye(3) + 0.1
    matrix[entry] = matrix[entry[::-1]] = value
    with pytest.raises(np.linalg.LinAlgError):
        DenseFactor.of(matrix)
    with pytest.raises(np.linalg.LinAlgError):
        SparseCholesky(border=False)(sparse.csr_array(matrix))
