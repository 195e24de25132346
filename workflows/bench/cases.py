"""The cases. To add one, write a function with a one-line docstring and list it in `CASES`."""

import tomllib
from collections.abc import Callable
from itertools import product

from workflows.bench.bench import ROOT, WORKER_BYTES, Bench, ClusterRun, Fit, JobRun
from workflows.bench.report import Figure

PAPERS_MODEL = tomllib.loads((ROOT / "workflows" / "paper.toml").read_text())["formula"].strip()
ANALYSTS_MODEL = """eeg ~ type + s(time, by=type, k=20) + s(w, by=type) + ti(time, w, by=type)
    + s(time, subject, bs="fs", m=1) + s(time, series, bs="fs", m=1)"""


def yardstick(bench: Bench) -> list[Figure]:
    """mssm on the paper's model: one channel, 300 trials, one core."""
    return [
        Figure("mssm, wall time", bench.yardstick.seconds, "s"),
        Figure("mssm, CPU time", bench.yardstick.cpu_seconds, "s"),
        Figure("mssm, iterations", bench.yardstick.n_iter, "", "it stops at 200"),
    ]


def head(bench: Bench) -> list[Figure]:
    """The paper's model and size on 64 channels: the whole command, on two cores."""
    with bench.study(channels=bench.sizes.channels) as study:
        run = study.fit(PAPERS_MODEL)
    sizes = f"{run.results_bytes / 1e6:.1f} MB against {run.study_bytes / 1e6:.1f} MB"
    return [
        in_yardsticks(bench, run, at_most=0.4),
        peak_memory(run, at_most=3),
        Figure("results over study", run.results_bytes / run.study_bytes, "", sizes, at_most=1),
    ]


def channel(bench: Bench) -> list[Figure]:
    """The paper's model on one channel of 1,000 trials, against mssm, on one core."""
    table = bench.simulated_table(bench.sizes.channel_trials)
    ours, peer = bench.fit_ours(table, formula=PAPERS_MODEL), bench.fit_mssm(table)
    gap, edfs = 100 * abs(ours.edf / peer.edf - 1), f"{ours.edf:.2f} against {peer.edf:.2f}"
    return [
        speed(ours, peer, "mssm", at_least=300),
        Figure("edf's distance from mssm's", gap, "%", edfs, at_most=0.5),
    ]


def jitter(bench: Bench) -> list[Figure]:
    """The paper's model and size on one channel, where no two trials share a time grid."""
    with bench.study(channels=1, jitter=True) as study:
        run = study.fit(PAPERS_MODEL)
    return [in_yardsticks(bench, run, at_most=1), peak_memory(run)]


def analyst(bench: Bench) -> list[Figure]:
    """The paper's size on 64 channels, with smooths for 24 subjects and estimated AR(1) errors."""
    with bench.study(
        channels=bench.sizes.channels, subjects=bench.sizes.subjects, ar1=0.6
    ) as study:
        run = study.fit(ANALYSTS_MODEL, "--ar1", "estimate")
    return [in_yardsticks(bench, run, at_most=2), peak_memory(run, at_most=4)]


def insteval(bench: Bench) -> list[Figure]:
    """Three crossed random intercepts on the InstEval ratings, against lme4, on one core."""
    table, case = bench.reference_case("insteval_crossed", tiny_by="d")
    peer = bench.fit_r("lmer", table, case["lme4_formula"])
    return [speed(bench.fit_ours(table, formula=case["formula"]), peer, "lme4", at_least=3)]


def lcf(bench: Bench) -> list[Figure]:
    """Crossed subjects and items with AR(1) errors, against bam(discrete=TRUE), on one core."""
    table, case = bench.reference_case("lcf_crossed_ar1", tiny_by="Item")
    peer = bench.fit_r("bam", table, case["formula"], case["ar1"], *case["series"])
    options = {name: case[name] for name in ("formula", "ar1", "series", "time")}
    return [speed(bench.fit_ours(table, **options), peer, "bam", at_least=3)]


