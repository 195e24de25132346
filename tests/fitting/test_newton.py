"""Newton's method on several linear predictors and on Cox's likelihood, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

import mssm_dist as md
from mssm_dist.crossproducts.shards.collection import LocalShards
from mssm_dist.crossproducts.shards.partition import make_shard
from mssm_dist.design.response import response_of
from mssm_dist.design.response_summary import ResponseSummary
from mssm_dist.errors import ModelWarning
from mssm_dist.families import GaussianLS
from mssm_dist.families.family import RowFamily
from mssm_dist.fitting.estimators import fit_shards
from tests.families.mine import NormalWithInformation, Student
from tests.linalg.dense import Problem, study

FORMULAS = (
    'y ~ type + s(time, bs="ps", k=6) + s(time, series, bs="fs", m=1, k=4) + offset(x)',
    '~ s(time, k=4) + s(item, bs="re") + s(series, bs="re") + offset(w / 5)',
)
FAMILIES = ["gaussian_ls", "gamma_ls", "multinomial", "cox"]
LAYOUTS = {
    "all border": {},
    "sparse": {"solver": "sparse"},
    "levels": {"levels": True},
    "products": {"products": True},
    "levels and products": {"levels": True, "products": True},
}


def setting(family, grids="several"):
    """A frame whose response suits the family, and the arguments of the fit."""
    frame, options = study(grids), {"formula": FORMULAS, "family": family, "weights": "weight"}
    if family == "gamma_ls":
        frame["y"] = np.exp(frame["y"] / 4)
    if family == "multinomial":
        noise = np.random.default_rng(0).normal(0, 2, len(frame))
        frame["y"] = pd.qcut(frame["y"] + noise, 3, labels=False)
    if family == "cox":
        frame = frame.assign(y=frame["y"].round(), seen=frame["x"] < 0.8)
        options |= {"formula": FORMULAS[0], "event": "seen"}
    return frame, options | {"weights": "weight" if isinstance(family, str) else None}


class Dense:
    """The log likelihood's gradient in the coefficients, and its Hessian by finite differences."""

    def __init__(self, problem, estimate):
        plan, self.problem, self.estimate = problem.plan, problem, estimate
        self.owners = np.eye(plan.design.n_parameters)[plan.design.parameters]
        self.offsets = plan.design.offsets_of(problem.observed.rows)
        self.response = response_of(plan.spec, plan.classes, problem.observed)
        smoothing = plan.design.penalty_map @ estimate.smoothing
        self.parts = smoothing[:, None, None] * problem.penalties
        self.penalty = self.parts.sum(axis=0)

    def gradient(self, coef):
        family, matrix = self.problem.plan.spec.family, self.problem.matrix
        eta = matrix @ (coef[:, None] * self.owners) + self.offsets
        if isinstance(family, RowFamily):
            score = family.derivatives(eta, self.response).score
        else:
            score = family.given(self.response).score(eta)
        return (matrix.T @ score * self.owners).sum(axis=1) - self.penalty @ coef

    def covariance(self, coef):
        changes = 1e-5 * np.eye(len(coef))
        falls = [self.gradient(coef - change) - self.gradient(coef + change) for change in changes]
        return np.linalg.inv(np.array(falls) / 2e-5)

    def assert_is_the_maximum(self):
        coef, matrix = self.estimate.coef, self.problem.matrix
        covariance = self.covariance(coef)
        assert np.linalg.eigvalsh(covariance).min() > 0
        assert_allclose(covariance @ self.gradient(coef) / np.diag(covariance) ** 0.5, 0, atol=1e-4)
        rows = self.problem.plan.design.matrix(self.problem.observed.rows)
        expected = np.einsum("ij,ij->i", matrix @ covariance, matrix)
        assert_allclose(self.estimate.posterior.variances(rows), expected, rtol=1e-4)
        edf = len(coef) - np.vdot(covariance, self.penalty)
        assert self.estimate.term_edf.sum() == pytest.approx(edf, abs=1e-3)


def fit_in_shards(problem, plan, n_shards=1):
    observed = problem.observed
    summary = ResponseSummary.of(plan, observed)
    ends = np.linspace(0, len(observed.bounds) - 1, n_shards + 1).astype(int)
    runs = map(slice, ends[:-1].tolist(), ends[1:].tolist())
    shards = LocalShards([make_shard(plan, observed[run], summary) for run in runs])
    return fit_shards(plan, shards, summary)


