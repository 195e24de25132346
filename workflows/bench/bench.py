"""What the cases are made of: data of a given size, and timed fits by us and by the peers."""

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from mssm_dist.importers.simulate import simulate_frame
from workflows.bench.measure import Usage, bytes_in, measure

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = Path(__file__).with_name("programs")
REFERENCE = ROOT.parent / "shared" / "reference"
PEER_ENVIRONMENT = ROOT / ".venv-peer"
PEER_VERSION = "1.2.5"
JOB_CORES = 2
WORKER_BYTES = 2 * 10**9


class UnavailableError(Exception):
    """A case needs something that this machine lacks."""


@dataclass(frozen=True)
class Sizes:
    yardstick_trials: int
    channel_trials: int
    head_trials: int
    channels: int
    subjects: int


FULL = Sizes(yardstick_trials=300, channel_trials=1000, head_trials=10948, channels=64, subjects=24)
TINY = Sizes(yardstick_trials=45, channel_trials=45, head_trials=120, channels=2, subjects=4)


@dataclass(frozen=True)
class Fit:
    """One model, timed from its set-up to its fit: without imports or reading the table."""

    seconds: float
    cpu_seconds: float
    edf: float | None = None
    n_iter: int | None = None
    reml: float | None = None


@dataclass(frozen=True)
class JobRun:
    usage: Usage
    study_bytes: int
    results_bytes: int


@dataclass(frozen=True)
class ClusterRun:
    """`seconds` are those of `Job.run`, and `usage` includes the cluster's start."""

    usage: Usage
    seconds: float


@dataclass(frozen=True)
class Study:
    path: Path
    simulation: Usage

    def fit(self, formula: str, *flags: str, workers: int = JOB_CORES) -> JobRun:
        """The whole command `mssm-dist fit`, on two cores."""
        with TemporaryDirectory(dir=self.path.parent) as folder:
            output = Path(folder, "fits.zarr")
            command = [sys.executable, "-m", "mssm_dist", "fit", self.path, output]
            command += ["--formula", formula, "--workers", workers, *flags]
            return JobRun(measure(command, cores=JOB_CORES), bytes_in(self.path), bytes_in(output))

    def fit_on_cluster(self, formula: str, *, workers: int, **options: object) -> ClusterRun:
        """A job on a running cluster, whose workers have 2 GB each. `options` go to `md.Job`."""
        with TemporaryDirectory(dir=self.path.parent) as folder:
            job = {"study": str(self.path), "output": f"{folder}/fits.zarr", "formula": formula}
            command = [sys.executable, PROGRAMS / "fit_on_cluster.py", json.dumps(job | options)]
            usage = measure([*command, workers, WORKER_BYTES], cores=JOB_CORES)
        return ClusterRun(usage, **json.loads(usage.output.splitlines()[-1]))


class Bench:
    def __init__(
        self, sizes: Sizes, scratch: Path, peer: Path | None, yardstick: float | None = None
    ) -> None:
        self.sizes, self.tiny = sizes, sizes == TINY
        self.scratch, self._given_peer = scratch, peer
        self._given_yardstick = yardstick

    @cached_property
    def yardstick(self) -> Fit:
        """mssm on the paper's model, for one channel of 300 trials."""
        return self.fit_mssm(self.simulated_table(self.sizes.yardstick_trials))

    @property
    def yardstick_seconds(self) -> float:
        return self._given_yardstick or self.yardstick.seconds

    def simulated_table(self, trials: int) -> Path:
        """A CSV file with the columns `eeg`, `type`, `time`, `w` and `series`."""
        frame = simulate_frame(trials=trials, channels=1)
        frame = frame.assign(eeg=frame["Cz"].astype(float), series="t" + frame["trial"].astype(str))
        path = self.scratch / f"trials-{trials}.csv"
        frame[["eeg", "type", "time", "w", "series"]].to_csv(path, index=False)
        return path

    def reference_case(self, name: str, *, tiny_by: str) -> tuple[Path, dict[str, Any]]:
        """A reference case and its table. The tiny table keeps few levels of `tiny_by`."""
        if not (listing := REFERENCE / "cases.json").exists():
            raise UnavailableError("the reference cases are not in ../shared")
        case = next(case for case in json.loads(listing.read_text()) if case["name"] == name)
        path = REFERENCE / case["data"]
        if self.tiny:
            table, path = pd.read_csv(path), self.scratch / f"{name}.csv"
            table[table[tiny_by].isin(table[tiny_by].unique()[:30])].to_csv(path, index=False)
        return path, case

    def fit_ours(self, table: Path, **options: object) -> Fit:
        """`options` are the arguments of `md.fit`."""
        return _timed(sys.executable, PROGRAMS / "fit_ours.py", table, json.dumps(options))

    def fit_mssm(self, table: Path) -> Fit:
        return _timed(self.peer, PROGRAMS / "fit_mssm.py", table)

    def require_r(self, package: str) -> None:
        if not shutil.which("Rscript"):
            raise UnavailableError("R is not installed")
        if not _r_has(package):
            raise UnavailableError(f"R lacks the package {package}")

    def fit_r(self, function: str, table: Path, *arguments: object) -> Fit:
        """`function` is "lmer", "glmer" (binomial), "gam" or "bam"."""
        self.require_r("lme4" if function.endswith("lmer") else "mgcv")
        return _timed("Rscript", PROGRAMS / "fit_r.R", function, table, *arguments)

    def n_trials(self, times: float) -> int:
        return round(times * self.sizes.head_trials)

    @contextmanager
    def study(self, *, times: float = 1, **simulation: object) -> Iterator[Study]:
        """A study of `times` the paper's size, for as long as the block lasts."""
        with TemporaryDirectory(dir=self.scratch) as folder:
            path = Path(folder, "study.zarr")
            options = json.dumps(simulation | {"trials": self.n_trials(times)})
            command = [sys.executable, PROGRAMS / "simulate.py", path, options]
            yield Study(path, measure(command, cores=1))

    @cached_property
    def peer(self) -> Path:
        """A Python with mssm, which never shares an environment with this package."""
        python = self._given_peer or PEER_ENVIRONMENT / "bin" / "python"
        check = (
            f"from importlib.metadata import version; assert version('mssm') == '{PEER_VERSION}'"
        )
        if _succeeds(python, "-c", check):
            return python
        if self._given_peer:
            sys.exit(f"{python} is not a Python with mssm {PEER_VERSION}.")
        print(f"Installing mssm {PEER_VERSION} in {PEER_ENVIRONMENT}", file=sys.stderr)
        install = [python, "-m", "pip", "install", f"mssm=={PEER_VERSION}"]
        for command in ([sys.executable, "-m", "venv", PEER_ENVIRONMENT], install):
            subprocess.run(command, check=True, capture_output=True, text=True)
        return python


def _timed(*command: object) -> Fit:
    """Run on one core a program whose last line of output is a `Fit` as JSON."""
    return Fit(**json.loads(measure(command, cores=1).output.splitlines()[-1]))


@cache
def _r_has(package: str) -> bool:
    return _succeeds("Rscript", "-e", f"library({package})")


def _succeeds(*command: str | Path) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False
