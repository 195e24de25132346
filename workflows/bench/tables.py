"""The cases for importing large tables. Their times are CPU times on one core."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from workflows.bench.bench import PROGRAMS, Bench
from workflows.bench.measure import measure
from workflows.bench.report import Figure

_BYTES, _TINY_BYTES = 2 * 10**9, 4 * 10**6
_CHANNELS = [f"E{number}" for number in range(1, 65)]
_TRIALS_PER_SUBJECT, _SUBJECTS = 200, 24
_TIME = "<time>"


def wide_csv(bench: Bench) -> list[Figure]:
    """Import a CSV file of 2 GB with 64 channels, whose rows go by time and not by trial."""
    return _figures(bench, _one_time_point(bench))


def long_csv(bench: Bench) -> list[Figure]:
    """The same for a long table, with a row for each trial, time and channel."""
    wide = _one_time_point(bench)
    keys = [name for name in wide.columns if name not in _CHANNELS]
    return _figures(bench, wide.melt(keys, var_name="channel", value_name="voltage"))


CASES = {case.__name__: case for case in (wide_csv, long_csv)}


def _one_time_point(bench: Bench) -> pd.DataFrame:
    """A row for each trial. The file repeats them for one time after another, which is cheap."""
    random = np.random.default_rng(0)
    n_trials = _TRIALS_PER_SUBJECT * (1 if bench.tiny else _SUBJECTS)
    subject, trial = np.divmod(np.arange(n_trials), _TRIALS_PER_SUBJECT)
    columns = {
        "subject": [f"s{number}" for number in subject],
        "trial": trial,
        "type": random.choice(["word", "pseudoword"], n_trials),
        "rt": random.uniform(300, 1600, n_trials).round(1),
        "time": _TIME,
    }
    signal = random.normal(0, 10, (len(_CHANNELS), n_trials)).round(4)
    return pd.DataFrame(columns | dict(zip(_CHANNELS, signal, strict=True)))


def _figures(bench: Bench, rows: pd.DataFrame) -> list[Figure]:
    size = _TINY_BYTES if bench.tiny else _BYTES
    small, large = _import(bench, rows, size // 4), _import(bench, rows, size)
    growth = large["cpu_seconds"] / small["cpu_seconds"] * small["bytes"] / large["bytes"]
    times, peaks = (
        " against ".join(form.format(run[key] / unit, run["bytes"] / 1e9) for run in (large, small))
        for key, unit, form in (
            ("cpu_seconds", 1, "{:.1f} s for {:.2f} GB"),
            ("peak_bytes", 1e9, "{:.2f} GB for {:.2f} GB"),
        )
    )
    return [
        Figure("peak memory", large["peak_bytes"] / 1e9, "GB", peaks, at_most=1),
        Figure("CPU time per byte, over that of a quarter", growth, "", times, at_most=1.25),
    ]


def _import(bench: Bench, rows: pd.DataFrame, size: int) -> dict[str, float]:
    header, text = rows.to_csv(index=False).split("\n", 1)
    with TemporaryDirectory(dir=bench.scratch) as folder:
        table, n_times = Path(folder, "table.csv"), 0
        with table.open("w") as file:
            written = file.write(header + "\n")
            while written < size:
                written += file.write(text.replace(_TIME, str(1000 + n_times)))
                n_times += 1
        options = {"series": ["subject", "trial"], "time": "time", "channels": _CHANNELS}
        command = [PROGRAMS / "import_table.py", table, Path(folder, "study"), json.dumps(options)]
        run = json.loads(measure([sys.executable, *command], cores=1).output.splitlines()[-1])
    n_trials = len(rows.drop_duplicates(["subject", "trial"]))
    if run["n_values"] != n_times * n_trials * len(_CHANNELS):
        sys.exit("The study has not as many values as the table.")
    return run | {"bytes": written}
