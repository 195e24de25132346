"""The command line on Windows and macOS, by emulation."""

import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from mssm_dist.cli import fitting, terminal
from mssm_dist.cli.main import main


def test_windows_does_not_expand_a_formula(monkeypatch, tmp_path):
    formulas = ["~ s(time)", "eeg ~ a*b", "eeg ~ a %in% b"]
    flags = [word for formula in formulas for word in ("--formula", formula)]

    def note(job, **_):
        raise SystemExit(list(job.formula))

    monkeypatch.setattr("typer.core.os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    # Windows takes whatever follows a tilde for the name of a user.
    monkeypatch.setattr("os.path.expanduser", lambda text: text.replace("~", "C:/Users/", 1))
    monkeypatch.setattr(sys, "argv", ["mssm-dist", "fit", "a.zarr", "b.zarr", *flags])
    monkeypatch.setattr(fitting, "run_with_progress", note)
    with pytest.raises(SystemExit) as exit_:
        main()
    assert exit_.value.code == formulas


def test_output_that_windows_redirects_is_utf_8(monkeypatch):
    file = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "stdout", file)
    with pytest.raises(SystemExit):
        main(["--version"])
    terminal.result("λ 脳波")
    assert file.buffer.getvalue().decode().endswith("λ 脳波\n")


def test_apples_blas_gets_one_thread_before_numpy_is_loaded(run, monkeypatch):
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    run("--version")
    assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1"


@pytest.mark.slow
def test_the_main_job_needs_neither_fork_nor_posix_signals_nor_a_default_encoding(tmp_path):
    script = """
import os, signal, sys, types
from mssm_dist.cli.main import main
from mssm_dist import memory
from mssm_dist.jobs.cluster import processes

memory.sys = processes.sys = types.SimpleNamespace(**vars(sys) | {"platform": "win32"})
processes.signal = types.SimpleNamespace(SIGINT=2, SIGTERM=15)
del os.fork, os.sched_getaffinity, os.killpg
for command in (
    "simulate ü.zarr --trials 9 --channels 1",
    "fit ü.zarr fits.zarr --formula eeg~s(time)",
    "summary fits.zarr --csv ~/tests.csv",
    "report fits.zarr ~/report.html",
):
    try:
        main(command.split())
    except SystemExit as exit_:
        assert not exit_.code, command
"""
    strict = ["-X", "warn_default_encoding", "-W", "always::EncodingWarning"]
    ended = subprocess.run(
        [sys.executable, *strict, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    package = str(Path(fitting.__file__).parents[1])
    assert [line for line in ended.stderr.splitlines() if package in line] == []
    assert {"tests.csv", "report.html"} <= {path.name for path in tmp_path.iterdir()}
