"""The spellings of units, and the units of a table's signal and time."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from mssm_dist.errors import InputError, suggestion
from mssm_dist.store.study_format import EEG, MICROVOLTS, MILLISECONDS, ImportNotes
from mssm_dist.store.study_writer import Block, Contents

IN_MICROVOLTS = {"V": 1e6, "mV": 1e3, MICROVOLTS: 1.0, "nV": 1e-3}
IN_MILLISECONDS = {"s": 1e3, MILLISECONDS: 1.0}
UNIT_EXAMPLE = "units={'eeg': 'V'} (--unit eeg=V)"

# "âμv" and "ƒêv" are µV in UTF-8 and in Shift JIS, after being read as Windows-1252.
_SPELLINGS = {
    "V": ("v", "volt", "volts"),
    "mV": ("mv", "millivolt", "millivolts"),
    MICROVOLTS: ("uv", "μv", "âμv", "ƒêv", "muv", "microvolt", "microvolts"),
    "nV": ("nv", "nanovolt", "nanovolts"),
    "s": ("s", "sec", "second", "seconds"),
    MILLISECONDS: ("ms", "msec", "millisecond", "milliseconds"),
}


def canonical_unit(unit: str) -> str:
    """The standard spelling of a unit of voltage or time. Other units stay as they are."""
    folded = unit.strip().casefold()
    return next((name for name, ways in _SPELLINGS.items() if folded in ways), unit.strip())


def checked_units(units: Mapping[str, str] | None) -> dict[str, str]:
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(
        isinstance(unit, str) and unit.strip() for unit in units.values()
    ):
        raise InputError(f"units must map names to units, as in {UNIT_EXAMPLE}, not {units!r}.")
    return {str(name): canonical_unit(unit) for name, unit in units.items()}


def units_by_name(names: Iterable[str]) -> dict[str, str]:
    """The units that column names imply: a name that ends in `_ms` is in milliseconds."""
    return {name: MILLISECONDS for name in names if name.lower().endswith("_ms")}


def require_named(units: Mapping[str, str], names: list[str]) -> None:
    """Raise InputError if a unit is given for a column that does not exist."""
    for name in units:
        if name not in names:
            raise InputError(f"There is no column {name!r} for a unit. {suggestion(name, names)}")


def with_units(table: Contents, units: Mapping[str, str]) -> Contents:
    """Record a table's units, and convert its signal to microvolts if it is a voltage."""
    metadata, notes = table.metadata, ImportNotes()
    known = units_by_name([metadata.time, *metadata.per_series]) | {
        name: canonical_unit(unit) for name, unit in {**metadata.units, **units}.items()
    }
    factor = 1.0
    if metadata.channels and EEG not in known:
        known[EEG] = MICROVOLTS
        notes = ImportNotes(
            [f"The signal is taken to be in µV. If it is not, say so: {UNIT_EXAMPLE}."]
        )
    elif metadata.channels and (factor := IN_MICROVOLTS.get(known[EEG], 1.0)) != 1:
        notes = ImportNotes([f"The signal is converted from {known[EEG]} to µV."])
        known[EEG] = MICROVOLTS

    def converted(block: Block) -> Block:
        signal = [EEG] if metadata.channels else []
        require_named(units, [*metadata.per_series, *block.per_sample, *signal])
        return block if factor == 1 else replace(block, signal=block.signal * factor)

    return Contents(
        replace(metadata, units=known), map(converted, table.blocks), table.notes + notes
    )
