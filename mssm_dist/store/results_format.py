"""The schema of a results store, and the writing of it.

Each channel has chunks of its own, so that workers never write one file, and its status is written
last, so that a channel is either whole or pending.
"""

import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import zarr

from mssm_dist import __version__
from mssm_dist.design.design import Design
from mssm_dist.design.plan import SharedSmoothing
from mssm_dist.errors import InputError
from mssm_dist.fitting.estimate import Estimate, not_converged
from mssm_dist.store import files
from mssm_dist.store.entries import SHARED, Entries
from mssm_dist.store.fit_records import read_fit, write_fit
from mssm_dist.store.study import Study
from mssm_dist.store.study_format import CHANNEL
from mssm_dist.store.study_writer import write_positions

RESULTS = files.Format("results", 2)

Status: TypeAlias = Literal["pending", "ok", "not_converged", "failed"]
HAS_MODEL = ("ok", "not_converged")
STATISTIC = "statistic"
SUMMARY = "summary"
FITS = "fits"
COEF, COEFFICIENT = "coef", "coefficient"
SMOOTHING, PENALTY = "smoothing", "penalty"
REFERENCE_LEVELS = "reference_levels"
SHARED_SMOOTHING = "shared_smoothing"
UNITS = "units"
REGIONS = "regions"
HAS_POSITIONS = "has_positions"
TEXTS = ("solver", "message", "status")
NUMBERS = ("edf", "scale", "ar1", "reml", "n_obs", "n_iter")
COUNTS = ("n_obs", "n_iter")


@dataclass(frozen=True)
class Origin:
    """The root attributes: what was fitted, to which study, and by which release."""

    job: Mapping[str, Any]
    study_path: str
    study_fingerprint: str
    study_from_here: str | None = None
    package_version: str = __version__
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)
    method: str | None = None
    """The job's method, with "auto" resolved. Earlier releases did not record it."""

    @classmethod
    def of(cls, group: zarr.Group) -> "Origin":
        attrs: dict[str, Any] = {"method": None, **group.attrs.asdict()}
        try:
            return cls(**{name: attrs[name] for name in cls.__dataclass_fields__})
        except KeyError as error:
            raise files.damaged(group, f"the attribute {error} is missing") from error


def study_places(study: str, output: str) -> dict[str, Any]:
    """The study's path as it is, and as seen from the results, in case both move together."""
    return {"study_path": study, "study_from_here": files.seen_from(output, study)}


def create_results(
    path: str,
    origin: Origin,
    study: Study,
    channels: Sequence[str],
    design: Design,
    *,
    overwrite: bool,
) -> None:
    """A store of pending channels. It keeps the study's units, positions and regions."""
    with files.building(path, RESULTS, overwrite=overwrite) as group:
        files.write_array(group, CHANNEL, np.array(channels, dtype=object), dims=[CHANNEL])
        files.write_array(group, STATISTIC, np.array(NUMBERS, dtype=object), dims=[STATISTIC])
        blank = np.full((len(channels), len(NUMBERS)), np.nan)
        files.write_array(
            group, SUMMARY, blank, dims=[CHANNEL, STATISTIC], chunks=[1, len(NUMBERS)]
        )
        for name in TEXTS:
            text = np.full(len(channels), "pending" if name == "status" else "", dtype=object)
            files.write_array(group, name, text, dims=[CHANNEL], chunks=[1])
        create_fit_arrays(group, design)
        positions = study.positions if set(channels) <= set(study.channels) else None
        if positions is not None:
            write_positions(group, positions[[study.channels.index(name) for name in channels]])
        group.update_attributes(
            asdict(origin) | {UNITS: study.units, HAS_POSITIONS: positions is not None}
        )
        if study.regions:
            group.update_attributes({REGIONS: dict(study.regions)})


def create_fit_arrays(group: zarr.Group, design: Design) -> None:
    """Room for the fits, and for those of their numbers that xarray shows with labels."""
    n_channels, attrs = files.open_array(group, CHANNEL).shape[0], _reference_levels(design)
    for name, dim, labels in (
        (COEF, COEFFICIENT, list(_fixed_coefficients(design))),
        (SMOOTHING, PENALTY, design.smoothing_names),
    ):
        blank = np.full((n_channels, len(labels)), np.nan)
        files.write_array(group, dim, np.array(labels, dtype=object), dims=[dim])
        files.write_array(group, name, blank, dims=[CHANNEL, dim], chunks=[1, len(labels)])
    group[COEF].update_attributes({REFERENCE_LEVELS: attrs})
    for name in (FITS, SHARED):
        group.require_group(name)


