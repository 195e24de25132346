"""The figures of a run and the machine that gave them, as Markdown and as JSON."""

import json
import os
import platform
import re
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import psutil

from workflows.bench.bench import PEER_VERSION, TINY, Sizes

_QUIET_CORES = 0.1


@dataclass(frozen=True)
class Figure:
    """`detail` gives the measurements behind a ratio."""

    name: str
    value: float
    unit: str
    detail: str = ""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def target(self) -> str:
        bounds = (("≥", self.at_least), ("≤", self.at_most))
        return ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)

    @property
    def met(self) -> bool:
        low_enough = self.at_most is None or self.value <= self.at_most
        return low_enough and (self.at_least is None or self.value >= self.at_least)

    def untargeted(self) -> "Figure":
        return replace(self, at_most=None, at_least=None)


@dataclass(frozen=True)
class Outcome:
    """A case's figures, or the reason why it has none. Other programs used `foreign_cores`."""

    case: str
    figures: list[Figure] = field(default_factory=list)
    skipped: str | None = None
    failed: str | None = None
    foreign_cores: float = 0.0

    @property
    def passed(self) -> bool:
        return not self.failed and all(figure.met for figure in self.figures)


def markdown(outcomes: list[Outcome], sizes: Sizes) -> str:
    rows = [["case", "figure", "value", "target", "measured"], ["---"] * 5]
    for outcome in outcomes:
        rows += [[outcome.case, *_cells(figure)] for figure in outcome.figures]
        if reason := outcome.skipped or outcome.failed:
            rows.append([outcome.case, "skipped" if outcome.skipped else "FAILED", "", "", reason])
        if outcome.foreign_cores > _QUIET_CORES:
            load = f"other programs kept {outcome.foreign_cores:.2f} cores busy"
            rows.append([outcome.case, "DISTURBED", "", "", load])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines += ["", f"Machine: {_machine()}.", f"Software: {_software()}."]
    if sizes == TINY:
        lines.append("These are the tiny sizes, whose figures say nothing about speed.")
    return "\n".join(lines)


def _cells(figure: Figure) -> list[str]:
    verdict = figure.target and f"{figure.target}: {'met' if figure.met else 'MISSED'}"
    return [figure.name, f"{figure.value:.3g} {figure.unit}".rstrip(), verdict, figure.detail]


def save(outcomes: list[Outcome], sizes: Sizes, folder: Path) -> Path:
    now = datetime.now(UTC)
    record = {
        "finished": now.isoformat(timespec="seconds"),
        "machine": _machine(),
        "software": _software(),
        "sizes": asdict(sizes),
        "cases": [asdict(outcome) | {"passed": outcome.passed} for outcome in outcomes],
    }
    path = folder / f"{now:%Y%m%d-%H%M%S}.json"
    path.write_text(json.dumps(record, indent=2) + "\n")
    return path


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = named[1] if named else platform.machine()
    memory = psutil.virtual_memory().total / 1e9
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}"


def _software() -> str:
    packages = ["mssm-dist", "numpy", "scipy", "distributed"]
    if find_spec("sksparse"):
        packages.append("scikit-sparse")
    ours = ", ".join(f"{name} {version(name)}" for name in packages)
    return f"Python {platform.python_version()}, {ours}; mssm {PEER_VERSION}"
