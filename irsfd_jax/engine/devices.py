"""The devices in use, how many threads keep them busy, and a record of both for a result."""

import os
import platform
from importlib import metadata
from pathlib import Path

import jax

from irsfd_jax import __version__
from irsfd_jax.errors import counted

# SciPy's OpenBLAS, which JAX calls, is built for 64 threads, and too many callers crash it.
_MOST_THREADS = 32

_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "hydra-core")


def on_cpu() -> bool:
    return bool(devices()[0].platform == "cpu")


def devices() -> list[jax.Device]:
    """All local devices, unless the user has chosen one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen)[:1])
    return list(jax.local_devices()) if chosen is None else [chosen]


def worker_count() -> int:
    """A thread for each core that we may use: one small XLA program keeps only one busy."""
    return max(1, _cores() // len(devices())) if on_cpu() else 1


def threads_of_a_sweep(chunks_that_fit: int) -> tuple[int, int]:
    """Those that compile its programs, and those that run them. Each holds a chunk."""
    if on_cpu():  # Python traces one program at a time. A spare thread goes on while others compile
        return worker_count() + 1, worker_count()
    most = max(1, min(_cores(), chunks_that_fit))
    return most, min(most, 2)  # one keeps the GPU busy while the other writes its results


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _MOST_THREADS]
    if (allotted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():  # not always enforced
        limits.append(int(allotted))
    return min(limits)


def versions() -> dict[str, str]:
    own = {"python": platform.python_version(), "irsfd-jax": __version__}
    return own | {name: _version(name) for name in _PACKAGES}


def machine() -> dict[str, str | int]:
    return {
        "device": devices()[0].device_kind,
        "devices": len(devices()),
        "processor": _processor(),
        "system": f"{platform.system()} {platform.machine()}",
    }


def devices_in_use() -> str:
    if on_cpu():
        return f"the CPU ({counted(worker_count() * len(devices()), 'thread')})"
    chosen = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = f"{counted(len(devices()), 'GPU')}, {devices()[0].device_kind}"
    return f"{gpus} (CUDA_VISIBLE_DEVICES={chosen})" if chosen else gpus


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())
