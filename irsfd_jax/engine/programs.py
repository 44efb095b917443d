"""Compiled and traced programs on disk. JAX's own cache keeps only the former.

A traced program is StableHLO from `jax.export`, and nothing is unpickled. Its key covers what it
depends on: this package's source, the versions, the platform, JAX's settings, and the arguments'
shapes and static values. A user's code is not covered, so it is never stored.
"""

import gc
import hashlib
import os
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from irsfd_jax.atomic import write_atomically
from irsfd_jax.checks import as_path
from irsfd_jax.engine.devices import devices, on_cpu
from irsfd_jax.engine.effort import Effort, compiler_options, current_effort
from irsfd_jax.jax_private import (
    SETTING_CONTEXTS,
    on_damaged_cache_entry,
    reset_cache,
    trace_context,
)
from irsfd_jax.paths import PACKAGE
from irsfd_jax.solvers.accelerated.one_kernel import in_one_kernel
from irsfd_jax.solvers.accelerated.solver import Accelerated

Function = Callable[..., Any]
Folder = str | os.PathLike[str] | None

_DIGEST_BYTES = 32
_ONE_TRACE_AT_A_TIME = threading.RLock()
_NEVER_TRACED = ("benchmark", "cli", "results", "store", "text")

_SWITCH, _FOLDER = "jax_enable_compilation_cache", "jax_compilation_cache_dir"
_WITH_A_CACHE = {
    _SWITCH: True,
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_persistent_cache_enable_xla_caches": "none",  # jobs that run at once would all write these
}


@dataclass(eq=False)
class StoredPrograms:
    """One function, at each of the shapes that it is called with."""

    name: str
    function: Function
    long_running: bool = False
    in_turn: Function | None = None  # a form that is traced sooner, for less than the full effort
    _traced: dict[Hashable, tuple[Function, bool]] = field(default_factory=dict)
    _loaded: dict[Hashable, Function] = field(default_factory=dict)
    _locks: dict[Hashable, threading.Lock] = field(default_factory=dict)

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = {kind for x in arguments for kind in type(x).__mro__}
        place = jax.sharding.make_single_device_sharding(devices()[0])
        leaves = [jax.device_put(x, place) if _is_elsewhere(x, place) else x for x in leaves]
        in_turn = current_effort() < Effort.FULL
        form = structure, tuple(map(jax.typeof, leaves)), trace_context(), place, in_turn
        with self._locks.setdefault(form, threading.Lock()):  # one thread builds, the others wait
            if form not in self._traced:
                with _building():
                    self._traced[form] = self._program(structure, leaves, in_turn, kinds)
            traced, has_one_kernel = self._traced[form]
            options = compiler_options(kinds, self.long_running, has_one_kernel)
            if (key := (form, repr(options))) not in self._loaded:
                # With no place named, arrays from the host would compile it a second time.
                program = jax.jit(traced, in_shardings=place, compiler_options=options)
                with _building():
                    result = program(*leaves)
                self._loaded[key] = program
                return result
        return self._loaded[key](*leaves)

    def _program(
        self, structure: PyTreeDef, leaves: list[Any], in_turn: bool, kinds: set[type]
    ) -> tuple[Function, bool]:
        """A function of the leaves, and whether it has a loop that is one kernel."""
        function = self.in_turn if in_turn and self.in_turn else self.function

        def flat(kernels: list[None] | None, *leaves: Any) -> Any:
            with in_one_kernel(kernels):
                return function(*jax.tree.unflatten(structure, leaves))

        if is_debugged():
            return partial(flat, None), False
        path = _path(f"{self.name}_in_turn" if in_turn else self.name, structure, leaves)
        if path and (content := _read(path)):
            return jax.export.deserialize(bytearray(content[1:])).call, bool(content[0])
        kernels: list[None] | None = [] if in_turn and Accelerated in kinds else None
        traced = jax.jit(partial(flat, kernels), inline=True)
        # Threads would share the interpreter, and all would be ready only with the last.
        with _ONE_TRACE_AT_A_TIME if _is_ours(structure) else nullcontext():
            traced.trace(*leaves)
            if path is None:
                return traced, bool(kernels)
            program = jax.export.export(traced, platforms=[_platform()])(*leaves)
        content = bytes([bool(kernels)]) + bytes(program.serialize())
        with suppress(OSError):  # a run needs no cache
            write_atomically(path, _digest(path, content) + content)
        return program.call, bool(kernels)


