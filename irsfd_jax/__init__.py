"""Robust beamforming for IRS-aided full-duplex MIMO under imperfect channel knowledge.

The names below are the public interface. Everything in the submodules is internal.
"""

import ast
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

# Each is imported at its first use, so that `irsfd --help` does not wait for JAX. Hardware,
# Objective and Scenario come from the modules that make them pytrees.
if TYPE_CHECKING:
    from irsfd_jax.api import (
        constraint_excess,
        evaluate,
        leaked_rates,
        measure_errors,
        objective_value,
        outage_rates,
        rate_bound,
        received_powers,
        simulate,
        simulated_secrecy_rate,
        solve,
        user_bounds,
    )
    from irsfd_jax.core.goal import Outcome
    from irsfd_jax.drawing import draw_problem, fresh_drops
    from irsfd_jax.engine.programs import use_compilation_cache
    from irsfd_jax.errors import InputError, InputWarning
    from irsfd_jax.files.arrays import make_problem
    from irsfd_jax.files.problems import load_design, load_problem, save_design, save_problem
    from irsfd_jax.halves import two_step
    from irsfd_jax.model.design import Design
    from irsfd_jax.model.pilots import Pilots
    from irsfd_jax.model.problem import Hardware, Objective, Problem
    from irsfd_jax.results.description import Description, describe
    from irsfd_jax.results.results import Results, load_results
    from irsfd_jax.scenario.channel_model import Channel, Places
    from irsfd_jax.scenario.distribution import Scenario
    from irsfd_jax.solvers.accelerated.solver import Accelerated
    from irsfd_jax.solvers.ewmmse.solver import EWMMSE
    from irsfd_jax.solvers.interface import NumpySolver, Solution, Status

__version__ = "0.3.0"

__all__ = [
    "EWMMSE", "Accelerated", "Channel", "Description", "Design", "Hardware", "InputError",
    "InputWarning", "NumpySolver", "Objective", "Outcome", "Pilots", "Places", "Problem", "Results",
    "Scenario", "Solution", "Status",
    "constraint_excess", "describe", "draw_problem", "evaluate", "fresh_drops", "leaked_rates",
    "load_design", "load_problem", "load_results", "make_problem", "measure_errors",
    "objective_value", "outage_rates", "rate_bound", "received_powers", "save_design",
    "save_problem", "simulate", "simulated_secrecy_rate", "solve", "two_step",
    "use_compilation_cache", "user_bounds",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Carry out the import above that has this name."""
    for node in ast.walk(ast.parse(Path(__file__).read_bytes())) if name in __all__ else ():
        if isinstance(node, ast.ImportFrom) and name in (each.name for each in node.names):
            globals()[name] = getattr(importlib.import_module(str(node.module)), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
