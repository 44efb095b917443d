"""Robust beamforming for IRS-aided full-duplex MIMO under imperfect channel knowledge.

The names below are the public interface. Everything in the submodules is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from irsfd_jax.api import (
        constraint_excess,
        draw_problem,
        evaluate,
        measure_errors,
        objective_value,
        rate_bound,
        simulate,
        solve,
        user_bounds,
    )
    from irsfd_jax.engine.programs import use_compilation_cache
    from irsfd_jax.errors import InputError, InputWarning
    from irsfd_jax.files.arrays import make_problem
    from irsfd_jax.files.problems import load_design, load_problem, save_design, save_problem
    from irsfd_jax.model.design import Design
    from irsfd_jax.model.hardware import Hardware
    from irsfd_jax.model.objective_settings import Objective
    from irsfd_jax.model.problem import Problem
    from irsfd_jax.results.description import Description, describe
    from irsfd_jax.results.results import Results, load_results
    from irsfd_jax.scenario.settings import Scenario
    from irsfd_jax.solvers.accelerated.solver import Accelerated
    from irsfd_jax.solvers.ewmmse.solver import EWMMSE
    from irsfd_jax.solvers.interface import NumpySolver, Solution, Status

__version__ = "0.2.0"

__all__ = [
    "EWMMSE", "Accelerated", "Description", "Design", "Hardware", "InputError", "InputWarning",
    "NumpySolver", "Objective", "Problem", "Results", "Scenario", "Solution", "Status",
    "constraint_excess", "describe", "draw_problem", "evaluate", "load_design", "load_problem",
    "load_results", "make_problem", "measure_errors", "objective_value", "rate_bound",
    "save_design", "save_problem", "simulate", "solve", "use_compilation_cache", "user_bounds",
]  # fmt: skip

# Each is imported at its first use, so that `irsfd --help` does not wait for JAX. Hardware,
# Objective and Scenario come from the modules that make them pytrees.
_NAMES_IN = {
    "api": "constraint_excess draw_problem evaluate measure_errors objective_value rate_bound "
    "simulate solve user_bounds",
    "engine.programs": "use_compilation_cache",
    "errors": "InputError InputWarning",
    "files.arrays": "make_problem",
    "files.problems": "load_design load_problem save_design save_problem",
    "model.design": "Design",
    "model.problem": "Hardware Objective Problem",
    "results.description": "Description describe",
    "results.results": "Results load_results",
    "scenario.distribution": "Scenario",
    "solvers.accelerated.solver": "Accelerated",
    "solvers.ewmmse.solver": "EWMMSE",
    "solvers.interface": "NumpySolver Solution Status",
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_IN.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
