"""Read a study: as tables and arrays for the workers, and as a Dataset for users."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import zarr
from numpy.typing import NDArray

from mssm_dist.arrays import Floats, Ints
from mssm_dist.errors import InputError, suggestion
from mssm_dist.store import files
from mssm_dist.store.study_format import (
    CHANNELS,
    EEG,
    LABELS,
    LENGTHS,
    LEVELS,
    NOTES,
    ORDERED,
    POSITIONS,
    SAMPLE,
    SIGNAL,
    STARTS,
    STRETCHES,
    STUDY,
    Column,
    ImportNotes,
    Manifest,
    Variable,
)
from mssm_dist.terms.series import SERIES

if TYPE_CHECKING:
    import xarray

ALL = slice(None)
_LAZY_ROWS = 2**18


@dataclass(frozen=True)
class Study:
    """A handle on a stored study. It holds no data, so it is cheap to send to a worker.

    `channels` names the stored electrodes, and then the `regions`, which are means of electrodes.
    """

    path: str
    channels: tuple[str, ...]
    n_series: int
    n_samples: int
    manifest: Manifest = field(repr=False)
    layout_digest: str = field(repr=False)
    regions: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)

    @classmethod
    def open(cls, path: files.Location) -> "Study":
        """Open a study, and check that its arrays agree with each other."""
        group = files.open_store(path, STUDY)
        try:
            manifest = Manifest.from_attrs(group.attrs)
        except (KeyError, TypeError) as error:
            raise files.damaged(group, "its attributes do not describe a study") from error
        lengths = files.read(_open_variable(group, LENGTHS))
        channels = files.read(_open_variable(group, CHANNELS)) if manifest.has_signal else ()
        study = cls(
            path=files.locate(path),
            channels=tuple(channels),
            n_series=len(lengths),
            n_samples=int(lengths.sum()),
            manifest=manifest,
            layout_digest=_layout_digest(group, manifest),
        )
        study._check_shapes(group)
        return study

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached bounds and labels, which grow with the study."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def with_regions(self, regions: Mapping[str, tuple[str, ...]]) -> "Study":
        """The same study, in which each region reads like one more channel."""
        return replace(self, channels=(*self.electrodes, *regions), regions=dict(regions))

    @property
    def electrodes(self) -> tuple[str, ...]:
        return self.channels[: len(self.channels) - len(self.regions)]

    @property
    def series_keys(self) -> tuple[str, ...]:
        return self.manifest.series_keys

    @property
    def time(self) -> str:
        return self.manifest.time_column

    @property
    def columns(self) -> tuple[str, ...]:
        """Every name that a formula may use, other than `eeg`."""
        return (*(column.name for column in self.manifest.columns), SERIES)

    @property
    def units(self) -> dict[str, str]:
        """The units that are known, by the name of a column or `eeg`."""
        return dict(self.manifest.units)

    @property
    def positions(self) -> Floats | None:
        """Shape (n_channels, 3): metres in MNE's head coordinates, NaN where unknown."""
        if not self.manifest.has_positions:
            return None
        stored = files.read(files.open_array(self._group(), POSITIONS.name))
        return np.vstack([stored, np.full((len(self.regions), 3), np.nan)])

    @property
    def notes(self) -> ImportNotes:
        return ImportNotes.from_attrs(self._group().attrs)

    @cached_property
    def bounds(self) -> Ints:
        """Series j has the rows from `bounds[j]` up to `bounds[j + 1]`."""
        lengths = files.read(files.open_array(self._group(), LENGTHS.name))
        return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])

    def places(self) -> tuple[Ints, Ints]:
        """Each series' stretch of a recording and its start there, if the manifest has any."""
        group = self._group()
        stretches, starts = (files.open_array(group, each.name) for each in (STRETCHES, STARTS))
        return files.read(stretches), files.read(starts)

    @cached_property
    def first_samples(self) -> Ints:
        """The column `sample` in the first row of each series."""
        stretches, starts = self.places()
        stretches = np.unique(stretches, return_inverse=True)[1]
        ends = pd.DataFrame({"low": starts, "high": starts + np.diff(self.bounds)})
        low, high = ends.low.groupby(stretches).min(), ends.high.groupby(stretches).max()
        offsets = np.cumsum(high - low + 1) - high
        return starts + offsets.to_numpy()[stretches]

    @cached_property
    def _labels(self) -> pd.CategoricalDtype:
        return pd.CategoricalDtype(files.read(files.open_array(self._group(), LABELS.name)))

    def frame(self, names: Iterable[str], series: slice = ALL) -> pd.DataFrame:
        """One row per sample of these series: float64 numbers, and factors with all levels."""
        group, series = self._group(), self._consecutive(series)
        rows = self._rows(series)
        lengths = np.diff(self.bounds[series.start : series.stop + 1])
        ids = np.repeat(np.arange(len(lengths)), lengths)
        stored = {column.name: column for column in self.manifest.columns}
        table = {}
        for name in names:
            if name == SERIES:
                table[name] = pd.Categorical.from_codes(ids + series.start, dtype=self._labels)
            elif name == SAMPLE and self.manifest.placement:
                shifts = self.first_samples[series] - self.bounds[series]
                table[name] = shifts[ids] + np.arange(rows.start, rows.stop)
            elif name not in stored:
                raise InputError(
                    f"The study has no column {name!r}. {suggestion(name, self.columns)}"
                )
            elif stored[name].dim == SERIES:
                table[name] = _read_column(group, stored[name], series).take(ids)
            else:
                table[name] = _read_column(group, stored[name], rows)
        return pd.DataFrame(table, index=pd.RangeIndex(len(ids)), copy=False)

    def stored(self, column: Column, part: slice = ALL) -> Floats | pd.Categorical:
        """Read a column as it is stored: one value per series, or one per sample."""
        return _read_column(self._group(), column, part)

    def signal(self, channel_indices: Sequence[int] | Ints, series: slice = ALL) -> Floats:
        """The signal of these series, shape (rows, channels), column-major, in the stored dtype.

        A region is missing wherever one of its members is, since the mean of the others would be
        that of another place on the head.
        """
        if not self.channels:
            raise InputError(f"{self.path} has no 'eeg', since it was imported without channels.")
        rows = self._rows(self._consecutive(series))
        wanted = np.arange(len(self.channels))[np.asarray(channel_indices, dtype=np.intp)]
        is_stored = wanted < len(self.electrodes)
        stored = self._stored_signal(wanted[is_stored], rows)
        if is_stored.all():
            return stored
        values = np.empty((len(stored), len(wanted)), dtype=stored.dtype, order="F")
        values[:, is_stored] = stored
        for place in np.flatnonzero(~is_stored):
            values[:, place] = self._mean_of(self.regions[self.channels[wanted[place]]], rows)
        return values

    def _mean_of(self, members: Sequence[str], rows: slice) -> Floats:
        """One member is read at a time, so that a large region needs no more memory."""
        total = np.zeros(rows.stop - rows.start)
        for name in members:
            total += self._stored_signal(np.array([self.channels.index(name)]), rows)[:, 0]
        return total / len(members)

    def _stored_signal(self, wanted: Ints, rows: slice) -> Floats:
        array = files.open_array(self._group(), SIGNAL.name)
        if len(wanted) and (np.diff(wanted) == 1).all():
            return files.read(array, rows, slice(wanted[0], wanted[-1] + 1))
        values = np.empty((rows.stop - rows.start, len(wanted)), dtype=array.dtype, order="F")
        chunk_of = wanted // array.chunks[1]
        for chunk in np.unique(chunk_of):
            places = np.flatnonzero(chunk_of == chunk)
            first, last = wanted[places].min(), wanted[places].max()
            block = files.read(array, rows, slice(first, last + 1))
            values[:, places] = block[:, wanted[places] - first]
        return values

    def table(self, names: Collection[str], channel: str | None) -> pd.DataFrame:
        """All rows of the named columns, and `series`.

        If `names` has `eeg`, that column is the signal of `channel`. It is left out if `channel` is
        None.
        """
        table = self.frame(name for name in dict.fromkeys([*names, SERIES]) if name != EEG)
        if EEG in names and channel is not None:
            table[EEG] = self.signal([self.channels.index(channel)])[:, 0]
        return table

    def fingerprint(self) -> str:
        """A digest of the study's current content. Copying or moving the study keeps it."""
        now = Study.open(self.path)
        names = [variable.name for variable in _variables(now.manifest)]
        names += [column.array for column in now.manifest.columns]
        return files.digest(now._group(), names, ignored=[NOTES])

    def _group(self) -> zarr.Group:
        group = files.open_store(self.path, STUDY)
        if _layout_digest(group, self.manifest) != self.layout_digest:
            Study.open(self.path)  # Damage has a more exact message, which this raises.
            raise InputError(f"The study {self.path} has changed since it was opened.")
        return group

    def _consecutive(self, series: slice) -> slice:
        start, stop, step = series.indices(self.n_series)
        if step != 1:
            raise ValueError("Only consecutive series can be read.")
        return slice(start, max(start, stop))

    def _rows(self, series: slice) -> slice:
        return slice(int(self.bounds[series.start]), int(self.bounds[series.stop]))

    def _check_shapes(self, group: zarr.Group) -> None:
        sizes = {SERIES: self.n_series, SAMPLE: self.n_samples, CHANNELS.name: len(self.channels)}
        sizes[POSITIONS.dims[1]] = 3
        columns = [Variable(c.array, (c.dim,), "fiu", c.name) for c in self.manifest.columns]
        for variable in (*_variables(self.manifest), *columns):
            shape = _open_variable(group, variable).shape
            expected = tuple(sizes.get(dim) for dim in variable.dims)
            if shape != expected:
                raise files.damaged(group, f"{variable.name!r} has shape {shape}, not {expected}")


