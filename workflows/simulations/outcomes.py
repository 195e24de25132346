"""The table and the figure of each simulation study."""

from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from workflows.simulations.baseline import METHOD

_CELL = ["family", "setting"]
# Okabe and Ito's colours.
_COLOURS = ("#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#CC79A7", "#000000")
# A fit whose error is this many times the cell's median has diverged.
_DIVERGED = 100


def accuracy_table(records: pd.DataFrame) -> pd.DataFrame:
    """`to_mgcv` is the ratio of median errors, over the replicates that mgcv fitted too."""
    typical = records.groupby(_CELL).mse.transform("median")
    records = records.assign(
        diverged=~(records.mse < _DIVERGED * typical), stopped=~records.converged
    )
    table = records.groupby([*_CELL, "method"], sort=False).agg(
        replicates=("seed", "size"),
        median_mse=("mse", "median"),
        median_seconds=("seconds", "median"),
        not_converged=("stopped", "sum"),
        diverged=("diverged", "sum"),
    )
    theirs = records.loc[records.method == METHOD, [*_CELL, "seed", "mse"]].dropna()
    paired = records.merge(theirs, on=[*_CELL, "seed"], suffixes=("", "_mgcv"))
    medians = paired.groupby([*_CELL, "method"])[["mse", "mse_mgcv"]].median()
    return table.assign(to_mgcv=medians.mse / medians.mse_mgcv)


def selection_table(records: pd.DataFrame) -> pd.DataFrame:
    """The share of replicates in which each form of the cAIC picks the larger model."""
    shares = records.astype({"picks_larger": float})
    return shares.pivot_table("picks_larger", _CELL, "method", sort=False)


def write(study: int, records: pd.DataFrame, folder: Path) -> pd.DataFrame:
    families = records.groupby("family", sort=False)
    figure = Figure(figsize=(3.2 * len(families), 3.6), layout="constrained")
    draw = _draw_errors if study < 3 else _draw_selections
    for ax, (family, rows) in zip(figure.subplots(1, len(families)), families, strict=True):
        draw(ax, rows)
        ax.set_title(str(family))
    figure.savefig(folder / f"simulation-{study}.png", dpi=130)
    table = accuracy_table(records) if study < 3 else selection_table(records)
    table.to_csv(folder / f"simulation-{study}.csv")
    return table


def _draw_errors(ax: Axes, rows: pd.DataFrame) -> None:
    groups = rows.dropna(subset="mse").groupby(["setting", "method"], sort=False).mse
    labels = [
        (f"{method}, r = {setting:g}" if setting else method) + f" ({len(errors)})"
        for (setting, method), errors in groups
    ]
    ax.boxplot([errors for _, errors in groups], medianprops={"color": _COLOURS[3]})
    ax.set_xticks(range(1, len(labels) + 1), labels, rotation=60, ha="right")
    ax.set(yscale="log", xlabel="method (replicates)", ylabel="mean squared error")


def _draw_selections(ax: Axes, rows: pd.DataFrame) -> None:
    shares = selection_table(rows).droplevel("family")
    for number, (method, share) in enumerate(shares.items()):
        ax.plot(
            share,
            marker="o",
            ms=3,
            color=_COLOURS[-1 if method == METHOD else number],
            label=method,
        )
    ax.set(xlabel="effect", ylabel="share that picks the larger model", ylim=(-0.02, 1.02))
    ax.legend(
        frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2
    )
