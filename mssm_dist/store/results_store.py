"""Reading a results store of any format, also while its job runs."""

from typing import Any

import zarr

from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.store import files
from mssm_dist.store.fit_records import read_fit
from mssm_dist.store.format_1 import entries_of
from mssm_dist.store.results_format import FITS, REGIONS, RESULTS, Origin, finished_slots
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import STUDY


class ResultsStore:
    def __init__(self, path: files.Location) -> None:
        self._group = files.open_store(path, RESULTS)
        self._entries = entries_of(self._group)
        self.path, self.origin = files.locate(path), Origin.of(self._group)
        self.attrs: dict[str, Any] = self._group.attrs.asdict()
        regions: Any = self.attrs.get(REGIONS, {})
        self.regions = {str(name): tuple(members) for name, members in regions.items()}

    def read(self, name: str, *window: slice) -> Any:
        return files.read(files.open_array(self._current(), name), *window)

    def estimate(self, slot: int) -> Estimate:
        """That of a channel whose status has just been read."""
        return read_fit(self._entries, f"{FITS}/{slot}")

    def finished(self) -> list[int]:
        """The slots that are neither pending, failed nor damaged."""
        return finished_slots(self._current(), self._entries)

    def _current(self) -> zarr.Group:
        group = files.open_store(self.path, RESULTS)
        if Origin.of(group).identity != self.origin.identity:
            raise InputError(f"{self.path} has been replaced since it was opened. Open it again.")
        if group.attrs[files.VERSION_KEY] != self._group.attrs[files.VERSION_KEY]:
            self._group, self._entries = group, entries_of(group)
        return self._group

    def study(self) -> Study:
        """The study, with the job's regions. Raises InputError if it has moved or changed."""
        origin = self.origin
        beside = files.beside(self.path, origin.study_from_here or origin.study_path)
        changed = None
        # The neighbour comes first: the recorded place may be a server that is out of reach.
        for place in dict.fromkeys([beside, origin.study_path]):
            if files.kind_at(place) == STUDY.kind:
                study = Study.open(place)
                if study.fingerprint() == origin.study_fingerprint:
                    return study.with_regions(self.regions)
                changed = place
        if changed:
            raise InputError(
                f"The study {changed} has changed since the fit, so its rows no longer "
                "belong to these models. Restore it, or fit again. Predictions do not need it."
            )
        raise InputError(
            f"This needs the study, which has moved: it is no longer at {origin.study_path}. Move "
            "it back, or run the job again with its new path. Predictions do not need it."
        )
