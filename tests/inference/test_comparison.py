import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.fitting import refit
from mssm_dist.inference.caic import _by_importance
from mssm_dist.model.model import state_of
from workflows.simulations.data import simulation_1


@pytest.fixture(scope="module")
def frame():
    frame = simulation_1("gamma", 0, n_rows=200).frame
    groups = np.array(list("abcde"))[np.arange(200) % 5]
    return frame.assign(count=np.round(frame.y), hit=frame.y > 1, g=groups, event=1)


def test_the_conventional_caic_of_a_linear_model_is_its_aic(frame):
    model = md.fit("y ~ v + w", frame)
    squares = np.linalg.lstsq(np.c_[np.ones(200), frame[["v", "w"]]], frame.y)[1][0]
    for correction in ("none", "bound", "pql", "mc", "importance"):
        found = model.caic(correction)
        assert found.edf == pytest.approx(4)
        assert found.value == pytest.approx(200 * (np.log(2 * np.pi * squares / 200) + 1) + 8)


def test_the_edf_count_estimated_shapes_and_not_given_ones(frame):
    for family, extra in [("scaled_t", 2), (md.families.ScaledT(df=4), 1), ("poisson", 0)]:
        assert md.fit(
            "log(y) ~ v" if extra else "count ~ v", frame, family
        ).caic().edf == pytest.approx(2 + extra)


@pytest.mark.parametrize("family", ["gamma", "binomial", "cox"])
def test_a_refit_from_the_estimate_equals_a_new_fit_at_that_smoothing(family):
    data = simulation_1(family, 1, n_rows=300)
    model = md.fit("y ~ s(x, k=8)", data.frame, **data.options)
    values = model.smoothing.iloc[0] * np.array([0.3, 4])
    again = [
        md.fit("y ~ s(x, k=8)", data.frame, control=md.Control(fixed_smoothing=v), **data.options)
        for v in values
    ]
    revisit = refit.Refitter(state_of(model).estimate, state_of(model).table)
    criteria, coefs = zip(*(revisit.refit(np.log([value])) for value in values), strict=True)
    for coef, new in zip(coefs, again, strict=True):
        gap = coef - new.coef.to_numpy()
        assert state_of(new).estimate.posterior.precision_of(gap) / new.scale < refit._TOLERANCE
    if family != "gamma":
        assert np.diff(criteria) == pytest.approx(again[1].reml - again[0].reml, abs=0.01)
    found = model.caic(n_draws=20)
    assert found.correction == "importance"
    assert model.caic("pql").edf <= found.edf < model.caic("bound").edf + 1


def test_importance_sampling_agrees_with_quadrature_where_it_exceeds_its_lower_bound():
    frame = simulation_1("gaussian", 2, n_rows=150).frame
    model = md.fit("y ~ s(x, k=8)", frame)
    uncertainty, nodes = state_of(model).estimate.uncertainty, np.linspace(-3, 3, 15)
    values = model.smoothing.iloc[0] * np.exp(nodes * uncertainty.cautious_root[0, 0])
    fits = [md.fit(model.formula, frame, control=md.Control(fixed_smoothing=v)) for v in values]
    weights = np.exp(model.reml - np.array([fit.reml for fit in fits]) - nodes**2 / 2)
    fitted = np.array([fit.fitted() for fit in fits])
    spread = np.trace(np.cov(fitted.T, aweights=weights, ddof=0)) / model.scale
    expected = np.average([fit.edf for fit in fits], weights=weights) - model.edf + spread
    assert _by_importance(uncertainty, 600, 0, None) == pytest.approx(expected, rel=0.1)


def test_compare_tabulates_in_the_order_given_whatever_the_order_of_the_rows(frame):
    small = md.fit("log(y) ~ v", frame)
    large = md.fit("log(y) ~ v + s(x)", frame.sample(frac=1, random_state=0, ignore_index=True))
    table = md.compare(small, large)
    assert list(table.caic) == [small.caic().value, large.caic().value]
    assert table.delta[0] > table.delta[1] == 0
    assert list(table.correction) == ["pql", "pql"]


@pytest.mark.parametrize("correction", ["bound", "pql", "mc", "importance"])
def test_a_term_that_is_shrunk_to_nothing_loses_to_the_model_without_it(frame, correction):
    small = md.fit("log(y) ~ s(x)", frame)
    level = frame.assign(
        y=frame.y / np.exp(pd.Series(small.residuals()).groupby(frame.g).transform("mean"))
    )
    models = md.fit("log(y) ~ s(x)", level), md.fit("log(y) ~ s(x) + (1|g)", level)
    assert 0 < md.compare(*models, correction=correction, n_draws=20).delta[1] < 0.05


def test_models_that_cannot_be_compared_are_refused(frame):
    base = md.fit("y ~ v", frame)
    gaps = frame.assign(v=frame.v.mask(frame.index == 0), w=frame.w.mask(frame.index == 1))
    gaps.loc[:1, "hit"] = True
    refusals = [
        (base, md.fit("y ~ v", frame[1:]), "different rows: 200 and 199"),
        (base, md.fit("log(y) ~ v", frame), "different responses"),
        (base, md.fit("y ~ v", frame, "cox", event="event"), "a partial likelihood"),
        (md.fit("count ~ v", frame), md.fit("count ~ v", frame, "poisson"), "a probability"),
        (
            md.fit("hit ~ v", gaps, "binomial"),
            md.fit("hit ~ w", gaps, "binomial"),
            "different rows",
        ),
        (
            md.fit("hit ~ v", frame, "binomial"),
            md.fit("other ~ w", frame.assign(other=frame.hit.to_numpy()[::-1]), "binomial"),
            "different responses",
        ),
        (base, "fits.zarr", "only models"),
    ]
    for a, b, message in refusals:
        with pytest.raises(md.InputError, match=message):
            md.compare(a, b)
    with pytest.raises(md.InputError, match="two models"):
        md.compare(base)
    assert len(md.compare(base, md.fit("y ~ v", frame, "gamma", link="log"))) == 2


def test_a_floor_that_the_fit_chose_is_kept_in_refits_and_named_in_comparisons(frame):
    flat = frame.assign(y=frame.y.where(frame.g != "a", 1.0))
    with pytest.warns(md.ModelWarning, match="floor"):
        model = md.fit(["y ~ g", "~ (1|g)"], flat, "gaussian_ls")
    coef = refit.Refitter(state_of(model).estimate, state_of(model).table).refit(
        np.log(model.smoothing.values)
    )[1]
    np.testing.assert_allclose(coef, model.coef, atol=0.02)
    with pytest.warns(md.ModelWarning, match="Model 1 has a floor"):
        md.compare(md.fit("y ~ g", flat), model, correction="pql")
