"""Keep arrays on disk, in a file that has no name and so cannot be left behind."""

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
class Spilled:
    """An array in the file."""

    file: IO[bytes]
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def read(self, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """These rows."""
        row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
        n_rows = (self.shape[0] if stop is None else stop) - start
        self.file.seek(self.offset + start * row_bytes)
        values = np.frombuffer(self.file.read(n_rows * row_bytes), self.dtype)
        return values.reshape(n_rows, *self.shape[1:])

    def read_arrow(self) -> pa.Array:
        return pa.ipc.open_stream(pa.py_buffer(self.read())).read_next_batch().column(0)


@dataclass(frozen=True)
class Spill:
    file: IO[bytes]
    folder: Path

    def put(self, values: NDArray[Any]) -> Spilled:
        try:
            offset = self.file.seek(0, 2)
            self.file.write(values.tobytes())
            self.file.flush()
        except OSError as error:
            raise InputError(
                f"Cannot keep the rows in {self.folder} while they are put in order: "
                f"{error.strerror}. Make room there, or choose another place for the study."
            ) from error
        return Spilled(self.file, offset, values.dtype, values.shape)

    def put_arrow(self, values: pa.Array) -> Spilled:
        batch, sink = pa.record_batch([values], ["values"]), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as stream:
            stream.write_batch(batch)
        return self.put(np.frombuffer(sink.getvalue(), np.uint8))


@contextmanager
def spill_beside(study: files.Location | None) -> Iterator[Spill]:
    """On the study's disk if it has one, since the temporary folder may live in memory."""
    folder = Path(tempfile.gettempdir())
    if study is not None and not files.is_url(study):
        folder = next((up for up in Path(files.locate(study)).parents if up.is_dir()), folder)
    file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(folder))  # noqa: SIM115
    try:
        yield Spill(file, folder)
    finally:
        # On a full disk, closing fails to write what nobody will read.
        with suppress(OSError):
            file.close()