def _variables(manifest: Manifest) -> tuple[Variable, ...]:
    signal = (CHANNELS, SIGNAL) if manifest.has_signal else ()
    places = (STRETCHES, STARTS) if manifest.placement else ()
    return (LABELS, LENGTHS, *signal, *([POSITIONS] if manifest.has_positions else []), *places)


def _layout_digest(group: zarr.Group, manifest: Manifest) -> str:
    """A digest of the attributes, lengths and channels, to notice that a study was replaced."""
    names = [LENGTHS.name, *([CHANNELS.name] if manifest.has_signal else [])]
    return files.digest(group, names, ignored=[NOTES])


def _open_variable(group: zarr.Group, variable: Variable) -> files.Array:
    array = files.open_array(group, variable.name)
    if array.dtype.kind not in variable.dtype_kinds or array.ndim != len(variable.dims):
        raise files.damaged(group, f"{variable.name!r} has the wrong type or dimensions")
    # Other writers can pack values in ways that only their own readers undo.
    if "scale_factor" in array.attrs or "add_offset" in array.attrs:
        raise files.damaged(group, f"{variable.name!r} has been rescaled by another program")
    return array


def _read_column(group: zarr.Group, column: Column, part: slice) -> Floats | pd.Categorical:
    array = files.open_array(group, column.array)
    values = files.read(array, part)
    if LEVELS not in array.attrs:
        return values.astype(np.float64, copy=False)
    return _factor(array, values)


