import os
import socket
import ssl
import subprocess
import sys

import pytest
from distributed import Client, Security
from distributed.comm import get_address_host_port

import mssm_dist as md
from mssm_dist.jobs.cluster.processes import WORKER_ENVIRONMENT
from tests.deploy.recipes import (
    FORMULA,
    image_environment,
    make_certificates,
    tls_environment,
    write_job,
)
from tests.jobs.head import assert_same_fit, fit_alone
from tests.jobs.processes import PATIENCE, Cluster


@pytest.fixture(scope="module")
def cluster(certificates, tmp_path_factory):
    """A scheduler and a worker with the settings of the container image."""
    environment = tls_environment(certificates) | image_environment()
    with Cluster(tmp_path_factory.mktemp("cluster"), environment) as started:
        assert started.start_scheduler().startswith("tls://127.0.0.1:")
        started.start_worker(nanny=True)
        yield started


def member_of(certificates):
    return Security(
        require_encryption=True,
        tls_ca_file=str(certificates / "ca.pem"),
        tls_client_cert=str(certificates / "client.pem"),
        tls_client_key=str(certificates / "client.key"),
    )


@pytest.mark.slow
def test_a_job_over_tls_equals_the_fit_in_one_process(cluster, certificates, tmp_path):
    frame = write_job(tmp_path, n_channels=2)
    command = ["fit", tmp_path / "job.toml", "--scheduler", cluster.address]
    subprocess.run(
        [sys.executable, "-m", "mssm_dist", *command],
        env=os.environ | tls_environment(certificates),
        timeout=PATIENCE,
        check=True,
    )
    results = md.open_results(tmp_path / "fits.zarr")
    assert list(results.table().status) == ["ok", "ok"]
    assert_same_fit(results["Cz"], fit_alone(frame, "Cz", FORMULA), frame)


@pytest.mark.slow
def test_the_image_settings_reach_the_worker_behind_its_nanny(cluster, certificates):
    with Client(cluster.address, security=member_of(certificates), set_as_default=False) as client:
        found = {name: client.submit(os.getenv, name).result() for name in WORKER_ENVIRONMENT}
    assert found == WORKER_ENVIRONMENT


@pytest.mark.slow
def test_a_client_without_tls_is_turned_away(cluster):
    with pytest.raises(OSError, match=r"[Tt]imed out|closed"):
        Client(cluster.address.replace("tls://", "tcp://"), timeout=2, set_as_default=False)


@pytest.mark.slow
def test_a_client_of_another_authority_is_turned_away(cluster, certificates, tmp_path):
    make_certificates(tmp_path)
    security = member_of(tmp_path)
    security.tls_ca_file = str(certificates / "ca.pem")
    with pytest.raises(OSError, match=r"[Tt]imed out|closed|UNKNOWN_CA"):
        Client(cluster.address, security=security, timeout=2, set_as_default=False)


@pytest.mark.slow
def test_a_client_without_a_certificate_is_turned_away(cluster, certificates):
    """Dask's own client would not even try, and so would not show that the scheduler refuses."""
    context = ssl.create_default_context(cafile=certificates / "ca.pem")
    context.check_hostname = False
    with (
        socket.create_connection(get_address_host_port(cluster.address), PATIENCE) as plain,
        context.wrap_socket(plain) as encrypted,
        pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"),
    ):
        encrypted.recv(1)


def test_keys_are_for_their_owner_only_and_the_authority_keeps_none(certificates):
    keys = {path.name: path.stat().st_mode & 0o777 for path in certificates.rglob("*.key")}
    assert keys == {"scheduler.key": 0o600, "worker.key": 0o600, "client.key": 0o600}


def test_certificates_are_never_overwritten(certificates):
    before = {path: path.read_bytes() for path in certificates.iterdir()}
    second = make_certificates(certificates)
    assert second.returncode == 2
    assert "name a new folder" in second.stderr
    assert {path: path.read_bytes() for path in certificates.iterdir()} == before
