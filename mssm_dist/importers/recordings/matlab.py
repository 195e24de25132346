"""Read MATLAB files through pymatreader, which squeezes away every dimension of length one."""

from pathlib import Path
from typing import Any

import numpy as np

from mssm_dist.extras import from_mne_extra
from mssm_dist.terms.series import level_name


def read_mat(path: Path, variables: list[str] | None, ignored: list[str]) -> dict[str, Any]:
    reader = from_mne_extra("pymatreader", f"Reading {path.name}")
    return reader.read_mat(str(path), variable_names=variables, ignore_fields=ignored)


def as_list(value: Any) -> list[Any]:
    """The elements of a cell array or a vector."""
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    return [] if value is None else value if isinstance(value, list) else [value]


def scalar(value: Any) -> str | float | None:
    """One number or text, and None for anything else, such as MATLAB's []."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, str):
        return value.strip() or None
    return value if isinstance(value, int | float) else None


def is_empty(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else not as_list(value)


def text_of(value: Any) -> str | None:
    """A number or text, or a vector of them with commas between. None for anything else."""
    parts = [scalar(part) for part in as_list(value)]
    if None in parts or getattr(value, "ndim", 1) > 1:
        return None
    return ",".join(map(level_name, parts)) or None


def records(structures: Any, key: str) -> list[dict[str, Any]]:
    """The elements of a structure array, which arrives as a list for each field.

    A single structure has no such lists. The field `key`, if it is there, tells the two apart.
    """
    if isinstance(structures, list):
        return [element for element in structures if isinstance(element, dict)]
    if not isinstance(structures, dict) or not structures:
        return []
    first = structures.get(key, next(iter(structures.values())))
    if not isinstance(first, list | np.ndarray):
        return [structures]
    count = len(as_list(first))
    fields = {
        n: as_list(values) for n, values in structures.items() if len(as_list(values)) == count
    }
    return [{name: values[i] for name, values in fields.items()} for i in range(count)]
