"""Families by name, and as the plain data that a job holds."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

from mssm_dist import families
from mssm_dist.errors import InputError, suggestion
from mssm_dist.families.family import Family
from mssm_dist.families.one_mean import MeanFamily

BY_NAME: dict[str, Any] = {
    kind.name: kind for kind in (getattr(families, name) for name in families.__all__)
}
_IN_MGCV = {
    "Gamma": "gamma",
    "inverse.gaussian": "inverse_gaussian",
    "nb": "negative_binomial",
    "negbin": "negative_binomial",
    "scat": "scaled_t",
}


def resolve(given: object, link: object = None) -> Family:
    """From an instance, a name, or a table of the name and the class's arguments."""
    if isinstance(given, type) and issubclass(given, Family):
        raise InputError(f"family={given.__name__} is a class. Write {given.__name__}().")
    family = given if isinstance(given, Family) else _from_plain(given)
    if link is None:
        return family
    if not isinstance(family, MeanFamily):
        raise InputError(f"The family {family.name!r} has no choice of link. Leave link out.")
    linked = replace(family, link=link)  # type: ignore[arg-type]
    if family.link not in (linked.link, BY_NAME[family.name].link):
        raise InputError(f"link={link!r}, but the family has {family.link!r}. Give only one.")
    return linked


def as_plain(family: Any) -> dict[str, Any]:
    settings = {key: value for key, value in asdict(family).items() if value is not None}
    return {"name": family.name, **settings}


def _from_plain(given: object) -> Family:
    settings = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = settings.pop("name", None)
    if not isinstance(name, str) or name not in BY_NAME:
        nearest = suggestion(_IN_MGCV.get(str(name).removesuffix("()"), name), BY_NAME)
        raise InputError(f"family={name!r} is not supported. {nearest}")
    known = [item.name for item in fields(BY_NAME[name])]
    for key in settings.keys() - known:
        raise InputError(f"The family {name!r} has no setting {key!r}. {suggestion(key, known)}")
    return BY_NAME[name](**settings)
