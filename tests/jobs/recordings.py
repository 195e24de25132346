"""Small continuous recordings with overlapping responses, and their model in dense algebra."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from scipy import linalg, optimize, signal

import mssm_dist as md
from mssm_dist.model.model import state_of

RATE = 50
WINDOWS = {"stim/*": (-100, 600), "press": (-200, 200)}
NAMES = ("Cz", "Pz", "Oz")


def response(event, times):
    if event == "press":
        return 3 * np.sin(times / 70)
    return (5 if event == "stim/a" else 2) * np.exp(-(((times - 250) / 120) ** 2))


def recording(seed, n_trials=14, delays=(5, 26), gaps=(22, 50), tail=10):
    """The first window begins before the recording, and the last may end after it."""
    rng = np.random.default_rng(seed)
    starts = 2 + np.r_[0, np.cumsum(rng.integers(*gaps, n_trials - 1))]
    presses = starts + rng.integers(*delays, n_trials)
    onsets = np.r_[starts, presses]
    names = [*rng.permutation(np.resize(["stim/a", "stim/b"], n_trials)), *["press"] * n_trials]
    data = signal.lfilter([1], [1, -0.5], rng.normal(size=(3, onsets.max() + tail)))
    gain = rng.normal(1, 0.4)
    for onset, name in zip(onsets, names, strict=True):
        lags = np.arange(-10, 11) if name == "press" else np.arange(-5, 31)
        lags = lags[(onset + lags >= 0) & (onset + lags < data.shape[1])]
        data[:, onset + lags] += gain * response(name, lags * 20.0) + rng.normal(0, 0.5)
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(list(NAMES), RATE, "eeg"), verbose=False)
    return raw.set_annotations(mne.Annotations(onsets / RATE, 0, names))


def with_gaps(raw):
    """All channels lack one span, and Pz lacks two more."""
    raw.annotations.append(
        [2.0, 4.1, 6.0], [0.2, 0.5, 0.02], ["BAD_a"] * 3, ch_names=[(), ("Pz",), ("Pz",)]
    )
    return raw


def imported(raws, folder, **options):
    for number, raw in enumerate(raws, 1):
        raw.save(folder / f"sub-{number}_raw.fif", fmt="double", overwrite=True, verbose=False)
    study = folder / "study.zarr"
    md.import_study(str(folder / "*_raw.fif"), study, **{"epochs": WINDOWS} | options)
    return study


def table_of(study):
    """The study's rows, with the sample of each worked out from its onset and time."""
    data = md.open_study(study)
    series = np.repeat(np.arange(data.sizes["series"]), data["series_length"])
    table = pd.DataFrame(
        {"time_ms": data["time_ms"].values, "series": data["series"].values[series]}
    )
    for name in ("subject", "event", "onset_ms"):
        table[name] = data[name].values[series]
    moment = np.round((table.onset_ms + table.time_ms) * RATE / 1000).astype(int)
    table["place"] = pd.factorize(table.subject)[0] * 10**6 + moment
    return table.assign(**{name: data.eeg.sel(channel=name).values for name in NAMES})


@dataclass
class Dense:
    """y = AXβ + e. X and the penalties are the model's, and all else is worked out here."""

    matrix: np.ndarray
    y: np.ndarray
    places: np.ndarray
    penalties: list

    @classmethod
    def of(cls, model, table, channel):
        rows = model.predict(table, type="lpmatrix").groupby(table.place).sum()
        y = table.groupby("place")[channel].first().dropna()
        design = state_of(model).estimate.design
        penalties = {name: np.zeros((design.n_coef,) * 2) for name in design.smoothing_names}
        for term, start in zip(design.terms, design.starts, strict=False):
            for each in term.penalties:
                block = each.matrix if each.matrix.ndim == 2 else np.diag(each.matrix)
                block = np.kron(np.eye(each.repeats), block)
                run = slice(start + each.start, start + each.start + len(block))
                penalties[each.name][run, run] += block
        return cls(
            rows.loc[y.index].to_numpy(), y.to_numpy(), y.index.to_numpy(), [*penalties.values()]
        )

    def whitened(self, rho):
        """Z, y and the log-determinant of the errors' correlation, which is 0 across gaps."""
        runs = np.split(self.places, np.flatnonzero(np.diff(self.places) > 1) + 1)
        roots = [np.linalg.cholesky(linalg.toeplitz(rho ** np.arange(len(run)))) for run in runs]
        root = linalg.block_diag(*roots)
        white = linalg.solve_triangular(root, np.column_stack([self.matrix, self.y]), lower=True)
        return white[:, :-1], white[:, -1], 2 * np.log(np.diag(root)).sum()

    def solve(self, smoothing, white):
        """The REML criterion with the scale profiled out, β, its covariance, and the edf."""
        z, y, log_correlation = white
        penalty = sum(value * each for value, each in zip(smoothing, self.penalties, strict=True))
        is_penalized = np.diag(penalty) > 0
        inverse = np.linalg.inv(z.T @ z + penalty)
        coef, freedom = inverse @ z.T @ y, len(y) - np.sum(~is_penalized)
        scale = (np.sum((y - z @ coef) ** 2) + coef @ penalty @ coef) / freedom
        determinants = np.linalg.slogdet(penalty[np.ix_(is_penalized, is_penalized)])[1]
        determinants += np.linalg.slogdet(inverse)[1] - log_correlation
        reml = (freedom * (np.log(2 * np.pi * scale) + 1) - determinants) / 2
        return reml, coef, scale * inverse, len(coef) - np.sum(inverse * penalty)

    def optimum(self, start, rho):
        white = self.whitened(rho)
        found = optimize.minimize(
            lambda x: self.solve(np.exp(x), white)[0],
            np.log(start) + 0.5,
            method="L-BFGS-B",
            jac="3-point",
            options={"ftol": 1e-13, "finite_diff_rel_step": 1e-4},
        )
        return self.solve(np.exp(found.x), white)
