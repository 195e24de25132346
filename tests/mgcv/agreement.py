"""How near a fit must come to mgcv's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md

FIT_OPTIONS = ("family", "link", "weights", "event", "select", "ar1", "series", "time")


@dataclass(frozen=True)
class Tolerance:
    """`fit` is in standard errors and `edf` in degrees of freedom. The others are shares."""

    fit: float
    se: float
    edf: float
    edf_share: float
    scale: float

    def around_edf(self, edf):
        return pytest.approx(edf, abs=self.edf + self.edf_share * edf)


TOLERANCES = {
    "exact": Tolerance(fit=0.05, se=0.03, edf=0.2, edf_share=0.002, scale=0.001),
    "laplace": Tolerance(fit=0.1, se=0.05, edf=0.3, edf_share=0.005, scale=0.01),
    "close": Tolerance(fit=0.6, se=0.3, edf=1.5, edf_share=0.05, scale=0.1),
}


def fit_case(case, data, method="auto"):
    options = {key: case[key] for key in FIT_OPTIONS if key in case}
    return md.fit(case["formula"], data, method=method, **options)


def with_ordered(data, names):
    return data.assign(**{name: pd.Categorical(data[name], ordered=True) for name in names})


def assert_agrees(model, newdata, expected, tolerance):
    """Compare with whatever `expected` holds. lme4 gives neither edf nor standard errors."""
    assert model.converged
    assert model.n_obs == expected["n_obs"]
    parameters = range(model.family.n_parameters)
    predicted = pd.concat([model.predict(newdata, parameter=k) for k in parameters])
    se = np.ravel(expected.get("se", predicted["se"]), order="F")
    gap = (predicted["fit"].to_numpy() - np.ravel(expected["fit"], order="F")) / se
    np.testing.assert_allclose(gap, 0, atol=tolerance.fit)
    np.testing.assert_allclose(predicted["se"], se, rtol=tolerance.se)
    assert model.scale == pytest.approx(expected["scale"], rel=tolerance.scale)
    if "edf" in expected:
        assert model.edf == tolerance.around_edf(expected["edf"])
    for label, edf in expected.get("term_edf", {}).items():
        assert model.term_edf[label] == tolerance.around_edf(edf), label
