"""The significant points of a test as tables: of windows at each channel, and of clusters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import xarray

_TYPES = {"cluster": int, "curve": int, "sign": int, "size": int, "n_channels": int}


def significant_windows(test: "xarray.Dataset") -> pd.DataFrame:
    """A window is a run of one cluster along one curve. Its peak has the largest statistic."""
    points = _points(test)
    labels = [name for name in ("channel", "contrast", "curve") if name in points]
    keys = points[["cluster", *labels]]
    runs = (keys != keys.shift()).any(axis=1).cumsum()
    rows = [
        {name: run[name].iloc[0] for name in keys} | _summary(run)
        for _, run in points[points["cluster"] > 0].groupby(runs)
    ]
    columns = [*keys, "start", "end", "sign", "peak_time", "peak", "p_corrected"]
    return _table(rows, columns).sort_values("cluster", kind="stable", ignore_index=True)


def significant_clusters(test: "xarray.Dataset") -> pd.DataFrame:
    points, rows = _points(test), []
    labels = [name for name in ("contrast", "curve") if name in points]
    for _, own in points[points["cluster"] > 0].groupby("cluster"):
        row = {name: own[name].iloc[0] for name in ("cluster", *labels)} | _summary(own)
        row |= {"size": len(own), "mass": own["statistic"].abs().sum()}
        if "channel" in own:
            names, top = own["channel"].unique(), own["statistic"].abs().argmax()
            row |= {"n_channels": len(names), "channels": ", ".join(names)}
            row |= {"peak_channel": own["channel"].iloc[top]}
        rows.append(row)
    columns = ["cluster", *labels, "sign", "start", "end", "n_channels", "size", "mass"]
    columns += ["p_corrected", "peak_channel", "peak_time", "peak", "channels"]
    return _table(rows, [name for name in columns if "channel" in points or "channel" not in name])


def _points(test: "xarray.Dataset") -> pd.DataFrame:
    """A row for each point, curve after curve. `value` is the estimate, or F for a joint test."""
    is_joint = test.attrs.get("statistic") == "F"
    value = test["statistic" if is_joint else "estimate" if "estimate" in test else "fit"]
    points = test[["cluster", "statistic", "p_corrected"]].assign(value=value)
    if is_joint:
        points = points.drop_vars("contrast", errors="ignore")
    points = points.sortby([name for name in ("curve", "time") if name in points.coords])
    order = [name for name in ("channel", "contrast", "row", "time") if name in points.dims]
    return points.to_dataframe(order).reset_index()


def _summary(points: pd.DataFrame) -> dict[str, Any]:
    top = points.iloc[int(points["statistic"].abs().argmax())]
    return {
        "start": points["time"].min(),
        "end": points["time"].max(),
        "sign": np.sign(top["statistic"]),
        "peak_time": top["time"],
        "peak": top["value"],
        "p_corrected": points["p_corrected"].min(),
    }


def _table(rows: list[dict[str, Any]], columns: list[Any]) -> pd.DataFrame:
    texts = ("channel", "contrast", "channels", "peak_channel")
    types = {name: str if name in texts else _TYPES.get(name, float) for name in columns}
    return pd.DataFrame(rows, columns=columns).astype(types)