def shards(bench: Bench) -> list[Figure]:
    """Two workers against one: the jittered channel, sharded, on a running cluster."""
    with bench.study(channels=1, jitter=True) as study:
        runs = [study.fit_on_cluster(PAPERS_MODEL, workers=n, strategy="sharded") for n in (1, 2)]
    return [_speed_up(*runs)]


def workers(bench: Bench) -> list[Figure]:
    """Two workers against one: the paper's model and size on 128 channels, on a running cluster."""
    with bench.study(channels=2 * bench.sizes.channels) as study:
        return [_speed_up(*(study.fit_on_cluster(PAPERS_MODEL, workers=n) for n in (1, 2)))]


def tenfold(bench: Bench) -> list[Figure]:
    """Ten times the paper's size on 64 channels, simulated, and fitted by two workers of 2 GB."""
    runs = []
    for times in (1, 10):
        with bench.study(times=times, channels=bench.sizes.channels) as study:
            runs.append(study.fit_on_cluster(PAPERS_MODEL, workers=2))
    (small, large), limit = runs, WORKER_BYTES / 1e9
    seconds = f"{large.seconds:.1f} s against {small.seconds:.1f} s"
    largest, simulation = large.usage.largest_process_bytes, study.simulation
    took = f"in {simulation.seconds:.0f} s"
    return [
        Figure(
            "time over the paper's size", large.seconds / small.seconds, "×", seconds, at_most=12
        ),
        Figure("peak memory, largest process", largest / 1e9, "GB", at_most=limit),
        peak_memory(large),
        Figure(
            "peak memory of the simulation", simulation.peak_bytes / 1e9, "GB", took, at_most=limit
        ),
    ]


def growth(bench: Bench) -> list[Figure]:
    """The paper's model by numbers of trials and channels: the whole command, on two cores."""
    figures = []
    for times, channels in [(0.5, 2)] if bench.tiny else product((0.25, 1, 2), (1, 16)):
        with bench.study(times=times, channels=channels) as study:
            usage = study.fit(PAPERS_MODEL).usage
        name = f"wall time, trials × channels = {bench.n_trials(times):,} × {channels}"
        figures.append(Figure(name, usage.seconds, "s", f"in {usage.peak_bytes / 1e9:.2f} GB"))
    return figures


_AGAINST_PEERS = (yardstick, head, channel, jitter, analyst, insteval, lcf)
CASES: dict[str, Callable[[Bench], list[Figure]]] = {
    case.__name__: case for case in (*_AGAINST_PEERS, shards, workers, tenfold, growth)
}


def _speed_up(one: ClusterRun, two: ClusterRun) -> Figure:
    times = f"{two.seconds:.1f} s against {one.seconds:.1f} s"
    return Figure(
        "speed of two workers over one", one.seconds / two.seconds, "×", times, at_least=1.6
    )


def in_yardsticks(bench: Bench, run: JobRun, *, at_most: float) -> Figure:
    ours, unit = run.usage.seconds, bench.yardstick_seconds
    times = f"{ours:.1f} s against {unit:.1f} s"
    return Figure("wall time", ours / unit, "yardsticks", times, at_most=at_most)


def peak_memory(run: JobRun | ClusterRun, *, at_most: float | None = None) -> Figure:
    return Figure("peak memory, all processes", run.usage.peak_bytes / 1e9, "GB", at_most=at_most)


def speed(ours: Fit, peer: Fit, name: str, *, at_least: float) -> Figure:
    """In CPU time, which on one core is the wall time less what other programs took."""
    times = f"{ours.cpu_seconds:.2f} s against {peer.cpu_seconds:.2f} s"
    if peer.n_iter:
        times += f", {ours.n_iter} iterations against {peer.n_iter}"
    ratio = peer.cpu_seconds / ours.cpu_seconds
    return Figure(f"speed over {name}", ratio, "×", times, at_least=at_least)
