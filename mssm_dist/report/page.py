"""Put the report together, and write it."""

import json
import math
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from mssm_dist.arrays import Floats
from mssm_dist.errors import InputError, listing
from mssm_dist.fitting.estimate import Estimate
from mssm_dist.head.methods_text import describe_methods
from mssm_dist.head.results import Results, store_of
from mssm_dist.jobs.effect_settings import EffectSettings
from mssm_dist.model.display import problems_first, totals
from mssm_dist.model.model import state_of
from mssm_dist.report.answers import effects_of, with_events, with_units
from mssm_dist.report.channels import ChannelRenderer, ChannelSection
from mssm_dist.report.default_curves import DefaultCurves
from mssm_dist.report.effects import EffectSection, effect_section
from mssm_dist.report.overview import ALPHA, HeadView, Overview
from mssm_dist.report.pictures import Notice, Section
from mssm_dist.report.pool import pool_size, render_in_pool
from mssm_dist.report.sample import Sample
from mssm_dist.store.results_format import HAS_MODEL

Progress = Callable[[str, int, int], None]
Cluster = Callable[[], AbstractContextManager[Any]]

_WITHOUT_STUDY = "the residual checks, and where the data lie (curves and surfaces are not cut)"


def write_report(
    results: Results,
    path: Path,
    *,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress = lambda stage, done, total: None,
    cluster: Cluster = nullcontext,
) -> list[str]:
    """Write the page, whole or not at all. Returns a sentence for each thing that it lacks.

    `cluster` yields a Dask client for the tests, or None to run them in this process.
    """
    _require_place(path, overwrite=overwrite)
    report = _Report(results, results.table())
    report.draw(workers, progress, cluster)
    _write(report.html(), path, overwrite=overwrite)
    return report.notices()


