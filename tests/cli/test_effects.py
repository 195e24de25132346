"""`mssm-dist test`, and the same effects in the report."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.importers.simulate_crossed import CrossedStudy
from tests.jobs.browser import needs_chromium
from tests.jobs.conftest import client  # noqa: F401
from tests.report.test_report import captions, opened

pytestmark = pytest.mark.slow  # The results are fitted on a cluster.

ODD, WINDOW = "=<i>$x$", "<b>N400"
LABEL = f"{ODD} - related"
FORMULA = 'eeg ~ prime + s(time, by=prime, k=8) + s(time, subject, bs="fs", m=1, k=4)'
EFFECT = {"term": "prime", "method": "cluster", "windows": {WINDOW: [300, 500]}}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, simulated = tmp_path_factory.mktemp("effects"), CrossedStudy(8, 24, 2)
    rows = simulated.frame().query("time % 32 == 4")
    rows["prime"] = rows["prime"].cat.rename_categories({"unrelated": ODD})
    rows["Cz"] -= 8 * (rows["prime"] == ODD) * np.exp(-(((rows["time"] - 400) / 100) ** 2))
    places = pd.DataFrame(simulated.positions, ["Cz", "Pz"], [*"xyz"])
    places.to_csv(folder / "places.csv", index_label="name")
    roles = {"series": ["subject", "trial"], "time": "time", "channels": ["Cz", "Pz"]}
    md.import_study(rows, folder / "study.zarr", montage=folder / "places.csv", **roles)
    return folder / "study.zarr"


@pytest.fixture(scope="module")
def results(study, client):  # noqa: F811
    options = {"formula": FORMULA, "effects": [EFFECT], "regions": {"both": ["Cz", "Pz"]}}
    return md.Job(study=study, output=study.with_name("fits.zarr"), **options).run(client=client)


def test_the_jobs_own_effects_are_tested_and_measured_over_the_subjects(run, results):
    finished = run("test", results.path, "--csv", "means.csv")
    effect = results.effect("prime")
    expected = md.describe_test(effect.test("subject", "cluster"))
    assert (finished.status, "Warning" in finished.err) == (0, False)
    assert " ".join(expected.split()) in " ".join(finished.out.split())
    written, measured = pd.read_csv("means.csv"), effect.measure("mean", (300, 500), "subject")
    np.testing.assert_allclose(written[["estimate", "se"]], measured[["estimate", "se"]])
    assert set(written["contrast"]) == {f"'{LABEL}"}


def test_workers_give_every_point_of_the_same_test(run, results, client):  # noqa: F811
    flags = "--effect", "prime", "--over", "series", "--scheduler", client.scheduler.address
    finished = run("test", results.path, *flags, "--csv", "-")
    written, test = pd.read_csv(io.StringIO(finished.out)), results.effect("prime").test("series")
    for name in ("fit", "p_corrected"):
        np.testing.assert_allclose(written[name], test[name].transpose("channel", ...).data.ravel())
    assert "holds for the subjects at hand" in finished.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--effect", "prim"], "Did you mean 'prime'"),
        (["--window", "300"], "write FROM,TO"),
        (["--window", "500,300"], "ends before it starts"),
        (["--window", "300,5000"], "window"),
        (["--method", "fdr"], "'tfce'"),
        (["--over", "subjct"], "Did you mean 'subject'"),
        (["--workers", "0"], "1 or more"),
        (["--csv", "mine.csv"], "--overwrite"),
        (["--csv", "a/b.csv"], "Cannot write"),
    ],
)
def test_bad_input_is_named_and_nothing_is_lost(run, results, flags, message):
    Path("mine.csv").write_text("mine")
    finished = run("test", results.path, *flags)
    assert (finished.status, finished.out) == (2, "")
    assert message in finished.err
    assert Path("mine.csv").read_text() == "mine"


@needs_chromium
def test_the_report_opens_with_the_effects_and_keeps_names_as_text(run, results, tmp_path):
    finished = run("report", results.path, "report.html")
    assert (finished.status, "Warning" in finished.err) == (0, False)
    effect = results.effect("prime")
    with opened(tmp_path / "report.html") as browser:
        assert browser.texts("h2")[0] == "The effect of prime"
        assert browser.texts(".result") == [md.describe_test(effect.test("subject", "cluster"))]
        cells = browser.texts(".effect > div .measures td")
        assert browser.texts("i, script, bdi b") == []
        assert LABEL in browser.texts(".clusters td")
        assert "prime was tested over subject" in browser.texts("#methods-text")[0]
    assert cells[:3] == [WINDOW, "Cz", LABEL]
    expected = effect.measure("mean", (300, 500), "subject")["estimate"]["Cz", LABEL]
    assert float(cells[3]) == pytest.approx(expected, rel=0.005)
    assert {"The effect in the region both", "On the scalp, averaged over each window"} < set(
        captions("report.html")
    )


def test_an_evoked_takes_any_variable_of_a_test_and_names_its_contrast(results):
    test = results.effect("prime").test("subject")
    for name, factor in {"fit": 1e-6, "statistic": 1, "p_corrected": 1, "cluster": 1}.items():
        evoked = results.to_evoked(test[name])
        assert (evoked.comment, evoked.ch_names) == (LABEL, ["Cz", "Pz"])
        np.testing.assert_allclose(1000 * evoked.times, test.time)
        np.testing.assert_allclose(evoked.data[0], factor * test[name].sel(channel="Cz").squeeze())
    with pytest.raises(md.InputError, match="one contrast"):
        results.to_evoked(results.means("prime").curves())


def test_too_few_subjects_get_a_remedy_and_an_untested_effect(run, client):  # noqa: F811
    rows = CrossedStudy(5, 24, 1).frame().query("time % 64 == 4")
    md.import_study(rows, "study.zarr", series=["subject", "trial"], time="time", channels="Cz")
    md.Job(study="study.zarr", output="fits.zarr", predictors="prime").run(client=client)
    refused = run("test", "fits.zarr")
    assert (refused.status, "without 's(time,subject):prime'" in refused.err) == (2, True)
    assert run("report", "fits.zarr", "report.html").status == 0
    assert "The effect at Cz" in captions("report.html")
    page = Path("report.html").read_text()
    assert ("Not tested." in page, "was tested" in page) == (True, False)
