"""Read MATLAB files through pymatreader, which squeezes away every dimension of length one."""

from pathlib import Path
from typing import Any

import numpy as np

from mssm_dist.extras import from_mne_extra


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
