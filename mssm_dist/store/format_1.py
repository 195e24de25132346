"""The reader of format 1 of results and saved models. No other code knows that format.

An entry of format 1 is an `.npz` file with a JSON `tree`. Each object in the tree is a tag with the
fields of the class that the release of that time had. They are translated into records of format 2.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr

from mssm_dist.design.design import Design
from mssm_dist.store import files
from mssm_dist.store.entries import SHARED, SPARSE, Entries, Kind
from mssm_dist.store.fit_records import read_fit, write_fit
from mssm_dist.store.groups import folder_of
from mssm_dist.store.results_format import (
    COEF,
    COEFFICIENT,
    FITS,
    PENALTY,
    RESULTS,
    SMOOTHING,
    ResultsWriter,
    create_fit_arrays,
    finished_slots,
)

_OLD_NAMES = {FITS: "models", SHARED: "parts", "fit": "estimate"}
_FUNCTIONS = ("linear", "spline", "thin_plate")


def entries_of(group: zarr.Group) -> Entries:
    """For a results store or a saved model of any format."""
    return _Format1Entries(group) if group.attrs[files.VERSION_KEY] == 1 else Entries(group)


def upgrade(writer: ResultsWriter, design: Design) -> None:
    """Turn results of format 1 into the current format, so that a job can add to them.

    The new entries are written beside the old ones, and then one write changes the version. So
    the store is whole wherever this is interrupted.
    """
    group = writer.open()
    folder = folder_of(group)
    if group.attrs[files.VERSION_KEY] == 1:
        old, new = entries_of(group), Entries(group, writer.session)
        for name in (COEF, COEFFICIENT, SMOOTHING, PENALTY):  # What an interrupted upgrade left.
            folder.below(name).discard()
        finished = finished_slots(group, old)
        create_fit_arrays(group, design)
        for slot in finished:
            write_fit(new, f"{FITS}/{slot}", estimate := read_fit(old, f"{FITS}/{slot}"))
            writer.write_coefficients(group, slot, estimate)
        group.update_attributes({files.VERSION_KEY: RESULTS.version})
    for name in {"models", "parts"}.intersection(folder.children()):
        folder.below(name).discard()


class _Format1Entries(Entries):
    def read(self, name: str, kind: type[Kind]) -> Kind:
        first, slash, rest = name.partition("/")
        return super().read(_OLD_NAMES.get(first, first) + slash + rest, kind)

    def _unpacked(self, arrays: Mapping[str, Any]) -> Any:
        tree = json.loads(arrays["tree"].tobytes())
        found = _translated(tree, arrays)
        if "mapping" in tree:  # Only a saved model's table is stored without a class.
            return {"columns": {name: _column(column) for name, column in found.items()}}
        return found


def _translated(node: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(node, list):
        return [_translated(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, body),) = node.items()
    if tag == "array":
        return arrays[body[0]].astype(body[1], copy=False)
    if tag == "part":
        return body
    return _record(tag, {key: _translated(item, arrays) for key, item in body.items()})


def _record(tag: str, old: dict[str, Any]) -> Any:
    if tag in SPARSE:
        return SPARSE[tag]((old["data"], old["indices"], old["indptr"]), shape=old["shape"])
    if tag in _FUNCTIONS or tag.startswith("family_"):
        return {"name": tag.removeprefix("family_"), "settings": old}
    match tag:
        case "estimate":
            return _fit(**old)
        case "posterior":
            stage = {"levels": old["levels"], "penalty": old["level_penalty"]}
            eliminations = [stage] if old["levels"] else []
            return {
                "eliminations": eliminations,
                "columns": old["border"],
                "precision": old["factor"],
            }
        case "dense_factor":
            inverse = old["inverse_root"]
            triangle = inverse[np.tri(len(inverse), dtype=bool)]
            return {"kind": "inverse_cholesky", "triangle": triangle}
        case "sparse_factor":
            return {"kind": "sparse_cholesky", "lower": old["lower"], "order": old["order"]}
        case "low_rank_factor":
            return {"kind": "low_rank_update", **old.pop("correction"), **old}
        case "general_coupling":
            return {"kind": "stacked", "blocks": old["blocks"]}
        case "shared_coupling":
            return {"kind": "product", "series": old.pop("tiling"), **old}
    return old


def _fit(spec: Any, posterior: Any, ar1: float | None, **rest: Any) -> dict[str, Any]:
    errors = {"name": "independent" if ar1 is None else "ar1", "settings": {"correlation": ar1}}
    return {"request": spec, "covariance": posterior, "errors": errors, **rest}


def _column(old: dict[str, Any]) -> dict[str, Any]:
    return {"values": old.pop("codes"), **old} if "codes" in old else old
