"""Spill arrays to an anonymous temporary file, which not even a crash leaves behind."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mssm_dist.errors import InputError
from mssm_dist.store import files

_IN_MEMORY_BYTES = 2**24


@dataclass(frozen=True, slots=True)
class SpilledArray:
    """A reference to an array in the spill file."""

    file: IO[bytes]
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def read(self, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """Read the rows from `start` up to `stop`."""
        row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        n_rows = (self.shape[0] if stop is None else stop) - start
        self.file.seek(self.offset + start * row_bytes)
        values = np.frombuffer(self.file.read(n_rows * row_bytes), self.dtype)
        return values.reshape(n_rows, *self.shape[1:])

    def read_arrow(self) -> pa.Array:
        return pa.ipc.open_stream(pa.py_buffer(self.read())).read_next_batch().column(0)


@dataclass(frozen=True)
class SpillFile:
    file: IO[bytes]
    folder: Path

    def put(self, values: NDArray[Any]) -> SpilledArray:
        try:
            offset = self.file.seek(0, 2)
            self.file.write(values.tobytes())
            self.file.flush()
        except OSError as error:
            raise InputError(
                f"Cannot keep the rows in {self.folder} while they are put in order: "
                f"{error.strerror}. Make room there, or choose another place for the study."
            ) from error
        return SpilledArray(self.file, offset, values.dtype, values.shape)

    def put_arrow(self, values: pa.Array) -> SpilledArray:
        batch, sink = pa.record_batch([values], ["values"]), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as stream:
            stream.write_batch(batch)
        return self.put(np.frombuffer(sink.getvalue(), np.uint8))


@contextmanager
def spill_beside(study: files.Location | None) -> Iterator[SpillFile]:
    """Open a spill file on the study's disk if it is local, since /tmp may be held in memory."""
    folder = Path(tempfile.gettempdir())
    if study is not None and not files.is_url(study):
        folder = next((up for up in Path(files.locate(study)).parents if up.is_dir()), folder)
    file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115
    try:
        yield SpillFile(file, folder)
    finally:
        # On a full disk, closing fails to flush. That is harmless, since the data are not needed.
        with suppress(OSError):
            file.close()
