"""L-qEFS against Newton's method, whose Hessians are exact."""

import tracemalloc
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal, sparse, special

import mssm_dist as md
from mssm_dist.families.cox import RiskSets
from mssm_dist.fitting.steps import quasi_newton
from workflows.bench.quasi_newton import LIKELIHOODS, median_errors
from workflows.simulations.data import simulation_1, simulation_2

TABLES = Path(__file__).resolve().parents[3] / "shared" / "data" / "tables"
LEVELS = 's(g, bs="re")'
COX = {"family": "cox", "event": "seen"}


class Logistic(md.families.Likelihood):
    def log_likelihood(self, eta, y):
        return y @ eta[:, 0] - np.logaddexp(0, eta).sum()


class PoissonValue(md.families.Likelihood):
    def log_likelihood(self, eta, y):
        return y @ eta[:, 0] - np.exp(eta).sum()


class Poisson(PoissonValue):
    def gradient(self, eta, y):
        return y[:, None] - np.exp(eta)


class StudentT(md.families.Likelihood):
    """Outliers have a negative curvature, and the Hessian is indefinite."""

    n_parameters = 2

    def start(self, y):
        return [np.median(y), np.log(y.std())]

    def log_likelihood(self, eta, y):
        z = (y - eta[:, 0]) / np.exp(eta[:, 1])
        return -np.sum(eta[:, 1] + 2 * np.log1p(z**2 / 3))

    def gradient(self, eta, y):
        z = (y - eta[:, 0]) / np.exp(eta[:, 1])
        return np.c_[4 * z / (3 + z**2) / np.exp(eta[:, 1]), 4 * z**2 / (3 + z**2) - 1]


class Autoregressive(md.families.Likelihood):
    """No weights for the rows come near this Hessian."""

    whitening = sparse.csr_array(sparse.eye_array(600) - 0.9 * sparse.eye_array(600, k=-1))

    def log_likelihood(self, eta, y):
        return -np.sum((self.whitening @ (y - eta[:, 0])) ** 2) / 2

    def gradient(self, eta, y):
        return self.whitening.T @ (self.whitening @ (y[:, None] - eta))

    def information(self, eta, y, designs):
        return (self.whitening @ designs[0]).T @ (self.whitening @ designs[0])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, g = rng.uniform(size=600), rng.uniform(size=600), rng.integers(50, size=600)
    eta, t = np.sin(6 * x) + rng.normal(size=50)[g], np.linspace(0, 1, 600)
    return pd.DataFrame({"x": x, "z": z, "t": t, "g": pd.Categorical(g)}).assign(
        kind=rng.choice(["a", "b", "c"], 600),
        count=rng.poisson(np.exp(1.5 * eta)),
        hit=rng.binomial(1, special.expit(eta)),
        heavy=eta + np.exp(z) * rng.standard_t(3, 600),
        drift=np.sin(9 * t) + np.sin(6 * x) + signal.lfilter([1], [1, -0.9], rng.normal(size=600)),
        time=rng.exponential(np.exp(-eta)).round(2),
        seen=rng.binomial(1, 0.8, 600),
    )


def both(formula, frame, control=None, **options):
    found = md.fit(formula, frame, method="lqefs", control=control, **options)
    return found, md.fit(formula, frame, method="newton", **options)


def assert_near(found, wanted, frame, *, fit=0.05, se=0.03, edf=0.2):
    """By default as near as a fit must come to mgcv's."""
    assert found.converged
    assert found.method == "lqefs"
    assert found.edf == pytest.approx(wanted.edf, abs=edf)
    for k in range(wanted.family.n_parameters):
        ours, theirs = (model.predict(frame, parameter=k) for model in (found, wanted))
        np.testing.assert_allclose((ours["fit"] - theirs["fit"]) / theirs["se"], 0, atol=fit)
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=se)