@contextmanager
def _building() -> Iterator[None]:
    """Tracing makes millions of objects. Searching them, and noting their lines, takes a sixth."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with SETTING_CONTEXTS.get("jax_traceback_in_locations_limit", nullcontext)(0):
            yield
    finally:
        if was_collecting:
            gc.enable()


def _is_elsewhere(leaf: Any, place: jax.sharding.Sharding) -> bool:
    return isinstance(leaf, jax.Array) and leaf.sharding != place


def _read(path: Path) -> bytes | None:
    """None if the file is missing or damaged, or was written under another name."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if digest == _digest(path, content) else None


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _path(name: str, structure: PyTreeDef, leaves: list[Any]) -> Path | None:
    """None if there is no cache, or no key would cover all that the program depends on."""
    if not (folder := _cache_folder()) or trace_context() is None or not _is_ours(structure):
        return None
    versions = jax.__version__, jaxlib.__version__, np.__version__
    shapes = [repr(jax.typeof(leaf)) for leaf in leaves]
    settings = re.sub(r"AxisEnv object at \w+", "", repr(trace_context()))  # empty outside a trace
    parts = name, _source_hash(), versions, _platform(), settings, str(structure), shapes
    return folder / "programs" / f"{name}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:32]}"


def _platform() -> str:
    """`jax.export` itself would take the host's best platform, whichever device is chosen."""
    return "cpu" if on_cpu() else jax.export.default_export_platform()


@cache
def _source_hash() -> str:
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        if (name := path.relative_to(PACKAGE)).parts[0] not in _NEVER_TRACED:
            digest.update(name.as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


def _is_ours(structure: PyTreeDef) -> bool:
    kind, static = structure.node_data() or (tuple, None)
    if isinstance(static, tuple) and any(map(callable, static)):  # users' code
        return False
    ours = kind in (tuple, list, dict, type(None)) or kind.__module__.startswith(f"{PACKAGE.name}.")
    return ours and all(map(_is_ours, structure.children()))


def is_debugged() -> bool:
    """These need the Python code itself."""
    return any(jax.config.values[f"jax_{x}"] for x in ("disable_jit", "debug_nans", "debug_infs"))


def use_compilation_cache(folder: Folder = "auto") -> None:
    """Keep compiled programs on disk from now on, so that a later process starts sooner.

    `simulate` and `irsfd` do this by themselves. It sets JAX's own cache, for the whole process.

    Args:
        folder: Where to keep them. "auto" is `~/.cache/irsfd-jax`, and None keeps nothing.
    """
    place = None if folder is None else _writable(os.fspath(folder))
    _set({_SWITCH: False} if place is None else _WITH_A_CACHE | {_FOLDER: place})
    on_damaged_cache_entry(_remove_entry)


@contextmanager
def compilation_cache(folder: Folder) -> Iterator[None]:
    """The same for a while, after which the caller's settings are back."""
    before = {name: jax.config.values[name] for name in (_FOLDER, *_WITH_A_CACHE)}
    use_compilation_cache(folder)
    try:
        yield
    finally:
        _set(before)


def _cache_folder() -> Path | None:
    folder = jax.config.values[_SWITCH] and jax.config.values[_FOLDER]
    return Path(folder) if folder and "://" not in str(folder) else None


def _set(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


def _remove_entry(key: str) -> None:
    with suppress(OSError):
        for file in folder.glob(f"{key}*") if (folder := _cache_folder()) else ():
            file.unlink()


def _writable(setting: str) -> str | None:
    """None if it is not: a run needs no cache."""
    if setting == "auto":
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        chosen = jax.config.values[_FOLDER] or os.environ.get("JAX_COMPILATION_CACHE_DIR")
        setting = chosen or f"{home}/irsfd-jax"
    if "://" in setting:  # a bucket, which JAX reaches by itself
        return setting
    folder = as_path("compilation_cache", setting).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


_source_hash()  # now, and not after an edit that this process has not imported
