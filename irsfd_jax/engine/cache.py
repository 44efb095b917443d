"""The folder in which compiled programs outlive a process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache as jax_cache

from irsfd_jax.errors import as_path

Setting = str | os.PathLike[str] | None

_SWITCH, _FOLDER = "jax_enable_compilation_cache", "jax_compilation_cache_dir"
_WITH_A_CACHE = {
    _SWITCH: True,
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_persistent_cache_enable_xla_caches": "none",  # jobs that run at once would all write these
}

_read_entry = jax_cache.get_executable_and_time


def use_compilation_cache(folder: Setting = "auto") -> None:
    """From now on, keep compiled programs on disk, where `irsfd` and `simulate` keep theirs.

    It sets JAX's own cache, for the whole process. None turns that off.
    """
    place = None if folder is None else _writable(os.fspath(folder))
    _set({_SWITCH: False} if place is None else _WITH_A_CACHE | {_FOLDER: place})
    jax_cache.get_executable_and_time = _read_or_remove_entry  # type: ignore[assignment]


@contextmanager
def compilation_cache(folder: Setting) -> Iterator[None]:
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
    jax_cache.reset_cache()  # JAX reads them at its first compilation, and never again


def _read_or_remove_entry(cache_key: str, *others: Any, **named: Any) -> Any:
    """JAX never writes over an entry, so one that a killed job left would fail for ever."""
    try:
        return _read_entry(cache_key, *others, **named)
    except Exception:  # what is raised depends on which byte is damaged
        with suppress(OSError):
            for file in folder.glob(f"{cache_key}*") if (folder := cache_folder()) else ():
                file.unlink()
        return None, None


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
