import html
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mssm_dist as md
from mssm_dist.head.results import store_of
from mssm_dist.model.model import state_of
from mssm_dist.report import sample
from mssm_dist.report.channels import ChannelRenderer
from mssm_dist.store.results_format import ResultsWriter
from tests.cli.test_real_head import UCI
from tests.jobs.browser import chromium, needs_chromium

pytestmark = pytest.mark.slow  # The results are fitted on a cluster.

ODD = "<b>$x$</b>"
CHANNELS = ["Cz", ODD, "flat", "late"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    trials = pd.DataFrame({"trial": range(40), "kind": ["<i>a", "b"] * 20})
    trials["w"], trials["rt"] = random.uniform(size=40), random.exponential(size=40)
    rows = trials.merge(pd.DataFrame({"time_ms": np.arange(12) * 10.0}), how="cross")
    for name in CHANNELS:
        rows[name] = np.sin(rows.time_ms / 30) + random.normal(size=len(rows))
    rows = rows.assign(flat=0.0, seen=1, choice=random.choice(["x", "y", "z"], len(rows)))
    rows = rows.assign(count=random.poisson(3, len(rows)), rt=random.exponential(size=len(rows)))
    places = pd.DataFrame({"name": CHANNELS, "x": [0, 0.05, -0.05, 0], "y": [0, 0, 0, 0.05]})
    places.assign(z=0.08).to_csv(folder / "places.csv", index=False)
    keys = {"series": "trial", "time": "time_ms"}
    md.import_study(
        rows, folder / "study.zarr", channels=CHANNELS, montage=folder / "places.csv", **keys
    )
    md.import_study(rows, folder / "plain.zarr", **keys)
    return folder


@pytest.fixture(scope="module")
def results(folder, client):
    """With one channel that has failed, and one that is still to come."""
    formula = "eeg ~ kind + s(time_ms, by=kind, k=5)"
    job = md.Job(study=folder / "study.zarr", output=folder / "fits.zarr", formula=formula, ar1=0.2)
    results = job.run(client=client)
    ResultsWriter(results.path, store_of(results).origin.identity).write_state(3, "pending")
    return results


def captions(page):
    return [
        html.unescape(text) for text in re.findall("<figcaption>(.*?)<", Path(page).read_text())
    ]


@contextmanager
def opened(page):
    """In a browser, where every picture has loaded with no request and no message."""
    with chromium(page.with_name("profile")) as browser:
        browser.visit("about:blank")
        browser.requests(), browser.console()
        browser.visit(page.as_uri())
        assert [url for url in browser.requests() if not url.startswith("data:")] == [page.as_uri()]
        assert browser.console() == []
        widths = browser.run("return [...document.images].map(image => image.naturalWidth)")
        assert len(widths) == len(captions(page))
        assert min(widths) > 300
        yield browser


@needs_chromium
@pytest.mark.skipif(not UCI.exists(), reason="the UCI recordings are not in ../shared")
def test_real_recordings_reach_their_report_in_three_commands(run, client, tmp_path):
    roles = ("--series", "epoch", "--time", "time_ms", "--channels", "CZ,PO8")
    model = ("--formula", "eeg ~ group + s(time_ms, by=group)", "--ar1", "estimate")
    cluster = ("--scheduler", client.scheduler.address)
    assert run("import", UCI, "study.zarr", *roles).status == 0
    assert run("fit", "study.zarr", "fits.zarr", *model, *cluster).status == 0
    assert run("report", "fits.zarr", "report.html").status == 0
    with opened(tmp_path / "report.html") as browser:
        assert browser.texts("h3") == ["CZ ok", "PO8 ok"]
        assert browser.texts("figcaption").count("The residuals' autocorrelation") == 2
        assert "no positions" in browser.texts("#gaps")[0]


@needs_chromium
def test_a_browser_shows_an_unfinished_job_with_no_request_and_no_error(run, results, tmp_path):
    finished = run("report", results.path, "report.html", "--workers", 2)
    assert (finished.status, "Warning" in finished.err) == (1, False)
    with opened(tmp_path / "report.html") as browser:
        assert browser.texts("#channels tbody th") == ["flat", "late", "Cz", ODD]
        assert "is flat" in browser.texts("#channels .message")[0]
        assert "1 of 4 are pending" in browser.texts(".notice")[0]
        assert browser.texts("h3 bdi") == ["Cz", ODD]
        assert browser.texts(".channel pre")[1] == str(results[ODD].summary())
        assert browser.texts("i, script, bdi b") == []
        assert f"mssm-dist {md.__version__}" in browser.texts("#methods-text")[0]
    assert "On the scalp: b − <i>a, not tested" in captions("report.html")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"formula": "Cz ~ 1"}, []),
        ({"formula": "rt ~ kind + w", "family": "cox", "event": "seen"}, ["Survival curves", "w"]),
        (
            {"formula": ["choice ~ kind", "~ s(w, k=4)"], "family": "multinomial"},
            ["The population's curves, predictor 1", "s.1(w)"],
        ),
        (
            {"formula": "count ~ te(w, log(rt), k=3) + offset(log(rt))", "family": "poisson"},
            ["The population's curves", "te(w,log(rt))"],
        ),
        ({"formula": ["Cz ~ w", "~ 1"], "family": "tests.families.mine:NormalWithGradient"}, ["w"]),
    ],
)
def test_any_model_is_reported_in_full(run, folder, client, options, expected):
    md.Job(study=folder / "plain.zarr", output="fits.zarr", **options).run(client=client)
    finished = run("report", "fits.zarr", "report.html")
    assert (finished.status, "Warning" in finished.err) == (0, False)
    assert set(expected) <= set(captions("report.html"))
    assert "Parametric coefficients" in Path("report.html").read_text()


