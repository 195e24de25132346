"""The command that shows an analysis from end to end: `demo`."""

import shlex
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from mssm_dist.cli import terminal
from mssm_dist.errors import InputError

if TYPE_CHECKING:
    from mssm_dist.importers.simulate_crossed import CrossedStudy

FOLDER = "mssm-dist-demo"

_SUBJECTS, _ITEMS, _CHANNELS, _DRAWN = 20, 48, 10, 6
# Every second sample is enough for these slow waves, and halves the wait.
_EVERY = 2


def demo(context: typer.Context) -> None:
    """Analyse a small simulated priming study: import, fit, test and report.

    Shows each command before it runs it. Writes into a new folder here: mssm-dist-demo, or
    mssm-dist-demo-2 if that exists, and so on.
    """
    from mssm_dist.importers.simulate_crossed import CrossedStudy

    folder, simulated = _new_folder(), CrossedStudy(_SUBJECTS, _ITEMS, _CHANNELS)
    names = "epochs.csv", "positions.csv", "study.zarr", "fits.zarr", "report.html", "curves.png"
    table, positions, study, output, page, picture = (str(folder / name) for name in names)
    terminal.note(
        f"Simulating {_SUBJECTS} subjects who read {_ITEMS} words each. Unrelated primes deepen "
        "the N400."
    )
    channels = ",".join(_write_tables(simulated, table, positions))
    roles = "--series", "subject,trial", "--time", "time_ms", "--channels", channels
    _run(context, "import", table, study, *roles, "--montage", positions)
    _run(context, "fit", study, output, "--predictors", "prime", "--item", "item")
    _run(context, "test", output, "--effect", "prime", "--window", "300,500")
    _run(context, "report", output, page)
    _draw(simulated, output, picture)
    terminal.result(f"\nThe fitted curves against the truth: {picture}")
    terminal.result(f"The report, for any browser: {page}")


def _run(context: typer.Context, *words: str) -> None:
    """Through the program's own parser, so that what is shown is what runs."""
    terminal.note(f"\n$ mssm-dist {shlex.join(words)}")
    if status := context.find_root().command.main(words, standalone_mode=False):
        raise typer.Exit(status)


def _new_folder() -> Path:
    numbers = count(2)
    folder = Path(FOLDER)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = Path(f"{FOLDER}-{next(numbers)}")
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {folder} here: {error.strerror}. "
                "Run the demo in a folder that you may write to."
            ) from error
        else:
            return folder


def _write_tables(simulated: "CrossedStudy", table: str, positions: str) -> list[str]:
    """The files that a lab would have. Returns the names of the channels."""
    import pandas as pd

    from mssm_dist.importers.simulate import channel_names

    channels = list(channel_names(simulated.channels))
    rows = simulated.frame().drop(columns="cell").rename(columns={"time": "time_ms"})
    rows.iloc[::_EVERY].round(2).to_csv(table, index=False)
    pd.DataFrame(simulated.positions, channels, [*"xyz"]).to_csv(positions, index_label="name")
    return channels


def _draw(simulated: "CrossedStudy", output: str, picture: str) -> None:
    import pandas as pd

    from mssm_dist import open_results
    from mssm_dist.importers.simulate_crossed import PRIMES, TIMES
    from mssm_dist.plot.truth import curves_against_truth

    means = open_results(output).means("prime").curves().isel(channel=slice(_DRAWN))
    by_cell = simulated.true_curves[:, :_DRAWN].reshape(len(PRIMES), -1, _DRAWN, len(TIMES))
    means["truth"] = (("contrast", "channel", "time"), by_cell.mean(axis=1)[..., ::_EVERY])
    curves = means.stack(row=("contrast", "time")).transpose("channel", "row")
    time, prime = (pd.Series(curves[name].to_numpy()) for name in ("time", "contrast"))
    title = f"{_SUBJECTS} simulated subjects and {_ITEMS} items: one model per electrode"
    curves_against_truth(curves, time, prime, title).savefig(picture, dpi=150)
