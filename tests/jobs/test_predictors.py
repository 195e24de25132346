"""The suggested formula, and jobs with predictors, regions and effects."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mssm_dist as md
from tests.jobs.head import assert_same_fit, fit_alone

BASIS = 'bs="fs", m=1, k=6'
FORMULA = "eeg ~ prime + s(time, by=prime, k=5)"


@pytest.fixture(scope="module")
def design():
    """`prime` varies within subjects and items, `size` and `w` by item, and `group` by subject."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        product(range(6), range(8), range(0, 240, 20)), columns=["subject", "item", "time"]
    )
    rows = rows.assign(
        trial=rows["item"],
        prime=np.where((rows.subject + rows["item"]) % 2, "unrelated", "related"),
        size=rows["item"] // 4,
        w=rows["item"] + 0.25,
        group=np.where(rows.subject < 3, "old", "young"),
    )
    return rows.assign(**{name: random.normal(size=len(rows)) for name in ("Cz", "Pz", "Fz")})


@pytest.fixture
def terms(make_job):
    def suggest(frame, predictors, **roles):
        study = make_job(frame, predictors=predictors).study
        return md.suggest_formula(study, predictors, **roles).removeprefix("eeg ~ ").split(" + ")

    return suggest


def test_effects_get_random_curves_where_they_vary(design, terms):
    assert terms(design, ["prime", "group", "w"], item="item") == [
        "prime * group",
        "s(time, by=interaction(prime, group), k=8)",
        "s(time, by=I(w - 3.75), k=8)",
        f"s(time, factor(subject), {BASIS})",
        f"s(time, factor(subject), by=prime, {BASIS}, id=1)",
        f"s(time, factor(subject), by=I(w - 3.75), {BASIS})",
        f"s(time, factor(item), {BASIS})",
        f"s(time, factor(item), by=interaction(prime, group), {BASIS}, id=2)",
        f"s(time, series, {BASIS})",
    ]


def test_one_subject_has_trial_curves_alone_and_codes_are_a_factor(design, terms):
    assert terms(design[design.subject == 0], ["size"], item="item") == [
        "factor(size)",
        "s(time, by=factor(size), k=8)",
        f"s(time, series, {BASIS})",
    ]


@pytest.mark.parametrize(("last", "k"), [(100, 10), (450, 30), (0.45, 30), (2000, 40)])
def test_k_follows_the_length_of_the_epoch(terms, last, k):
    rows = pd.DataFrame(product([1, 2], np.linspace(0, last, 90)), columns=["trial", "time"])
    assert terms(rows.assign(subject=1, Cz=1.0), [])[0] == f"s(time, k={k})"


@pytest.mark.parametrize(
    ("predictors", "message"),
    [
        (["prime", "nested"], "No trial has prime = 'related' and nested = 'b'.*interaction"),
        (["prme"], "Did you mean 'prime'"),
        (["w", "I(2 * w)"], "follows from the other predictors"),
        (["constant"], "same value in all trials"),
        (["gaze"], "changes within trials"),
        (["time"], "part of every suggested formula"),
        (["subject"], "named twice"),
    ],
)
def test_a_design_without_an_answer_is_refused(design, terms, predictors, message):
    nested = np.where((design.prime == "unrelated") & (design["size"] == 1), "b", "a")
    with pytest.raises(md.InputError, match=message):
        terms(design.assign(nested=nested, constant=1, gaze=design.Cz), predictors)


def test_a_job_records_its_formula_and_resumes_with_other_effects(design, make_job, client):
    odd = {
        "my `load`": pd.Categorical(design.prime, ordered=True),
        "pi": design.w.where(design["item"] > 0),
    }
    job = make_job(design.assign(**odd), predictors=list(odd), channels="Cz")
    results = job.run(client=client)
    assert results.job["formula"] == md.suggest_formula(job.study, list(odd))
    assert "I(`pi` - 4.25)" in results.job["formula"]
    assert (results.job["ar1"], results["Cz"].n_dropped, results.warnings) == ("estimate", 72, ())
    assert sum(label.startswith("s(time):factor") for label in results["Cz"].term_edf.index) == 2

    stages, effects = [], [{"term": "pi", "windows": {"P1": [80, 120]}}]
    again = md.Job(**dict(job) | {"effects": effects}).run(client=client, progress=stages.append)
    assert again.job["effects"][0]["windows"] == {"P1": [80, 120]}
    assert "fit" not in {progress.stage for progress in stages}


