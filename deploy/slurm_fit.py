#!/usr/bin/env python3
# The formatter would put a space into these directives.
# fmt: off
#SBATCH --job-name=mssm-dist
#SBATCH --output=mssm-dist-%j.log
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=04:00:00
# fmt: on
"""Fit a job file on a SLURM cluster. The same command, run again, resumes.

    source tls/dask.env
    sbatch deploy/slurm_fit.py job.toml --workers 16 --interface ib0

This allocation holds the scheduler and the driver, and each worker is a SLURM job of its own.
"""

import argparse
import ipaddress
import os
import shlex
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from dask_jobqueue import SLURMCluster

BAD_INPUT = 2
NO_WORKERS = 3
SECONDS_BETWEEN_QUEUE_CHECKS = 15
# SLURM follows its SIGTERM with SIGKILL, by default after 30 s.
SECONDS_TO_STOP = 10


def main() -> int:
    options = parse_options()
    if "SLURM_JOB_ID" not in os.environ:
        fail("submit this script with sbatch.")
    if not (find_spec("mssm_dist") and find_spec("dask_jobqueue")):
        fail(
            f"{sys.executable} lacks mssm-dist or its extra 'slurm'. Before sbatch, activate an"
            " environment made with: pip install '.[slurm]'"
        )
    check_job(options.job)
    check_tls()
    check_worker_memory(options.worker_memory)
    interface = choose_interface(options.interface)
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, leave)
    with start_cluster(options, interface) as cluster:
        announce(cluster)
        with start_fit(options, cluster.scheduler_address) as fit:
            return wait_for(fit, cluster)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="slurm_fit.py", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("job", metavar="JOB.toml", help="the job file")
    add("--workers", metavar="N", type=int, default=4, help="workers, of one core each (4)")
    add("--worker-memory", metavar="SIZE", default="4GiB", help="memory of each worker (4GiB)")
    add(
        "--worker-option",
        metavar="OPTION",
        action="append",
        default=[],
        help="an sbatch option for the workers, as in --worker-option=--qos=long; may be repeated",
    )
    add("--interface", metavar="NAME", help="the network that joins the nodes (loopback)")
    add("--overwrite", action="store_true", help="replace the results instead of resuming")
    options = parser.parse_args()
    if options.workers < 1:
        parser.error(f"--workers {options.workers}: use 1 or more.")
    return options


def check_job(path: str) -> None:
    from mssm_dist import InputError, Job

    try:
        Job.from_file(path)
    except InputError as error:
        fail(str(error))


def check_tls() -> None:
    from distributed import Security

    remedy = "Run deploy/make-certificates.sh DIR once, and `source DIR/dask.env` before sbatch."
    security = Security()
    if not security.require_encryption:
        fail(f"without TLS, anyone who reaches the scheduler can run code as you. {remedy}")
    for role in ("scheduler", "worker", "client"):
        try:
            security.get_connection_args(role)
        except OSError as error:
            fail(f"the {role}'s TLS files cannot be read on this node ({error}). {remedy}")


def check_worker_memory(size: str) -> None:
    from dask.utils import parse_bytes

    with suppress(ValueError):
        if parse_bytes(size) >= 2**28:
            return
    fail(f"--worker-memory {size}: use 256MiB or more, with a unit, as in 4GiB.")


def choose_interface(asked: str | None) -> str:
    known = interfaces()
    names = ", ".join(f"{name} ({address})" for name, address in known.items())
    if asked is not None:
        if asked not in known:
            fail(f"--interface {asked}: this node has {names}.")
        return asked
    loopback = next(name for name, address in known.items() if address.is_loopback)
    n_nodes = len(set(ask_slurm("sinfo", "--Node", "--format=%N").split()))
    if n_nodes > 1:
        fail(
            f"this cluster has {n_nodes} nodes, and a scheduler on loopback is reached from its own"
            f" node only. Name the network that joins the nodes with --interface, or keep all"
            f" workers on this node with --interface {loopback}. This node has {names}."
        )
    return loopback


def interfaces() -> dict[str, ipaddress.IPv4Address]:
    import psutil

    return {
        name: ipaddress.IPv4Address(entry.address)
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET
    }


