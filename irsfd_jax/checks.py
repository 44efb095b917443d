"""Checks of what users give. Each `as_...` returns the value in one type, or raises InputError."""

import math
import os
import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from irsfd_jax.errors import InputError, suggest

LARGEST_COUNT = 2**31 - 1


def check_keys(section: str, config: object, known: Iterable[str], required: bool = False) -> None:
    """`config` maps some of the `known` keys, or all of them if they are `required`."""
    if not isinstance(config, Mapping):
        raise InputError(f"{section}={config} is not allowed. Set its keys: {section}.key=value.")
    prefix, known = f"{section}." if section else "", list(known)
    for key in config:
        if key not in known:
            remedy = suggest(f"{prefix}{key}", [prefix + name for name in known])
            raise InputError(f"{prefix}{key} is no setting. {remedy}")
    if required and (missing := [key for key in known if key not in config]):
        raise InputError(f"{prefix}{missing[0]} is missing. Give it a value.")


def check_type(name: str, value: object, expected: Any, remedy: str) -> None:
    if not isinstance(value, expected):
        raise InputError(f"Got a {type(value).__name__} for the {name}. {remedy}")


def is_tracer(value: object) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def plain(value: Any) -> Any:
    """Arrays and scalars of NumPy, JAX or pandas as Python's own, with 0.1 in single as 0.1."""
    if type(value) in (list, tuple, range):
        return [plain(each) for each in value]
    if not hasattr(value, "__array__"):
        return value
    import numpy as np  # not at the top: `irsfd --help` needs none

    try:
        array = np.asarray(value)
    except TypeError:
        raise InputError(
            "A setting is traced. Under jit, vmap or grad, change the Problem and not its settings."
        ) from None
    is_short = array.dtype.kind == "f" and array.dtype.itemsize < 8
    return (array.astype(str).astype(float) if is_short else array).tolist()


def as_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any case."""
    known = list(choices)
    for choice in known:
        if str(value).lower() == choice.lower():
            return choice
    raise InputError(f"{name}={value} is unknown. {suggest(str(value), known)}")


def as_count(name: str, value: Any, least: int = 1, most: int = LARGEST_COUNT) -> int:
    """`value` as an int. A whole float, such as 1e4, counts."""
    value = plain(value)
    if _is_number(value) and value == int(value) and least <= value <= most:
        return int(value)
    bounded = most != LARGEST_COUNT or (_is_number(value) and value > most)
    span = f"from {least} to {most}" if bounded else f"of {least} or more"
    raise InputError(f"{name}={value} is not allowed. Give a whole number {span}.")


def as_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    value = plain(value)
    if _is_number(value) and least <= value <= most:
        return float(value)
    span = f" from {least:g} to {most:g}"
    if most == math.inf:
        span = f" of {least:g} or more" if least > -math.inf else ""
    unit = ", with no unit" if isinstance(value, str) else ""
    unit = ", or sweep the values" if isinstance(value, list) else unit
    finite = "finite " if isinstance(value, float) and not math.isfinite(value) else ""
    raise InputError(f"{name}={value} is not allowed. Give a {finite}number{span}{unit}.")


def as_flag(name: str, value: Any) -> bool:
    """True or false, also as the 1 or 0 that a file holds."""
    value = plain(value)
    if value is not None and not (isinstance(value, Real) and value in (0, 1)):
        raise InputError(f"{name}={value} is not allowed. Give true or false.")
    return bool(value)


def as_path(name: str, value: object) -> Path:
    """With a leading ~ as the home folder: a shell leaves it inside quotes, or after =."""
    try:
        return Path(str(value)).expanduser()
    except RuntimeError:
        raise InputError(f"{name}={value} names no user's home. Give the full path.") from None


def _is_number(value: object) -> bool:
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:  # an int past the largest float
        return False


def listed(value: Any) -> list[Any]:
    value = value if isinstance(value, Mapping) else plain(value)
    return value if isinstance(value, list) else [value]


def as_function(role: str, name: str, remedy: str) -> Callable[..., Any]:
    """What an import path such as `module.function` names. The current folder is searched too."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        target = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        reason = str(error)
    else:
        if callable(target):
            return target
        reason = "it is no function or class"
    raise InputError(f"{role}={name} cannot be loaded: {reason}. {remedy}")
