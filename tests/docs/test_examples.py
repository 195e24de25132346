"""The manual's examples run as they are written, each page from top to bottom in a folder.

An example that needs a new table, file or variable gets it in `presumed.py`.
"""

import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from distributed import Client, LocalCluster

import mssm_dist as md
from mssm_dist.cli.main import main
from tests.docs import presumed
from tests.docs.pages import DOCS, PAGES, README, examples, page_id

TUTORIAL = DOCS / "start/tutorial.md"
# This address is never contacted: the tests' own scheduler takes its place.
SCHEDULER = "tcp://127.0.0.1:8786"

# Commands that are not run, and why. test_reference.py still parses all those of mssm-dist.
NOT_RUN = {
    r"pip |python3 -m venv ": "installs, as `make check-package` does",
    r"python -m (mssm_dist demo|mkdocs|pytest)": "is run by tests/cli or `make docs`, or runs this",
    r"make ": "installs an environment, and then runs these very tests or the benchmark",
    r"\.venv/bin/pre-commit ": "installs hooks into the checkout",
    r"python -m workflows\.": "works at the size of the paper, or runs a whole simulation study",
    r"(\w+=\$\()?sbatch ": "needs SLURM, which tests/deploy starts for itself",
    r"deploy/make-certificates\.sh ": "writes into the home folder; tests/deploy runs it elsewhere",
    r"(docker|kubectl|ssh) ": "needs a container runtime or another machine",
    r"dask (scheduler|worker) ": "listens on a fixed port; tests/jobs runs it on a free one",
    r"(export|source) ": "only prepares the shell for other commands of this list",
    r"mssm-dist .*--scheduler": "needs a remote scheduler",
    r"mssm-dist .*s3://": "needs an object store",
}


def runnable(page):
    return [
        example
        for example in examples(page)
        if example.language != "sh"
        or not any(re.match(pattern, example.text, re.DOTALL) for pattern in NOT_RUN)
    ]


def test_every_reason_not_to_run_a_command_is_still_needed():
    texts = [example.text for page in PAGES for example in examples(page)]
    assert [p for p in NOT_RUN if not any(re.match(p, text, re.DOTALL) for text in texts)] == []


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_every_example_can_be_run_or_has_a_reason(page):
    for example in runnable(page):
        assert example.language in ("python", "toml", "sh"), example
        assert example.language != "sh" or example.words[0] == "mssm-dist", example


def follow(page, folder):
    """Run the page's commands in a shell, and then its Python as one script, as a user would."""
    texts = {
        language: [example.text for example in runnable(page) if example.language == language]
        for language in ("sh", "python", "toml")
    }
    assert not texts["toml"]
    (folder / "example.py").write_text("\n".join(texts["python"]), encoding="utf-8")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = "\n".join([*texts["sh"], "python example.py"])
    assert "://" not in "".join([script, *texts["python"]]), "Tests contact no address."
    run = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.slow
def test_the_readme_runs(tmp_path):
    assert "unrelated - related" in follow(README, tmp_path)
    assert (tmp_path / "n400.png").stat().st_size
    assert set(md.open_results(tmp_path / "fits.zarr").table().status) == {"ok"}


@pytest.mark.slow
def test_the_tutorial_finds_an_effect_that_was_planted_at_one_channel(tmp_path):
    random, times = np.random.default_rng(0), np.arange(-10, 90) / 100
    info = mne.create_info(["Fz", "C3", "Pz"], 100, "eeg").set_montage("easycap-M1")
    events = np.c_[100 * np.arange(12), np.zeros(12, int), 1 + np.arange(12) % 2]
    for subject in range(8):
        signal = random.normal(size=(12, 3, 100)) + random.normal(size=(12, 3, 1))
        signal[::2, 2] += 6 * np.exp(-(((times - 0.4) / 0.08) ** 2))
        epochs = mne.EpochsArray(1e-6 * signal, info, events, -0.1, {"face": 1, "house": 2})
        epochs.save(tmp_path / f"sub-{subject:02}-epo.fif", verbose="error")
    printed = follow(TUTORIAL, tmp_path)
    clusters = printed.split("Significant clusters")[1].split("The mean effect")[0]
    assert set(re.findall("Fz|C3|Pz", clusters)) == {"Pz"}
    assert "house - face" in clusters
    assert (tmp_path / "figure.png").stat().st_size
    assert (tmp_path / "report.html").stat().st_size


@pytest.fixture(scope="module")
def client():
    options = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    presumed.write_sources(folder := tmp_path_factory.mktemp("sources"))
    return folder


@pytest.fixture(scope="module")
def stores(tmp_path_factory, client):
    presumed.write_stores(folder := tmp_path_factory.mktemp("stores"), client)
    return folder


@pytest.fixture
def one_cluster(client, monkeypatch):
    """What would start a local cluster uses the module's instead, which saves seconds each time."""
    run, shared = md.Job.run, {"workers": None, "client": client}
    monkeypatch.setattr(md.Job, "run", lambda job, **options: run(job, **options | shared))
    monkeypatch.setattr(md, "compare", partial(md.compare, client=client))
    return client.scheduler.address


@pytest.fixture
def folder(page, sources, stores, tmp_path, monkeypatch):
    """The working folder, with the presumed files and those stores that the page does not write."""
    shutil.copytree(sources, tmp_path, dirs_exist_ok=True)
    writers = {
        "study.zarr": r"(mssm-dist (import|simulate) |import_study\().*study\.zarr",
        "fits.zarr": r"(mssm-dist fit |Job\().*fits\.zarr",
    }
    for name, writer in writers.items():
        if not any(re.search(writer, example.text, re.DOTALL) for example in runnable(page)):
            shutil.copytree(stores / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield tmp_path
    plt.close("all")


def run_command(words):
    arguments = []
    for word in words[1:]:
        matches = sorted(map(str, Path().glob(word))) if re.fullmatch(r"\S*\*\S*", word) else []
        arguments += matches or [word]
    with pytest.raises(SystemExit) as exit_:
        main(arguments)
    assert exit_.value.code == 0, words


def run_job_file(text, folder, stores):
    """Each has a folder of its own. One that shows only a model's keys gets the two paths."""
    shutil.copytree(stores / "study.zarr", folder / "study.zarr")
    paths = "" if "study =" in text else 'study = "study.zarr"\noutput = "fits.zarr"\n'
    (folder / "job.toml").write_text(paths + text, encoding="utf-8")
    run_command(["mssm-dist", "fit", str(folder / "job.toml")])


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if runnable(page) and page not in (README, TUTORIAL)],
    ids=page_id,
)
def test_the_page_runs_without_a_warning_or_a_failed_channel(page, folder, stores, one_cluster):
    names = presumed.names(stores)
    for example in runnable(page):
        assert "://" not in example.text.replace(SCHEDULER, ""), "Tests contact no address."
        if example.language == "python":
            # The blank lines make a traceback show the page's own line.
            source = "\n" * (example.line - 1) + example.text.replace(SCHEDULER, one_cluster)
            exec(compile(source, page, "exec"), names)
        elif example.language == "toml":
            run_job_file(example.text, folder / f"line-{example.line}", stores)
        else:
            run_command(example.words)
    for output in folder.rglob("fits.zarr"):
        table = md.open_results(output).table()
        assert set(zip(table["status"], table["message"], strict=True)) == {("ok", "")}
