"""The field's robust designs for the least power: semidefinite programmes at a fixed θ, in CVXPY.

Users have one antenna. The rows of `channels` are theirs, in units of the noise. Each user's
covariance stands for `p pᴴ`, so the power is a lower bound where one has a rank above 1.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

Rows = Complex[np.ndarray, "user antenna"]
ForEach = Float[np.ndarray, " user"]


def bernstein_power(channels: Rows, variances: ForEach, rate: float, outage: float) -> float:
    """For ideal receivers and white errors, by an inequality of Bernstein's kind."""
    import cvxpy as cp

    def constraints(user: int, b: Any, h: Any, unit: float) -> list[Any]:
        variance, log, shift = unit * variances[user], -math.log(outage), cp.Variable(nonneg=True)
        terms = cp.hstack([variance * cp.vec(b, "F"), math.sqrt(2 * variance) * b @ h.conj()])
        mean = cp.real(variance * cp.trace(b) + h @ b @ h.conj())
        is_served = mean - math.sqrt(2 * log) * cp.norm(terms) - log * shift >= 1
        return [is_served, shift * np.eye(len(h)) + variance * b >> 0]

    return _least_power(channels, rate, constraints)


def worst_case_power(channels: Rows, radii: ForEach, rate: float) -> float:
    """By the S-lemma."""
    import cvxpy as cp

    def constraints(user: int, b: Any, h: Any, unit: float) -> list[Any]:
        both = np.vstack([math.sqrt(unit) * radii[user] * np.eye(len(h)), h])
        multiplier, corner = cp.Variable(nonneg=True), np.diag([0] * len(h) + [1])
        ball = np.eye(len(both)) - 2 * corner
        return [both @ b @ both.conj().T + multiplier * ball - corner >> 0]

    return _least_power(channels, rate, constraints)


def _least_power(channels: Rows, rate: float, constraints_of: Callable[..., list[Any]]) -> float:
    """∞ if it is infeasible."""
    import cvxpy as cp

    (users, antennas), unit = channels.shape, float(1 / np.mean(np.abs(channels) ** 2))
    each = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(users)]
    total, constraints = sum(each), [x >> 0 for x in each]
    for user, (own, row) in enumerate(zip(each, channels, strict=True)):
        b = own / (2**rate - 1) - (total - own)
        constraints += constraints_of(user, b, math.sqrt(unit) * row, unit)
    programme = cp.Problem(cp.Minimize(cp.real(cp.trace(total))), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):  # that it stopped near the optimum
            return unit * float(programme.solve(cp.CLARABEL))
    except cp.SolverError:
        return math.inf