def test_what_is_missing_is_said_and_the_rest_is_drawn(run, folder, client, monkeypatch):
    shutil.copytree(folder / "plain.zarr", "study.zarr")
    md.Job(study="study.zarr", output="fits.zarr", formula="Cz ~ s(w, k=4)").run(client=client)
    shutil.rmtree("study.zarr")
    monkeypatch.setattr(md.plot, "term", lambda *_, ax: 1 / 0)
    finished = run("report", "fits.zarr", "report.html")
    assert captions("report.html") == ["The population's curves"]
    for text in (finished.err, Path("report.html").read_text()):
        assert re.search("Left out: the residual checks.*needs the study", text)
        assert re.search(r"Left out: s\(w\).*ZeroDivisionError", text)


def test_a_file_is_replaced_only_if_asked_and_a_job_needs_no_model_yet(run, folder, client):
    job = md.Job(
        study=folder / "study.zarr", output="fits.zarr", formula="eeg ~ w", channels="flat"
    )
    job.run(client=client)
    Path("report.html").write_text("mine")
    for target, message in [
        ("report.html", "--overwrite"),
        (".", "no file"),
        ("a/b", "Cannot write"),
    ]:
        finished = run("report", "fits.zarr", target)
        assert (finished.status, message in finished.err) == (2, True)
    assert Path("report.html").read_text() == "mine"
    assert run("report", "fits.zarr", "report.html", "--overwrite").status == 1
    assert "1 failed" in Path("report.html").read_text()
    assert sorted(path.name for path in Path().iterdir()) == ["fits.zarr", "report.html"]


def test_a_large_study_is_checked_on_whole_series(results, monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 100)
    monkeypatch.setattr(sample, "_ROWS_AT_ONCE", 64)
    chosen = sample.Sample.of(store_of(results).study(), state_of(results[ODD]).estimate.spec)
    _, signal = chosen.signals(["Cz", ODD])
    found = ChannelRenderer(results, chosen).model(ODD, signal).residuals("whitened")
    expected = results[ODD].residuals("whitened").reshape(40, 12)[chosen.series]
    assert (len(chosen.series), chosen.is_whole) == (9, False)
    np.testing.assert_allclose(found, expected.ravel())


def test_a_notebook_shows_problems_first_and_names_as_text(results):
    shown = results._repr_html_()
    assert "1 failed, 1 pending, 2 ok" in shown
    assert shown.index(">flat<") < shown.index(">Cz<") < shown.index(html.escape(ODD))
