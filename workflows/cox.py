"""The paper's Cox model of response times, by Newton's method and by L-qEFS, on simulated trials.

Run `python -m workflows.cox PICTURE.png`, from the top of the checkout.
"""

import time

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mssm_dist as md
from workflows.hazard import TYPES, parse_arguments, simulate_trials

FORMULA = """t ~ type + te(w, old20, by=type, bs="ps", k=c(6,6), np=FALSE)
    + s(position, subject, bs="fs", xt="ps", m=c(2,1), k=11)"""

METHODS = {"newton": "Newton", "lqefs": "L-qEFS"}


def with_old20(trials: pd.DataFrame) -> pd.DataFrame:
    """A second measure of word-likeness. It correlates with `w`, and has no effect of its own."""
    noise = np.random.default_rng(1).uniform(-0.5, 0.5, len(trials))
    return trials.assign(old20=2.5 - 0.6 * trials["w"] + noise)


def draw(models: dict[str, md.Model], trials: pd.DataFrame) -> Figure:
    """Each type's survival curve at its mean covariates."""
    stimuli = trials.groupby("type")[["w", "old20"]].mean().assign(type=lambda means: means.index)
    t = np.arange(1.0, trials["t"].max())
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    panel = figure.subplots()
    for name in TYPES:
        newton, lqefs = (
            models[key].survival(stimuli.loc[[name]], t, random=False) for key in METHODS
        )
        panel.fill_between(t, newton["lower"], newton["upper"], alpha=0.3, linewidth=0)
        panel.plot(t, newton["fit"], linewidth=2, label=f"{name}, by Newton")
        panel.plot(t, lqefs["fit"], "k--", linewidth=0.9)
        panel.plot(t, lqefs[["lower", "upper"]], "k:", linewidth=0.7)
    panel.plot([], [], "k--", linewidth=0.9, label="by L-qEFS")
    panel.set(
        xlabel="Time (ms)", ylabel="Chance of no response yet", xlim=(0, t[-1]), ylim=(0, 1.02)
    )
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(title="Fit and 95 % interval", frameon=False)
    return figure


def main() -> None:
    arguments = parse_arguments("python -m workflows.cox", __doc__)
    trials, models = with_old20(simulate_trials(arguments.trials)), {}
    for method, name in METHODS.items():
        start = time.process_time()
        model = models[method] = md.fit(FORMULA, trials, "cox", event="y", method=method)
        print(f"{name}: {time.process_time() - start:.1f} s of CPU time.\n{model}\n")
    print(pd.DataFrame({METHODS[key]: model.term_edf for key, model in models.items()}).round(1))
    draw(models, trials).savefig(arguments.picture, dpi=120)


if __name__ == "__main__":
    main()
