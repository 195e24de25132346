"""The curves of a Dataset, in the one form that the pictures draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError, suggestion
from mssm_dist.inference.by_unit.methods import METHODS
from mssm_dist.inference.windows import times_of_curve
from mssm_dist.model.quantities import DIFFERENCE_IN, name_and_unit
from mssm_dist.plot import canvas, labels, marks

Limits = float | tuple[float | None, float | None] | None

_CHANNEL, _CONTRAST = "channel", "contrast"


@dataclass(frozen=True, eq=False)
class HeadCurves:
    """The arrays are over (contrast, channel, time), with the times ascending.

    A contrast or a channel that has no name is "". `band` has the lower and the upper limits.
    `is_joint` says that `significant` is of one test of all contrasts.
    """

    contrasts: list[str]
    channels: list[str]
    times: Floats
    values: Floats
    significant: Bools
    is_region: Bools
    label: str
    time_label: tuple[str, str | None] = ("time", None)
    criterion: str = ""
    is_joint: bool = False
    band: tuple[Floats, Floats] | None = None
    band_label: str = ""

    @classmethod
    def of(cls, head: Any, time: Any = None, *, maps_f: bool = False) -> "HeadCurves":
        """The `fit` of a Dataset, or one variable. `maps_f` takes the F of a joint test instead."""
        is_whole = isinstance(head, xarray.Dataset)
        is_joint = is_whole and head.attrs.get("statistic") == "F"
        name = "statistic" if is_joint and maps_f else "fit"
        shown = head.get(name) if is_whole else head
        dims = getattr(shown, "dims", ())
        along = [dim for dim in dims if dim not in (_CHANNEL, _CONTRAST)]
        if not isinstance(shown, xarray.DataArray) or len(along) != 1:
            raise InputError(
                "Pass what predict, difference or test_difference of Results gives, or curves or "
                "test of an Effect."
            )
        times, time_label = _times(head, time, shown.sizes[along[0]])
        order = np.argsort(times)

        def arranged(values: xarray.DataArray) -> Any:
            lacking = [dim for dim in (_CONTRAST, _CHANNEL) if dim not in dims]
            spread = values.broadcast_like(shown).expand_dims(lacking)
            return spread.transpose(_CONTRAST, _CHANNEL, ...).to_numpy()[..., order]

        values, channels = arranged(shown).astype(float), _names(shown, _CHANNEL)
        significant, criterion = np.zeros(values.shape, dtype=bool), ""
        if is_whole and "p_corrected" in head:
            alpha = round(1 - head.attrs.get("level", 0.95), 12)
            significant = arranged(head["p_corrected"]) <= alpha
            method = head.attrs.get("method", "")
            test = METHODS[method].label if method in METHODS else method
            if is_joint:
                test = "joint F" + f", {test}" * (method != "max_t")
            criterion = labels.with_unit(f"corrected p ≤ {alpha:g}", test)
        contrasts = _names(shown, _CONTRAST)
        if name == "statistic":
            contrasts = [
                f"F test of {head.attrs.get('term') or '; '.join(_names(head, _CONTRAST))}"
            ]
        found = cls(
            contrasts,
            channels,
            times[order].astype(float),
            values,
            significant,
            _is_region(shown, len(channels)),
            _label_of(shown.assign_attrs({key: head.attrs.get(key) for key in ("at", "event")})),
            time_label,
            criterion,
            is_joint,
        )
        if not (is_whole and name == "fit" and {"lower", "upper"} <= set(head)):
            return found
        level, is_wide = head.attrs.get("level"), head.attrs.get("band") == "simultaneous"
        band_label = labels.band_label(level, simultaneous=is_wide) if level else ""
        band = arranged(head["lower"]), arranged(head["upper"])
        return replace(found, band=band, band_label=band_label)

    @classmethod
    def of_numbers(cls, values: Any) -> "HeadCurves":
        """One number for each channel, or for each channel and contrast."""
        contrasts = [""]
        if isinstance(values, xarray.DataArray):
            label, contrasts = _label_of(values), _names(values, _CONTRAST)
            values = values.to_series()
        elif isinstance(values, pd.Series):
            label = _with_context(str(values.name or ""), values)
        else:
            raise InputError("values must be a Series with one number for each channel, by name.")
        if values.dtype.kind not in "fiub":
            raise InputError(f"A scalp map takes numbers, and these values are {values.dtype}.")
        table = values.to_frame()
        if values.index.nlevels > 1:
            if set(values.index.names) != {_CHANNEL, _CONTRAST}:
                raise InputError("values must be indexed by channel, or by channel and contrast.")
            table = values.unstack(_CONTRAST).loc[
                values.index.unique(_CHANNEL), values.index.unique(_CONTRAST)
            ]
            contrasts = list(map(str, table.columns))
        numbers = table.to_numpy(float, na_value=np.nan).T[..., None]
        unmarked, channels = np.zeros(numbers.shape, dtype=bool), list(map(str, table.index))
        return cls(contrasts, channels, np.zeros(1), numbers, unmarked, unmarked[0, :, 0], label)

    def require_channels(self) -> None:
        if self.channels == [""]:
            raise InputError("These are one model's curves, with no channels. Use plot.curves.")

    def colours(self, shown: Floats, vlim: Limits, cmap: str | Colormap | None) -> ScalarMappable:
        """A difference or a slope has zero in the middle, whatever the signs of its values."""
        is_signed = self.label.startswith((DIFFERENCE_IN, "slope")) or bool((self.values < 0).any())
        name, scale = marks.colour_scale(shown, is_signed=is_signed)
        if not isinstance(cmap, Colormap | None) and str(cmap) not in colormaps:
            raise InputError(f"cmap={cmap!r} is no colour map. {suggestion(cmap, colormaps)}")
        chosen = colormaps.get_cmap(cmap or name).with_extremes(bad=canvas.BLANK)
        return ScalarMappable(scale if vlim is None else scale_between(vlim, scale), chosen)

    def significance_note(self, mark: str, significant: Bools | None = None) -> str:
        if not self.criterion:
            return ""
        found = (self.significant if significant is None else significant).any()
        return f"{mark}: {self.criterion}" if found else f"no {self.criterion}"


def _times(head: Any, time: Any, count: int) -> tuple[Floats, tuple[str, str | None]]:
    unit = None
    if time is None and "time" in head.coords:
        unit = head.attrs.get("time_units") if "time" in head.dims else None
        time = head["time"].rename(head["time"].attrs.get("long_name", "time"))
    name = str(getattr(time, "name", None) or "time")
    if name == head.attrs.get("time_column"):
        unit = unit or head.attrs.get("time_units")
    return times_of_curve(time, count), name_and_unit(name, {name: unit} if unit else {})


def _names(values: Any, dim: str) -> list[str]:
    """Also after `sel` has made the dimension a single value."""
    if dim in values.coords or dim in values.dims:
        return [str(name) for name in np.ravel(values[dim].to_numpy())]
    return [""]


def _is_region(values: xarray.DataArray, n_channels: int) -> Bools:
    return np.broadcast_to(values.coords.get("is_region", False), n_channels).astype(bool)


def _label_of(values: xarray.DataArray) -> str:
    name = values.attrs.get("long_name", values.name or "")
    return _with_context(labels.with_unit(str(name), values.attrs.get("units")), values)


def _with_context(label: str, values: Any) -> str:
    found = ((key, values.attrs.get(key)) for key in ("at", "event"))
    parts = (f"{key}{canvas.NO_BREAK_SPACE}{text}" for key, text in found if text)
    unbroken = " = ".replace(" ", canvas.NO_BREAK_SPACE)
    return ", ".join([label, *(part.replace(" = ", unbroken) for part in parts)])


def scale_between(vlim: Any, default: Normalize) -> Normalize:
    try:
        low, high = (-vlim, vlim) if np.isscalar(vlim) else vlim  # type: ignore[operator]
        ends = np.array(
            [default.vmin if low is None else low, default.vmax if high is None else high], float
        )
    except (TypeError, ValueError):
        ends = np.full(2, np.nan)
    if not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise InputError(f"vlim={vlim!r}: give the lower and the upper end, as in (-4, 4).")
    return Normalize(*ends)
