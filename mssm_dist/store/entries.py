"""Records of the schema as Zarr arrays of bytes, with no pickle.

An *entry* holds an `.npz` file: the record as JSON, and the arrays that it names. A *part* is an
entry that is named by its content, so that channels with equal parts share one.
"""

import hashlib
import io
import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import zarr
from scipy import sparse

from mssm_dist.store import files
from mssm_dist.store.schema import Part, Record

Kind = TypeVar("Kind", bound=Record)
Value = TypeVar("Value")

SHARED = "shared"
SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}
_PARTS_KEPT = 6

# For each live object, the writing session that has stored it, and under which name.
_stored: WeakKeyDictionary[Any, tuple[str, Part]] = WeakKeyDictionary()


class Entries:
    """Those of one store. Within one `session`, a process writes each shared object only once."""

    def __init__(self, group: zarr.Group, session: str = "") -> None:
        self._group, self._session = group, session
        self._parts: dict[Part, Any] = {}

    def write(self, name: str, record: Record) -> None:
        files.put_bytes(self._group, name, _packed(record))

    def write_part(self, value: Value, as_record: Callable[[Value], Record]) -> Part:
        session, name = _stored.get(value, (None, ""))
        if session != self._session:
            content = _packed(as_record(value))
            name = hashlib.sha256(content).hexdigest()[:32]
            files.put_bytes(self._group, f"{SHARED}/{name}", content)
            _stored[value] = self._session, name
        return name

    def read(self, name: str, kind: type[Kind]) -> Kind:
        content = files.read(files.open_array(self._group, name))
        try:
            with np.load(io.BytesIO(content.data), allow_pickle=False) as arrays:
                return kind.model_validate(self._unpacked(arrays))
        except (KeyError, TypeError, OSError, ValueError) as error:
            raise files.damaged(self._group, f"{name!r} does not hold a model") from error

    def read_part(self, name: Part, kind: type[Kind], build: Callable[[Kind], Value]) -> Value:
        """The latest parts are kept, so that channels share them in memory too."""
        part = self._parts.pop(name, None) or build(self.read(f"{SHARED}/{name}", kind))
        self._parts = dict(list(self._parts.items())[-_PARTS_KEPT:]) | {name: part}
        return part

    def _unpacked(self, arrays: Mapping[str, Any]) -> Any:
        def restored(node: dict[str, Any]) -> Any:
            if node.keys() == {"$array", "dtype"}:
                return arrays[node["$array"]].astype(node["dtype"], copy=False)
            if node.keys() == {"$sparse", "arrays", "shape"}:
                return SPARSE[node["$sparse"]](tuple(node["arrays"]), shape=node["shape"])
            return node

        return json.loads(arrays["record"].tobytes(), object_hook=restored)


def _packed(record: Record) -> memoryview:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := str(len(arrays))] = _narrowed(value)
            return {"$array": name, "dtype": value.dtype.str}
        if sparse.issparse(value):
            matrix = value if value.format == "csc" else value.tocsr()
            parts = matrix.data, matrix.indices, matrix.indptr
            return {"$sparse": matrix.format, "arrays": parts, "shape": matrix.shape}
        return value.item()

    text = json.dumps(record.model_dump(), default=plain, separators=(",", ":"))
    np.savez(stream := io.BytesIO(), record=np.frombuffer(text.encode(), np.uint8), **arrays)
    return stream.getbuffer()


def _narrowed(values: Any) -> Any:
    """Indices in the smallest type that holds them."""
    if values.dtype.kind != "i" or not values.size:
        return values
    return values.astype(np.min_scalar_type(-max(-int(values.min()), int(values.max()) + 1)))
