"""The command that shows the main job from end to end: `demo`."""

from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from mssm_dist.cli import outcomes, reporting, terminal
from mssm_dist.cli.fitting import run_with_progress
from mssm_dist.cli.progress import progress_display
from mssm_dist.errors import InputError

if TYPE_CHECKING:
    from mssm_dist import Results

FOLDER = "mssm-dist-demo"
FORMULA = """eeg ~ type + s(time, by=type, bs="ps", k=21) + s(w, by=type, bs="ps", k=11)
    + ti(time, w, by=type, bs="ps", k=c(11,6), np=FALSE)
    + s(time, series, bs="fs", xt="ps", m=c(2,1), k=21)"""

# Cz, Pz, Fz, Oz, C3 and C4: degrees from the vertex, and from the right ear towards the nose.
_SITES = ((0, 0), (45, -90), (45, 90), (90, -90), (45, 180), (45, 0))
_HEAD_METRES = 0.095
_TRIALS, _CHANNELS = 900, len(_SITES)
# Few trials last longer, and beyond them the bands grow wide enough to flatten the picture.
_LAST_MS = 1000


def demo() -> None:
    """Fit a small simulated head, draw it against the truth, and write its report.

    Writes into a new folder here: mssm-dist-demo, or mssm-dist-demo-2 if that exists, and so on.
    """
    from mssm_dist import Job

    folder = _new_folder()
    study, output, picture = folder / "study.zarr", folder / "fits.zarr", folder / "curves.png"
    terminal.note(f"Simulating {_TRIALS} trials on {_CHANNELS} channels, in {folder}.")
    _simulate(study)
    terminal.note(f"\nFitting to each channel:\n{FORMULA}\n")
    results = run_with_progress(Job(study=str(study), output=str(output), formula=FORMULA))
    rows = outcomes.rows_of(results)
    outcomes.print_table(rows)
    _draw(results, study, picture)
    reporting.write_with_progress(results, folder / "report.html")
    terminal.result(f"\nThe fitted curves against the truth: {picture}")
    terminal.result(f"One channel in detail: mssm-dist summary {output} --channel Cz")
    terminal.result(f"The report, for any browser: {folder / 'report.html'}")
    raise outcomes.exit_for(rows)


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


def _simulate(study: Path) -> None:
    import numpy as np

    from mssm_dist.importers.simulate import simulate_study

    tilt, turn = np.radians(_SITES).T
    directions = np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)
    with progress_display() as show:
        simulate_study(
            study,
            trials=_TRIALS,
            channels=_CHANNELS,
            progress=partial(show, "simulate"),
            positions=_HEAD_METRES * np.column_stack(directions),
        )


def _draw(results: "Results", study: Path, picture: Path) -> None:
    import numpy as np
    import pandas as pd

    from mssm_dist.importers.simulate import true_curves
    from mssm_dist.plot.truth import curves_against_truth
    from mssm_dist.store.study import Study

    typical = Study.open(study).frame(["type", "w"]).groupby("type", observed=True).median()
    times = pd.DataFrame({"time": np.linspace(0, _LAST_MS, 201)})
    grid = typical.reset_index().merge(times, how="cross")
    curves = results.predict(grid, random=False)
    truth = [true_curves(grid, index) for index in range(_CHANNELS)]
    curves["truth"] = (("channel", "row"), np.stack(truth))
    title = f"{_TRIALS} simulated trials, with a random smooth for each: one model per electrode"
    figure = curves_against_truth(curves, grid["time"], grid["type"], title)
    figure.savefig(picture, dpi=150)
