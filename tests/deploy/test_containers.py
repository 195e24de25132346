import ast

import pytest
import yaml

from mssm_dist.jobs.cluster.processes import WORKER_ENVIRONMENT
from tests.deploy.recipes import DEPLOY, image_environment, tls_environment

SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
CLUSTER = yaml.safe_load((DEPLOY / "kubernetes.yaml").read_text())["spec"]


def container(role):
    return CLUSTER[role]["spec"]["containers"][0]


def test_workers_in_containers_are_set_up_as_local_ones():
    setting = image_environment()["DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON"]
    assert ast.literal_eval(setting) == WORKER_ENVIRONMENT
    assert "--nthreads=1" in SERVICES["worker"]["command"]
    assert "--nthreads=1" in container("worker")["args"]


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_containers_have_the_tls_settings_of_the_certificate_script(role, certificates):
    wanted = {
        name: value.replace(str(certificates), "/tls")
        for name, value in tls_environment(certificates).items()
    }
    assert SERVICES[role]["environment"] == wanted
    in_pod = {entry["name"]: entry["value"] for entry in container(role)["env"]}
    assert in_pod.pop("DASK_SCHEDULER_ADDRESS").startswith("tls://")
    assert in_pod == wanted


def test_compose_publishes_its_ports_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_kubernetes_keeps_the_dashboard_inside_its_pod():
    assert "--dashboard-address=127.0.0.1:8787" in container("scheduler")["args"]
    service = CLUSTER["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert [port["port"] for port in service["ports"]] == [8786]
