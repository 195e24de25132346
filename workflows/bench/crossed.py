"""The model that reviewers ask for: curves of subjects, subject × cell, items and trials."""

import tomllib

from workflows.bench.bench import ROOT, Bench, JobRun
from workflows.bench.cases import in_yardsticks, peak_memory
from workflows.bench.report import Figure

CROSSED_MODEL = tomllib.loads((ROOT / "workflows" / "crossed.toml").read_text())["formula"].strip()
NESTED_MODEL = CROSSED_MODEL.replace('+ s(time, item, bs="fs", m=1) ', "")


def nested(bench: Bench) -> list[Figure]:
    """32 subjects × 240 items on 64 channels, without the items' curves: the whole command."""
    return _figures(bench, _run(bench, NESTED_MODEL), 0.6)


def rejected(bench: Bench) -> list[Figure]:
    """The same, with each channel lacking another 5 % of the trials."""
    return _figures(bench, _run(bench, NESTED_MODEL, missing=0.05), 0.9)


def crossed(bench: Bench) -> list[Figure]:
    """The same study, with the items' curves."""
    return _figures(bench, _run(bench, CROSSED_MODEL), 3)


def shared(bench: Bench) -> list[Figure]:
    """The model with the items' curves, and one smoothing for all channels."""
    return _figures(bench, _run(bench, CROSSED_MODEL, "--smoothing", "shared"), 0.5)


def levels(bench: Bench) -> list[Figure]:
    """That model on one channel, with ten times the items and with ten times the subjects."""
    figures, many = [], 2 if bench.tiny else 10
    for subjects, items in (1, 1), (1, many), (many, 1):
        usage = _run(bench, CROSSED_MODEL, times=(subjects, items), channels=1).usage
        name = f"wall time, {subjects} × the subjects and {items} × the items"
        figures.append(Figure(name, usage.seconds, "s", f"in {usage.peak_bytes / 1e9:.2f} GB"))
    return figures


CASES = {case.__name__: case for case in (nested, rejected, crossed, shared, levels)}


def _run(
    bench: Bench, formula: str, *flags: str, times: tuple[int, int] = (1, 1), **simulation: object
) -> JobRun:
    subjects, items = (4, 12) if bench.tiny else (32, 240)
    sizes = {"subjects": subjects * times[0], "items": items * times[1]}
    with bench.study(
        **{"channels": bench.sizes.channels, "ar1": 0.6} | sizes | simulation
    ) as study:
        return study.fit(formula, "--ar1", "estimate", *flags)


def _figures(bench: Bench, run: JobRun, at_most: float) -> list[Figure]:
    return [in_yardsticks(bench, run, at_most=at_most), peak_memory(run, at_most=4)]
