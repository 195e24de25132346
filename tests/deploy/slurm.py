"""A single-node SLURM of its own: private configuration, state, ports and munge, on loopback."""

import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from tests.jobs.processes import LOOPBACK, PATIENCE, wait_until

PROGRAMS = ["munged", "slurmctld", "slurmd", "sbatch", "scancel", "scontrol", "sinfo", "squeue"]

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}({loopback})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName={host} NodeAddr={loopback} CPUs=4 RealMemory=32000
PartitionName=main Nodes={host} Default=YES State=UP
"""


def why_not():
    """The reason that SLURM cannot be started here, if there is one."""
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"SLURM and munge are not installed: no {missing[0]}"
    if os.geteuid() != 0:
        return "only root can start SLURM"
    try:
        if ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
            return None
    except OSError:
        pass
    return "SLURM listens on the address of the host's name, which is not loopback here"


class Slurm:
    def __init__(self, folder):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH"))}
        self.env = inherited | {"SLURM_CONF": str(folder / "slurm.conf")}
        self.daemons = []

    def call(self, *command, env=None, cwd=None):
        options = {"env": self.env | (env or {}), "cwd": cwd, "timeout": PATIENCE}
        return subprocess.check_output(command, text=True, **options).strip()

    def queue(self):
        # Asked in a tight loop, squeue would take the processor from the jobs.
        time.sleep(0.2)
        return self.call("squeue", "--noheader", "--format=%i").split()

    def wait_for_empty_queue(self):
        wait_until(lambda: not self.queue(), "an empty queue")

    def describe(self, job_id):
        words = self.call("scontrol", "show", "job", job_id).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def processes(self, job_id):
        lines = self.call("scontrol", "listpids", job_id).splitlines()[1:]
        return [psutil.Process(int(line.split()[0])) for line in lines]


@contextmanager
def single_node():
    # munged wants a socket that everyone can reach, which pytest's folders are not.
    with tempfile.TemporaryDirectory(prefix="slurm-") as name, ExitStack() as stack:
        folder = Path(name)
        _configure(folder)
        slurm = Slurm(folder)

        def start(*command):
            with (folder / f"{command[0]}.log").open("w") as log:
                daemon = psutil.Popen(command, env=slurm.env, stdout=log, stderr=log, cwd=folder)
            stack.callback(daemon.wait, PATIENCE)
            stack.callback(daemon.terminate)
            slurm.daemons.append(daemon)

        def when(condition):
            for daemon in slurm.daemons:
                assert daemon.poll() is None, (folder / f"{daemon.args[0]}.log").read_text()
            return condition

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        origin = f"--origin={LOOPBACK}"
        start("munged", "--foreground", f"--socket={folder}/munge.socket", origin, *files)
        wait_until(lambda: when((folder / "munge.socket").exists()), "munged")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(
            lambda: when(slurm.call("sinfo", "--noheader", "--format=%t") == "idle"), "SLURM"
        )
        stack.callback(slurm.wait_for_empty_queue)
        stack.callback(slurm.call, "scancel", "--partition=main")
        yield slurm


def _configure(folder):
    folder.chmod(0o755)
    (folder / "state").mkdir()
    (folder / "spool").mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    with socket.create_server((LOOPBACK, 0)) as one, socket.create_server((LOOPBACK, 0)) as two:
        ports = one.getsockname()[1], two.getsockname()[1]
    host = socket.gethostname().split(".")[0]
    text = CONFIGURATION.format(host=host, loopback=LOOPBACK, ports=ports, folder=folder)
    (folder / "slurm.conf").write_text(text)
