"""Stores as a release wrote them, with what it read from them.

`python -m tests.promises.stores` writes those of a new format version. Never rewrite an old one.
"""

import json
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import mssm_dist as md
from mssm_dist.design.observations import model_table, observe
from mssm_dist.design.plan import make_plan
from mssm_dist.design.specification import Specification
from mssm_dist.fitting.estimators import fit_planned
from mssm_dist.model.model import FittedState
from mssm_dist.store.results_format import RESULTS
from mssm_dist.store.saved_model import SAVED_MODEL
from mssm_dist.store.study_format import STUDY
from tests.linalg.dense import Problem

FOLDER = Path(__file__).parent
SERIES = {"series": ["subject", "trial"], "time": "time"}
HEAD = 'eeg ~ type + s(time, by=type, k=5) + s(time, series, bs="fs", m=1, k=4)'


class Laplace(md.families.Likelihood):
    def log_likelihood(self, eta, y):
        return -np.sum(np.hypot(1, y - eta[:, 0]))

    def gradient(self, eta, y):
        return (y[:, None] - eta) / np.hypot(1, y[:, None] - eta)


# Together they hold every kind of basis, factor and family that a saved model can.
MODELS = {
    "sparse": ('Cz ~ te(time, w, k=3) + s(x, bs="cc", k=5) + (1|subject)', {"solver": "sparse"}),
    "qr": ('Cz ~ type * w + s(x, subject, bs="sz", k=4)', {"solver": "qr", "weights": "w"}),
    "binomial": ('type ~ s(x, bs="ps", k=5) + (1|trial)', {"family": "binomial"}),
    "counts": ("count ~ s(x, k=4) + offset(log(w))", {"family": "negative_binomial"}),
    "poisson": ("count ~ x", {"family": "poisson", "link": "sqrt"}),
    "gamma": ("w ~ x", {"family": "gamma"}),
    "inverse_gaussian": ("w ~ x", {"family": "inverse_gaussian"}),
    "scaled_t": ("Cz ~ x", {"family": "scaled_t"}),
    "gaussian_ls": (["Cz ~ s(time, k=5)", "~ x"], {"family": "gaussian_ls"}),
    "gamma_ls": (["w ~ x", "~ 1"], {"family": "gamma_ls"}),
    "multinomial": (["subject ~ x", "~ x"], {"family": "multinomial"}),
    "cox": ("x ~ s(w, k=4)", {"family": "cox", "event": "event", "method": "lqefs"}),
    "own": ("Cz ~ s(time, k=5)", {"family": Laplace()}),
}


def table():
    random = np.random.default_rng(0)
    series, time = np.divmod(np.arange(30 * 12), 12)
    signal = np.sin(time / 2) + random.normal(size=30)[series] + random.normal(size=(2, 360))
    columns = {
        "subject": np.array(["007", "ü", "c"])[series % 3],
        "trial": series // 3,
        "time": 8.0 * time,
        "type": np.array(["word", "other"])[random.integers(2, size=30)[series]],
        "w": random.uniform(1, 2, 30)[series],
        "x": random.uniform(size=360),
        "count": random.negative_binomial(2, 0.4, 360),
        "event": random.integers(2, size=360),
    }
    return pd.DataFrame(columns).assign(
        Cz=signal[0], Pz=np.where(time == 3, np.nan, signal[1]), M1=0.0
    )


def readings(folder):
    """What each store gives, by name. The newdata come from the study, so that it is read whole."""
    study = md.open_study(folder / "study.zarr")
    lengths = study.series_length.values
    frame = pd.DataFrame(
        {
            name: values.values.repeat(lengths) if values.dims == ("series",) else values.values
            for name, values in study.data_vars.items()
            if name not in ("eeg", "series_length") and values.dims in (("series",), ("sample",))
        }
    )
    results, newdata = md.open_results(folder / "results.zarr"), frame[::41]
    found = {
        "study": [np.nansum(study.eeg.values**2, axis=0), frame.select_dtypes("number").sum()],
        "results": [results.table().edf, results.predict(newdata)[["fit", "se"]].to_array()],
    }
    models = {path.stem: md.load(path) for path in sorted((folder / "models").iterdir())}
    for name, model in (models | {"Cz": results["Cz"], "Pz": results["Pz"]}).items():
        last = model.predict(newdata, parameter=model.family.n_parameters - 1)
        found[name] = [last[["fit", "se"]], model.fitted()[:9], model.term_edf, [model.reml]]
    found["cox"].append(models["cox"].survival(newdata, [0.5])[["fit", "se"]])
    return {
        name: np.concatenate([np.ravel(part) for part in parts]) for name, parts in found.items()
    }


def write():
    name = f"format-{STUDY.version}-{RESULTS.version}-{SAVED_MODEL.version}"
    if (FOLDER / f"{name}.zip").exists():
        raise SystemExit(f"{name}.zip exists, and must stay as it is.")
    with TemporaryDirectory(prefix="stores") as temporary:
        folder, frame = Path(temporary), table()
        md.import_study(frame, folder / "study.zarr", channels=["Cz", "Pz", "M1"], **SERIES)
        md.Job(
            study=folder / "study.zarr",
            output=folder / "results.zarr",
            formula=HEAD,
            ar1="estimate",
        ).run()
        (folder / "models").mkdir()
        for label, (formula, options) in MODELS.items():
            md.save(md.fit(formula, frame, **options), folder / "models" / f"{label}.zarr")
        md.save(_on_shared_grids(frame), folder / "models" / "shared_grids.zarr")
        expected = {label: values.tolist() for label, values in readings(folder).items()}
        (folder / "expected.json").write_text(json.dumps(expected))
        shutil.make_archive(FOLDER / name, "zip", folder)


def _on_shared_grids(frame):
    """The form of a large study, which so few rows would not get by themselves."""
    spec = Specification(formula=HEAD.replace("eeg", "Cz"), series=("subject", "trial"))
    rows = model_table(spec, frame)
    problem = Problem(*make_plan(spec, observe(spec, rows), len(rows), keep_series=True))
    estimate = fit_planned(problem.planned(levels=True, products=True), problem.observed)
    return md.Model(FittedState(estimate, rows.copy))


if __name__ == "__main__":
    write()
