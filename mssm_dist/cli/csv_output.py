"""Writing a table as CSV in which users' text stays text, also in a spreadsheet."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from mssm_dist.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def require_place(path: str, *, overwrite: bool) -> None:
    """Refuse what `write_csv` would, before the slow work that fills the table."""
    file = Path(path).expanduser()
    if path != "-" and file.exists() and not overwrite:
        raise _exists(path)
    if path != "-" and (file.is_dir() or not file.parent.is_dir()):
        raise InputError(f"Cannot write {path}: name a file in a folder that exists.")


def write_csv(table: "pd.DataFrame", path: str, *, overwrite: bool) -> None:
    """To standard output if `path` is "-"."""
    text = table.map(_as_text).to_csv(index=False, lineterminator="\n")
    if path == "-":
        sys.stdout.write(text)
        sys.stdout.flush()
        return
    try:
        with (
            Path(path)
            .expanduser()
            .open("w" if overwrite else "x", encoding="utf-8", newline="") as file
        ):
            file.write(text)
    except FileExistsError:
        raise _exists(path) from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _exists(path: str) -> InputError:
    return InputError(f"{path} exists. Choose another name, or add --overwrite.")


def _as_text(value: object) -> object:
    is_risky = isinstance(value, str) and value.lstrip(" ").startswith(_STARTS_A_FORMULA)
    return f"'{value}" if is_risky else value
