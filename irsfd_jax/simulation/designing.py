"""A scheme's design for one slot of a chunk, from what the designer knows."""

from dataclasses import replace

import numpy as np

from irsfd_jax.engine.kernels import moved_chunk, solve_chunk, within_budget_chunk
from irsfd_jax.model.hardware import SURFACE_KEYS
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.simulation.points import Point
from irsfd_jax.simulation.schemes import Scheme
from irsfd_jax.simulation.sources import Indices
from irsfd_jax.solvers.loop import Solution


def solve_slot(scheme: Scheme, point: Point, slot: Problem, indices: Indices | None) -> Solution:
    shared = point.correlation_in(slot) if scheme.robust else None
    belief, effects = scheme.belief(slot), set(slot.hardware.given)

    def solve(problem: Problem) -> Solution:
        solution: Solution = solve_chunk(point.solver_for(scheme), shared, problem, indices)
        return solution

    if point.hardware.aware:
        return solve(belief)
    is_active = "power_irs" in effects
    if belief.fixed_theta is not None and not is_active:
        return solve(replace(belief, hardware=slot.hardware.only(*SURFACE_KEYS, "cancel_si")))
    first = solve(replace(belief, hardware=slot.hardware.only("cancel_si")))
    if not is_active and not effects & set(SURFACE_KEYS):
        return first
    moved, gain = moved_chunk(shared, belief, first.design)
    second = solve(moved)
    design = replace(second.design, theta=gain[:, None] * second.design.theta)
    status = np.maximum(first.status, second.status)
    return Solution(design, status, np.add(first.iterations, second.iterations))  # type: ignore[arg-type]


def as_applied(scheme: Scheme, point: Point, slot: Problem, design: Design) -> Design:
    """A designer who overlooks errors or impairments also misjudges an active surface's load."""
    if "power_irs" not in slot.hardware.given or (scheme.robust and point.hardware.aware):
        return design
    applied: Design = within_budget_chunk(point.correlation_in(slot), slot, design)
    return applied
