"""Compile the solvers for an H100, which needs JAX's CUDA compiler and no GPU. Nothing is run."""

import importlib.util
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental import topologies

from irsfd_jax.benchmark.kinds import KINDS, solvers_for
from irsfd_jax.benchmark.timing import Bench, Rows
from irsfd_jax.engine.batching import default_chunk_size, one_drop_of
from irsfd_jax.engine.effort import GPU_OPTIONS
from irsfd_jax.engine.kernels import traced_chunk
from irsfd_jax.model.objectives import as_data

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


def gpu_compile(bench: Bench) -> Rows:
    if not importlib.util.find_spec("jax_plugins"):
        print("gpu_compile is left out. In the checkout: pip install '.[cuda]'.", file=sys.stderr)
        return []
    # A process of its own: JAX must not look for a real GPU.
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    command = [sys.executable, "-m", __name__, *bench.kinds]
    return json.loads(subprocess.check_output(command, env=settings))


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


def _rows(kind: str) -> Iterator[dict[str, Any]]:
    numbers = " ".join(f"{key}: {value}" for key, value in _H100.items())
    target = f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {numbers} }} "
    target += 'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "H100"'
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    problem = as_data(KINDS[kind].drawn(1).without_truth())
    drops = default_chunk_size(one_drop_of(problem), for_a_gpu=True)
    chunk = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((drops, *x.shape[1:]), x.dtype, sharding=place), problem
    )
    for name, solver in solvers_for(kind).items():
        start = time.perf_counter()
        compiled: Any = jax.jit(traced_chunk).lower(solver, None, {}, chunk).compile(GPU_OPTIONS)
        text, megabytes = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes // 2**20
        whole = {"compile_s": time.perf_counter() - start, "chunk_size": drops, "mb": megabytes}
        yield from ({"kind": kind, "solver": name} | loop | whole for loop in loops_of(text))


if __name__ == "__main__":
    print(json.dumps([row for kind in sys.argv[1:] for row in _rows(kind)]))