@pytest.mark.parametrize("form", ["sr1", "bfgs"])
@pytest.mark.parametrize("family", ["binomial", "gaussian_ls", "gamma_ls", "multinomial", "cox"])
@pytest.mark.slow
def test_built_in_families_have_newtons_fit_and_standard_errors(family, form):
    made = simulation_2(family, 0, n_subjects=4, n_rows_each=150)
    control = md.Control(quasi_newton=form)
    assert_near(*both(made.formula, made.frame, control, **made.options), made.frame)


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_error_in_the_papers_first_simulation_is_within_a_tenth_of_newtons(family):
    newton, ours = median_errors(family, range(3))
    assert ours == pytest.approx(newton, rel=0.1)


@pytest.mark.parametrize("likelihood", [Poisson(), PoissonValue()], ids=["gradient", "value"])
def test_more_levels_than_the_memory_holds_keep_their_own_standard_errors(data, likelihood):
    formula, control = f"count ~ x + {LEVELS}", md.Control(memory=5)
    found = md.fit(formula, data, likelihood, control=control)
    assert_near(found, md.fit(formula, data, "poisson", method="pql"), data)


@pytest.mark.skipif(not TABLES.is_dir(), reason="the tables in ../shared are absent")
@pytest.mark.parametrize(
    ("table", "formula", "likelihood", "family"),
    [
        ("gamair_wesdr", "ret ~ s(dur) + s(gly) + s(bmi)", Logistic(), "binomial"),
        ("cbpp", 'incidence ~ period + s(herd, bs="re") + offset(log(size))', Poisson(), "poisson"),
    ],
    ids=["logistic", "poisson"],
)
def test_own_likelihoods_agree_with_the_families_on_real_tables(table, formula, likelihood, family):
    frame = pd.read_csv(TABLES / f"{table}.csv.gz")
    assert_near(md.fit(formula, frame, likelihood), md.fit(formula, frame, family), frame)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_indefinite_hessian_gives_newtons_fit_in_any_unit(data, unit):
    formulas = ["heavy ~ s(x, k=6) + kind", "~ z"]
    found = md.fit(formulas, data.assign(heavy=data["heavy"] * unit), StudentT())
    wanted = md.fit(formulas, data, StudentT(), method="newton")
    assert found.edf == pytest.approx(wanted.edf, abs=0.01)
    columns = ["fit", "se"]
    np.testing.assert_allclose(
        found.predict(data)[columns] / unit, wanted.predict(data)[columns], atol=1e-3
    )


@pytest.mark.slow
def test_a_poor_approximation_warns_and_more_memory_mends_it(data):
    formula = "drift ~ s(x) + s(t, k=25)"
    with pytest.warns(md.ModelWarning, match="approximates this model's Hessian poorly"):
        md.fit(formula, data, Autoregressive(), method="lqefs", control=md.Control(memory=2))
    assert_near(*both(formula, data, md.Control(memory=40), family=Autoregressive()), data)


def test_approximations_that_never_settle_give_way_to_the_last_acceptable_one(data, monkeypatch):
    factors, lanczos = cycle([0.9, 1.1]), quasi_newton.lanczos

    def noisy(system, smoothing, hessian_times, most):
        factor = next(factors)
        return lanczos(system, smoothing, lambda step: factor * hessian_times(step), most)

    monkeypatch.setattr(quasi_newton, "lanczos", noisy)
    found, wanted = both("hit ~ s(x)", data, md.Control(max_iter=25), family="binomial")
    assert_near(found, wanted, data, fit=0.3, se=0.1)
    monkeypatch.setattr(quasi_newton, "_MOST_RELAPSES", np.inf)
    with pytest.warns(md.ModelWarning, match="not converged"):
        both("hit ~ s(x)", data, md.Control(max_iter=25), family="binomial")


def test_no_hessian_is_ever_called(data, monkeypatch):
    class Untouchable(Autoregressive):
        def information(self, *_):
            pytest.fail("It was called.")

    monkeypatch.setattr(RiskSets, "information", Untouchable.information)
    assert md.fit("time ~ s(x)", data, method="lqefs", **COX).converged
    assert md.fit("drift ~ s(x)", data, Untouchable(), method="lqefs").converged


