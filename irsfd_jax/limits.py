"""How large things may be, and what this machine can hold. docs/settings.md lists them."""

import os
from collections.abc import Mapping
from pathlib import Path

from irsfd_jax.errors import InputError

MOST_ELEMENTS = 65_536
MOST_CORRELATED_ELEMENTS = 4096
MOST_PILOT_ELEMENTS = 1024
MOST_PILOT_FRAMES = 16_384
MOST_GROUP = 4096
MOST_SURFACES = 256
MOST_REFLECTIONS = 8
MOST_PATHS = 1024
MOST_SUBCARRIERS = 32_768
MOST_ANTENNAS = 1_024
MOST_USERS = 256
MOST_DROPS = 10_000_000
MOST_ERROR_DRAWS = 100_000
MOST_POINTS = 10_000
MOST_BITS = 12
MOST_STATES = 4096

MOST_CONFIG_BYTES = 200_000
MOST_TABLE_BYTES = 1_000_000
MOST_YAML_CHARACTERS = 4_000_000
MOST_YAML_LEVELS = 32
MOST_ALIASED_VALUES = 50_000
MOST_MAPPING_VALUES = 10_000_000

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_point_count(count: float) -> None:
    if count > MOST_POINTS:
        many = f"{count:,.0f}" if count < 1e15 else "over 10^15"
        raise InputError(
            f"The sweep has {many} points, past the limit of {MOST_POINTS:,}. Every combination "
            "of the values is a point: give fewer values, or split the sweep."
        )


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


def check_sizes(sizes: Mapping[str, int]) -> None:
    limits = {"drop": MOST_DROPS, "element": MOST_ELEMENTS, "subcarrier": MOST_SUBCARRIERS}
    limits |= dict.fromkeys(("ul_user", "dl_user", "listener"), MOST_USERS)
    for axis, size in sizes.items():
        if size > (most := limits.get(axis, MOST_ANTENNAS)):
            raise InputError(
                f"{axis}={size} is past the limit of {most}. Check the order of axes, or keep some "
                f"in a mapping, as in select: {{{axis}: [1, 5]}}."
            )
