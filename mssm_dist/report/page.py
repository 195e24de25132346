"""Put the report together, and write it."""

import json
import math
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.results import Results, store_of
from mssm_dist.model.display import problems_first, totals
from mssm_dist.model.model import state_of
from mssm_dist.report.methods import methods
from mssm_dist.report.overview import ALPHA, Overview
from mssm_dist.report.pictures import Gap, Section
from mssm_dist.report.pool import crew_size, sheets_from_crew
from mssm_dist.report.sample import Sample
from mssm_dist.report.sheets import Drawer, Sheet
from mssm_dist.report.subject import Subject
from mssm_dist.store.results_format import HAS_MODEL

Progress = Callable[[int, int], None]

_WITHOUT_STUDY = "the residual checks, and where the data lie (curves and surfaces are not cut)"


def write_report(
    results: Results,
    path: Path,
    *,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress = lambda done, total: None,
) -> list[str]:
    """Gives what the report lacks, a sentence each. The file appears whole or not at all."""
    _require_place(path, overwrite=overwrite)
    report = _Report(results, results.table())
    report.draw(workers, progress)
    _write(report.html(), path, overwrite=overwrite)
    return report.gaps()


@dataclass
class _Report:
    """Of the channels as `table` has them, however the job goes on meanwhile."""

    results: Results
    table: pd.DataFrame
    general: Section = field(default_factory=Section)
    overview: Overview = field(default_factory=Overview)
    sheets: dict[str, Sheet] = field(default_factory=dict)
    estimate: Estimate | None = None
    sample: Sample | None = None

    def draw(self, workers: int | None, progress: Progress) -> None:
        channels = list(self.table.index[self.table["status"].isin(HAS_MODEL)])
        progress(0, len(channels))
        first = self._first_readable(channels)
        drawer, signals = self._read_study(channels)
        subject = rows = None
        if first is not None and len(self.table) > 1:
            with self.overview.attempt("the curves of the head"):
                subject = Subject(drawer.model(first))
                rows = None if subject.x is None else subject.rows()
        sheets: Iterator[Sheet] = map(drawer.sheet, channels, signals, [rows] * len(channels))
        if (size := crew_size(len(channels), workers)) > 1:
            sheets = sheets_from_crew(size, self.results.path, self.sample, channels, signals, rows)
        for channel, sheet in zip(channels, sheets, strict=True):
            self.sheets[channel] = sheet
            progress(len(self.sheets), len(channels))
        if subject is not None:
            self._draw_overview(subject, rows)

    def _first_readable(self, channels: list[str]) -> str | None:
        for channel in channels:
            try:
                self.estimate = state_of(self.results[channel]).estimate
            except InputError:
                continue  # Its own sheet gives the reason.
            return channel
        return None

    def _read_study(self, channels: list[str]) -> tuple[Drawer, list[Floats | None]]:
        if self.estimate is not None:
            with self.general.attempt(_WITHOUT_STUDY):
                sample = Sample.of(store_of(self.results).study(), self.estimate.spec)
                found = Drawer(self.results, sample), sample.signals(channels)
                self.sample = sample
                return found
        return Drawer(self.results, None), [None] * len(channels)

    def _draw_overview(self, subject: Subject, rows: pd.DataFrame | None) -> None:
        """Only channels that are ok take part."""
        is_ok, positions = self.table["status"] == "ok", self.results.positions
        sound = {name: sheet for name, sheet in self.sheets.items() if is_ok[name]}
        if not sound:
            return
        self.overview.count_tests(sound)
        if rows is not None:
            curves = {name: sound[name].curves if ok else None for name, ok in is_ok.items()}
            self.overview.draw_curves(subject, rows, curves, positions)
        self.overview.draw_numbers(self.table[["edf", "scale", "ar1"]].where(is_ok), positions)

    def gaps(self) -> list[str]:
        """One that many channels share is told once."""
        where: dict[Gap, list[str]] = {gap: [] for gap in self.general.gaps + self.overview.gaps}
        for channel, sheet in self.sheets.items():
            for gap in sheet.gaps:
                where.setdefault(gap, []).append(channel)
        return [
            f"{gap.what}{f' for {listing(channels)}' if channels else ''}. {gap.reason}"
            for gap, channels in where.items()
        ]

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("mssm_dist.report", ""),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["number"] = _number
        table = self.table.assign(slot=range(len(self.table)))
        study = None if self.sample is None else self.sample.study
        formula = self.results.job["formula"]
        return environment.get_template("page.html").render(
            name=self.results.path.rstrip("/\\").replace("\\", "/").rpartition("/")[2],
            made=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
            formulas=[formula] if isinstance(formula, str) else formula,
            job=_settings(self.results.job),
            totals=totals(table),
            n_pending=int((table["status"] == "pending").sum()),
            has_ar1=table["ar1"].notna().any(),
            channels=problems_first(table).reset_index().to_dict("records"),
            sheets=self.sheets,
            overview=self.overview,
            alpha=ALPHA,
            sample=self.sample,
            gaps=self.gaps(),
            methods=methods(self.results, table, self.estimate, study),
        )


def _settings(job: Mapping[str, Any]) -> dict[str, str]:
    """The keys that were set, as text."""
    shown = {}
    for key, value in job.items():
        if isinstance(value, Mapping):
            value = ", ".join(f"{k} = {json.dumps(v)}" for k, v in value.items() if v is not None)
        elif isinstance(value, list | tuple):
            value = ", ".join(map(str, value))
        if key != "formula" and value is not None and value is not False:
            shown[key] = str(value)
    return shown


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:#.4g}".rstrip(".")


def _require_place(path: Path, *, overwrite: bool) -> None:
    """Before the drawing, which takes a while."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is no file. Name the report, as in report.html.")
        if path.exists() and not overwrite:
            raise _exists(path)
        trial = _neighbour(path)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def _write(text: str, path: Path, *, overwrite: bool) -> None:
    draft = _neighbour(path)
    try:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
        if not overwrite:
            path.resolve().touch(exist_ok=False)
        draft.replace(path.resolve())
    except FileExistsError:
        raise _exists(path) from None
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def _neighbour(path: Path) -> Path:
    return path.resolve().with_name(f".report-{uuid.uuid4().hex}")


def _exists(path: Path) -> InputError:
    return InputError(f"{path} exists. Choose another name, or add --overwrite.")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror}. Choose another place.")
