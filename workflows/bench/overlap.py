"""Overlap correction, on simulated recordings of 20 subjects × 1,000 events at 100 Hz."""

import json
import sys
import tomllib
from contextlib import AbstractContextManager

from workflows.bench.bench import JOB_CORES, PROGRAMS, ROOT, Bench, JobRun, Study
from workflows.bench.cases import in_yardsticks, peak_memory
from workflows.bench.measure import measure
from workflows.bench.report import Figure

OVERLAP_MODEL = tomllib.loads((ROOT / "workflows" / "overlap.toml").read_text())["formula"]
PLAIN_MODEL = dict.fromkeys(OVERLAP_MODEL, "eeg ~ 0 + factor(time_ms)")


def overlap(bench: Bench) -> list[Figure]:
    """Two kinds of event with subject curves and AR(1) errors, and the plain model beside MNE."""
    with _study(bench) as study:
        run, plain = _fit(study, OVERLAP_MODEL, "--ar1", "estimate"), _fit(study, PLAIN_MODEL)
        program = [sys.executable, PROGRAMS / "regress_mne.py"]
        measure([*program, "write", study.path.parent, json.dumps(_sizes(bench))], cores=1)
        peer = measure([*program, "fit", study.path.parent], cores=JOB_CORES).seconds
    times = f"{plain.usage.seconds:.1f} s against {peer:.1f} s"
    return [
        in_yardsticks(bench, run, at_most=1),
        peak_memory(run, at_most=3),
        Figure("plain model, speed over MNE", peer / plain.usage.seconds, "×", times, at_least=1),
    ]


def events(bench: Bench) -> list[Figure]:
    """The model with subject curves on 16 channels, and with ten times the events."""
    seconds = []
    for times in (1, 10):
        with _study(bench, times, channels=min(16, bench.sizes.channels)) as study:
            run = _fit(study, OVERLAP_MODEL, "--ar1", "estimate")
        seconds.append(run.usage.seconds)
    detail = f"{seconds[1]:.1f} s against {seconds[0]:.1f} s"
    return [Figure("growth", seconds[1] / seconds[0], "×", detail, at_most=12), peak_memory(run)]


CASES = {"overlap": overlap, "events": events}


def _sizes(bench: Bench, times: int = 1) -> dict[str, object]:
    subjects, trials = (3, 10) if bench.tiny else (20, 500)
    channels = bench.sizes.channels
    return {"subjects": subjects, "trials": trials * times, "channels": channels, "ar1": 0.6}


def _study(bench: Bench, times: int = 1, **changes: object) -> AbstractContextManager[Study]:
    return bench.study(continuous=_sizes(bench, times) | changes)


def _fit(study: Study, formulas: dict[str, str], *flags: str) -> JobRun:
    first, second = (f"{event}={text}" for event, text in formulas.items())
    return study.fit(first, "--formula", second, "--overlap", *flags)
