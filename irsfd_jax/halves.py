"""A solver from two halves: one for the phases, and one for the precoders."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from irsfd_jax.api import solve
from irsfd_jax.config.solvers import as_solver
from irsfd_jax.errors import InputError
from irsfd_jax.files.surface_checks import fitted_surface
from irsfd_jax.model.design import Design, as_design
from irsfd_jax.model.problem import Problem
from irsfd_jax.solvers.interface import BuiltIn, NumpySolver, Solution, Solver, runs_on_host


def two_step(
    phases: Callable[[Problem], Any] | str = "accelerated", precoders: Solver | str = "accelerated"
) -> Solver:
    """A solver that takes θ from one method, and then the precoders for that θ from another.

    Each is a solver, or a name such as "zero_forcing". The status is that of the second.

    Args:
        phases: It may return θ alone, as an array or as `Design(theta=...)`. It is not called
            where the scheme has no IRS, or fixes the phases itself.
        precoders: It finds θ in `problem.fixed_theta`, and need not return it.

    Example:
        >>> solver = irs.two_step(lambda problem: np.ones(problem.sizes["element"]), "zero_forcing")
        >>> problem = irs.draw_problem(irs.Scenario.downlink(irs_size=2), drops=1)
        >>> irs.solve(problem, solver).design.theta.real.tolist()
        [[1.0, 1.0]]
    """
    first, second = as_solver(phases), as_solver(precoders)

    def theta_of(problem: Problem) -> Design:
        if isinstance(first, BuiltIn):
            return solve(problem, first).design
        found: Any = first(problem if runs_on_host(first) else jax.tree.map(jnp.asarray, problem))
        if found is None:
            raise InputError("The method for the phases returned None. Return θ.")
        return as_design(found) if isinstance(found, Design | Solution) else Design(theta=found)

    def two_step(problem: Problem) -> Solution:
        if "element" in problem.sizes and problem.fixed_surface is None:
            problem = problem.with_fixed_surface(fitted_surface(problem, theta_of(problem)))
        return solve(problem, second)

    return NumpySolver(two_step) if runs_on_host(first) or runs_on_host(second) else two_step
