"""The files in `deploy/`, read as their users read them, and a job to run through them."""

import ipaddress
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import mssm_dist as md
from mssm_dist.importers.simulate import simulate_frame

DEPLOY = Path(__file__).parents[2] / "deploy"
FORMULA = 'eeg ~ type + s(time, bs="ps", k=8) + s(series, bs="re")'


def make_certificates(*arguments):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    command = [DEPLOY / "make-certificates.sh", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def tls_environment(certificates):
    """What a shell gains from sourcing `dask.env`."""
    command = [shutil.which("bash"), "-c", 'source "$0" && env', certificates / "dask.env"]
    lines = subprocess.check_output(command, env={}, text=True).splitlines()
    return dict(line.split("=", 1) for line in lines if line.startswith("DASK_"))


def image_environment():
    """The Dask settings in the Dockerfile."""
    lines = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    return dict(shlex.split(line)[1].split("=", 1) for line in lines if line.startswith("ENV DASK"))


def write_job(folder, n_channels):
    """Write a study and `job.toml`, and return the study's rows."""
    frame = simulate_frame(trials=30, channels=n_channels, subjects=3)
    channels = list(frame.columns[-n_channels:])
    study = folder / "study.zarr"
    md.import_study(frame, study, series=["subject", "trial"], time="time", channels=channels)
    text = f"study = 'study.zarr'\noutput = 'fits.zarr'\nformula = '{FORMULA}'\n"
    (folder / "job.toml").write_text(text)
    return frame.astype(dict.fromkeys(channels, float))


def listens_on_loopback_only(processes):
    sockets = [entry for process in processes for entry in process.net_connections()]
    hosts = {entry.laddr.ip for entry in sockets if entry.status == "LISTEN"}
    return bool(hosts) and all(ipaddress.ip_address(host).is_loopback for host in hosts)