@pytest.mark.parametrize(
    ("family", "layout", "grids"),
    [
        *(("gaussian_ls", layout, "several") for layout in LAYOUTS),
        ("gaussian_ls", "levels and products", "equal"),
        ("gaussian_ls", "levels and products", "own"),
        ("gamma_ls", "levels and products", "several"),
        ("multinomial", "levels", "several"),
        ("multinomial", "levels and products", "equal"),
        ("cox", "all border", "several"),
        ("cox", "sparse", "several"),
        (NormalWithInformation(), "all border", "several"),
    ],
    ids=lambda value: value if isinstance(value, str) else "own",
)
def test_fixed_smoothing_gives_the_dense_maximum_and_its_covariance(family, layout, grids):
    frame, options = setting(family, grids)
    problem = Problem.of(frame=frame, control=md.Control(fixed_smoothing=30), **options)
    estimate = fit_in_shards(
        problem, problem.planned(**LAYOUTS[layout]), 1 if family == "cox" else 3
    )
    assert estimate.converged
    Dense(problem, estimate).assert_is_the_maximum()


@pytest.mark.parametrize("family", FAMILIES)
def test_estimated_smoothing_is_a_fixed_point_of_efs(family):
    frame, options = setting(family)
    problem = Problem.of(frame=frame, **options | {"weights": None})
    estimate = fit_in_shards(problem, problem.plan)
    dense, coef = Dense(problem, estimate), estimate.coef
    kept = np.flatnonzero(np.diag(dense.penalty))
    prior = np.zeros(dense.penalty.shape)
    prior[np.ix_(kept, kept)] = linalg.inv(dense.penalty[np.ix_(kept, kept)])
    edf = np.einsum("rij,ij->r", dense.parts, prior - dense.covariance(coef))
    assert estimate.converged
    assert edf.max() > 3
    assert_allclose(dense.parts @ coef @ coef, edf, atol=5e-3)


def test_random_terms_of_one_factor_share_a_block_across_predictors():
    frame, options = setting("gaussian_ls")
    plan = Problem.of(frame=frame, **options).plan
    assert plan.solver == "blocked"
    assert plan.design.parameters[plan.layout.grouping.columns].tolist() == [[0] * 4 + [1]] * 18


@pytest.mark.parametrize("method", ["pql", "pirls"])
def test_expected_information_leads_to_the_same_coefficients(method):
    frame, options = setting("gamma_ls")
    options |= {"series": "trial", "control": md.Control(fixed_smoothing=30)}
    newton, other = md.fit(data=frame, **options), md.fit(data=frame, method=method, **options)
    assert_allclose(other.coef, newton.coef, atol=1e-4)


def test_an_indefinite_hessian_at_the_start_still_leads_to_the_maximum():
    frame = study().assign(
        y=lambda f: 20 + 8 * f["x"] + np.random.default_rng(0).normal(size=len(f))
    )
    matrix, family, y = np.c_[np.ones(len(frame)), frame["x"]], Student(), frame["y"].to_numpy()
    assert (
        family.information(np.zeros((len(y), 1)), y, [sparse.csr_array(matrix)]).diagonal() < 0
    ).all()
    best = optimize.minimize(
        lambda coef: -family.log_likelihood(matrix @ coef[:, None], y), [20, 8]
    )
    assert_allclose(md.fit("y ~ x", frame, family).coef, best.x, atol=1e-4)


def test_a_likelihood_that_is_not_concave_gets_its_exact_covariance():
    problem = Problem.of('y ~ s(time) + s(series, bs="re")', study(), family=Student(df=2))
    estimate = fit_in_shards(problem, problem.plan)
    assert estimate.converged
    Dense(problem, estimate).assert_is_the_maximum()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_repeated_column_is_dropped_with_a_warning(family):
    frame, options = setting(family)

    def fit(extra):
        formulas = ["y ~ s(time) + w", f"~ x{extra}"]
        formula = f"y ~ s(time) + x{extra}" if family == "cox" else formulas
        return md.fit(data=frame.assign(again=3 - 2 * frame["x"]), **options | {"formula": formula})

    with pytest.warns(ModelWarning, match="'again.*collinear"):
        repeated = fit(" + again")
    assert_allclose(repeated.fitted(), fit("").fitted(), rtol=1e-3)
    assert repeated.edf == pytest.approx(fit("").edf, abs=1e-2)


