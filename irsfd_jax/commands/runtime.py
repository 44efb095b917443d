"""Process-wide JAX settings for the command line. The library itself changes none."""

import os
from pathlib import Path

import jax


def configure_jax(compilation_cache: str | None) -> None:
    """Call inside the task: Hydra's launchers lose what is set at import."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # jobs may share a GPU
    folder = None if compilation_cache is None else _cache_folder(compilation_cache)
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cache_folder(setting: str) -> Path | None:
    """None if it cannot be written: a run needs no cache."""
    if setting == "auto":
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        setting = os.environ.get("JAX_COMPILATION_CACHE_DIR") or f"{home}/irsfd-jax"
    folder = Path(setting).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
