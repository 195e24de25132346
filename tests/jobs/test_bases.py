"""Terms that are set up from all rows, and random margins, on the way through a job."""

import numpy as np
import pytest

from tests.jobs.head import assert_same_fit, fit_alone, head_frame


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        'eeg ~ type + poly(w, 2) + s(I(time), bs="ad", k=12, m=3)'
        ' + s(time, by=scale(w), bs="ts", k=5)'
        ' + te(time, series, bs=c("cr","re"), k=4)',
        'eeg ~ type + t2(time, w, k=4) + t2(time, subject, bs=c("cr","re"), k=4, full=TRUE)',
    ],
    ids=["te", "t2"],
)
def test_a_job_gives_the_fit_of_one_table(make_job, client, product_form, formula):
    frame = head_frame(channels=2, subjects=6)
    results = make_job(frame, formula=formula, ar1=0.4).run(client=client)
    expected = fit_alone(frame, "Cz", formula, ar1=0.4)
    assert_same_fit(results["Cz"], expected, frame)
    slope = results.effect("w").curves().sel(channel="Cz")
    np.testing.assert_allclose(slope.fit, expected.effect("w").curves().fit, atol=1e-2)
    assert np.isfinite(results.effect("type").curves(over="subject").se).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*ties the population")
def test_each_channel_gets_the_side_conditions_of_its_own_trials(make_job, client, product_form):
    formula = 'eeg ~ type + s(time, k=8) + te(time, subject, bs=c("cr","re"), k=4)'
    frame = head_frame(channels=2, subjects=6)
    trials = frame.groupby(["subject", "trial"]).ngroup()
    frame.loc[trials.isin(range(4)), "Cz"] = np.nan
    results = make_job(frame, formula=formula).run(client=client)
    assert any("ties the population" in each for each in results["Cz"].warnings)
    assert_same_fit(results["Cz"], fit_alone(frame, "Cz", formula), frame)
    assert np.isfinite(results.effect("type").curves(over="subject").se).all()
