"""A smooth beside a tensor product that holds a part of it, with a random margin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md

FORMULA = 'y ~ s(time, k=8) + te(time, subject, bs=c("cr","re"), k=5)'


@pytest.fixture(scope="module")
def balanced():
    rng, (series, time) = np.random.default_rng(0), np.divmod(np.arange(6 * 3 * 20), 20)
    subject = series // 3
    own = rng.normal(size=(6, 2))[subject]
    y = np.sin(time / 3) + own[:, 0] + own[:, 1] * np.cos(time / 5) + rng.normal(0, 0.5, len(time))
    return pd.DataFrame({"y": y, "time": time, "subject": subject.astype(str), "trial": series})


def test_a_balanced_design_treats_all_levels_alike(balanced):
    model, hidden = md.fit(FORMULA, balanced), FORMULA.replace("s(time,", "s(I(time),")
    assert_allclose(model.fitted(), md.fit(hidden, balanced).fitted(), atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "sparse", "qr"])
def test_the_level_with_the_fewest_rows_is_tied_to_the_population_and_named(balanced, solver):
    data = balanced.query("trial != 7").sample(frac=1, random_state=0)
    with pytest.warns(md.ModelWarning, match="coefficients of '2' are set to 0"):
        model = md.fit(FORMULA, data, solver=solver)
    knots = pd.DataFrame({"time": np.linspace(0, 19, 5), "subject": "2"})
    population = model.predict(knots, random=False)
    assert np.isclose(model.predict(knots).fit, population.fit).sum() == 2
    assert_allclose(model.predict(knots.assign(subject="new")), population)
