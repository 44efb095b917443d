"""Solvers by name: ours, and users' own by import path."""

import hashlib
import inspect
import json
import os
import pkgutil
import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

from irsfd_jax.engine.kernels import Solver, as_traceable
from irsfd_jax.errors import InputError, check_keys
from irsfd_jax.solvers.accelerated import Accelerated
from irsfd_jax.solvers.ewmmse import EWMMSE

BUILT_IN: dict[str, Any] = {"ewmmse": EWMMSE, "accelerated": Accelerated}


def default_config(name: str) -> dict[str, Any]:
    """The config of a solver: its name, and those of its defaults that a config can hold."""
    defaults = {
        key: None if parameter.default is parameter.empty else parameter.default
        for key, parameter in _parameters(find_solver(name)).items()
    }
    plain = {k: v for k, v in defaults.items() if isinstance(v, int | float | str | None)}
    return {"_target_": name} | plain


def build_solver(config: Mapping[str, Any]) -> tuple[Solver, dict[str, Any]]:
    """The solver, and the settings that identify it."""
    if "_target_" not in config:
        raise InputError("solver._target_ is missing. Give the import path of the solver.")
    return _build(json.dumps(dict(config), sort_keys=True))


@cache  # one object for all points, or each would compile
def _build(config: str) -> tuple[Solver, dict[str, Any]]:
    arguments = json.loads(config)
    name = str(arguments.pop("_target_"))
    target = find_solver(name)
    check_keys("solver", arguments, _parameters(target))
    try:
        solver: Any = (
            target(**arguments) if inspect.isclass(target) else partial(target, **arguments)
        )
    except (InputError, TypeError) as error:
        raise InputError(f"solver.{error}") from None
    if target in BUILT_IN.values():
        name, arguments = target.__name__.lower(), vars(solver)
    else:  # an edited solver must not reuse the stored results of the old one
        named = sys.modules.get(name.partition(":")[0] if ":" in name else name.rpartition(".")[0])
        files = [getattr(x, "__file__", None) for x in (named, inspect.getmodule(target))]
        source = b"".join(Path(file).read_bytes() for file in dict.fromkeys(files) if file)
        arguments["source_hash"] = hashlib.sha256(source).hexdigest()[:16]
    return as_traceable(solver), settings_of(name, arguments)


def settings_of(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {"solver": name} | {f"solver.{key}": value for key, value in arguments.items()}


def find_solver(name: str) -> Callable[..., Any]:
    if name.lower() in BUILT_IN:
        return BUILT_IN[name.lower()]  # type: ignore[no-any-return]
    own = "module.function for a module in this folder or on the Python path"
    return imported("solver", name, f"Give {', '.join(BUILT_IN)}, or {own}.")


def imported(role: str, name: str, remedy: str) -> Callable[..., Any]:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        target = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        reason = str(error)
    else:
        if callable(target):
            return target  # type: ignore[no-any-return]
        reason = "it is no function or class"
    raise InputError(f"{role}={name} cannot be loaded: {reason}. {remedy}")


def _parameters(target: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = list(inspect.signature(target).parameters.values())
    settings = parameters if inspect.isclass(target) else parameters[1:]  # all but the problem
    return {x.name: x for x in settings if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)}
