"""Process-wide JAX settings for the command line. The library itself changes none."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache as jax_cache

from irsfd_jax.errors import as_path

_read_entry = jax_cache.get_executable_and_time


def configure_jax(compilation_cache: str | None) -> None:
    """Call inside the task: Hydra's launchers lose what is set at import."""
    folder = None if compilation_cache is None else _cache_folder(compilation_cache)
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax_cache.get_executable_and_time = _read_or_remove_entry  # type: ignore[assignment]


def _read_or_remove_entry(cache_key: str, *others: Any, **named: Any) -> Any:
    """JAX never writes over an entry, so one that a killed job left would fail for ever."""
    try:
        return _read_entry(cache_key, *others, **named)
    except Exception:  # what is raised depends on which byte is damaged
        folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
        with suppress(OSError):
            for file in folder.glob(f"{cache_key}*"):
                file.unlink()
        return None, None


def _cache_folder(setting: str) -> Path | None:
    """None if it cannot be written: a run needs no cache."""
    if setting == "auto":
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        setting = os.environ.get("JAX_COMPILATION_CACHE_DIR") or f"{home}/irsfd-jax"
    folder = as_path("compilation_cache", setting)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
