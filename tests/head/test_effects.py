"""Effects on the results of a job: channels, regions, workers, files and words."""

import numpy as np
import pandas as pd
import pytest
import xarray

import mssm_dist as md
from tests.head.test_whole_head import FORMULA, A, B, fitted, trials

pytestmark = pytest.mark.slow  # The head is fitted on a cluster.

WITH_TRIALS = FORMULA + ' + s(time, series, bs="fs", m=1, k=3)'


@pytest.fixture(scope="module")
def results(tmp_path_factory, client):
    """Fz lacks a subject and a trial, and Pz some samples."""
    frame = trials()
    frame.loc[:139, "Fz"] = np.nan
    frame.loc[205:212, "Pz"] = np.nan
    folder, regions = tmp_path_factory.mktemp("effects"), {"back": ["Cz", "Pz"]}
    return fitted(folder, client, frame, WITH_TRIALS, ar1=0.2, regions=regions)


@pytest.fixture(scope="module")
def test(results):
    return results.effect("type").test(method="cluster")


def test_an_effect_and_a_difference_have_the_same_test(results, test):
    found, same = results.test_difference(B, A, method="cluster"), test.squeeze("contrast")
    pairs = {"estimate": "fit", "standard_error": "se", "p_corrected": "p_corrected"}
    for name, other in pairs.items():
        np.testing.assert_allclose(found[name], same[other], atol=1e-6)
    np.testing.assert_allclose(found["statistic"], found["estimate"] / found["standard_error"])
    np.testing.assert_allclose(found["fit"], results.effect("type").curves()["fit"][:, 0])


@pytest.mark.parametrize("channel", ["Fz", "Cz", "Pz"])
def test_channels_that_share_their_work_get_what_each_model_gives_alone(results, test, channel):
    alone = results[channel].effect("type").curves(over="subject")
    for name in alone:
        np.testing.assert_allclose(test[name].sel(channel=channel), alone[name], atol=1e-6)


def test_regions_are_corrected_apart_from_the_channels(results):
    found = results.effect("type").test(adjacency=np.ones((4, 4)))
    alone = results["back"].effect("type").test()
    np.testing.assert_allclose(found["p_corrected"].sel(channel="back"), alone["p_corrected"])
    assert md.windows(found, by="cluster")["channels"].tolist() == ["Cz, Pz", "back"]


def test_workers_give_the_same_result(results, test, client):
    xarray.testing.assert_allclose(
        results.effect("type").test(method="cluster", client=client), test, rtol=1e-9
    )
    curves = results.effect("type").curves("subject", client=client)
    np.testing.assert_allclose(curves["se"], test["se"], rtol=1e-9)
    with pytest.raises(md.InputError, match="needs 6"):
        results.effect("type").test(over="group", client=client)


def test_tables_and_words_survive_netcdf(test, tmp_path):
    test.to_netcdf(tmp_path / "test.nc")
    read = xarray.load_dataset(tmp_path / "test.nc")
    table, text = md.windows(read, by="cluster"), md.describe_test(read)
    pd.testing.assert_frame_equal(table, md.windows(test, by="cluster"))
    assert sorted(table["channels"]) == ["Cz", "Pz", "back"]
    for row in table.itertuples():
        own = test["statistic"].where(test["cluster"] == row.cluster)
        assert (row.size, row.mass) == (own.count(), pytest.approx(-own.sum().item()))
    lowest = test["statistic"].sel(channel=["Fz", "Cz", "Pz"]).min().item()
    for part in ("(b - a)", "3 channels and 1 region", "10 subjects", f"t = {lowest:.2f}", "flat"):
        assert part in text


def test_finding_nothing_is_described_and_a_failed_channel_is_nan(results):
    effect = results.effect("type", times=[0, 10])
    found = effect.test()
    assert md.windows(found, by="cluster").empty
    assert "Nothing was significant" in md.describe_test(found)
    means = effect.measure("mean", (0, 10), over="subject")
    assert means["estimate"].isna().tolist() == [False, False, True, False, False]


def test_words_on_a_selection_say_what_its_p_values_are_corrected_for(test):
    assert "selection" not in md.describe_test(test)
    text = md.describe_test(test.sel(channel="Cz", time=slice(40, 90)))
    assert f"corrected for that test's {test['statistic'].count().item()} points" in text


def test_words_name_what_could_not_be_tested(test):
    untested = test.assign_coords(contrast=["c - a"]).where(False)
    both = xarray.concat([test, untested], "contrast")
    assert "Not tested: flat; c - a." in md.describe_test(both)
    early = test.assign(statistic=test["statistic"].where(test["time"] > 0))
    size = 4 * test.sizes["time"]
    assert f"Only {size - 4} of {size} points" in md.describe_test(early)
