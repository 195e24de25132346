"""Read an xarray Dataset as a wide table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mssm_dist.errors import InputError, listing, suggestion
from mssm_dist.importers.channel_types import is_type_column, without_other_types
from mssm_dist.importers.tables.frames import read_frame
from mssm_dist.importers.tables.roles import TableOptions, listed, option
from mssm_dist.importers.tables.table import Table
from mssm_dist.store.channel_names import find_channel
from mssm_dist.store.study_format import CHANNEL, EEG, LENGTHS, LEVELS, ORDERED, SAMPLE
from mssm_dist.terms.series import SERIES, level_name

if TYPE_CHECKING:
    import xarray


def read_dataset(dataset: "xarray.Dataset", options: TableOptions) -> Table:
    """A row for each combination of the dimensions, other than that of the channels."""
    if LENGTHS.name in dataset and {SERIES, SAMPLE} <= set(dataset.dims):
        dataset = _along_samples(dataset, options)
    channel, signal = map(options.name_in_source, options.long or (CHANNEL, EEG))
    if channel not in dataset.dims:
        return _with_units(
            read_frame(_flattened(dataset, options), options), dataset, options.rename
        )
    along = [str(name) for name, array in dataset.variables.items() if channel in array.dims]
    signals = [name for name in along if dataset[name].ndim > 1]
    if options.long is None and len(signals) == 1:
        signal = signals[0]
    if signal not in signals:
        raise InputError(
            f"It is not clear which variable along {channel!r} is the signal. Name it, as with "
            f"{option('long', [channel, signal])}. {suggestion(signal, signals)}"
        )
    names = [level_name(name) for name in dataset[channel].values]
    find = partial(find_channel, names=names, owner="The Dataset")
    picked = options.pick_channels(names, find) or names
    named = listed(options.channels, "channels") if options.channels else None
    asked, of_types = without_other_types(picked, _stated_types(dataset, channel, names), named)
    cube = dataset[signal].isel({channel: [names.index(name) for name in asked]})
    dims = [dim for dim in cube.dims if dim != channel]
    # Rows run over the signal's dimensions, so variables along any other are dropped.
    rest = dataset.drop_dims([dim for dim in dataset.dims if dim not in dims])
    frame = _flattened(rest, options, {str(dim): cube.sizes[dim] for dim in dims})
    values = cube.transpose(*dims, channel).values.reshape(len(frame), len(asked))
    wide = pd.concat([frame, pd.DataFrame(values, columns=asked, copy=False)], axis="columns")
    if len(set(names)) < len(names):
        raise InputError(f"The names along {channel!r} repeat. Give each channel its own.")
    rename = {old: new for old, new in options.rename.items() if old not in (channel, signal)}
    channels = [rename.get(name, name) for name in asked]
    table = read_frame(wide, replace(options, channels=channels, long=None, rename=rename))
    table.notes.dropped.extend(of_types)
    if unasked := [name for name in names if name not in picked]:
        table.notes.dropped.append(f"The channels that were not asked for: {listing(unasked)}.")
    if left := sorted(map(str, set(dataset.variables) - {*rest.variables, channel, signal})):
        table.notes.dropped.append(f"What belongs to no trial or time: {listing(left)}.")
    return _with_units(table, dataset, {**rename, signal: EEG})


def _stated_types(dataset: "xarray.Dataset", channel: str, names: list[str]) -> dict[str, object]:
    for name, variable in dataset.variables.items():
        if is_type_column(str(name)) and variable.dims == (channel,):
            return dict(zip(names, variable.values.tolist(), strict=True))
    return {}


def _with_units(table: Table, dataset: "xarray.Dataset", rename: Mapping[str, str]) -> Table:
    """Take the units from the variables' attribute `units`. All channels must agree."""
    stated = {
        rename.get(str(name), str(name)): unit
        for name, variable in dataset.variables.items()
        if isinstance(unit := variable.attrs.get("units"), str) and unit.strip()
    }
    of_signal = {stated.get(EEG) or stated.get(name) for name in table.roles.channels} - {None}
    if len(of_signal) > 1:
        raise InputError(f"The channels have the units {listing(of_signal)}. Convert them to one.")
    units = {name: stated[name] for name in table.roles.columns if name in stated}
    return replace(table, units=units | ({EEG: str(of_signal.pop())} if of_signal else {}))


def _along_samples(study: "xarray.Dataset", options: TableOptions) -> "xarray.Dataset":
    """Repeat the per-series variables of an opened study for each sample."""
    import xarray

    lengths = study[LENGTHS.name].values
    if lengths.sum() != study.sizes[SAMPLE]:
        raise InputError(
            f"{LENGTHS.name} does not add up to the number of samples. Select whole series, "
            "along both series and sample."
        )
    series_ids = xarray.Variable(SAMPLE, np.repeat(np.arange(len(lengths)), lengths))
    unused = [LENGTHS.name] if SERIES in options.key_names else [LENGTHS.name, SERIES]
    return study.drop_vars(unused).isel({SERIES: series_ids}, missing_dims="ignore")


def _flattened(
    dataset: "xarray.Dataset", options: TableOptions, sizes: dict[str, int] | None = None
) -> pd.DataFrame:
    """Broadcast all variables to a DataFrame with a row for each combination of dimensions.

    A dimension without coordinates becomes a column only if it is a series key or the time.
    """
    import xarray

    sizes = sizes or {str(dim): size for dim, size in dataset.sizes.items()}
    variables = {
        dim: xarray.Variable(dim, np.arange(size))
        for dim, size in sizes.items()
        if dim in options.key_names
    }
    variables |= {str(name): variable for name, variable in dataset.variables.items()}
    columns = {}
    for name, variable in variables.items():
        spread = variable.to_base_variable().set_dims(sizes)  # type: ignore[no-untyped-call]
        values = spread.values.ravel()
        if values.dtype == object and LEVELS in variable.attrs:
            values = pd.Categorical(values, variable.attrs[LEVELS], variable.attrs.get(ORDERED))
        columns[name] = values.astype(str) if values.dtype.kind == "S" else values
    return pd.DataFrame(columns, copy=False)
