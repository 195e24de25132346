"""A small simulated head, and what it means for two fits to be the same."""

import numpy as np

import mssm_dist as md
from mssm_dist.importers.simulate import simulate_frame

CHANNELS = ["Cz", "Pz", "Fz", "Oz", "C3"]
FORMULA = (
    'eeg ~ type + s(time, by=type, bs="ps", k=8) + s(w, bs="ps", k=5)'
    ' + s(time, series, bs="fs", xt="ps", m=c(2,1), k=6)'
)


def head_frame(**options):
    frame = simulate_frame(**{"trials": 90, "channels": 5, "subjects": 3, "ar1": 0.4} | options)
    return frame.astype({name: float for name in CHANNELS if name in frame})


def fit_alone(frame, channel, formula=FORMULA, **options):
    data = frame.assign(eeg=frame[channel])
    return md.fit(formula, data, series=["subject", "trial"], time="time", **options)


def assert_same_fit(model, expected, frame):
    rows = frame.iloc[::53]
    found, wanted = model.predict(rows), expected.predict(rows)
    assert np.nanmax(np.abs(found.fit - wanted.fit) / wanted.se) < 0.01
    np.testing.assert_allclose(found.se, wanted.se, rtol=1e-3)
    assert abs(model.edf - expected.edf) < 0.05 + 1e-4 * expected.edf
    assert model.n_obs == expected.n_obs
