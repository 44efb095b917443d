"""Robust beamforming for IRS-aided full-duplex MIMO under imperfect channel knowledge.

The names below are the public interface. Everything in the submodules is internal.
"""

from irsfd_jax.api import constraint_excess, draw_problem, evaluate, rate_bound, solve
from irsfd_jax.channels.arrays import make_problem
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.errors import InputError, InputWarning
from irsfd_jax.files.problems import load_design, load_problem, save_design, save_problem
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.solvers.accelerated import Accelerated
from irsfd_jax.solvers.ewmmse import EWMMSE
from irsfd_jax.solvers.loop import Solution, Status

__all__ = [
    "EWMMSE",
    "Accelerated",
    "Design",
    "InputError",
    "InputWarning",
    "Problem",
    "Scenario",
    "Solution",
    "Status",
    "constraint_excess",
    "draw_problem",
    "evaluate",
    "load_design",
    "load_problem",
    "make_problem",
    "rate_bound",
    "save_design",
    "save_problem",
    "solve",
]