@contextmanager
def start_cluster(options: argparse.Namespace, interface: str) -> Iterator["SLURMCluster"]:
    import dask
    from dask_jobqueue import SLURMCluster

    from mssm_dist.jobs.cluster.local import LOOPBACK, PATIENCE_WITH_WORKERS
    from mssm_dist.jobs.cluster.processes import WORKER_ENVIRONMENT, allow_open_files

    allow_open_files()
    # A nanny overwrites its worker's environment with this setting.
    environment = f"DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON={WORKER_ENVIRONMENT!r}"
    directives = ["--export=ALL", *options.worker_option]
    if interfaces()[interface].is_loopback:
        directives.append(f"--nodelist={os.environ['SLURMD_NODENAME']}")
    time_limit = ask_slurm("squeue", f"--jobs={os.environ['SLURM_JOB_ID']}", "--format=%l")
    with (
        dask.config.set(PATIENCE_WITH_WORKERS),
        SLURMCluster(
            cores=1,
            processes=1,
            memory=options.worker_memory,
            protocol="tls://",
            interface=interface,
            scheduler_options={"dashboard_address": f"{LOOPBACK}:0"},
            worker_extra_args=["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"],
            python=shlex.quote(sys.executable),
            job_name=worker_name(),
            log_directory=worker_name(),
            queue=os.environ.get("SLURM_JOB_PARTITION"),
            account=os.environ.get("SLURM_JOB_ACCOUNT"),
            walltime=time_limit.split()[0],
            job_extra_directives=directives,
            job_script_prologue=[
                f"export {shlex.quote(environment)}",
                "export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False",
                "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
            ],
            # A worker that leaves the queue after this allocation was killed gives up by itself.
            death_timeout=60,
        ) as cluster,
    ):
        try:
            check_worker_request(cluster)
            cluster.scale(jobs=options.workers)
            yield cluster
        finally:
            # One call for all workers, since closing the cluster can outlast SLURM's patience.
            subprocess.run(["scancel", f"--user={os.getuid()}", f"--name={worker_name()}"])


def check_worker_request(cluster: "SLURMCluster") -> None:
    trial = subprocess.run(
        ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True
    )
    if trial.returncode:
        fail(f"SLURM refuses the workers' jobs. {trial.stderr.strip()}")


def announce(cluster: "SLURMCluster") -> None:
    port = cluster.scheduler.http_server.port
    node = socket.gethostname()
    login = os.environ.get("SLURM_SUBMIT_HOST", "LOGIN_NODE")
    note(f"Scheduler: {cluster.scheduler_address}")
    note(f"Workers' logs: {Path(worker_name()).resolve()}")
    note(f"Tunnel to the dashboard: ssh -N -J {login} -L 8787:127.0.0.1:{port} {node}")


@contextmanager
def start_fit(options: argparse.Namespace, address: str) -> Iterator["subprocess.Popen[bytes]"]:
    """The driver gets a process of its own, so that it never holds up the scheduler."""
    command = [sys.executable, "-m", "mssm_dist", "fit", options.job, "--scheduler", address]
    fit = subprocess.Popen([*command, "--overwrite"] if options.overwrite else command)
    try:
        yield fit
    finally:
        fit.terminate()
        with suppress(subprocess.TimeoutExpired):
            fit.wait(SECONDS_TO_STOP)
        fit.kill()


def wait_for(fit: "subprocess.Popen[bytes]", cluster: "SLURMCluster") -> int:
    """The fit's exit status. Without the check it would wait for lost workers to the wall time."""
    while True:
        with suppress(subprocess.TimeoutExpired):
            status = fit.wait(SECONDS_BETWEEN_QUEUE_CHECKS)
            return status if status >= 0 else 128 - status
        if not cluster.scheduler.workers and not has_worker_jobs():
            fail(
                f"every worker's job has ended; their logs are in {worker_name()}. Finished"
                " channels are kept, and the same command resumes.",
                NO_WORKERS,
            )


def has_worker_jobs() -> bool:
    try:
        return bool(ask_slurm("squeue", f"--user={os.getuid()}", f"--name={worker_name()}"))
    except subprocess.CalledProcessError:
        # A controller that is too busy to answer is no reason to give up the job.
        return True


def ask_slurm(*command: str) -> str:
    return subprocess.check_output([*command, "--noheader"], text=True).strip()


def worker_name() -> str:
    return f"mssm-dist-{os.environ['SLURM_JOB_ID']}-workers"


def leave(signal_number: int, _frame: object) -> NoReturn:
    signal.signal(signal_number, signal.SIG_IGN)
    note("Stopping. Finished channels are kept, and the same command resumes.")
    raise SystemExit(128 + signal_number)


def fail(message: str, status: int = BAD_INPUT) -> NoReturn:
    note(f"Error: {message}")
    raise SystemExit(status)


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main())
