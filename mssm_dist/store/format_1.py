"""A fitted model as plain data in Zarr arrays, with no pickle.

An *entry* is an array of bytes that holds an `.npz` file: a JSON tree, and the arrays that the
tree names. The large objects that channels have in common are *parts*: entries of their own, named
by their content, and so stored once. The tags below and their classes' fields are the format.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import zarr
from numpy.typing import NDArray
from scipy import sparse

from mssm_dist.design.control import Control
from mssm_dist.design.design import Design
from mssm_dist.design.specification import Specification
from mssm_dist.families.catalogue import BY_NAME
from mssm_dist.families.cox import Baseline
from mssm_dist.families.own import Own
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.linalg.cholesky import DenseFactor
from mssm_dist.linalg.coupling import GeneralCoupling, SharedCoupling
from mssm_dist.linalg.levels import LevelMatrices
from mssm_dist.linalg.low_rank import LowRank, LowRankFactor
from mssm_dist.linalg.posterior import Posterior
from mssm_dist.linalg.sparse_factor import SparseFactor
from mssm_dist.linalg.tiling import Tiling
from mssm_dist.store import files
from mssm_dist.terms.basis import Linear
from mssm_dist.terms.splines import Spline
from mssm_dist.terms.term import Factor, Margin, Penalty, Term
from mssm_dist.terms.thin_plate import ThinPlate

_CLASSES: dict[str, Any] = {
    "baseline": Baseline,
    "control": Control,
    "dense_factor": DenseFactor,
    "design": Design,
    "estimate": Estimate,
    "factor": Factor,
    "general_coupling": GeneralCoupling,
    "level_matrices": LevelMatrices,
    "linear": Linear,
    "low_rank": LowRank,
    "low_rank_factor": LowRankFactor,
    "margin": Margin,
    "penalty": Penalty,
    "posterior": Posterior,
    "shared_coupling": SharedCoupling,
    "sparse_factor": SparseFactor,
    "specification": Specification,
    "spline": Spline,
    "term": Term,
    "thin_plate": ThinPlate,
    "tiling": Tiling,
} | {f"family_{name}": kind for name, kind in (BY_NAME | {Own.name: Own}).items()}
_TAGS = {kind: tag for tag, kind in _CLASSES.items()}
_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}
_SHARED = (Design, LevelMatrices, Tiling)
PARTS = "parts"

# For each live object, the writing session that has stored it, and under which name.
_stored: WeakKeyDictionary[Any, tuple[str, str]] = WeakKeyDictionary()


def write_entry(group: zarr.Group, name: str, value: object, session: str) -> None:
    """Store `value`. Within one `session`, a process stores each shared object only once."""
    encoder = _Encoder(group, session)
    files.put_bytes(group, name, encoder.pack(encoder.encode(value)))


class Reader:
    """Reads entries, and keeps the latest parts so that channels share them in memory too."""

    def __init__(self, group: zarr.Group) -> None:
        self._group = group
        self._parts: dict[str, Any] = {}

    def read(self, name: str) -> Any:
        content = files.read(files.open_array(self._group, name))
        try:
            with np.load(io.BytesIO(content.data), allow_pickle=False) as arrays:
                return self._decode(json.loads(arrays["tree"].tobytes()), arrays)
        except (KeyError, TypeError, OSError, json.JSONDecodeError) as error:
            raise files.damaged(self._group, f"{name!r} does not hold a model") from error

    def _decode(self, node: Any, arrays: Mapping[str, NDArray[Any]]) -> Any:
        if isinstance(node, list):
            return tuple(self._decode(item, arrays) for item in node)
        if not isinstance(node, dict):
            return node
        ((tag, body),) = node.items()
        if tag == "array":
            return arrays[body[0]].astype(body[1], copy=False)
        if tag == "part":
            return self._part(body)
        content = {key: self._decode(item, arrays) for key, item in body.items()}
        if tag in _SPARSE:
            entries = content["data"], content["indices"], content["indptr"]
            return _SPARSE[tag](entries, shape=content["shape"])
        return content if tag == "mapping" else _CLASSES[tag](**content)

    def _part(self, name: str) -> Any:
        part = self._parts.pop(name, None) or self.read(f"{PARTS}/{name}")
        self._parts = dict(list(self._parts.items())[-2 * len(_SHARED) :]) | {name: part}
        return part


class _Encoder:
    def __init__(self, group: zarr.Group, session: str) -> None:
        self._group, self._session = group, session
        self._arrays: dict[str, Any] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, _SHARED):
            return {"part": self._part(value)}
        if type(value) in _TAGS:
            return self._record(value)
        if isinstance(value, np.ndarray):
            name = str(len(self._arrays))
            self._arrays[name] = _narrowed(value)
            return {"array": [name, value.dtype.str]}
        if sparse.issparse(value):
            matrix = value if value.format == "csc" else value.tocsr()
            names = ("data", "indices", "indptr", "shape")
            return {matrix.format: {name: self.encode(getattr(matrix, name)) for name in names}}
        if isinstance(value, Mapping):
            return {"mapping": {key: self.encode(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [item if isinstance(item, str) else self.encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    def pack(self, tree: Any) -> bytes:
        stream = io.BytesIO()
        np.savez(stream, tree=np.frombuffer(json.dumps(tree).encode(), np.uint8), **self._arrays)
        return stream.getvalue()

    def _record(self, value: Any) -> Any:
        names = [item.name for item in fields(value) if item.init]
        return {_TAGS[type(value)]: {name: self.encode(getattr(value, name)) for name in names}}

    def _part(self, value: Any) -> str:
        session, name = _stored.get(value, (None, ""))
        if session != self._session:
            inner = _Encoder(self._group, self._session)
            content = inner.pack(inner._record(value))
            name = hashlib.sha256(content).hexdigest()[:32]
            files.put_bytes(self._group, f"{PARTS}/{name}", content)
            _stored[value] = self._session, name
        return name


def _narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """Indices in the smallest type that holds them."""
    if values.dtype.kind != "i" or not values.size:
        return values
    return values.astype(np.min_scalar_type(-max(-int(values.min()), int(values.max()) + 1)))
