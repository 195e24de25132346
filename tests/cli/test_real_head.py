from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md

UCI = Path(__file__).parents[3] / "shared" / "data" / "eeg" / "uci_small_wide.csv.gz"
FORMULA = """eeg ~ group + s(time_ms, by=group, bs="ps", k=15) + s(subject, bs="re")
    + s(time_ms, series, bs="fs", xt="ps", m=c(2,1), k=10)"""


@pytest.mark.slow
@pytest.mark.skipif(not UCI.exists(), reason="the UCI recordings are not in ../shared")
def test_every_real_channel_is_ok_and_equals_its_own_fit(run):
    roles = ("--series", "epoch", "--time", "time_ms", "--channels", "FP1..CPZ")
    assert run("import", UCI, "study.zarr", *roles).status == 0
    assert run("fit", "study.zarr", "fits.zarr", "--formula", FORMULA, "--workers", 2).status == 0

    table, results = pd.read_csv(UCI), md.open_results("fits.zarr")
    assert list(results.table()["status"]) == ["ok"] * 61
    rows = table.iloc[::37]
    for channel in table.loc[:, "FP1":"CPZ"]:
        alone = md.fit(FORMULA.replace("eeg", channel), table, series="epoch", time="time_ms")
        expected, found = alone.predict(rows), results[channel].predict(rows)
        assert ((found["fit"] - expected["fit"]).abs() / expected["se"]).max() < 0.01, channel
        np.testing.assert_allclose(found["se"], expected["se"], rtol=0.01, err_msg=channel)