def _factor(array: files.Array, codes: Ints) -> pd.Categorical:
    try:
        return pd.Categorical.from_codes(codes, array.attrs[LEVELS], bool(array.attrs[ORDERED]))
    except (ValueError, KeyError) as error:
        raise files.damaged(array, f"the codes of {array.path!r} do not fit its levels") from error


def open_study(path: files.Location) -> "xarray.Dataset":
    """Open a study as a Dataset over `series`, `sample` and `channel`.

    Parameters
    ----------
    path : str or path
        The folder or URL of a study.

    Returns
    -------
    xarray.Dataset
        The signal `eeg(sample, channel)`, and each column along `series` or `sample`. The samples
        of a series are consecutive, and `series_length` counts them. Variables along `sample` are
        Dask arrays, read and checked when they are used. Factors hold their text, with NaN where
        it is missing.

    Examples
    --------
    >>> table = pd.DataFrame({"trial": [1, 1, 2, 2], "time_ms": [0, 4, 0, 4]})
    >>> table["Cz"] = [0.5, 1.5, 2.5, 3.5]
    >>> _ = md.import_study(table, "study.zarr", series="trial", time="time_ms", channels="Cz")
    >>> md.open_study("study.zarr").eeg.sel(channel="Cz").values
    array([0.5, 1.5, 2.5, 3.5])
    """
    import xarray

    study = Study.open(path)
    group = study._group()
    variables = {
        variable.name: _as_variable(files.open_array(group, variable.name), variable.dims)
        for variable in _variables(study.manifest)
    }
    for column in study.manifest.columns:
        name = column.array if column.name in variables else column.name
        variables[name] = _as_variable(files.open_array(group, column.array), (column.dim,))
    for name in study.units.keys() & variables.keys():
        variables[name].attrs["units"] = study.units[name]
    return xarray.Dataset(variables, attrs=group.attrs.asdict())


def _as_variable(array: files.Array, dims: tuple[str, ...]) -> "xarray.Variable":
    import dask.array
    import xarray

    attrs = array.attrs.asdict()
    if SAMPLE not in dims:
        return xarray.Variable(dims, _decoded(array), attrs)

    def read_block(block_info: dict[Any, Any]) -> NDArray[Any]:
        return _decoded(array, *(slice(*ends) for ends in block_info[None]["array-location"]))

    meta = _decoded(array, slice(0, 0))
    chunks = dask.array.core.normalize_chunks((_LAZY_ROWS, *array.chunks[1:]), array.shape)
    lazy = dask.array.map_blocks(read_block, chunks=chunks, dtype=meta.dtype, meta=meta)
    return xarray.Variable(dims, lazy, attrs)


def _decoded(array: files.Array, *window: slice) -> NDArray[Any]:
    values = files.read(array, *window)
    if LEVELS not in array.attrs:
        return values
    return np.asarray(_factor(array, values), dtype=object)
