"""Jobs with several linear predictors, Cox models and users' likelihoods."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import mssm_dist as md
from mssm_dist.cli.main import main
from tests.families import mine
from tests.jobs.head import assert_same_fit, fit_alone, head_frame
from tests.jobs.processes import Cluster

UCI = Path(__file__).resolve().parents[3] / "shared" / "data" / "eeg" / "uci_small_wide.csv.gz"
TRIALS = ['eeg ~ s(time, k=5) + s(time, series, bs="fs", m=1, k=4)', '~ s(series, bs="re")']
PLAIN = ["eeg ~ time", "~ type"]
FIXED = md.Control(fixed_smoothing=5)
PATH = "tests.families.mine:NormalWithInformation"
pytestmark = pytest.mark.usefixtures("product_form", "small_shards")


@pytest.fixture(scope="module")
def head():
    frame = head_frame(trials=12, channels=2)
    return frame.assign(Pz=frame["Pz"].mask(frame.index % 17 == 0), seen=frame.index % 5 > 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "formula", "strategy"),
    [
        ("gaussian_ls", TRIALS, "channels"),
        ("gaussian_ls", TRIALS, "sharded"),
        ("gamma_ls", TRIALS, "channels"),
        ("multinomial", PLAIN, "channels"),
        ("multinomial", PLAIN, "sharded"),
        ("cox", TRIALS[0], "auto"),
        (PATH, PLAIN, "sharded"),
        ("tests.families.mine:NormalWithGradient", PLAIN, "channels"),
    ],
    ids=lambda value: value.split(":")[-1][:21] if isinstance(value, str) else "",
)
def test_a_job_equals_the_fit_in_one_process(client, head, make_job, family, formula, strategy):
    # By rank, so that some shards lack a class.
    classes = (head["Pz"] + head.index / 50).rank(pct=True) // 0.34
    values = {"gamma_ls": np.exp(head["Pz"] / 20), "multinomial": classes}.get(family, head["Pz"])
    frame, options = head.assign(Pz=values), {"family": family, "control": FIXED}
    options |= {"event": "seen"} if family == "cox" else {}
    job = make_job(frame, formula=formula, channels=["Pz"], strategy=strategy, **options)
    found, expected = job.run(client=client)["Pz"], fit_alone(frame, "Pz", formula, **options)
    assert_same_fit(found, expected, frame)
    np.testing.assert_allclose(found.coef, expected.coef, atol=2e-3)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.01)
    if family == "cox":
        pd.testing.assert_frame_equal(*(m.survival(frame[:3], [1, 5]) for m in (found, expected)))


@pytest.mark.slow
def test_a_sharded_fit_finds_a_flat_trial(client, head, make_job):
    frame, formula = head.assign(Cz=head["Cz"].mask(head["trial"] == 3, 0)), ["eeg ~ g", "~ g"]
    frame["g"] = frame["trial"] == 3
    job = make_job(frame, formula=formula, family="gaussian_ls", channels="Cz", strategy="sharded")
    with pytest.warns(md.ModelWarning, match="flat trials"):
        model = job.run(client=client)["Cz"]
    assert model.family.floor == pytest.approx(frame["Cz"].std(ddof=0) / 100)
    assert np.exp(model.coef.iloc[2:].sum()) == pytest.approx(model.family.floor)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"event": "seen", "strategy": "sharded"}, "sum over rows"), ({"event": "w"}, "0 nor 1")],
)
def test_a_bad_cox_job_is_refused_before_it_starts(client, head, make_job, options, message):
    with pytest.raises(md.InputError, match=message):
        make_job(head, formula="eeg ~ time", family="cox", **options).run(client=client)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["channels", "sharded"])
@pytest.mark.parametrize("error", [ZeroDivisionError, FileNotFoundError])
def test_an_exception_fails_its_channel_with_the_traceback(client, head, make_job, strategy, error):
    class Fussy(mine.NormalWithInformation):
        def gradient(self, eta, y):
            if y.mean() > 500:
                raise error("too large for me")
            return super().gradient(eta, y)

    frame = head.assign(Cz=head["Cz"] + 1000)
    job = make_job(frame, formula=["eeg ~ 1", "~ 1"], family=Fussy(), strategy=strategy)
    table = job.run(client=client).table()
    assert list(table.status) == ["failed", "ok"]
    assert "too large for me" in table.message["Cz"]
    assert "in gradient\n" in table.message["Cz"]


def test_an_instance_resumes_only_with_the_same_state(client, head, make_job):
    job = make_job(head, formula="eeg ~ time", family=mine.Student(df=50))
    first = job.run(client=client)["Cz"]
    assert_same_fit(first, fit_alone(head, "Cz", "eeg ~ time", family=mine.Student(df=50)), head)
    steps = []
    same = md.Job(**dict(job) | {"family": mine.Student(df=50)})
    again = same.run(client=client, progress=steps.append)
    assert not steps
    assert list(again.table().status) == ["ok", "ok"]
    with pytest.raises(md.InputError, match="another 'family'"):
        md.Job(**dict(job) | {"family": mine.Student(df=5)}).run(client=client)
    with pytest.raises(md.InputError, match="import path"):
        job.submit(client)


def test_a_job_file_gives_a_class_its_arguments(client, head, make_job, tmp_path):
    make_job(head, formula="eeg ~ 1")
    (file := tmp_path / "job.toml").write_text(
        'study = "study.zarr"\noutput = "fits.zarr"\nformula = ["eeg ~ time"]\n'
        'family = {name = "tests.families.mine:Student", df = 50}\n'
    )
    found = md.Job.from_file(file).run(client=client)["Cz"]
    assert_same_fit(found, fit_alone(head, "Cz", "eeg ~ time", family=mine.Student(df=50)), head)


def test_the_command_line_takes_formulas_and_an_import_path(client, head, make_job, capsys):
    job = make_job(head, formula=PLAIN)
    flags = ["--family", PATH, "--formula", PLAIN[0], "--formula", PLAIN[1]]
    flags += ["--scheduler", client.scheduler.address]
    for words in (["fit", job.study, job.output, *flags], ["summary", job.output]):
        with pytest.raises(SystemExit) as finished:
            main(words)
        assert finished.value.code == 0
    assert "eeg ~ time, ~ type" in capsys.readouterr().out
    found = md.open_results(job.output).predict(head[:9], parameter=1)["fit"].sel(channel="Cz")
    expected = fit_alone(head, "Cz", PLAIN, family="gaussian_ls").predict(head[:9], parameter=1)
    np.testing.assert_allclose(found, expected["fit"], atol=1e-5)


@pytest.mark.slow
def test_other_processes_take_a_path_or_an_instance_of_a_local_class(head, make_job, tmp_path):
    class Local(mine.NormalWithInformation):
        pass

    expected = fit_alone(head, "Cz", PLAIN, family="gaussian_ls")
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.start_scheduler("--no-dashboard")
        cluster.start_worker()
        job = make_job(head, formula=PLAIN, family=PATH, channels=["Cz"])
        job.submit(cluster.address).wait()
        assert_same_fit(md.open_results(job.output)["Cz"], expected, head)
        with Client(cluster.address, set_as_default=False) as client:
            results = md.Job(**dict(job) | {"family": Local()}).run(client=client, overwrite=True)
    assert_same_fit(results["Cz"], expected, head)


@pytest.mark.slow
@pytest.mark.skipif(not UCI.exists(), reason="the public data in ../shared are absent")
def test_each_real_trial_gets_curves_of_its_mean_and_spread(client, tmp_path):
    frame, study = pd.read_csv(UCI), tmp_path / "uci.zarr"
    md.import_study(frame, study, series="epoch", time="time_ms", channels=["CZ", "PZ"])
    smooths = 's(time_ms) + s(time_ms, series, bs="fs", m=1, k=5)'
    formula = [f"eeg ~ group + {smooths}", f"~ {smooths}"]
    job = md.Job(study=study, output=tmp_path / "fits.zarr", formula=formula, family="gaussian_ls")
    with pytest.warns(md.ModelWarning, match="flat trials"):
        results = job.run(client=client)
    assert list(results.table().status) == ["ok", "ok"]
    assert "flat trials" in results.table().message["CZ"]
    assert not results["PZ"].warnings
    assert results["PZ"].residuals("pearson").std() == pytest.approx(1, abs=0.05)
