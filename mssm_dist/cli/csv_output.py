"""Writing a table as CSV in which users' text stays text, also in a spreadsheet."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from mssm_dist.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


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
        raise InputError(f"{path} exists. Choose another name, or add --overwrite.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _as_text(value: object) -> object:
    is_risky = isinstance(value, str) and value.lstrip(" ").startswith(_STARTS_A_FORMULA)
    return f"'{value}" if is_risky else value