def _fixed_coefficients(design: Design) -> dict[str, int]:
    """The place of each coefficient outside of the random terms, by a label that is unique."""
    found: dict[str, int] = {}
    for term, start in zip(design.terms, design.starts, strict=False):
        for place, name in enumerate(() if term.random else term.coefficient_names(), start):
            found[f"{name} in {term.label}" if name in found else name] = place
    return found


def _reference_levels(design: Design) -> dict[str, str]:
    factors = (factor for term in design.terms for factor in term.factors)
    return {factor.variable: factor.levels[0] for factor in factors if factor.skips_first}


def finished_slots(group: zarr.Group, entries: Entries) -> list[int]:
    """Those with a model, of which nothing is damaged."""
    found = []
    for slot in range(files.open_array(group, CHANNEL).shape[0]):
        with suppress(files.DamagedStoreError):
            names = [*TEXTS, SUMMARY, *(name for name in (COEF, SMOOTHING) if name in group)]
            row = {n: files.read(files.open_array(group, n), slice(slot, slot + 1)) for n in names}
            if row["status"][0] in HAS_MODEL and read_fit(entries, f"{FITS}/{slot}"):
                found.append(slot)
    return found


@dataclass(frozen=True)
class Outcome:
    status: Status
    message: str = ""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class ResultsWriter:
    """Writes the channel in the place `slot`, from any process."""

    path: str
    identity: str
    session: str = field(default_factory=lambda: uuid.uuid4().hex)
    method: str | None = None
    """The job's method, with "auto" resolved. Earlier releases did not record it."""

    def write_model(self, slot: int, estimate: Estimate) -> Outcome:
        problems = () if estimate.converged else (not_converged(estimate),)
        message = "\n".join([*problems, *estimate.warnings])
        outcome = Outcome(
            "ok" if estimate.converged else "not_converged", message, estimate.warnings
        )
        group = self.open()
        write_fit(Entries(group, self.session), f"{FITS}/{slot}", estimate)
        self.write_coefficients(group, slot, estimate)
        values = vars(estimate) | {
            "edf": estimate.term_edf.sum(),
            "scale": estimate.reported_scale,
            "ar1": estimate.errors.correlation,
        }
        self._write_row(group, slot, outcome, estimate.solver, [values[name] for name in NUMBERS])
        return outcome

    def shared_smoothing(self) -> SharedSmoothing | None:
        """Once it is written, every channel of this store is fitted with it."""
        stored: Any = self.open().attrs.get(SHARED_SMOOTHING)
        return None if stored is None else SharedSmoothing(**stored)

    def write_shared_smoothing(self, shared: SharedSmoothing) -> None:
        self.open().update_attributes({SHARED_SMOOTHING: asdict(shared)})

    def write_state(self, slot: int, status: Status, message: str = "") -> Outcome:
        """Mark a channel as failed or pending."""
        outcome, group = Outcome(status, message), self.open()
        self._write_row(group, slot, outcome, "", [None] * len(NUMBERS))
        self.write_coefficients(group, slot, None)
        return outcome

    def write_coefficients(self, group: zarr.Group, slot: int, estimate: Estimate | None) -> None:
        """A channel that lacks a reference level gets no `coef`: the labels would mislead."""
        coef, smoothing = {}, {}
        if estimate is not None:
            design, stated = estimate.design, files.open_array(group, COEF).attrs[REFERENCE_LEVELS]
            smoothing = dict(zip(design.smoothing_names, estimate.smoothing, strict=True))
            if _reference_levels(design) == stated:
                coef = {name: estimate.coef[i] for name, i in _fixed_coefficients(design).items()}
        for name, dim, values in ((COEF, COEFFICIENT, coef), (SMOOTHING, PENALTY, smoothing)):
            if labels := files.read(files.open_array(group, dim)).tolist():
                files.write_part(
                    group, name, slot, np.array([[values.get(k, np.nan) for k in labels]])
                )

    def _write_row(
        self, group: zarr.Group, slot: int, outcome: Outcome, solver: str, numbers: Sequence[Any]
    ) -> None:
        files.write_part(group, SUMMARY, slot, np.array([numbers], dtype=float))
        for name, text in zip(TEXTS, (solver, outcome.message, outcome.status), strict=True):
            files.write_part(group, name, slot, np.array([text], dtype=object))

    def open(self) -> zarr.Group:
        group = files.open_store(self.path, RESULTS, writable=True)
        if Origin.of(group).identity != self.identity:
            raise InputError(f"{self.path} has been replaced by another job's results.")
        return group
