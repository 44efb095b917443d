"""For a new kind of device: whether its rates are the CPU's, and what the solvers compile to."""

import json
import math
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jaxtyping import Float

from irsfd_jax import api
from irsfd_jax.benchmark.timing import SOLVERS, Bench, Rows, is_installed, lowered
from irsfd_jax.benchmark.variants import KINDS, Case
from irsfd_jax.engine.batching import default_chunk_size, one_drop_of
from irsfd_jax.engine.effort import GPU_OPTIONS
from irsfd_jax.model.objectives import as_data
from irsfd_jax.solvers.interface import Solver, Status

_COMPARED_DROPS = 64
# Round-off leads single drops to other local optima, so the means are compared.
_TOLERANCE = 2e-3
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


def _solvers_for(kind: str) -> dict[str, Solver]:
    """Each takes long to compile for a GPU, so EWMMSE is tried once."""
    return {name: x for name, x in SOLVERS.items() if kind == "paper" or name != "ewmmse"}


def first_run(bench: Bench) -> Rows:
    """The rates here against the CPU's, and which chunk size suits this device."""
    rows = []
    for kind in bench.kinds:
        for name, solver in _solvers_for(kind).items():
            here, failed = _rates(bench, kind, solver)
            with jax.default_device(jax.devices("cpu")[0]):
                on_the_cpu, _ = _rates(bench, kind, solver)
            gap = float(np.abs(here.mean(axis=1) / on_the_cpu.mean(axis=1) - 1).max())
            # Each size compiles again.
            costs = dict(_costs(bench, solver)) if kind == "paper" else {}
            best = min(costs, key=costs.__getitem__, default=None)
            row: dict[str, Any] = {"kind": kind, "solver": name}
            row |= {"mean_bound": float(here[0].mean()), "failed_drops": failed}
            row |= {"percent_from_cpu": 100 * gap, "agrees": gap <= _TOLERANCE and not failed}
            row |= {"best_chunk_size": best, "us_per_drop": costs[best] if best else math.nan}
            sizes = " ".join(f"{k}:{x:.3g}" for k, x in costs.items())
            rows.append(row | {"all_chunk_sizes": sizes})
    return rows


def _rates(bench: Bench, kind: str, solver: Solver) -> tuple[Float[np.ndarray, "3 drop"], int]:
    """The bound, simulated rate and objective of this device's drops, and how many failed."""
    problem = Case(Bench(min(bench.drops, _COMPARED_DROPS))).varied(KINDS[kind]).problem
    solution = api.solve(problem, solver)
    failed = int(np.sum(np.asarray(solution.status) == Status.FAILED))
    values = *api.evaluate(problem, solution)[:2], api.objective_value(problem, solution.design)
    return np.array(values, float), failed


def _costs(bench: Bench, solver: Solver) -> Iterator[tuple[int, float]]:
    """Microseconds for a drop at each chunk size, until one does not fit in the device's memory."""
    for size in bench.chunk_sizes:
        try:
            yield size, bench.microseconds(api.solve, bench.problem, solver, chunk_size=size)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return


def gpu_compile(bench: Bench) -> Rows:
    """For an H100, which needs JAX's CUDA compiler and no GPU. Nothing is run."""
    if not is_installed("jax_plugins", extra="cuda", part="gpu_compile"):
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


def _h100() -> jax.Device:
    numbers = " ".join(f"{key}: {value}" for key, value in _H100.items())
    target = f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {numbers} }} "
    target += 'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "H100"'
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


def compiled_rows(kind: str, device: jax.Device) -> Iterator[dict[str, Any]]:
    problem = as_data(Case(Bench(1)).varied(KINDS[kind]).problem.without_truth())
    drops = default_chunk_size(one_drop_of(problem), for_a_gpu=True)
    for name, solver in _solvers_for(kind).items():
        start, place = time.perf_counter(), jax.sharding.SingleDeviceSharding(device)
        compiled: Any = lowered(solver, problem, drops, place).compile(GPU_OPTIONS)
        text, megabytes = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes // 2**20
        whole = {"mb_for_4096_drops": megabytes if drops == 4096 else None}
        whole |= {"compile_s": time.perf_counter() - start, "chunk_size": drops, "mb": megabytes}
        yield from ({"kind": kind, "solver": name} | loop | whole for loop in loops_of(text))


if __name__ == "__main__":
    print(json.dumps([row for kind in sys.argv[1:] for row in compiled_rows(kind, _h100())]))
