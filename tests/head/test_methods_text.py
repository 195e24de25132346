import shutil

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.head.methods_text import describe_methods

pytestmark = pytest.mark.slow  # The results are fitted on a cluster.


def test_the_paragraph_counts_the_trials_as_they_were_fitted(tmp_path, client):
    trials = pd.DataFrame({"Subject": np.repeat(list("abc"), 10), "trial": range(30)})
    trials = trials.assign(prime=["related", "unrelated"] * 15, w=np.linspace(0, 1, 30))
    trials.loc[0, "w"] = np.nan
    times = pd.DataFrame({"time_ms": np.arange(-8, 33) * 1000 / 128})
    rows = trials.merge(times, how="cross")
    rows[["Cz", "Pz"]] = np.random.default_rng(0).normal(size=(len(rows), 2))
    rows.loc[rows.trial.isin([1, 3]), "Pz"] = np.nan
    study = tmp_path / "study.zarr"
    md.import_study(rows, study, series=["Subject", "trial"], time="time_ms", channels=["Cz", "Pz"])
    results = md.Job(
        study=study,
        output=tmp_path / "fits.zarr",
        formula="eeg ~ prime + w + s(time_ms, k=5)",
        regions={"back": ["Cz", "Pz"]},
        effects=[{"term": "prime", "over": "series", "method": "tfce"}],
    ).run(client=client)
    text = describe_methods(results)
    for part in (
        "27 to 29 trials in each channel (of 30 imported) from 3 subjects.",
        "had 14 (related), 13 to 15 (unrelated) trials.",
        "from −62.5 to 250 ms, at 128 Hz.",
        "to each of 2 channels",
        "The mean of Cz, Pz was fitted as the region back.",
        "prime was tested over series, and corrected by threshold-free cluster enhancement.",
        f"mssm-dist {md.__version__}",
    ):
        assert part in text
    shutil.rmtree(study)
    assert "cannot be counted without the study" in describe_methods(results)
