"""Waiting for a file that someone else has open.

Windows refuses to replace, rename or remove such a file, or a folder that holds one, and to open a
file while it is being replaced. Readers, virus scanners and indexers soon let go.
"""

import os
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

PATIENCE_SECONDS = 20.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.002, 0.1

Result = TypeVar("Result")


def when_free(path: Path, action: Callable[[], Result], *, reads: bool = False) -> Result:
    """Do `action` to `path`, again and again for a while if it is refused without a lasting cause.

    Windows reports a file in use as a `PermissionError`, like a lack of rights.
    """
    deadline, pause = time.monotonic() + PATIENCE_SECONDS, _FIRST_PAUSE
    while True:
        try:
            return action()
        except PermissionError as error:
            if not _has_rights(path, reads=reads):
                raise
            if time.monotonic() >= deadline:
                reason = f"{error.strerror}. Another program may have it open: close that"
                raise PermissionError(error.errno, reason, str(path)) from error
        # An even pace could keep step with a reader that polls.
        time.sleep(random.uniform(pause / 2, pause))
        pause = min(2 * pause, _LONGEST_PAUSE)


def _has_rights(path: Path, *, reads: bool) -> bool:
    if reads:
        return os.access(path, os.R_OK) and not path.is_dir()
    return os.access(path.parent, os.W_OK | os.X_OK)
