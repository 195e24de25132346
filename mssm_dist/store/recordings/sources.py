"""Tell recordings from tables, without importing MNE."""

import os
import sys
from collections.abc import Sequence

from mssm_dist.errors import InputError

_ENDINGS = (".fif", ".fif.gz", ".set", ".mat", ".vhdr")


def are_recordings(sources: Sequence[object]) -> bool:
    kinds = {_is_recording(source) for source in sources}
    if len(kinds) > 1:
        raise InputError("Some sources are recordings and some are tables. Import one kind.")
    return kinds.pop()


def _is_recording(source: object) -> bool:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source).lower().endswith(_ENDINGS)
    return "mne" in sys.modules and isinstance(source, sys.modules["mne"].BaseEpochs)
