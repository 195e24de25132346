"""The public surface as lines of text. `python -m tests.promises.surface` adds the new ones."""

import dataclasses
import inspect
from pathlib import Path

import pandas as pd
import typer

import mssm_dist as md
from mssm_dist.cli.main import app
from mssm_dist.families.family import Family
from mssm_dist.jobs.handle import JobHandle
from mssm_dist.model.checks import Checks
from mssm_dist.model.information import CAIC
from mssm_dist.model.summary import Summary

SNAPSHOT = Path(__file__).with_name("surface.txt")
# Users get these from calls, and never make them.
RETURNED = (md.Model, md.Results, md.Effect, JobHandle, Summary, Checks, CAIC)


def surface():
    lines = [*_module(md, "md"), *_command("mssm-dist", typer.main.get_command(app))]
    lines += [line for kind in RETURNED for line in _members(kind.__name__, kind)]
    model = md.fit("y ~ 1", pd.DataFrame({"y": [1.0, 2.0]}))
    lines += [f"Model.{name}" for name in vars(model) if not name.startswith("_")]
    for name, field in md.Job.model_fields.items():
        is_plain = isinstance(field.default, str | bool | None)
        lines.append(f"job key {name}" + (f" = {field.default!r}" if is_plain else ""))
    return set(lines)


def _module(module, prefix):
    for name in module.__all__:
        value, path = getattr(module, name), f"{prefix}.{name}"
        yield path
        if inspect.ismodule(value):
            yield from _module(value, path)
        elif inspect.isfunction(value):
            yield from _parameters(path, value)
        elif value not in RETURNED and not issubclass(value, Exception):
            yield from _parameters(path, value) if dataclasses.is_dataclass(value) else ()
            yield from () if issubclass(value, Family) else _members(path, value)


def _members(prefix, kind):
    names = [*vars(kind), *getattr(kind, "__dataclass_fields__", ())]
    for name in (name for name in names if not name.startswith(("_", "model_"))):
        yield f"{prefix}.{name}"
        if inspect.isroutine(member := getattr(kind, name, None)):
            yield from _parameters(f"{prefix}.{name}", member)


def _parameters(path, function):
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, each in enumerate(found):
        if each.kind == each.VAR_KEYWORD and each.name == "unknown":
            continue
        name = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "") + each.name
        position = f"{place}: " if each.kind == each.POSITIONAL_OR_KEYWORD else ""
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{path}({position}{name}{default})"


def _command(path, command):
    yield path
    for place, each in enumerate(command.params):
        is_option = each.param_type_name == "option"
        yield from (
            f"{path} {flag}" for flag in (each.opts if is_option else [f"<argument {place}>"])
        )
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{path} {name}", inner)


def recorded():
    return set(SNAPSHOT.read_text(encoding="utf-8").splitlines()) if SNAPSHOT.exists() else set()


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(sorted(surface() | recorded())) + "\n", encoding="utf-8")
