"""Jobs with crossed subjects and items: channels that lack trials, and shared smoothing."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import mssm_dist as md
from mssm_dist.importers.simulate_crossed import CrossedStudy
from mssm_dist.jobs.run import tasks
from tests.jobs.head import assert_same_fit, fit_alone

FORMULA = (
    'eeg ~ cell + s(time, by=cell, k=8) + s(time, subject, bs="fs", m=1, k=5)'
    ' + s(time, subject, by=cell, bs="fs", m=1, k=5, id=1)'
    ' + s(time, item, bs="fs", m=1, k=5) + s(time, series, bs="fs", m=1, k=5)'
)


@pytest.fixture(scope="module")
def crossed():
    frame = CrossedStudy(subjects=8, items=24, channels=5, ar1=0.5).frame()
    return frame[frame.time % 32 == 28].astype(dict.fromkeys(frame.columns[-5:], float))


@pytest.mark.slow
@pytest.mark.parametrize("formula", [FORMULA, FORMULA.rpartition(" + ")[0]], ids=["trials", "none"])
def test_channels_that_lack_trials_share_the_pass_and_get_their_own_fit(
    crossed, make_job, client, formula, product_form, monkeypatch
):
    frame = crossed.assign(
        Pz=crossed.Pz.where(crossed.trial % 7 > 0),
        Fz=crossed.Fz.where((crossed.subject != "s03") & (crossed.item != "i05")),
        Oz=crossed.Oz.where(crossed.cell != "related_high"),
    ).drop(columns="C3")
    apart, read = [], tasks._planned_rows
    monkeypatch.setattr(
        tasks, "_planned_rows", lambda c, one: apart.append(one.name) or read(c, one)
    )
    results = make_job(frame, formula=formula, ar1="estimate").run(client=client)

    assert apart == ["Oz"]
    for name in ("Pz", "Fz", "Oz"):
        model, expected = results[name], fit_alone(frame, name, formula, ar1="estimate")
        assert_same_fit(model, expected, frame[frame.cell != "related_high"])
        assert model.reml == pytest.approx(expected.reml, abs=1e-4)
        assert model.n_dropped == expected.n_dropped
        assert model.coef.index.equals(expected.coef.index)
        assert_allclose(model.fitted(), expected.fitted(), atol=1e-2)


@pytest.fixture
def shared_job(crossed, make_job, product_form):
    frame = crossed.assign(
        Fz=crossed.Cz - crossed.Pz, Oz=0.0, C3=crossed.C3.where(crossed.trial > 2)
    )
    return frame, make_job(frame, formula=FORMULA, ar1="estimate", smoothing="shared")


@pytest.mark.slow
def test_shared_smoothing_is_the_optimum_of_the_summed_criteria(shared_job, client):
    frame, job = shared_job
    results = job.run(client=client)
    assert results.table().status.tolist() == ["ok", "ok", "ok", "failed", "ok"]
    smoothing, rho = results["Cz"].smoothing, results["Cz"].ar1
    assert all(results[name].smoothing.equals(smoothing) for name in results.fitted_channels)

    def summed(smoothing, rho):
        control = md.Control(fixed_smoothing=smoothing)
        fits = (
            fit_alone(frame, c, FORMULA, ar1=rho, control=control) for c in results.fitted_channels
        )
        return sum(each.reml for each in fits)

    best = results.table().reml.sum()
    assert summed(smoothing, rho) == pytest.approx(best, abs=1e-5)
    direction = np.exp(0.03 * np.random.default_rng(0).choice([-1, 1], len(smoothing)))
    assert min(summed(smoothing * direction**sign, rho) for sign in (1, -1)) > best
    assert min(summed(smoothing, rho + step) for step in (0.002, -0.002)) > best

    a, b, difference = (results[name].predict(frame[::31]) for name in ("Cz", "Pz", "Fz"))
    assert np.abs((a.fit - b.fit - difference.fit) / difference.se).max() < 1e-3


@pytest.mark.slow
def test_a_resumed_job_keeps_its_shared_smoothing_and_never_mixes_two(shared_job, client):
    job = shared_job[1]
    before = job.run(client=client)["Pz"]
    zarr.open_array(f"{job.output}/status")[1:2] = np.array(["pending"], dtype=object)
    after = job.run(client=client)["Pz"]
    assert after.smoothing.equals(before.smoothing)
    assert_allclose(after.coef, before.coef, atol=1e-9)
    for other in {"smoothing": "channel"}, {"channels": ["Cz", "Pz"]}:
        with pytest.raises(md.InputError, match=f"another '{next(iter(other))}'"):
            md.Job(**dict(job) | other).run(client=client)


@pytest.mark.slow
def test_a_channel_with_a_wild_value_takes_no_part_and_names_its_trial(crossed, make_job, client):
    frame = crossed.drop(columns=["Oz", "C3"]).reset_index(drop=True)
    frame.loc[30, "Fz"] = 3e38
    frame.loc[5, "Pz"] = np.nan
    job = make_job(frame, formula="eeg ~ s(time)", smoothing="shared")
    with pytest.warns(md.ModelWarning, match=rf"3e\+38 in the series 's01/{frame.trial[30]}'"):
        smoothing = job.run(client=client)["Fz"].smoothing
    sound = md.Job(**dict(job) | {"channels": ["Cz", "Pz"]}).run(client=client, overwrite=True)
    assert_allclose(smoothing, sound["Cz"].smoothing, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "scaled_t"}, 'needs the family "gaussian"'),
        ({"strategy": "sharded"}, "Leave strategy out"),
    ],
)
def test_shared_smoothing_is_refused_where_it_is_not_built(crossed, make_job, options, message):
    with pytest.raises(md.InputError, match=message):
        make_job(crossed, formula="eeg ~ s(time)", smoothing="shared", **options).run()
