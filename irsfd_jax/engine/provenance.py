"""The software and hardware behind a result."""

import os
import platform
from importlib import metadata
from pathlib import Path

from irsfd_jax.engine.devices import devices, on_cpu, worker_count
from irsfd_jax.errors import counted

_PACKAGES = ("irsfd-jax", "jax", "jaxlib", "optax", "numpy", "hydra-core")


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: _version(name) for name in _PACKAGES}


def hardware() -> dict[str, str | int]:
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