def test_a_wrong_gradient_does_not_pass_for_converged(data):
    class Wrong(Poisson):
        def gradient(self, eta, y):
            return super().gradient(eta, y) + 1

    with pytest.warns(md.ModelWarning, match="not converged"):
        assert not md.fit("count ~ s(x)", data, Wrong()).converged


def test_fit_repeats_exactly_and_ignores_the_order_of_the_rows(data):
    first, again, shuffled = (
        md.fit(f"time ~ s(x) + {LEVELS}", frame, method="lqefs", **COX).predict(data)
        for frame in (data, data, data.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    pd.testing.assert_frame_equal(first, shuffled, atol=1e-4)


def test_cox_drops_what_newton_drops_and_takes_columns_far_from_zero(data):
    frame = data.assign(one=3.0, twice=2 * data["z"] + 1, year=2000 + data["t"])
    with pytest.warns(md.ModelWarning):
        found, wanted = both("time ~ s(x) + one + z + twice + year", frame, **COX)
    assert found.warnings == wanted.warnings
    assert list(found.coef.index[found.coef == 0]) == ["one", "twice"]
    assert_near(found, wanted, frame)


@pytest.mark.parametrize(
    ("terms", "identified"), [("s(x)", "0 + s(x)"), ("0 + z + twice + rest + s(x)", "0 + z + s(x)")]
)
def test_coefficients_that_an_own_likelihood_ignores_are_dropped(data, terms, identified):
    class Centred(md.families.Likelihood):
        def log_likelihood(self, eta, y):
            return -len(y) * np.var(y - eta[:, 0]) / 2

        def gradient(self, eta, y):
            return y[:, None] - eta - np.mean(y - eta[:, 0])

    frame = data.assign(twice=2 * data["z"], rest=1 - data["z"])
    with pytest.warns(md.ModelWarning, match="cannot identify|collinear"):
        found = md.fit(f"heavy ~ {terms}", frame, Centred())
    assert_near(found, md.fit(f"heavy ~ {identified}", frame, Centred(), method="newton"), frame)


@pytest.mark.parametrize(
    ("response", "zeroed", "options"),
    [("hit", "hit", {"family": "binomial"}), ("time", "seen", COX)],
)
def test_separation_warns(data, response, zeroed, options):
    frame = data.assign(**{zeroed: data[zeroed] * (data["kind"] != "b")})
    with pytest.warns(md.ModelWarning, match="Separation through 'kind'"):
        md.fit(f"{response} ~ s(x) + kind", frame, method="lqefs", **options)


@pytest.mark.parametrize("solver", ["auto", "sparse"])
def test_a_stored_cox_model_gives_newtons_survival_curves(data, tmp_path, solver):
    found, wanted = both(f"time ~ s(x) + {LEVELS}", data, solver=solver, **COX)
    md.save(found, tmp_path / "model.zarr")
    loaded = md.load(tmp_path / "model.zarr")
    assert "approximate intervals" in repr(loaded)
    assert "approximate" not in repr(wanted)
    curves = [model.survival(data[:3], [0.1, 1, 3]) for model in (loaded, found, wanted)]
    pd.testing.assert_frame_equal(curves[0], curves[1])
    pd.testing.assert_frame_equal(curves[0], curves[2], atol=1e-3)


@pytest.mark.slow
def test_a_wide_cox_model_needs_less_memory_than_its_hessian_would(data):
    md.fit(f"time ~ {LEVELS}", data, method="lqefs", solver="sparse", **COX)  # Loads the kernels.
    made = simulation_1("cox", 0, n_rows=10_000)
    frame = made.frame.assign(g=pd.Categorical(np.arange(10_000) // 2))
    tracemalloc.start()
    model = md.fit(f"y ~ s(x) + {LEVELS}", frame, method="lqefs", **made.options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged
    assert peak < 8 * len(model.coef) ** 2 / 2


@pytest.mark.parametrize("setting", [{"memory": 0}, {"max_steps": 1.5}, {"quasi_newton": "dfp"}])
def test_bad_settings_are_named(setting):
    with pytest.raises(md.InputError, match=next(iter(setting))):
        md.Control(**setting)
