"""Compile the solvers for an H100, which needs JAX's CUDA compiler and no GPU. Nothing is run."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental import topologies

from irsfd_jax import api
from irsfd_jax.benchmark.sections import SOLVERS
from irsfd_jax.benchmark.timing import Bench, Rows
from irsfd_jax.engine.batching import GPU_DROPS
from irsfd_jax.engine.effort import GPU_OPTIONS
from irsfd_jax.scenario.settings import Scenario
from irsfd_jax.simulation.sources import RandomDrops

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
    "l2_cache_size": 50 * 2**20,
}
_LAUNCHES_NOTHING = re.compile(r" (parameter|constant|tuple|get-tuple-element|bitcast)\(")


def gpu_compile(_: Bench) -> Rows:
    if not importlib.util.find_spec("jax_plugins"):
        print("gpu_compile is left out. In the checkout: pip install '.[cuda]'.", file=sys.stderr)
        return []
    # A process of its own: JAX must not look for a real GPU.
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    return json.loads(subprocess.check_output([sys.executable, "-m", __name__], env=settings))


def loops_of(hlo: str) -> list[dict[str, int]]:
    """The whole program, then each branch and each loop with no fixed count.

    The host waits for the device to choose a branch, and once for each pass of such a loop.
    """
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL)
    bodies = {"" if entry else name: text.splitlines() for entry, name, text in blocks}

    def steps(name: str, passes: int = 1) -> Iterator[tuple[int, str | None]]:
        """A count of kernels, or the name of a branch or of such a loop's body."""
        for line in bodies[name]:
            body = re.search(r" while\(.*body=%([\w.-]+)", line)
            count = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if body and count:
                yield from steps(body[1], passes * int(count[1]))
            elif body:
                yield 0, body[1]
            elif " conditional(" in line:
                called = re.findall(r"_computations?=(\{.*?\}|%[\w.-]+)", line)
                yield from ((0, x) for x in re.findall(r"%([\w.-]+)", " ".join(called)))
            elif " = " in line and not _LAUNCHES_NOTHING.search(line):
                yield passes, None

    def loops(name: str, depth: int) -> Iterator[dict[str, int]]:
        own = list(steps(name))
        yield {"loop_depth": depth, "kernels_per_pass": sum(count for count, _ in own)}
        for _, inner in own:
            yield from loops(inner, depth + 1) if inner else ()

    return list(loops("", 0))


def _rows() -> Iterator[dict[str, Any]]:
    numbers = " ".join(f"{key}: {value}" for key, value in _H100.items())
    target = f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {numbers} }} "
    target += 'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "H100"'
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    chunk = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((GPU_DROPS, *x.shape), x.dtype, sharding=place),
        RandomDrops(Scenario()).one_drop_shapes(),
    )
    for name, solver in SOLVERS.items():
        compiled: Any = jax.jit(api.solve).lower(chunk, solver).compile(GPU_OPTIONS)
        memory = {
            f"mb_for_{GPU_DROPS}_drops": compiled.memory_analysis().temp_size_in_bytes // 2**20
        }
        yield from ({"solver": name} | loop | memory for loop in loops_of(compiled.as_text()))


if __name__ == "__main__":
    print(json.dumps(list(_rows())))
