"""What a column or a prediction is called, and its unit where that is known."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mssm_dist.families import (
    Binomial,
    Cox,
    GammaLS,
    GaussianLS,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from mssm_dist.families.one_mean import MeanFamily
from mssm_dist.model.model import Model

if TYPE_CHECKING:
    import xarray

DIFFERENCE_IN = "difference in "

_SUFFIXES = {"ms": "ms", "msec": "ms", "sec": "s", "hz": "Hz", "uv": "µV", "µv": "µV"}
_WITH_SUFFIX = re.compile(rf"(.+)[_. ]({'|'.join(_SUFFIXES)})", re.IGNORECASE)


def name_and_unit(column: str, units: Mapping[str, str]) -> tuple[str, str | None]:
    """`time_ms` is the time, in ms."""
    stem, unit = {"eeg": "EEG"}.get(column, column), units.get(column)
    if (match := _WITH_SUFFIX.fullmatch(column)) is None:
        return stem, unit
    implied = _SUFFIXES[match[2].lower()]
    return (match[1], implied) if unit in (None, implied) else (stem, unit)


def quantity(model: Model, type: str = "link", parameter: int = 0) -> tuple[str, str | None]:
    """The name and the unit of what `predict` gives."""
    family, response, is_link = model.family, model._estimate.spec.response, type == "link"
    name, unit = response.text, None
    if response.column is not None:
        name, unit = name_and_unit(response.column, model._units)
    if isinstance(family, Multinomial):
        classes = model.classes or tuple(map(str, range(family.n_parameters + 1)))
        own = classes[parameter + 1]
        return f"log odds of {own} to {classes[0]}" if is_link else f"P({name} = {own})", None
    if isinstance(family, Cox):
        name, unit, link = "relative hazard", None, "log"
    elif isinstance(family, GaussianLS):
        name, link = (f"SD of {name}", "log") if parameter else (name, "identity")
    elif isinstance(family, GammaLS):
        name, unit, link = (f"scale of {name}", None, "log") if parameter else (name, unit, "log")
    elif isinstance(family, MeanFamily):
        link = family.link
    else:
        return f"linear predictor {parameter}", None
    if isinstance(family, Binomial):
        name, unit = f"P({name} = {model.classes[1]})" if model.classes else f"P({name})", None
    elif isinstance(family, Poisson | NegativeBinomial):
        name = f"expected {name}"
    return (f"{link} {name}", None) if is_link and link != "identity" else (name, unit)


def describe(
    head: "xarray.Dataset", model: Model, prefix: str, *args: Any, **options: Any
) -> "xarray.Dataset":
    """Name `fit` and the time in the attributes, given the arguments that `predict` had."""
    given = dict(zip(("type", "exclude", "random", "parameter"), args, strict=False)) | options
    name, unit = quantity(model, given.get("type", "link"), given.get("parameter", 0))
    head["fit"].attrs |= {"long_name": prefix + name} | ({"units": unit} if unit else {})
    if (time := model._estimate.spec.time) in model._units:
        head.attrs |= {"time_column": time, "time_units": model._units[time]}
    return head