@dataclass
class _Report:
    """The report on the channels as they stand in `table`, even if the job is still running."""

    results: Results
    table: pd.DataFrame
    general: Section = field(default_factory=Section)
    overview: Overview = field(default_factory=Overview)
    sections: dict[str, ChannelSection] = field(default_factory=dict)
    asked: list[EffectSettings] = field(default_factory=list)
    effects: list[EffectSection] = field(default_factory=list)
    estimate: Estimate | None = None
    sample: Sample | None = None

    def draw(self, workers: int | None, progress: Progress, cluster: Cluster) -> None:
        channels = list(self.table.index[self.table["status"].isin(HAS_MODEL)])
        if channels:
            with self.general.attempt("the effects"):
                self.asked = with_units(
                    with_events(effects_of(self.results), self.results), self.results
                )
        first = self._first_readable(channels)
        renderer, signals = self._read_study(channels)
        views: list[HeadView] = []
        if first is not None and len(self.table) > 1 and not self.asked:
            with self.overview.attempt("the curves of the head"):
                defaults = DefaultCurves.of_events(renderer.model(first))
                views = [HeadView(each, each.rows()) for each in defaults if each.x is not None]
        rows = pd.concat([view.rows for view in views], ignore_index=True) if views else None
        if self.asked:
            with cluster() as client:
                self._answer_effects(progress, client)
        elif with_effect := [view for view in views if view.default.has_effect]:
            with cluster() as client:
                for view in with_effect:
                    self.overview.estimate_differences(view, self.results, client)
        progress("draw", 0, len(channels))
        sections: Iterator[ChannelSection] = map(
            renderer.section, channels, signals, [rows] * len(channels)
        )
        if (size := pool_size(len(channels), workers)) > 1:
            sections = render_in_pool(size, self.results.path, self.sample, channels, signals, rows)
        for channel, section in zip(channels, sections, strict=True):
            self.sections[channel] = section
            progress("draw", len(self.sections), len(channels))
        if first is not None and len(self.table) > 1:
            self._draw_overview(views)

    def _answer_effects(self, progress: Progress, client: Any) -> None:
        for asked in self.asked:
            # A test on workers shows its own bars.
            if client is None:
                progress("test", len(self.effects), len(self.asked))
            self.effects.append(effect_section(self.results, asked, client))
        if client is None:
            progress("test", len(self.effects), len(self.asked))

    def _first_readable(self, channels: list[str]) -> str | None:
        for channel in channels:
            try:
                self.estimate = state_of(self.results[channel]).estimate
            except InputError:
                continue  # Its own section gives the reason.
            return channel
        return None

    def _read_study(self, channels: list[str]) -> tuple[ChannelRenderer, list[Floats | None]]:
        if self.estimate is not None:
            with self.general.attempt(_WITHOUT_STUDY):
                sample = Sample.of(store_of(self.results).study(), self.estimate.spec)
                found = ChannelRenderer(self.results, sample), sample.signals(channels)
                self.sample = sample
                return found
        return ChannelRenderer(self.results, None), [None] * len(channels)

    def _draw_overview(self, views: list[HeadView]) -> None:
        """Only channels that are ok take part."""
        is_ok, positions = self.table["status"] == "ok", self.results.positions
        ok_sections = {name: section for name, section in self.sections.items() if is_ok[name]}
        if not ok_sections:
            return
        self.overview.count_tests(ok_sections)
        curves = {name: ok_sections[name].curves if ok else None for name, ok in is_ok.items()}
        for view, stop in zip(views, accumulate(len(view.rows) for view in views), strict=True):
            run = slice(stop - len(view.rows), stop)
            own = {name: None if each is None else each[run] for name, each in curves.items()}
            self.overview.draw_curves(view, own, self.results)
        numbers = self.table[["edf", "scale", "ar1"]].where(is_ok).drop(list(self.results.regions))
        if len(numbers):
            self.overview.draw_numbers(
                numbers, None if positions is None else positions[: len(numbers)]
            )

    def notices(self) -> list[str]:
        """What is missing, a sentence each. A notice that many channels share is given once."""
        parts = self.general, *self.effects, self.overview
        where: dict[Notice, list[str]] = {notice: [] for part in parts for notice in part.notices}
        for channel, section in self.sections.items():
            for notice in section.notices:
                where.setdefault(notice, []).append(channel)
        return [
            f"{notice.what}{f' for {listing(channels)}' if channels else ''}. {notice.reason}"
            for notice, channels in where.items()
        ]

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("mssm_dist.report", ""),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters |= {"number": _number, "brief": _brief}
        tested = [a for a, effect in zip(self.asked, self.effects, strict=True) if effect.is_tested]
        table = self.table.assign(slot=range(len(self.table)))
        formula = self.results.job["formula"]
        if isinstance(formula, Mapping):
            formula = [f"{key}: {text.strip()}" for key, text in formula.items()]
        return environment.get_template("page.html").render(
            name=self.results.path.rstrip("/\\").replace("\\", "/").rpartition("/")[2],
            made=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
            formulas=[formula] if isinstance(formula, str) else formula,
            job=_settings(self.results.job),
            overlaps=self.results.job.get("overlap", False),
            totals=totals(table),
            n_pending=int((table["status"] == "pending").sum()),
            has_ar1=table["ar1"].notna().any(),
            channels=problems_first(table).reset_index().to_dict("records"),
            effects=self.effects,
            sections=self.sections,
            overview=self.overview,
            alpha=ALPHA,
            sample=self.sample,
            notices=self.notices(),
            methods=describe_methods(self.results, [effect.model_dump() for effect in tested]),
        )


def _settings(job: Mapping[str, Any]) -> dict[str, str]:
    """The keys that were set, as text."""
    shown = {}
    for key, value in job.items():
        if isinstance(value, Mapping):
            value = ", ".join(f"{k} = {json.dumps(v)}" for k, v in value.items() if v is not None)
        elif isinstance(value, list | tuple):
            value = ", ".join(map(str, value))
        if key not in ("formula", "effects") and value not in (None, "") and value is not False:
            shown[key] = str(value)
    return shown


def _brief(value: float) -> str:
    """Without trailing zeros, as for times and counts."""
    return f"{value:,.0f}" if abs(value) >= 1e3 else f"{value:.4g}"


def _number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:#.{digits}g}".rstrip(".")


def _require_place(path: Path, *, overwrite: bool) -> None:
    """Check that the file can be written, before the slow drawing begins."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is no file. Name the report, as in report.html.")
        if path.exists() and not overwrite:
            raise _exists(path)
        trial = _temporary_beside(path)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def _write(text: str, path: Path, *, overwrite: bool) -> None:
    draft = _temporary_beside(path)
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


def _temporary_beside(path: Path) -> Path:
    return path.resolve().with_name(f".report-{uuid.uuid4().hex}")


def _exists(path: Path) -> InputError:
    return InputError(f"{path} exists. Choose another name, or add --overwrite.")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror}. Choose another place.")
