import numpy as np
import pandas as pd
import pytest

import mssm_dist as md


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    trial = np.repeat(np.arange(30), 20)
    frame = pd.DataFrame(
        {
            "trial": pd.array(trial, dtype="Int64"),
            "time": np.tile(np.arange(20.0), 30),
            "x": rng.uniform(size=600),
            "word": np.array(["null", "007", "ü/b"], dtype=object)[trial % 3],
            "dose": pd.Categorical(np.array(["low", "high"])[trial % 2], ["low", "high"], True),
            "flag": trial < 15,
        }
    )
    frame["y"] = np.sin(frame.time / 3) + rng.normal(size=30)[trial] + rng.normal(size=600)
    frame.loc[5, "word"], frame.loc[70, "x"] = None, np.nan
    return frame.sample(frac=1, random_state=1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ('y ~ word + flag + s(time, series, bs="fs", m=1, k=4)', {"ar1": "estimate"}),
        ('y ~ dose + s(x, by=dose) + te(time, x, bs=c("cc", "ps")) + (1 | trial)', {}),
        ('y ~ s(time, word, bs="sz", k=4) + (1 | trial) + offset(x)', {"solver": "sparse"}),
        ("y ~ s(time, x, k=12)", {"solver": "qr", "control": md.Control(start_smoothing=[2.0])}),
    ],
)
def test_a_loaded_model_equals_the_saved_one(data, tmp_path, formula, options):
    model = md.fit(formula, data, series="trial", time="time", **options)
    md.save(model, tmp_path / "model.zarr")
    loaded = md.load(tmp_path / "model.zarr")
    assert repr(loaded) == repr(model)
    pd.testing.assert_series_equal(loaded.coef, model.coef)
    pd.testing.assert_series_equal(loaded.smoothing, model.smoothing)
    pd.testing.assert_frame_equal(loaded.predict(data), model.predict(data), rtol=1e-12)
    np.testing.assert_allclose(
        loaded.residuals("whitened"), model.residuals("whitened"), atol=1e-12
    )


def test_saving_replaces_a_model_only_when_asked(data, tmp_path):
    path = tmp_path / "model.zarr"
    md.save(md.fit("y ~ x", data), path)
    with pytest.raises(md.InputError, match="overwrite"):
        md.save(md.fit("y ~ time", data), path)
    assert md.load(path).formula == "y ~ x"
    md.save(md.fit("y ~ time", data), path, overwrite=True)
    assert md.load(path).formula == "y ~ time"


def test_a_corrupt_model_is_refused(data, tmp_path):
    md.save(md.fit("y ~ x", data), tmp_path / "model.zarr")
    chunk = tmp_path / "model.zarr/fit/c/0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(md.InputError, match="fit/c/0 is corrupt"):
        md.load(tmp_path / "model.zarr")
