"""The command that tests effects over the whole head: `test`."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from mssm_dist.cli import flags, outcomes, terminal
from mssm_dist.cli.csv_output import require_place, write_csv
from mssm_dist.cli.progress import progress_display
from mssm_dist.cli.results import Output
from mssm_dist.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from mssm_dist import Results
    from mssm_dist.jobs.effect_settings import EffectSettings
    from mssm_dist.report.answers import Answer

_TEXT_WIDTH = 100
# A worker takes about as long to start as to test this many rows.
_ROWS_PER_WORKER = 1_000_000
_OF_A_POINT = ["fit", "se", "lower", "upper", "statistic", "p_corrected", "cluster"]


def _flag(metavar: str, description: str) -> Any:
    return Option(metavar=metavar, help=description)


def effect_test(
    output: Output,
    effect: Annotated[
        list[str] | None,
        _flag("TERM", "prime, w or prime:frequency. May be repeated.  [default: the job's]"),
    ] = None,
    by: Annotated[str | None, _flag("FACTORS", "Test the effect in each of their levels.")] = None,
    over: Annotated[
        str | None,
        _flag("COLUMN", "The independent units.  [default: subject, or series if under six]"),
    ] = None,
    method: Annotated[
        str | None, _flag("NAME", "max_t, tfce, cluster or excess_mass.  [default: max_t]")
    ] = None,
    joint: Annotated[bool, Option("--joint", help="One F test of all contrasts.")] = False,
    window: Annotated[
        list[str] | None,
        _flag("FROM,TO", "Give the mean over 300,500 or N400=300,500. May be repeated."),
    ] = None,
    csv: Annotated[
        str | None,
        _flag("FILE", "Write the windows' means, or else every point. - is standard output."),
    ] = None,
    workers: Annotated[
        int | None, _flag("N", "Worker processes.  [default: as the machine allows]")
    ] = None,
    worker_memory: Annotated[
        str | None, _flag("SIZE", "Each worker's memory, as in 4GB.  [default: an equal share]")
    ] = None,
    scheduler: Annotated[
        str | None, _flag("ADDRESS", "Use this Dask scheduler's workers, and start none here.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the CSV file.")] = False,
    event: Annotated[
        str | None,
        _flag("NAME", "After --overlap, whose response.  [default: each that has the effect]"),
    ] = None,
) -> None:
    """Test effects, corrected over all channels, times and contrasts.

    Prints a paragraph for a Results section, and the significant clusters. Without --effect it
    tests the job's effects, or else each of its predictors.
    """
    from mssm_dist import open_results

    results = open_results(output)
    rows = outcomes.rows_of(results)
    given = {
        "by": None if by is None else flags.names("--by", by),
        "event": event,
        "over": over,
        "method": method,
        "joint": joint or None,
        "windows": dict(map(_window, window or ())) or None,
    }
    asked = _asked(results, effect, {key: v for key, v in given.items() if v is not None})
    if csv is not None:
        require_place(csv, overwrite=overwrite)
    answers: list[tuple[str, Answer]] = []
    with cluster_for(results, workers, worker_memory, scheduler) as client:
        for name, answer in _answers(results, asked, client):
            if answer.remark and all(answer.remark != each.remark for _, each in answers):
                terminal.note(answer.remark)
            if csv != "-":
                terminal.result("\n" * bool(answers) + f"The effect of {name}\n")
                _print(answer)
            answers.append((name, answer))
    if csv is not None:
        write_csv(_table(answers), csv, overwrite=overwrite)
    raise outcomes.exit_for(rows)


def _window(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    try:
        start, end = map(float, ends.split(","))
    except ValueError:
        raise InputError(f"--window {text!r}: write FROM,TO, as in --window 300,500.") from None
    return name or f"{start:g} to {end:g}", (start, end)


def _asked(
    results: "Results", terms: list[str] | None, settings: dict[str, Any]
) -> list["EffectSettings"]:
    from mssm_dist.jobs.effect_settings import read_effect
    from mssm_dist.report.answers import effects_of, with_events, with_units

    tables = [{"term": term} for term in terms or ()]
    tables = tables or [effect.model_dump() for effect in effects_of(results)]
    if not tables:
        raise InputError(
            "The job has no effects and no predictors. Name a factor or a covariate of its formula "
            "with --effect."
        )
    effects = with_events([read_effect(table | settings) for table in tables], results)
    return with_units(effects, results)


@contextmanager
def cluster_for(
    results: "Results",
    workers: int | None,
    worker_memory: str | None = None,
    scheduler: str | None = None,
) -> Iterator[Any]:
    """Yields None where one process does the work, since a cluster would only add its start."""
    from mssm_dist.jobs.cluster import local
    from mssm_dist.jobs.cluster.processes import fork_server
    from mssm_dist.jobs.scheduler.connection import connect

    if scheduler is not None:
        if (workers, worker_memory) != (None, None):
            raise InputError("Give either flags for workers on this machine, or --scheduler.")
        with connect(scheduler) as client:
            yield client
        return
    local.require_one_cluster(workers, None)
    memory = None if worker_memory is None else local.worker_bytes(worker_memory)
    size = workers or min(local.most_workers(memory), useful_workers(results))
    if size == 1 and memory is None:
        yield None
        return
    with fork_server("mssm_dist.jobs.run.preload"), local.local_client(size, memory) as client:
        yield client


def useful_workers(results: "Results") -> int:
    return max(1, min(len(results), int(results.table()["n_obs"].sum()) // _ROWS_PER_WORKER))


def _answers(
    results: "Results", asked: Sequence["EffectSettings"], client: Any
) -> Iterator[tuple[str, "Answer"]]:
    from mssm_dist.report.answers import Answer, name_of, units_in_words

    for effect in asked:
        name = name_of(effect)
        units = units_in_words(str(effect.over), results)
        terminal.note(f"Testing the effect of {name}, over {units}.")
        if client is not None:
            # A test on workers shows its own bars.
            yield name, Answer.of(results, effect, client)
            continue
        with progress_display() as show:
            show("test", 0, 1)
            answer = Answer.of(results, effect)
            show("test", 1, 1)
        yield name, answer


def _print(answer: "Answer") -> None:
    terminal.result(textwrap.fill(answer.text, _TEXT_WIDTH, break_on_hyphens=False))
    tables = {
        "Significant clusters": answer.clusters,
        "The mean effect in each window, with p not corrected": answer.measures,
    }
    for title, table in tables.items():
        if len(table):
            terminal.result(f"\n{title}")
            terminal.table(table.astype(object).where(table.notna(), None).to_dict("list"))


def _table(answers: Sequence[tuple[str, "Answer"]]) -> "pd.DataFrame":
    import pandas as pd

    tables = [(name, answer.measures) for name, answer in answers if len(answer.measures)]
    tables = tables or [(name, _points(answer)) for name, answer in answers]
    names, parts = zip(*tables, strict=True)
    return pd.concat(parts, keys=names, names=["effect"]).reset_index("effect")


def _points(answer: "Answer") -> "pd.DataFrame":
    """A joint test's F, p and cluster stand beside each of its contrasts."""
    points = answer.test[_OF_A_POINT].to_dataframe(["channel", "contrast", "time"])
    return points[_OF_A_POINT].reset_index()
