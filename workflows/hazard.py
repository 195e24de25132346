"""The paper's hazard model of response times, fitted to simulated trials of the paper's shape.

Run `python -m workflows.hazard PICTURE.png`, from the top of the checkout.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

import mssm_dist as md
from mssm_dist.arrays import Floats

FORMULA = """y ~ type + s(t, by=type, bs="ps", k=11) + s(w, by=type, bs="ps", k=11)
    + ti(t, w, by=type, bs="ps", k=c(6,6), np=FALSE)
    + s(t, subject_type, bs="fs", xt="ps", m=c(2,1), k=11)
    + s(position, subject, bs="fs", xt="ps", m=c(2,1), k=11)"""

TYPES = ("nonword", "pseudoword", "word")
TRIALS, SUBJECTS = 10948, 24
DEADLINE = 1000
"""The millisecond at which a trial without a response is censored."""
_TRIALS_AT_ONCE = 1024


def true_log_hazard(types: pd.Series, w: Floats, t: Floats) -> Floats:
    """Of a response in millisecond t, for the population. Shape (n_trials, n_times)."""
    kind, w = pd.Index(TYPES).get_indexer(types)[:, None], w[:, None]
    onset = np.array([220.0, 320.0, 250.0])[kind] + np.array([15.0, 40.0, -50.0])[kind] * w
    plateau = np.array([-4.1, -4.6, -4.3])[kind] + np.array([0.0, -0.2, 0.3])[kind] * np.sin(2 * w)
    return plateau - 4 * special.expit((onset - 80 - t) / 55) - 0.5 * (t / DEADLINE) ** 2


def simulate_trials(n_trials: int = TRIALS, n_subjects: int = SUBJECTS) -> pd.DataFrame:
    """Lexical decisions: the response time `t`, and `y`, which is 0 if the deadline came first.

    `w` is the stimulus's frequency on a scale from -1 to 1, and `position` the trial's number.
    """
    random = np.random.default_rng(0)
    position, subject = np.divmod(np.arange(n_trials), n_subjects)
    kind = random.integers(len(TYPES), size=n_trials)
    trials = pd.DataFrame(
        {
            "type": np.array(TYPES)[kind],
            "w": random.uniform(-1, 1, n_trials),
            "position": position + 1,
            "subject": [f"s{number + 1:02}" for number in subject],
        }
    )
    t = np.arange(1.0, DEADLINE + 1)
    habits = _random_curves(random, n_subjects * len(TYPES), t / DEADLINE)
    drifts = _random_curves(random, n_subjects, np.linspace(0, 1, position[-1] + 1))
    thresholds, lasted = random.exponential(size=n_trials), np.empty(n_trials)
    for start in range(0, n_trials, _TRIALS_AT_ONCE):
        at = slice(start, start + _TRIALS_AT_ONCE)
        eta = true_log_hazard(trials["type"][at], trials["w"].to_numpy()[at], t)
        eta += habits[subject[at] * len(TYPES) + kind[at]] + drifts[subject[at], position[at], None]
        lasted[at] = np.sum(np.exp(eta).cumsum(axis=1) < thresholds[at, None], axis=1)
    return trials.assign(
        subject_type=trials["subject"] + "/" + trials["type"],
        t=np.minimum(lasted + 1, DEADLINE),
        y=lasted < DEADLINE,
    )


def _random_curves(random: np.random.Generator, n_curves: int, x: Floats) -> Floats:
    """Smooth curves over [0, 1], whose mean is zero at each x."""
    weights = random.normal(size=(n_curves, 4)) * [0.2, 0.15, 0.1, 0.05]
    return (weights - weights.mean(axis=0)) @ np.cos(np.pi * np.outer(np.arange(4), x))


def rows_at_risk(trials: pd.DataFrame) -> pd.DataFrame:
    """The formula's columns. Each row is a whole millisecond, so that no offset is needed."""
    return md.expand_intervals(trials, time="t", event="y", width=1).drop(columns="log_exposure")


def draw(model: md.Model, last: float) -> Figure:
    """The population's survival curves up to the time `last`, beside the true ones."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panels = figure.subplots(1, len(TYPES), sharey=True)
    for name, panel in zip(TYPES, panels, strict=True):
        _draw_type(panel, model, name, np.arange(1.0, last + 1))
    panels[0].set_ylabel("Chance of no response yet")
    panels[0].plot([], [], "k--", linewidth=0.9, label="truth")
    panels[0].legend(title="Fit and 95 % interval", frameon=False)
    return figure


def _draw_type(panel: Axes, model: md.Model, name: str, t: Floats) -> None:
    stimuli = pd.DataFrame({"type": name, "w": [-0.8, 0.8]})
    curves = model.survival(stimuli, t, random=False)
    hazards = np.exp(true_log_hazard(stimuli["type"], stimuli["w"].to_numpy(), t))
    for row, curve in curves.groupby("row"):
        panel.fill_between(t, curve["lower"], curve["upper"], alpha=0.3)
        panel.plot(t, curve["fit"], label=f"w = {stimuli['w'][row]:g}")
        panel.plot(t, np.exp(-hazards[row].cumsum()), "k--", linewidth=0.9)
    panel.set(title=name, xlabel="Time (ms)", xlim=(0, t[-1]), ylim=(0, 1.02))
    panel.spines[["top", "right"]].set_visible(False)


def parse_arguments(program: str, docstring: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=program, description=docstring.splitlines()[0])
    parser.add_argument("picture", type=Path, help="the file for the survival curves")
    parser.add_argument("--trials", type=int, default=TRIALS, help=f"by default {TRIALS}")
    arguments = parser.parse_args()
    if arguments.trials < 11 * SUBJECTS:
        parser.error(f"--trials must be {11 * SUBJECTS} or more: 11 for each subject.")
    if not arguments.picture.parent.is_dir():
        parser.error(f"There is no folder {arguments.picture.parent}.")
    return arguments


def main() -> None:
    arguments = parse_arguments("python -m workflows.hazard", __doc__)
    rows = rows_at_risk(simulate_trials(arguments.trials))
    start = time.perf_counter()
    model = md.fit(FORMULA, rows, family="poisson")
    print(f"{model}\nFitted in {time.perf_counter() - start:.1f} s.\n\n{model.term_edf.round(1)}")
    draw(model, rows["t"].max()).savefig(arguments.picture, dpi=120)


if __name__ == "__main__":
    main()
