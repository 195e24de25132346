"""An effect's values as a Dataset that describes itself, in what netCDF can hold."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mssm_dist.arrays import Floats
from mssm_dist.model.effects.contrasts import Contrasts
from mssm_dist.model.effects.fits import CHANNEL, Fits
from mssm_dist.model.effects.questions import Grid
from mssm_dist.model.prediction import COLUMNS
from mssm_dist.model.quantities import DIFFERENCE_IN, name_and_unit, quantity

if TYPE_CHECKING:
    import xarray

CONTRAST, TIME = "contrast", "time"
# So that one variable, drawn or exported alone, still says what it is.
_OF_EACH_VARIABLE = ("term", "at", "event", "time_units")


def description(fits: Fits, grid: Grid, is_means: bool) -> dict[str, str]:
    """What is estimated, with the units of the estimate and of the time where they are known."""
    state = fits.example
    name, unit = quantity(state)
    per = [name_and_unit(each, state.units)[1] or f"unit of {each}" for each in grid.slopes]
    prefix = "" if is_means else "slope of " if grid.slopes else DIFFERENCE_IN
    found = {
        "kind": "means" if is_means else "effect",
        "term": ":".join(grid.focal),
        "by": ":".join(grid.by),
        "at": grid.held or None,
        "event": grid.event and grid.event.label,
        "overlap": "corrected" if state.estimate.spec.overlap else None,
        "long_name": prefix + name,
        "units": " per ".join([unit, *per]) if unit else None,
        "time_column": fits.time,
        "time_units": name_and_unit(fits.time, state.units)[1],
    }
    return {key: value for key, value in found.items() if isinstance(value, str)}


def as_dataset(
    fits: Fits, contrasts: Contrasts, variables: Mapping[str, Floats], attrs: Mapping[str, Any]
) -> "xarray.Dataset":
    """Each of `variables` has the shape (n_channels, n_contrasts, n_times), or lacks contrasts."""
    import xarray

    dims = {3: (CHANNEL, CONTRAST, TIME), 2: (CHANNEL, TIME)}
    named = {key: attrs[key] for key in ("long_name", "units") if key in attrs}
    context = {key: attrs[key] for key in _OF_EACH_VARIABLE if key in attrs}
    clock = {"long_name": name_and_unit(contrasts.time, fits.example.units)[0]}
    # With the key "units", xarray would read times in ms back from a file as time spans.
    dataset = xarray.Dataset(
        {
            name: (dims[values.ndim], values, named | context if name in COLUMNS else context)
            for name, values in variables.items()
        },
        {CONTRAST: contrasts.labels, TIME: (TIME, contrasts.times, clock)},
        dict(attrs),
    )
    if not fits.has_channels:
        return dataset.squeeze(CHANNEL, drop=True)
    coords: dict[str, Any] = {
        CHANNEL: list(fits.channels),
        "status": (CHANNEL, list(fits.status)),
        "is_region": (CHANNEL, np.isin(fits.channels, fits.regions)),
    }
    if fits.positions is not None:
        coords |= {axis: (CHANNEL, fits.positions[:, i]) for i, axis in enumerate("xyz")}
    return dataset.assign_coords(coords)
