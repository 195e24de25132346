"""Families by name, and as the plain data that a job holds."""

import hashlib
import inspect
import pkgutil
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from typing import Any

import cloudpickle

from mssm_dist import families
from mssm_dist.errors import InputError, suggestion
from mssm_dist.families.family import Family
from mssm_dist.families.likelihood import Likelihood
from mssm_dist.families.user_defined import UserFamily

BY_NAME: dict[str, Any] = {
    kind.name: kind
    for kind in (getattr(families, name) for name in families.__all__)
    if isinstance(kind, type) and issubclass(kind, Family)
}
_IN_MGCV = {
    "Gamma": "gamma",
    "Tweedie": "tweedie",
    "betar": "beta",
    "cox.ph": "cox",
    "gammals": "gamma_ls",
    "gaulss": "gaussian_ls",
    "inverse.gaussian": "inverse_gaussian",
    "multinom": "multinomial",
    "nb": "negative_binomial",
    "negbin": "negative_binomial",
    "ocat": "ordinal",
    "quasibinomial": "quasi_binomial",
    "quasipoisson": "quasi_poisson",
    "scat": "scaled_t",
    "tw": "tweedie",
}


def resolve(given: object, link: object = None) -> Family:
    """From an instance, a name, an import path, or a table of a name and the class's arguments."""
    if isinstance(given, type) and issubclass(given, Family | Likelihood):
        raise InputError(f"family={given.__name__} is a class. Write {given.__name__}().")
    if isinstance(given, Likelihood):
        given = UserFamily.of(given)
    family = given if isinstance(given, Family) else _from_plain(given)
    return family if link is None else family.with_link(link)


def as_plain(family: Any) -> str | dict[str, Any]:
    """A likelihood that its import path cannot bring back is only described, by a digest."""
    if not isinstance(family, Likelihood):
        settings = {key: value for key, value in asdict(family).items() if value is not None}
        lists = {key: list(value) for key, value in settings.items() if isinstance(value, tuple)}
        return {"name": family.name, **settings, **lists}
    kind, path, state = type(family), UserFamily.of(family).path, vars(family)
    is_importable = getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
    if is_importable and kind.__module__ != "__main__" and not state:
        return path
    digest = hashlib.sha256(cloudpickle.dumps(state))
    with suppress(OSError, TypeError):
        digest.update(inspect.getsource(kind).encode())
    return {"name": UserFamily.name, "class": path, "digest": digest.hexdigest()[:16]}


def _from_plain(given: object) -> Family:
    settings = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = settings.pop("name", None)
    in_mgcv = _IN_MGCV.get(str(name).removesuffix("()"))
    if isinstance(name, str) and not in_mgcv and {":", "."} & set(name):
        return UserFamily.of(_imported(name, settings))
    if not isinstance(name, str) or name not in BY_NAME:
        raise InputError(
            f"family={name!r} is not supported. {suggestion(in_mgcv or name, BY_NAME)}"
        )
    known = [item.name for item in fields(BY_NAME[name])]
    for key in settings.keys() - known:
        raise InputError(f"The family {name!r} has no setting {key!r}. {suggestion(key, known)}")
    return BY_NAME[name](**settings)


def _imported(path: str, settings: Mapping[str, Any]) -> Likelihood:
    try:
        kind = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"family={path!r} cannot be imported: {error}. Write 'module:Class', and install the "
            "module, or put it on PYTHONPATH, here and on the cluster."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Likelihood)):
        raise InputError(f"family={path!r} must name a subclass of md.families.Likelihood.")
    try:
        inspect.signature(kind).bind(**settings)
    except TypeError as error:
        raise InputError(
            f"family={path!r}: {error}. Give the class's arguments in a table, beside its name."
        ) from error
    return kind(**settings)
