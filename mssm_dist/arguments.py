"""Checks of the plain arguments that many functions take."""

from numbers import Integral, Real

import numpy as np

from mssm_dist.errors import InputError, suggestion


def choose(option: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option}={value!r} is not supported. {suggestion(value, choices)}")


def require_count(option: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{option}={value!r}: use a whole number of 1 or more.")


def require_seed(seed: object) -> None:
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise InputError(f"seed={seed!r}: use a whole number of 0 or more.")


def require_level(level: object) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level={level!r}: use a probability such as 0.95.")


def require_flag(option: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option}={value!r}: use True or False.")
