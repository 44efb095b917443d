"""How hard the compiler works for a job. Less effort changes the results by round-off alone."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from enum import IntEnum
from functools import cache, partial
from typing import Any

import jax
import jaxlib

from irsfd_jax.context import holding
from irsfd_jax.core.covariance import SharedCorrelation
from irsfd_jax.engine.devices import devices, on_cpu, worker_count
from irsfd_jax.model.hardware import WIRING_KEYS, Hardware
from irsfd_jax.model.objective_settings import Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.pytree import bytes_of
from irsfd_jax.solvers.accelerated.solver import Accelerated
from irsfd_jax.solvers.interface import BuiltIn

# Below this work, more effort takes longer than it saves. 1 is a drop of the paper's size.
_SMALL_WORK, _MEDIUM_WORK = 300, 1500
BYTES_OF_A_DROP, ERROR_DRAWS_OF_A_DROP = 30_000, 8
CALLS = 9  # unlike a sweep, a call such as `solve` is seldom the only one
_REAL_HARDWARE = 5  # times the work of ideal hardware
_CASCADES_DISCOUNT = 8  # a step reads their bytes once, and does little with them
_OTHER_SURFACE = 2.5
_OTHER_OBJECTIVE = 3  # times that of the sum rate
_OTHER_ACCESS = 1.5  # it takes about three times as long, and twice as long to compile

# XLA would try several forms of each kernel, which is much of the wait for the compiler.
GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_experimental_enable_fusion_autotuner": False,
    "xla_gpu_enable_triton_gemm": False,
}


class Effort(IntEnum):
    """The compiler's, on a CPU. With less, a program is ready sooner and runs more slowly.

    Below `FULL` it takes one drop after another, which is traced in a third of the time. The value
    is LLVM's level.
    """

    LEAST = 0
    SOME = 1
    MANY_DRAWS = 2  # those of one drop are a batch already
    FULL = 3


_EFFORT = ContextVar[Effort]("effort")
compiling_with = partial(holding, _EFFORT)  # for the programs that this thread calls meanwhile


def unless_chosen(effort: Effort) -> AbstractContextManager[None]:
    """`compiling_with`, but a caller who knows the whole job has the last word."""
    return compiling_with(_EFFORT.get(effort))


def current_effort() -> Effort:
    return _EFFORT.get(Effort.FULL) if on_cpu() else Effort.FULL


def is_light(effort: Effort) -> bool:
    """Whether it takes one drop after another, and so a solver skips the padding."""
    return effort < Effort.FULL and on_cpu() and len(devices()) == 1


def work_of_a_drop(shapes: Problem) -> float:
    """Roughly, in drops of the paper's system. `shapes` are one drop's."""
    pairs = zip(shapes.directions, shapes.streams, strict=True)
    streams = sum(shapes.sizes[f"{name}_user"] * each for name, each in pairs)
    has_cascades = any(x.cascade is not None for x in shapes.links.values())
    size = bytes_of(shapes) / BYTES_OF_A_DROP / (_CASCADES_DISCOUNT if has_cascades else 1)
    elements = shapes.sizes.get("element", 0)
    work = max(1, streams / 4) ** 2 * max(shapes.subcarriers or 1, elements / 100, size)
    return work * (_OTHER_ACCESS if shapes.access else 1)


def effort_for(work: float, calls: int = 1) -> Effort:
    """`calls` is how many such jobs a process is likely to run."""
    if calls * work <= _SMALL_WORK:
        return Effort.LEAST
    return Effort.SOME if work <= _MEDIUM_WORK else Effort.FULL


def solvers_effort(
    solver: object, hardware: Hardware, objective: Objective, work: float, calls: int = 1
) -> Effort:
    if objective.has_outage:
        return Effort.MANY_DRAWS
    if not isinstance(solver, Accelerated):  # it compiles too fast to gain as much
        return Effort.SOME if calls * work <= _SMALL_WORK else Effort.FULL
    effects = set(hardware.effects)
    work *= _REAL_HARDWARE if effects - set(WIRING_KEYS) else _OTHER_SURFACE if effects else 1
    return effort_for(work * (1 if objective.is_sum_rate else _OTHER_OBJECTIVE), calls)


def compiler_options(kinds: set[type], long_running: bool, has_one_kernel: bool) -> dict[str, Any]:
    """For a program with these `kinds` of argument, and perhaps a loop of `one_kernel.py`."""
    if not on_cpu():
        return gpu_options()
    return _known(_passes(kinds, has_one_kernel) | _level(long_running))


def gpu_options() -> dict[str, Any]:
    return _known(GPU_OPTIONS)


def _known(wanted: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def _passes(kinds: set[type], has_one_kernel: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # it compiles sooner
    # Such a program steps one drop, or a few lanes, so each kernel's fixed cost counts.
    has_few_drops = current_effort() < Effort.FULL or Accelerated in kinds
    # The library that XLA would give these sums to is slow at short ones.
    if has_few_drops or SharedCorrelation in kinds:
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if not has_few_drops:
        return options
    passes = ["tree_reduction_rewriter"]  # it would split each sum along the IRS in two
    if has_one_kernel:  # which calls no library, starts no threads, and is slow at a transpose
        options |= {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False}
        passes += ["cpu-parallel-task-assigner", "transpose-folding"]
    elif BuiltIn in kinds:
        # It would undo `linalg.apart`. In a user's tiny loop, XLA would fail on a barrier.
        passes.append("cse_barrier_expander")
    options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return options | {"xla_disable_hlo_passes": ",".join(passes)}


def _level(long_running: bool) -> dict[str, Any]:
    if jax.config.values.get("jax_disable_most_optimizations"):  # the user has chosen it
        return {}
    if (effort := current_effort()) == Effort.FULL:  # higher levels only pay in a solver's loop
        return {} if long_running else {"xla_backend_optimization_level": 1}
    return {
        "xla_backend_optimization_level": effort.value,
        "xla_llvm_disable_expensive_passes": True,
        # Splitting takes time too, and other threads compile other programs.
        "xla_cpu_parallel_codegen_split_count": max(1, worker_count() // 2),
    }


@cache
def _is_known(option: str, value: bool | int | str) -> bool:
    """The names are jaxlib 0.10's. A later one is asked, by compiling a program that is empty."""
    try:
        if not jaxlib.__version__.startswith("0.10."):
            jax.jit(lambda x: x, compiler_options={option: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
