"""Windows' rule for open files, emulated on Linux across all threads and processes.

A file that anyone has open cannot be replaced, renamed or removed, nor can a folder that holds one
be renamed. A file cannot be opened while that is done to it. An open file holds a shared `flock`,
and each change needs an exclusive one. Dask workers get the rule as a `--preload`.
"""

import builtins
import errno
import fcntl
import io
import os
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

_open = io.open


def _lock(descriptor, kind, path):
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        reason = "The process cannot access the file because it is being used by another process"
        raise PermissionError(errno.EACCES, reason, path) from None


def _is_ruled(path):
    return isinstance(path, str | os.PathLike) and ".zarr" in str(path)


def _shared_open(file, *arguments, **options):
    stream = _open(file, *arguments, **options)
    if _is_ruled(file):
        try:
            _lock(stream.fileno(), fcntl.LOCK_SH, file)
        except PermissionError:
            stream.close()
            raise
    return stream


def _exclusive(change):
    def changed(*paths, **options):
        with ExitStack() as held:
            for path in map(Path, filter(_is_ruled, paths)):
                for file in path.rglob("*") if path.is_dir() else [path]:
                    with suppress(FileNotFoundError, IsADirectoryError):
                        _lock(held.enter_context(_open(file, "rb")).fileno(), fcntl.LOCK_EX, file)
            return change(*paths, **options)

    return changed


@contextmanager
def windows_rule():
    """Apply the rule in this process, to all paths with ".zarr" in them."""
    changes = {
        name: _exclusive(getattr(os, name)) for name in ("replace", "rename", "remove", "unlink")
    }
    with (
        mock.patch.multiple(os, **changes),
        mock.patch.object(io, "open", _shared_open),
        mock.patch.object(builtins, "open", _shared_open),
        # Without descriptors of folders, as on Windows, each file is removed by its whole path.
        mock.patch("shutil._use_fd_functions", False),
    ):
        yield


def dask_setup(worker):
    worker.windows_rule = windows_rule()
    worker.windows_rule.__enter__()
