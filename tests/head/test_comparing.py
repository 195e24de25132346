from pathlib import Path

import numpy as np
import pytest

import mssm_dist as md
from tests.jobs.head import head_frame

pytestmark = pytest.mark.slow  # The results are fitted on a cluster.

SMALL, LARGE = "eeg ~ s(time, k=6)", "eeg ~ type + s(time, k=6) + (1|subject)"


@pytest.fixture
def fit(client, make_job, tmp_path):
    frame = head_frame()
    job = make_job(frame.assign(Cz=1.0), formula=SMALL)

    def run(name, **settings):
        return md.Job(**dict(job) | settings | {"output": tmp_path / name}).run(client=client)

    return run


def test_results_are_compared_by_channel_without_the_failed_ones(client, fit):
    small, large = fit("small"), fit("large", formula=LARGE)
    with pytest.warns(md.ModelWarning, match="Left out.*'Cz'"):
        table = md.compare(small, large, client=client)
    assert table.attrs["left_out"] == ["Cz"]
    assert list(table.index.unique("channel")) == small.fitted_channels
    np.testing.assert_allclose(table.loc["Pz"].caic, md.compare(small["Pz"], large["Pz"]).caic)
    with pytest.raises(md.InputError, match="different responses"):
        md.compare(small, fit("other", formula="I(2 * eeg) ~ time"), client=client)


def test_the_tests_of_each_term_are_corrected_over_the_channels(fit):
    results = fit("large", formula=LARGE)
    table, n_tests = results.summary(), len(results.fitted_channels)
    assert table.attrs["left_out"] == ["Cz"]
    assert table.p_value["s(time)", "Pz"] == results["Pz"].summary().smooth.p_value["s(time)"]
    for _, rows in table.groupby("term"):
        assert rows.p_holm.min() == pytest.approx(min(1, n_tests * rows.p_value.min()))
        assert rows.p_fdr.max() == pytest.approx(rows.p_value.max())


def test_nested_models_with_gaps_are_compared_without_their_study(client, make_job, tmp_path):
    frame = head_frame()
    frame["Pz"] = frame.Pz.mask(frame.index % 9 == 0)
    job = make_job(frame, formula=SMALL, channels=["Pz"])
    stores = [
        md.Job(**dict(job) | {"formula": formula, "output": tmp_path / name}).run(client=client)
        for name, formula in (("small", SMALL), ("large", LARGE))
    ]
    expected = md.compare(*(store["Pz"] for store in stores)).caic
    Path(job.study).rename(tmp_path / "moved")
    np.testing.assert_allclose(md.compare(*stores, client=client).caic, expected)
