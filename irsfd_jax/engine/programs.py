"""Traced programs on disk. JAX's own cache keeps what is compiled, but traces and lowers anew.

A program is StableHLO from `jax.export`, and nothing is unpickled. Its key covers what it depends
on: this package's source, the versions, the platform, JAX's settings, and the arguments' shapes and
static values. A user's code is not covered, so it is never stored.
"""

import hashlib
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax._src.config import trace_context  # JAX's own list of the settings that change a trace

from irsfd_jax.atomic import write_atomically
from irsfd_jax.engine.cache import cache_folder
from irsfd_jax.engine.devices import export_platform, on_cpu
from irsfd_jax.paths import PACKAGE

Function = Callable[..., Any]

_DIGEST_BYTES = 32


def _compiler_options(arguments: tuple[Any, ...], long_running: bool) -> dict[str, Any]:
    """Measured on jaxlib 0.10, whose names they are."""
    if not on_cpu() or not jaxlib.__version__.startswith("0.10."):
        return {}
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # it compiles sooner
    if not long_running and not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = 1  # higher levels only pay in a solver's loop
    # The library that XLA would give these sums to is slow at short ones.
    if any(hasattr(each, "has_many_short_sums") for each in arguments):
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options


class StoredPrograms:
    """One function, at each of the shapes that it is called with."""

    def __init__(self, name: str, function: Function, long_running: bool = False) -> None:
        self._name, self._function, self._long_running = name, function, long_running
        self._loaded: dict[Any, Function] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(map(jax.typeof, leaves)), trace_context(), on_cpu()
        with self._locks.setdefault(key, threading.Lock()):  # one thread builds, the others wait
            if key not in self._loaded:
                options = _compiler_options(arguments, self._long_running)
                program = jax.jit(self._program(structure, leaves), compiler_options=options)
                result = program(*leaves)
                self._loaded[key] = program
                return result
        return self._loaded[key](*leaves)

    def _program(self, structure: Any, leaves: list[Any]) -> Function:
        def flat(*leaves: Any) -> Any:
            return self._function(*structure.unflatten(leaves))

        folder = cache_folder()
        if folder is None or not _is_ours(structure) or _is_debugged():
            return flat
        path = folder / "programs" / f"{self._name}-{_key(self._name, structure, leaves)}"
        if (program := _read(path)) is None:
            program = jax.export.export(jax.jit(flat), platforms=[export_platform()])(*leaves)
            content = bytes(program.serialize())
            with suppress(OSError):  # a run needs no cache
                write_atomically(path, _digest(path, content) + content)
        return program.call


def _read(path: Path) -> Any:
    """None if the file is missing or damaged, or was written under another name."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return jax.export.deserialize(bytearray(content)) if digest == _digest(path, content) else None


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _key(name: str, structure: Any, leaves: list[Any]) -> str:
    versions = jax.__version__, jaxlib.__version__, np.__version__
    platform = export_platform()
    shapes = [repr(jax.typeof(leaf)) for leaf in leaves]
    settings = re.sub(r"AxisEnv object at \w+", "", repr(trace_context()))  # empty outside a trace
    parts = name, _source_hash(), versions, platform, settings, str(structure), shapes
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _source_hash() -> str:
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


def _is_ours(structure: Any) -> bool:
    kind = (structure.node_data() or (tuple,))[0]
    ours = kind in (tuple, list, dict, type(None)) or kind.__module__.startswith(f"{PACKAGE.name}.")
    return ours and all(map(_is_ours, structure.children()))


def _is_debugged() -> bool:
    """These need the Python code itself."""
    return any(jax.config.values[f"jax_{x}"] for x in ("disable_jit", "debug_nans", "debug_infs"))


_source_hash()  # now, and not after an edit that this process has not imported
