"""The cases for inference on stored results. Their times are CPU times on one core."""

import json
import sys

from workflows.bench.bench import JOB_CORES, PROGRAMS, Bench
from workflows.bench.cases import PAPERS_MODEL
from workflows.bench.crossed import CROSSED_MODEL
from workflows.bench.measure import measure
from workflows.bench.report import Figure

WITH_SUBJECTS = PAPERS_MODEL + ' + s(time, subject, bs="fs", xt="ps", m=c(2,1), k=10)'
_FEWEST_SUBJECTS = 6


def inference(bench: Bench) -> list[Figure]:
    """5,000 resamples of 64 channels × 200 times, and one channel's cAIC, at the paper's size."""
    subjects = max(bench.sizes.subjects, _FEWEST_SUBJECTS)
    with bench.study(channels=bench.sizes.channels, subjects=subjects) as study:
        output = study.path.with_name("fits.zarr")
        fit = ["fit", study.path, output, "--formula", WITH_SUBJECTS, "--workers", JOB_CORES]
        measure([sys.executable, "-m", "mssm_dist", *fit], cores=JOB_CORES)
        usages = {
            task: measure([sys.executable, PROGRAMS / "infer.py", output, task], cores=1)
            for task in ("max_t", "tfce", "cluster", "caic")
        }
    figures, unit = [], bench.yardstick_seconds
    for task, usage in usages.items():
        seconds = json.loads(usage.output.splitlines()[-1])["cpu_seconds"]
        times = f"{seconds:.1f} s against {unit:.1f} s"
        figures.append(Figure(f"{task}, CPU time", seconds / unit, "yardsticks", times, at_most=1))
        figures.append(Figure(f"{task}, peak memory", usage.peak_bytes / 1e9, "GB"))
    return figures


def effect(bench: Bench) -> list[Figure]:
    """5,000 resamples of one effect on 32 subjects × 240 items, where each channel lacks trials."""
    subjects, items = (_FEWEST_SUBJECTS, 12) if bench.tiny else (32, 240)
    sizes = {"channels": bench.sizes.channels, "subjects": subjects, "items": items}
    with bench.study(**sizes, ar1=0.6, missing=0.05) as study:
        output = study.path.with_name("fits.zarr")
        fit = ["fit", study.path, output, "--formula", CROSSED_MODEL, "--ar1", "estimate"]
        measure([sys.executable, "-m", "mssm_dist", *fit, "--workers", JOB_CORES], cores=JOB_CORES)
        usage = measure([sys.executable, PROGRAMS / "infer.py", output, "effect"], cores=1)
    seconds, unit = (
        json.loads(usage.output.splitlines()[-1])["cpu_seconds"],
        bench.yardstick_seconds,
    )
    times = f"{seconds:.1f} s against {unit:.1f} s"
    return [
        Figure("CPU time", seconds / unit, "yardsticks", times, at_most=0.5),
        Figure("peak memory", usage.peak_bytes / 1e9, "GB"),
    ]


CASES = {"inference": inference, "effect": effect}
