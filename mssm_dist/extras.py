"""Import MNE and its companions when they are first needed."""

from importlib import import_module
from typing import Any

from mssm_dist.errors import InputError


def from_mne_extra(module: str, purpose: str) -> Any:
    """Import a module of the extra 'mne'. `purpose` begins the error if it is not installed."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}, which is part of the extra 'mne'. Install it "
            "with: pip install 'mssm-dist[mne]' (in a checkout: pip install '.[mne]')."
        ) from error
