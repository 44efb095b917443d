"""Compiled and traced programs on disk. JAX's own cache keeps only the former.

A traced program is StableHLO from `jax.export`, and nothing is unpickled. Its key covers what it
depends on: this package's source, the versions, the platform, JAX's settings, and the arguments'
shapes and static values. A user's code is not covered, so it is never stored.
"""

import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from irsfd_jax.atomic import write_atomically
from irsfd_jax.checks import as_path
from irsfd_jax.engine.devices import devices, export_platform, on_cpu
from irsfd_jax.fingerprints import Snapshot
from irsfd_jax.jax_private import on_damaged_cache_entry, reset_cache, trace_context
from irsfd_jax.model.covariance import SharedCorrelation
from irsfd_jax.paths import PACKAGE
from irsfd_jax.solvers.accelerated.solver import Accelerated
from irsfd_jax.solvers.interface import BuiltIn

Function = Callable[..., Any]

_DIGEST_BYTES = 32

Folder = str | os.PathLike[str] | None

_SWITCH, _FOLDER = "jax_enable_compilation_cache", "jax_compilation_cache_dir"
_WITH_A_CACHE = {
    _SWITCH: True,
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_persistent_cache_enable_xla_caches": "none",  # jobs that run at once would all write these
}

# XLA would try several forms of each kernel, which is much of the wait for the compiler.
GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_experimental_enable_fusion_autotuner": False,
    "xla_gpu_enable_triton_gemm": False,
}


class Effort(IntEnum):
    """The compiler's, on a CPU. With less, a program is ready sooner and runs more slowly.

    Below `FULL` it takes one drop after another, which is traced in a third of the time. The value
    is LLVM's level.
    """

    LEAST = 0
    SOME = 1
    FULL = 3


_EFFORT = ContextVar("effort", default=Effort.FULL)


@contextmanager
def compiling_with(effort: Effort) -> Iterator[None]:
    """For the programs that this thread calls meanwhile."""
    token = _EFFORT.set(effort)
    try:
        yield
    finally:
        _EFFORT.reset(token)


def _effort() -> Effort:
    """A user who turns JAX's optimisations off has chosen the effort for all jobs alike."""
    is_ours = on_cpu() and not jax.config.values.get("jax_disable_most_optimizations")
    return _EFFORT.get() if is_ours else Effort.FULL


def _compiler_options(arguments: tuple[Any, ...], long_running: bool) -> dict[str, Any]:
    if not on_cpu():
        return GPU_OPTIONS
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # it compiles sooner
    effort = _effort()
    # Such a program steps one drop, or a few lanes, so each kernel's fixed cost counts.
    has_few_drops = effort < Effort.FULL or any(isinstance(x, Accelerated) for x in arguments)
    # The library that XLA would give these sums to is slow at short ones.
    if has_few_drops or any(isinstance(each, SharedCorrelation) for each in arguments):
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if has_few_drops:
        # The first would split each sum along the IRS in two, and the second undo `linalg.apart`.
        # Only our solvers keep its barriers: XLA fails on one in a loop of a few hundred bytes.
        passes = ["tree_reduction_rewriter", "cse_barrier_expander"]
        is_ours = any(isinstance(x, BuiltIn) for x in arguments)
        options["xla_disable_hlo_passes"] = ",".join(passes if is_ours else passes[:1])
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if jax.config.values.get("jax_disable_most_optimizations"):
        return options
    if effort < Effort.FULL:
        options["xla_backend_optimization_level"] = effort.value
        options["xla_llvm_disable_expensive_passes"] = True
        options["xla_cpu_parallel_codegen_split_count"] = 1  # other threads have the other cores
    elif not long_running:
        options["xla_backend_optimization_level"] = 1  # higher levels only pay in a solver's loop
    return options


@cache
def _is_known(option: str, value: Any) -> bool:
    """The names are jaxlib 0.10's. A later one is asked, by compiling a program that is empty."""
    try:
        if not jaxlib.__version__.startswith("0.10."):
            jax.jit(lambda x: x, compiler_options={option: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class StoredPrograms:
    """One function, at each of the shapes that it is called with.

    `in_turn` is a form of it that is traced sooner, for less than the full effort.
    """

    def __init__(
        self,
        name: str,
        function: Function,
        long_running: bool = False,
        in_turn: Function | None = None,
    ) -> None:
        self._name, self._long_running = name, long_running
        self._forms = {False: function, True: in_turn or function}
        self._loaded: dict[Any, Function] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        place = jax.sharding.make_single_device_sharding(devices()[0])
        leaves = [jax.device_put(x, place) if _is_elsewhere(x, place) else x for x in leaves]
        wanted = _compiler_options(arguments, self._long_running)
        options = {name: value for name, value in wanted.items() if _is_known(name, value)}
        in_turn = _effort() < Effort.FULL
        shapes = structure, tuple(map(jax.typeof, leaves))
        key = shapes, trace_context(), place, in_turn, repr(options)
        with self._locks.setdefault(key, threading.Lock()):  # one thread builds, the others wait
            if key not in self._loaded:
                traced = self._program(structure, leaves, in_turn)
                # With no place named, arrays from the host would compile it a second time.
                program = jax.jit(traced, in_shardings=place, compiler_options=options)
                result = program(*leaves)
                self._loaded[key] = program
                return result
        return self._loaded[key](*leaves)

    def _program(self, structure: Any, leaves: list[Any], in_turn: bool) -> Function:
        def flat(*leaves: Any) -> Any:
            return self._forms[in_turn](*structure.unflatten(leaves))

        folder = cache_folder()
        if folder is None or trace_context() is None or not _is_ours(structure) or _is_debugged():
            return flat
        name = f"{self._name}_in_turn" if in_turn else self._name
        path = folder / "programs" / f"{name}-{_key(name, structure, leaves)}"
        if (program := _read(path)) is None:
            program = jax.export.export(jax.jit(flat), platforms=[export_platform()])(*leaves)
            content = bytes(program.serialize())
            with suppress(OSError):  # a run needs no cache
                write_atomically(path, _digest(path, content) + content)
        return program.call


def _is_elsewhere(leaf: Any, place: jax.sharding.Sharding) -> bool:
    return isinstance(leaf, jax.Array) and leaf.sharding != place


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
    kind, static = structure.node_data() or (tuple, None)
    if kind is Snapshot or (
        isinstance(static, tuple) and any(map(callable, static))
    ):  # users' code
        return False
    ours = kind in (tuple, list, dict, type(None)) or kind.__module__.startswith(f"{PACKAGE.name}.")
    return ours and all(map(_is_ours, structure.children()))


def _is_debugged() -> bool:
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


def cache_folder() -> Path | None:
    folder = jax.config.values[_SWITCH] and jax.config.values[_FOLDER]
    return Path(folder) if folder and "://" not in str(folder) else None


def _set(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


def _remove_entry(key: str) -> None:
    with suppress(OSError):
        for file in folder.glob(f"{key}*") if (folder := cache_folder()) else ():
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
