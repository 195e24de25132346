"""The case for the HTML report."""

import os
import sys

from workflows.bench.bench import JOB_CORES, Bench
from workflows.bench.cases import PAPERS_MODEL
from workflows.bench.measure import measure
from workflows.bench.report import Figure


def report(bench: Bench) -> list[Figure]:
    """The report on the paper's model and size for 64 channels: the whole command, on two cores."""
    program, unit = [sys.executable, "-m", "mssm_dist"], bench.yardstick_seconds
    with bench.study(channels=bench.sizes.channels) as study:
        output, page = study.path.with_name("fits.zarr"), study.path.with_name("report.html")
        measure([*program, "fit", study.path, output, "--formula", PAPERS_MODEL], cores=JOB_CORES)
        before = _cpu_seconds_of_children()
        usage = measure([*program, "report", output, page], cores=JOB_CORES)
        cpu_seconds, size = _cpu_seconds_of_children() - before, page.stat().st_size
    times = f"{usage.seconds:.1f} s against {unit:.1f} s"
    return [
        Figure("wall time", usage.seconds / unit, "yardsticks", times, at_most=2),
        Figure("CPU time, all processes", cpu_seconds, "s"),
        Figure("peak memory, all processes", usage.peak_bytes / 1e9, "GB"),
        Figure("size", size / 1e6, "MB", at_most=15),
    ]


CASES = {"report": report}


def _cpu_seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system
