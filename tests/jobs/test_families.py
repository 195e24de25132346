"""Jobs of generalized models, against the fit in one process."""

import numpy as np
import pytest
import zarr
from distributed import Client

import mssm_dist as md
from mssm_dist.cli.main import main
from mssm_dist.families import Binomial, Gamma, NegativeBinomial, Ordinal, ScaledT
from tests.families import oracle
from tests.jobs.head import assert_same_fit, fit_alone, head_frame
from tests.jobs.processes import Cluster, wait_until

FORMULA = 'eeg ~ type + s(time, bs="ps", k=6) + s(time, series, bs="fs", xt="ps", m=c(2,1), k=4)'
pytestmark = pytest.mark.usefixtures("product_form", "small_shards")


@pytest.fixture(scope="module")
def head():
    return head_frame(trials=12, channels=2)


def drawn(head, family):
    ones = np.ones(len(head))
    return head.assign(**{c: oracle.draw(family, head[c] / 3, ones)[1] for c in ("Cz", "Pz")})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "strategy"),
    # One with a scale and one with shapes: round trips are slow, and local shards try them all.
    [
        *((family, "channels") for family in oracle.USUAL),
        (Gamma(link="log"), "sharded"),
        (ScaledT(df=5, sigma=0.7), "sharded"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_job_equals_the_fit_in_one_process(client, head, make_job, family, strategy):
    frame = drawn(head, family)
    frame.loc[frame.index[::17], "Pz"] = np.nan
    options = {"family": type(family)(link=family.link), "control": md.Control(fixed_smoothing=5)}
    job = make_job(frame, formula=FORMULA, channels=["Pz"], strategy=strategy, **options)
    found, expected = job.run(client=client)["Pz"], fit_alone(frame, "Pz", FORMULA, **options)
    assert_same_fit(found, expected, frame)
    np.testing.assert_allclose(found.family.shapes, expected.family.shapes, atol=1e-3)
    np.testing.assert_allclose(found.residuals(), expected.residuals(), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["channels", "sharded"])
def test_a_job_by_lqefs_equals_newtons_fit_in_one_process(client, head, make_job, strategy):
    formulas = [FORMULA, '~ s(time, bs="ps", k=5)']
    options = {"family": "gaussian_ls", "control": md.Control(fixed_smoothing=5, max_steps=20)}
    job = make_job(
        head, formula=formulas, channels=["Pz"], strategy=strategy, method="lqefs", **options
    )
    found = job.run(client=client)["Pz"]
    assert found.method == "lqefs"
    assert_same_fit(found, fit_alone(head, "Pz", formulas, **options), head)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["channels", "sharded"])
def test_a_channel_out_of_range_fails_alone(client, head, make_job, strategy):
    frame = drawn(head, Gamma())
    frame.loc[frame.index[[1500, 1600]], "Cz"] = 0
    job = make_job(frame, formula="eeg ~ s(time)", family="gamma", strategy=strategy)
    table = job.run(client=client).table()
    assert list(table.status) == ["failed", "ok"]
    assert "2 rows, first in row 1500" in table.message["Cz"]


@pytest.mark.parametrize(
    ("family", "strategy"),
    [("tweedie", "channels"), ("ordinal", "sharded"), (Ordinal(cuts=(-1, 0, 2)), "channels")],
    ids=str,
)
def test_a_job_of_amounts_or_ratings_equals_the_fit(client, head, make_job, family, strategy):
    name, signal = getattr(family, "name", family), head["Pz"] / head["Pz"].std()
    values = {"tweedie": signal.clip(0) ** 2, "ordinal": 1.0 + np.digitize(signal, [-1, 0, 1])}
    frame = head.assign(Pz=values[name])
    formula, options = 'eeg ~ type + s(time, bs="ps", k=6)', {"family": family, "method": "pql"}
    job = make_job(frame, formula=formula, channels=["Pz"], strategy=strategy, **options)
    results, expected = job.run(client=client), fit_alone(frame, "Pz", formula, **options)
    assert_same_fit(results["Pz"], expected, frame)
    assert results.table().scale["Pz"] == pytest.approx(expected.scale, rel=1e-3)
    np.testing.assert_allclose(results["Pz"].fitted(), expected.fitted(), atol=1e-3)


def test_an_ordinal_job_refuses_to_make_a_factor_of_the_signal(client, head, make_job):
    job = make_job(head, formula="ordered(eeg, levels=c(3, 2, 1)) ~ type", family="ordinal")
    with pytest.raises(md.InputError, match="Number its classes"):
        job.run(client=client)


@pytest.mark.parametrize("is_recorded", [True, False], ids=["today's store", "an earlier store"])
def test_a_half_done_job_resumes_with_its_first_method(client, head, make_job, is_recorded):
    frame = drawn(head, Binomial())
    job = make_job(frame, formula="eeg ~ s(time)", family="binomial")
    assert job.run(client=client)["Cz"].method == "laplace"
    store = zarr.open_group(job.output)
    store["status"][1:2] = np.array(["pending"], dtype=object)
    if not is_recorded:
        del store.attrs["method"]
    assert job.run(client=client)["Pz"].method == ("laplace" if is_recorded else "pql")


def test_a_job_file_gives_a_family_its_settings(client, head, make_job, tmp_path):
    make_job(head, formula="eeg ~ 1")
    file = tmp_path / "job.toml"
    file.write_text(
        'study = "study.zarr"\noutput = "fits.zarr"\nformula = "eeg ~ s(time)"\n'
        'family = {name = "scaled_t", df = 4}\n'
    )
    found = md.Job.from_file(file).run(client=client)["Cz"]
    assert found.family.df == 4
    assert_same_fit(found, fit_alone(head, "Cz", "eeg ~ s(time)", family=ScaledT(df=4)), head)


def test_the_command_line_sets_family_link_and_method(client, head, make_job):
    frame = drawn(head, NegativeBinomial(theta=4))
    job = make_job(frame, formula="eeg ~ s(time)")
    flags = ["--family", "negative_binomial", "--link", "sqrt", "--method", "pirls"]
    flags += ["--formula", job.formula, "--scheduler", client.scheduler.address]
    with pytest.raises(SystemExit) as finished:
        main(["fit", str(job.study), str(job.output), *flags])
    assert finished.value.code == 0
    found = md.open_results(job.output)["Cz"]
    assert found.method == "pirls"
    expected = fit_alone(frame, "Cz", job.formula, family=NegativeBinomial(link="sqrt"))
    assert_same_fit(found, expected, frame)


@pytest.mark.slow
def test_a_sharded_binomial_fit_that_loses_a_worker_is_unchanged(head, make_job, tmp_path):
    frame = drawn(head, Binomial())
    job = make_job(frame, formula=FORMULA, channels=["Cz"], family="binomial", strategy="sharded")
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.start_scheduler("--no-dashboard")
        victim, _ = cluster.start_worker("--name", "victim"), cluster.start_worker()
        lost = []

        def strike(progress):
            if len(progress.reml) >= 2 and not lost:
                workers = client.scheduler_info()["workers"]
                address = next(key for key, info in workers.items() if info["name"] == "victim")
                lost.append(client.has_what()[address])
                cluster.kill(victim)

        with Client(cluster.address, set_as_default=False) as client:
            wait_until(lambda: len(client.nthreads()) == 2, "the workers")
            results = job.run(client=client, progress=strike)
    assert any("cross-products" in str(key) for key in lost[0])
    assert results.table().status["Cz"] == "ok"
    assert_same_fit(results["Cz"], fit_alone(frame, "Cz", FORMULA, family="binomial"), frame)