@pytest.mark.slow
@pytest.mark.parametrize("most_rows", [10**6, 0], ids=["planned here", "planned by the driver"])
def test_a_job_with_predictors_can_be_submitted(design, make_job, client, monkeypatch, most_rows):
    monkeypatch.setattr("mssm_dist.jobs.submission._MOST_ROWS_TO_PLAN", most_rows)
    job = make_job(design, predictors="group", channels=[], regions={"all": "Cz..Fz"})
    results = job.submit(client).wait()
    assert results.job["formula"] == md.suggest_formula(job.study, "group")
    assert results.fitted_channels == ["all"]


def test_only_a_gaussian_job_with_predictors_estimates_ar1_unasked():
    def ar1(**settings):
        return md.Job(study="a", output="b", **settings).ar1

    assert ar1(predictors="a") == ar1(predictors="a", family=md.families.Gaussian()) == "estimate"
    assert ar1(formula=FORMULA) is ar1(predictors="a", family="scaled_t") is None
    assert ar1(predictors="a", ar1=None) is None


def test_a_region_is_the_mean_of_its_members_and_missing_with_any(design, make_job, client):
    frame = design.assign(Pz=design.Pz.mask(design.index % 50 == 0))
    job = make_job(frame, formula=FORMULA, channels="Fz", regions={"back": ["Pz", "Cz"]})
    results = job.run(client=client)
    assert (results.channels, results.regions) == (("Fz", "back"), {"back": ("Cz", "Pz")})
    expected = fit_alone(frame.assign(back=(frame.Cz + frame.Pz) / 2), "back", FORMULA)
    assert_same_fit(results["back"], expected, frame)
    assert_allclose(results["back"].residuals(), expected.residuals(), atol=1e-3)
    rows = pd.DataFrame({"time": [40, 80], "prime": "related"})
    test = results.test_difference(rows, rows.assign(prime="unrelated"))
    assert test.p_corrected.sel(channel="back").notnull().all()
    with pytest.raises(md.InputError, match="another 'regions'"):
        md.Job(**dict(job) | {"regions": {"back": ["Pz"]}}).run(client=client)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"predictors": "prime"}, "not both"),
        ({"item": "item"}, "go with 'predictors'"),
        ({"regions": {"Cz": ["Pz"]}}, "a name that no channel has"),
        ({"regions": {"back": []}}, "is empty"),
        ({"regions": {"back": ["PZ"]}}, "In the region 'back'.*Did you mean 'Pz'"),
        ({"regions": ["Pz"]}, "a list of channels for each name"),
        ({"effects": [{"term": "prime", "metod": "tfce"}]}, "Did you mean 'method'"),
        ({"effects": [{"by": "prime"}]}, "needs the key 'term'"),
        ({"effects": [{"term": "prime", "windows": {"a": [2]}}]}, "two times for each name"),
        ({"effects": [{"term": "prime", "windows": {"a": [2, 1]}}]}, "ends before it starts"),
        ({"effects": [{"term": "prime:w"}]}, "needs 'w', which the formula lacks"),
        ({"effects": [{"term": "prime", "over": "subjects"}]}, "Did you mean 'subject'"),
    ],
)
def test_bad_keys_are_refused(design, make_job, client, settings, message):
    with pytest.raises(md.InputError, match=message):
        make_job(design, formula=FORMULA, **settings).run(client=client)


def test_an_interaction_gives_a_covariate_a_slope_in_each_condition(design, terms):
    design = design.assign(Cz=design.Cz + np.where(design.prime == "related", 2, -1) * design.w)
    suggested = terms(design, ["w:prime"])
    assert suggested == terms(design, ["w", "prime", "prime : w"])
    model = fit_alone(design, "Cz", "eeg ~ " + " + ".join(suggested))
    slopes = model.effect("w", by="prime").measure("mean", (0, 220), over="subject")
    assert_allclose(slopes["estimate"], [2, -1], atol=0.1)
    with pytest.raises(md.InputError, match=r"ti\(time, w, item\)"):
        terms(design, ["w:item"])
