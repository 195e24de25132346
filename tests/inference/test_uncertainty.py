import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import mssm_dist as md


def test_the_reml_hessian_agrees_with_finite_differences(case):
    reml, centre = case.problem.reml(), np.log(case.model.smoothing.to_numpy())
    steps = 0.01 * np.eye(len(centre))
    expected = [
        [sum(i * j * reml(centre + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(case.uncertainty.hessian, np.array(expected) / 4e-4, atol=1e-3)


def dense_corrections(case):
    """Vᴶ and Vᴸ, in units of the scale."""
    inverse, penalties, uncertainty = case.inverse, case.penalties, case.uncertainty
    shifts = -inverse @ (penalties @ case.model.coef.to_numpy()).T @ uncertainty.root
    along = np.tensordot(uncertainty.cautious_root.T, penalties, 1)
    of_root = sum(inverse @ each @ inverse @ each @ inverse for each in along) / 4
    return shifts @ shifts.T / case.model.scale, of_root


def test_the_corrected_degrees_of_freedom_equal_the_dense_traces(case):
    influence = case.inverse @ case.gram
    edf, bound = np.trace(influence), np.trace(2 * influence - influence @ influence)
    corrected = edf + sum(np.vdot(part, case.gram) for part in dense_corrections(case))
    token = 0.01 * case.uncertainty.is_infinite.sum()
    assert edf + 1 < corrected < bound
    assert case.model.caic("none").edf == pytest.approx(edf + 1)
    assert case.model.caic("bound").edf == pytest.approx(bound + 1 + token, abs=1e-4)
    assert case.model.caic("pql").edf == pytest.approx(corrected + 1 + token, abs=1e-3)


def test_the_unconditional_covariance_equals_the_dense_one(case):
    rows = case.problem.matrix[::25]
    expected = rows @ (case.inverse + sum(dense_corrections(case))) @ rows.T
    found = case.uncertainty.covariance(sparse.csr_array(rows))
    np.testing.assert_allclose(found, expected, atol=2e-4 * expected.max())
    newdata = case.problem.observed.rows.frame.iloc[::25]
    se = case.model.predict(newdata, unconditional=True).se
    np.testing.assert_allclose(se**2, case.model.scale * np.diag(expected), rtol=2e-4)


def test_monte_carlo_agrees_with_a_dense_average_over_many_draws(case):
    root, random = case.uncertainty.cautious_root, np.random.default_rng(1)
    changes = random.normal(size=(150, root.shape[1])) @ root.T
    edf = [
        np.trace(np.linalg.solve(case.gram + np.tensordot(np.exp(c), case.penalties, 1), case.gram))
        for c in np.r_[changes, -changes]
    ]
    expected = max(np.mean(edf), case.model.edf) + np.vdot(dense_corrections(case)[0], case.gram)
    assert case.model.caic("mc", n_draws=60).edf == pytest.approx(expected + 1, abs=0.15)


def one_way(sd, seed, n_groups=30, n_each=8):
    random = np.random.default_rng(seed)
    effects = np.repeat(sd * random.normal(size=n_groups), n_each)
    groups = np.repeat([f"g{number}" for number in range(n_groups)], n_each)
    return pd.DataFrame({"y": effects + random.normal(size=len(groups)), "g": groups})


def mean_squares(frame):
    means = frame.groupby("g").y.transform("mean")
    return np.sum((means - frame.y.mean()) ** 2) / 29, np.sum((frame.y - means) ** 2) / 210


def test_variance_components_of_a_balanced_design_are_those_of_its_anova():
    frame = one_way(1.5, seed=0)
    between, within = mean_squares(frame)
    variance = (between - within) / 8
    of_variance = 2 * (between**2 / 29 + within**2 / 210) / 64
    spreads = np.array([np.sqrt(of_variance) / variance, np.sqrt(2 / 210)]) / 2
    table = md.fit("y ~ (1|g)", frame).variance_components()
    assert list(table.index) == ["s(g)", "scale"]
    np.testing.assert_allclose(table.sd, np.sqrt([variance, within]), rtol=1e-3)
    np.testing.assert_allclose(np.log(table.upper / table.sd), 1.96 * spreads, rtol=2e-3)


def test_a_variance_of_zero_gets_a_finite_upper_limit_and_a_fixed_one_none():
    frame = one_way(0.0, seed=0)
    frame["y"] -= 0.3 * frame.groupby("g").y.transform("mean")
    row = md.fit("y ~ (1|g)", frame).variance_components().loc["s(g)"]
    assert row.lower == 0 <= row.sd < 0.01 < row.upper < 0.5
    fixed = md.fit("y ~ (1|g)", frame, control=md.Control(fixed_smoothing=2.0))
    assert fixed.variance_components().loc["s(g)"].isna().tolist() == [False, True, True]
    assert fixed.caic().edf == pytest.approx(fixed.edf + 1)


@pytest.mark.parametrize("formula", ["y ~ g + (1|g)", "y ~ (1|g) + (1|twin)"])
def test_variances_that_the_data_cannot_tell_have_no_limits(formula):
    frame = one_way(1.0, seed=0, n_groups=6)
    table = md.fit(formula, frame.assign(twin=frame.g)).variance_components()
    assert table.loc["s(g)", ["lower", "upper"]].tolist() == [0, np.inf]
    assert 0.7 < table.lower["scale"] < table.upper["scale"] < 1.4


def test_the_test_of_a_nested_random_term_is_near_the_exact_f_test():
    frame = one_way(0.4, seed=2).assign(outer=lambda f: (f.index // 40).astype(str))
    frame["y"] += frame.outer.astype(int) % 3
    small, large = md.fit("y ~ outer", frame), md.fit("y ~ g", frame)
    exact = stats.f.sf((small.deviance - large.deviance) / 24 / large.scale, 24, 210)
    found = md.fit("y ~ (1|outer) + (1|g)", frame).summary().smooth.p_value["s(g)"]
    assert found == pytest.approx(exact, rel=0.3)


@pytest.mark.parametrize("sd", [0.0, 0.25, 0.6])
def test_the_test_of_a_random_intercept_is_near_the_exact_f_test(sd):
    frame = one_way(sd, seed=3)
    between, within = mean_squares(frame)
    found = md.fit("y ~ (1|g)", frame).summary().smooth.loc["s(g)"]
    assert found.ref_df == 29
    assert found.p_value == pytest.approx(stats.f.sf(between / within, 29, 210), rel=0.15, abs=1e-7)


def test_lqefs_gives_the_corrections_and_tests_of_newtons_method():
    random = np.random.default_rng(0)
    frame = one_way(0.5, seed=1).assign(x=random.uniform(size=240), event=1)
    frame["y"] = random.exponential(np.exp(frame.y / 2 + np.sin(5 * frame.x)))
    newton, quasi = (
        md.fit("y ~ s(x, k=6) + (1|g)", frame, "cox", event="event", method=method)
        for method in ("newton", "lqefs")
    )
    assert quasi.caic("pql").edf == pytest.approx(newton.caic("pql").edf, abs=0.2)
    ratios = quasi.summary().smooth.statistic / newton.summary().smooth.statistic
    np.testing.assert_allclose(ratios, 1, atol=0.05)
    assert "approximate" in str(quasi.summary()).splitlines()[-1]
