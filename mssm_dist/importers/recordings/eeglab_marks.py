"""Find the epochs that EEGLAB or ERPLAB has marked for rejection, and left in the dataset."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mssm_dist.errors import listing
from mssm_dist.importers.recordings.eeglab_epochs import BOUNDARIES, Epoch, Event
from mssm_dist.importers.recordings.matlab import is_empty, records, scalar
from mssm_dist.store.study_format import ImportNotes
from mssm_dist.text import counted

_METHODS = ("manual", "thresh", "const", "jp", "kurt", "freq", "global")
_MARKS = tuple(f"{on}rej{method}" for on in ("", "ica") for method in _METHODS)
# The lower byte of ERPLAB's `flag` is for artefacts, and the upper one is the user's own.
_ARTEFACT_FLAGS = 0xFF
_INVALID = -1


def rejection_marks(
    dataset: dict[str, Any], epochs: list[Epoch]
) -> tuple[dict[str, NDArray[np.bool_]], ImportNotes]:
    """Which epochs are marked, by the place of the mark."""
    reject = dataset["reject"] if isinstance(dataset.get("reject"), dict) else {}
    marks, understood = _of_eeglab(reject, len(epochs))
    broken = np.array([_has_boundary(dataset, epoch) for epoch in epochs])
    listed = dataset.get("EVENTLIST")
    items = records(listed.get("eventinfo"), "item") if isinstance(listed, dict) else []
    if items or any({"bini", "bepoch"} & e.keys() for epoch in epochs for e in epoch.events):
        marks["ERPLAB's artefact flags"] = _flagged(epochs, items)
        invalid = [any(scalar(e.get("enable")) == _INVALID for e in ep.events) for ep in epochs]
        marks["a boundary or invalid event"] = broken | invalid
    elif broken.any():
        numbers = listing(map(str, np.flatnonzero(broken) + 1))
        understood.append(f"The signal may jump at a boundary event in the epochs {numbers}.")
    if n_components := int(_is_set(reject.get("gcompreject")).sum()):
        understood.append(
            "Marked for rejection, but still in the signal: "
            f"{counted(n_components, 'ICA component')}. EEGLAB's pop_subcomp removes them."
        )
    return marks, ImportNotes(understood)


def _is_set(values: Any) -> NDArray[np.bool_]:
    return np.nan_to_num(np.array([] if is_empty(values) else values, float, ndmin=1)) != 0


def _of_eeglab(
    reject: dict[str, Any], n_trials: int
) -> tuple[dict[str, NDArray[np.bool_]], list[str]]:
    marks, understood = {}, []
    for name in _MARKS:
        # The field that ends in E has the same marks, with a row for each channel.
        marked = _is_set(reject.get(f"{name}E" if is_empty(reject.get(name)) else name))
        if marked.shape[-1] == n_trials:
            marks[f"EEG.reject.{name}"] = marked.reshape(-1, n_trials).sum(axis=0) > 0
        elif marked.any():
            understood.append(
                f"The marks for rejection in EEG.reject.{name} are not applied: they are for "
                f"{marked.shape[-1]:,} epochs, and the file has {n_trials:,}. Mark them again."
            )
    return marks, understood


def _flagged(epochs: list[Epoch], items: list[Event]) -> NDArray[np.bool_]:
    """Look at the event at time 0, and at its item in EVENTLIST, which is ERPLAB's own record."""
    by_item = {scalar(item.get("item")): item for item in items if not is_empty(item.get("item"))}
    numbers = [scalar(e["item"]) for epoch in epochs for e in epoch.locked if "item" in e]
    if len(set(numbers)) < len(numbers):
        # Datasets were merged, and EVENTLIST is only that of the first.
        by_item = {}
    # Epochs that were removed since leave `bepoch` out of date, so it is the last resort.
    by_epoch = {scalar(item.get("bepoch")): item for item in items if _has_artefact(item)}
    flagged = []
    for number, epoch in enumerate(epochs, 1):
        copies = [by_item.get(scalar(event.get("item"))) for event in epoch.locked]
        if not any(copies) and not any("flag" in event for event in epoch.locked):
            copies = [by_epoch.get(scalar(e.get("bepoch", number))) for e in epoch.locked]
        flagged.append(any(map(_has_artefact, [*epoch.locked, *filter(None, copies)])))
    return np.array(flagged)


def _has_artefact(event: Event) -> bool:
    flag = scalar(event.get("flag"))
    return isinstance(flag, int | float) and flag > 0 and bool(int(flag) & _ARTEFACT_FLAGS)


def _has_boundary(dataset: dict[str, Any], epoch: Epoch) -> bool:
    """Whether the recording is interrupted between two of the epoch's samples."""
    first = 1000 * float(dataset["xmin"])
    span = (int(dataset["pnts"]) - 1) * epoch.step_ms
    return any(
        event["type"] in BOUNDARIES and epoch.step_ms / 4 < event["latency"] - first < span
        for event in epoch.events
    )
