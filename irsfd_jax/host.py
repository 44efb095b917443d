"""What this machine can hold."""

import os
from pathlib import Path

from irsfd_jax.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> int:
    """In bytes: the least of the machine's, the container's and the Slurm job's."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):  # Windows does not say
        return 2**40
    for path in map(Path, _CGROUP_LIMITS):
        if path.exists() and (limit := path.read_text().strip()).isdigit():
            limits.append(int(limit))
    by_core = _slurm_count("MEM_PER_CPU") * _slurm_count("CPUS_ON_NODE")
    if megabytes := _slurm_count("MEM_PER_NODE") or by_core:
        limits.append(megabytes * 2**20)
    return min(limits)


def _slurm_count(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() else 0


def check_memory(needed: int, task: str, remedy: str = "Save fewer drops in a file.") -> None:
    if needed > (held := host_memory()):
        raise InputError(
            f"{task} needs about {needed / 2**30:,.1f} GB of memory, past this machine's limit "
            f"of {held / 2**30:,.1f} GB. {remedy}"
        )