def test_coefficients_that_only_the_likelihood_confounds_are_dropped():
    class Sum(md.families.Likelihood):
        n_parameters = 2

        def log_likelihood(self, eta, y):
            return -np.sum((y - eta.sum(axis=1)) ** 2) / 2

    frame = study()
    with pytest.warns(ModelWarning, match=r"'\(Intercept\).1' are collinear"):
        model = md.fit(["y ~ x", "~ w"], frame, Sum(), method="newton")
    expected = md.fit("y ~ x + w", frame)
    assert_allclose(model.coef, np.insert(expected.coef.to_numpy(), 2, 0), atol=1e-6)


@pytest.mark.parametrize(
    ("family", "unit", "shift"),
    [("gaussian_ls", 1e-6, 0), ("gaussian_ls", 1, 1e8), ("gamma_ls", 1e3, 0), ("cox", 1e-3, 50)],
)
def test_units_and_a_dc_offset_change_nothing(family, unit, shift):
    frame, options = setting(family)
    formulas = ['y ~ s(time) + s(trial, bs="re")', "~ s(time, k=4)"]
    options["formula"] = formulas[0] if family == "cox" else formulas
    plain = md.fit(data=frame, **options)
    moved = md.fit(data=frame.assign(y=frame["y"] * unit + shift), **options)
    assert moved.edf == pytest.approx(plain.edf, abs=1e-2)
    assert_allclose(moved.residuals(), plain.residuals(), atol=2e-3)


@pytest.mark.parametrize("family", ["gaussian_ls", "gamma_ls"])
def test_a_flat_trial_gets_a_floor_and_leaves_the_others_alone(family):
    frame = setting(family)[0]
    is_flat, formulas = frame["trial"] == "t003", ["y ~ trial", "~ trial"]
    with pytest.warns(ModelWarning, match="falls towards 0.*flat trials"):
        model = md.fit(formulas, frame.assign(y=frame["y"].mask(is_flat, 2.0)), family)
    assert model.converged
    spread = model.predict(frame, "response", parameter=1)["fit"]
    root = 2 if family == "gamma_ls" else 1
    assert_allclose(spread[is_flat] ** (1 / root), model.family.floor, rtol=1e-3)
    without = md.fit(formulas, frame[~is_flat], family)
    assert without.family.floor is None
    expected = without.predict(frame[~is_flat], "response", parameter=1)["fit"]
    assert_allclose(spread[~is_flat], expected, rtol=0.01)


def with_a_lone_row(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"u": rng.exponential(size=100), "y": rng.normal(size=100)})


@pytest.mark.parametrize("family", ["gaussian_ls", NormalWithInformation()], ids=["ours", "own"])
def test_a_spread_that_collapses_at_a_lone_row_is_found_from_a_smooth_start(family):
    frame = with_a_lone_row(19)
    formulas = ["y ~ u", '~ s(u, bs="ps", k=15)']
    model = md.fit(formulas, frame, family)
    assert model.converged
    spread = model.predict(frame, parameter=1)
    assert_allclose(spread["fit"] / spread["se"], 0, atol=3)


@pytest.mark.parametrize("seed", [126, 134])
@pytest.mark.slow
def test_a_collapse_from_every_start_is_not_taken_for_collinearity(seed):
    frame = with_a_lone_row(seed)
    # Rounding decides whether the collapse ends in an overflow.
    with pytest.raises((md.InputError, ModelWarning)) as caught:
        md.fit(["y ~ u", '~ s(u, bs="ps", k=15)'], frame, NormalWithInformation())
    assert "collinear" not in str(caught.value)


def test_reml_rescues_a_spread_that_collapses_from_every_start():
    frame = with_a_lone_row(1)
    with pytest.warns(ModelWarning, match="held at the best"):
        model = md.fit(["y ~ u", '~ s(u, bs="ps", k=15)'], frame, "gaussian_ls")
    assert model.family.floor is None
    spread = model.predict(frame, parameter=1)
    assert_allclose(spread["fit"] / spread["se"], 0, atol=3)


def test_a_given_floor_adds_to_the_variance():
    frame = study()
    model = md.fit(["y ~ 1", "~ 1"], frame, GaussianLS(floor=2))
    assert np.exp(2 * model.coef.iloc[1]) == pytest.approx(frame["y"].var(ddof=0) + 4)


def test_a_covariate_that_orders_the_times_ends_with_a_warning():
    frame = study().assign(seen=1, copy=lambda frame: frame["y"])
    with pytest.warns(ModelWarning, match="not converged|Separation"):
        md.fit("y ~ s(copy)", frame, "cox", event="seen")
