"""Stores with what releases have added to a format, and what they read from them.

`python -m tests.promises.additions NAME` writes a further archive. Never rewrite an old one.
"""

import json
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

import mssm_dist as md
from mssm_dist.model.model import state_of
from tests.fitting.test_random_curves import fitted
from tests.jobs.recordings import imported, recording, with_gaps
from tests.promises.stores import FOLDER, RESULTS, SAVED_MODEL, STUDY, table

BY_EVENT = {"stim/*": "eeg ~ event + s(time_ms, k=5)", "press": "eeg ~ s(time_ms, k=5)"}
MODELS = {
    "bases": ('Cz ~ poly(w, 2) + scale(count) + s(I(80 * x), time, bs="sos", k=6)', {}),
    "correlated": ("Cz ~ x + (x | trial)", {}),
    "tweedie": ("I(count * w) ~ x", {"family": "tweedie"}),
    "beta": ("x ~ w", {"family": "beta"}),
    "ordinal": ("ordered(subject) ~ x", {"family": "ordinal"}),
    "quasi_poisson": ("count ~ x", {"family": "quasi_poisson"}),
    "quasi_binomial": ("x ~ w", {"family": "quasi_binomial"}),
}


def readings(folder):
    study = md.open_study(folder / "study.zarr")
    models = {path.stem: md.load(path) for path in sorted((folder / "models").iterdir())}
    found = {"study": [np.nansum(study.eeg.values**2, axis=0), study.series_start, study.onset_ms]}
    for name, model in (models | {"Pz": md.open_results(folder / "results.zarr")["Pz"]}).items():
        predicted = model.predict(state_of(model).table()[::41])[["fit", "se"]]
        found[name] = [predicted, model.fitted()[:9], model.term_edf, [model.reml]]
    return {
        name: np.concatenate([np.ravel(part) for part in parts]) for name, parts in found.items()
    }


def write(suffix):
    name = f"format-{STUDY.version}-{RESULTS.version}-{SAVED_MODEL.version}+{suffix}"
    if (FOLDER / f"{name}.zip").exists():
        raise SystemExit(f"{name}.zip exists, and must stay as it is.")
    with TemporaryDirectory(prefix="stores") as temporary:
        folder = Path(temporary)
        study = imported([with_gaps(recording(0))], folder)
        next(folder.glob("*.fif")).unlink()
        job = md.Job(
            study=study, output=folder / "results.zarr", formula=BY_EVENT, overlap=True, ar1=0.5
        )
        models = {"overlap": job.run(workers=1)["Pz"], **_with_random_curves()}
        models |= {label: md.fit(text, table(), **more) for label, (text, more) in MODELS.items()}
        (folder / "models").mkdir()
        for label, model in models.items():
            md.save(model, folder / "models" / f"{label}.zarr")
        expected = {label: values.tolist() for label, values in readings(folder).items()}
        (folder / "expected.json").write_text(json.dumps(expected))
        shutil.make_archive(FOLDER / name, "zip", folder)


def _with_random_curves():
    """In the forms of a large study, which so few rows would not get by themselves."""
    with (
        mock.patch("mssm_dist.linalg.curves_factor.FEWEST_CURVE_COEFFICIENTS", 1),
        mock.patch("mssm_dist.linalg.product_matrix.DENSE_GRAM", 0),
    ):
        forms = {"product_form": True, "blocked": False}
        return {name: fitted(0, equal_lengths=equal)[1] for name, equal in forms.items()}


if __name__ == "__main__":
    write(sys.argv[1])
