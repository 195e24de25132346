"""Fitted values and residuals against dense generalized least squares."""

import numpy as np
import pytest
from scipy import linalg

import mssm_dist as md

AR1 = 0.7


@pytest.fixture
def holed(data):
    """With gaps from both absent rows and missing values."""
    data = data.sample(frac=0.85, random_state=0).sort_index().reset_index(drop=True)
    return data.assign(eeg=data["eeg"].mask(data.index % 7 == 2))


def dense_fit(rows):
    """The fitted values, the whitened residuals and the log likelihood, for rows in time order."""
    trial, sample = rows["trial"].to_numpy(dtype=str), rows["time"].to_numpy() / 20
    correlation = (trial[:, None] == trial) * AR1 ** np.abs(sample[:, None] - sample)
    sd = rows["wt"].to_numpy() ** -0.5
    root = linalg.cholesky(correlation * np.outer(sd, sd), lower=True)
    matrix = np.column_stack([np.ones(len(rows)), rows["time"], rows["x"]])
    y = (rows["eeg"] - rows["u"]).to_numpy()
    white_matrix, white_y = (linalg.solve_triangular(root, m, lower=True) for m in (matrix, y))
    coef = linalg.lstsq(white_matrix, white_y)[0]
    whitened = white_y - white_matrix @ coef
    log_likelihood = -len(y) / 2 * (np.log(2 * np.pi * np.mean(whitened**2)) + 1)
    return matrix @ coef + rows["u"], whitened, log_likelihood - np.log(np.diag(root)).sum()


def test_each_kind_follows_the_callers_rows_and_treats_dropped_rows_as_gaps(holed):
    rows = holed.dropna()
    fitted, whitened, log_likelihood = dense_fit(rows)
    raw = rows["eeg"] - fitted
    expected = rows.assign(fitted=fitted, response=raw, working=raw, whitened=whitened)
    expected = expected.assign(pearson=raw * rows["wt"] ** 0.5, deviance=raw * rows["wt"] ** 0.5)

    shuffled = holed.sample(frac=1, random_state=1)
    model = md.fit(
        "eeg ~ time + x + offset(u)", shuffled, weights="wt", series="trial", time="time", ar1=AR1
    )
    expected = expected.reindex(shuffled.index)
    assert isinstance(model.fitted(), np.ndarray)
    np.testing.assert_allclose(model.fitted(), expected["fitted"], atol=1e-9)
    for kind in ("response", "working", "pearson", "deviance", "whitened"):
        np.testing.assert_allclose(model.residuals(kind), expected[kind], atol=1e-9)
    assert model.log_likelihood == pytest.approx(log_likelihood)


def test_whitened_residuals_without_ar1_are_pearsons(holed):
    model = md.fit("eeg ~ s(time)", holed, weights="wt")
    np.testing.assert_array_equal(model.residuals("whitened"), model.residuals("pearson"))


def test_residuals_are_on_the_scale_of_a_transformed_response(data):
    model = md.fit("log(z) ~ s(x)", data)
    np.testing.assert_allclose(model.fitted() + model.residuals(), np.log(data["z"]))


def test_an_unknown_kind_is_refused(data):
    with pytest.raises(md.InputError, match="Did you mean 'whitened'"):
        md.fit("y ~ x", data).residuals("white")
