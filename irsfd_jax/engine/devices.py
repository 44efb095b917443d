"""The devices in use, and how many threads keep them busy."""

import os
from typing import Any

import jax

# SciPy's OpenBLAS, which JAX calls, is built for 64 threads, and too many callers crash it.
_MOST_THREADS = 32


def on_cpu() -> bool:
    return bool(devices()[0].platform == "cpu")


def export_platform() -> str:
    """`jax.export` itself would take the host's best platform, whichever device is chosen."""
    return "cpu" if on_cpu() else jax.export.default_export_platform()


def devices() -> list[Any]:
    """All local devices, unless the user has chosen one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen)[:1])
    return list(jax.local_devices()) if chosen is None else [chosen]


def worker_count() -> int:
    """A thread for each core that we may use: one small XLA program keeps only one busy."""
    if not on_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _MOST_THREADS]
    if (allotted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():  # not always enforced
        limits.append(int(allotted))
    return max(1, min(limits) // len(devices()))
