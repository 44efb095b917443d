"""Robust beamforming for IRS-aided full-duplex MIMO under imperfect channel knowledge.

The names below are the public interface. Everything in the submodules is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from irsfd_jax.api import constraint_excess, draw_problem, evaluate, rate_bound, solve
    from irsfd_jax.channels.arrays import make_problem
    from irsfd_jax.channels.scenario import Scenario
    from irsfd_jax.engine.cache import use_compilation_cache
    from irsfd_jax.errors import InputError, InputWarning
    from irsfd_jax.files.problems import load_design, load_problem, save_design, save_problem
    from irsfd_jax.model.hardware import Hardware
    from irsfd_jax.model.problem import Design, Problem
    from irsfd_jax.results.description import Description, describe
    from irsfd_jax.results.results import Results, load_results
    from irsfd_jax.simulation.simulate import simulate
    from irsfd_jax.solvers.accelerated import Accelerated
    from irsfd_jax.solvers.ewmmse import EWMMSE
    from irsfd_jax.solvers.loop import Solution, Status
    from irsfd_jax.solvers.on_host import NumpySolver

__all__ = [
    "EWMMSE",
    "Accelerated",
    "Description",
    "Design",
    "Hardware",
    "InputError",
    "InputWarning",
    "NumpySolver",
    "Problem",
    "Results",
    "Scenario",
    "Solution",
    "Status",
    "constraint_excess",
    "describe",
    "draw_problem",
    "evaluate",
    "load_design",
    "load_problem",
    "load_results",
    "make_problem",
    "rate_bound",
    "save_design",
    "save_problem",
    "simulate",
    "solve",
    "use_compilation_cache",
]

# Each is imported at its first use, so that `irsfd --help` does not wait for JAX.
_NAMES_IN = {
    "api": "constraint_excess draw_problem evaluate rate_bound solve",
    "channels.arrays": "make_problem",
    "channels.scenario": "Scenario",
    "engine.cache": "use_compilation_cache",
    "errors": "InputError InputWarning",
    "files.problems": "load_design load_problem save_design save_problem",
    "model.hardware": "Hardware",
    "model.problem": "Design Problem",
    "results.description": "Description describe",
    "results.results": "Results load_results",
    "simulation.simulate": "simulate",
    "solvers.accelerated": "Accelerated",
    "solvers.ewmmse": "EWMMSE",
    "solvers.loop": "Solution Status",
    "solvers.on_host": "NumpySolver",
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_IN.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
