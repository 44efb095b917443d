"""Semidefinite relaxation for one user: Wu and Zhang (arXiv:1810.03961), in CVXPY."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from jaxtyping import Complex

from irsfd_jax.checks import as_count
from irsfd_jax.errors import InputError
from irsfd_jax.model.design import Design
from irsfd_jax.model.problem import Problem
from irsfd_jax.solvers.interface import NumpySolver, Solution, Status

Paths = Complex[np.ndarray, "antenna path"]  # the direct one, and one over each element


@NumpySolver
def sdr(problem: Problem, candidates: int = 1000) -> Solution:
    """The θ of the largest channel gain, and a matched filter. It trusts the estimates."""
    _check(problem)
    candidates = as_count("solver.candidates", candidates)
    paths = problem.with_all_direct_links().paths("bs_to_dl")[0, 0]
    theta: Any = problem.fixed_theta
    status = Status.CONVERGED
    if theta is None and "element" in problem.sizes:
        covariance, status = relaxed(paths)
        theta = _best_of_draws(paths, covariance, candidates)
    channel = paths @ np.append(1, [] if theta is None else theta)
    beam = np.sqrt(np.asarray(problem.power_bs)) * channel.conj() / (np.linalg.norm(channel) or 1)
    design = Design(dl_precoders=beam[None, :, None], theta=theta)
    return Solution(design, np.int32(status), np.int32(0))  # type: ignore[arg-type]


def relaxed(paths: Paths) -> tuple[Complex[np.ndarray, "path path"], Status]:
    """The V ⪰ 0 with a diagonal of ones that maximises `Tr(Φ V Φᴴ)`. It stands for `v vᴴ`."""
    import cvxpy as cp

    unit = paths / (np.linalg.norm(paths) or 1)
    v = cp.Variable((paths.shape[1],) * 2, hermitian=True)
    gain = cp.real(cp.sum(cp.multiply(unit.T @ unit.conj(), v)))
    programme = cp.Problem(cp.Maximize(gain), [v >> 0, cp.real(cp.diag(v)) == 1])
    programme.solve(cp.SCS)
    is_solved = programme.status == cp.OPTIMAL
    return np.asarray(v.value), Status.CONVERGED if is_solved else Status.ITERATION_LIMIT


def _best_of_draws(
    paths: Paths, covariance: Complex[np.ndarray, "path path"], candidates: int
) -> Complex[np.ndarray, " element"]:
    """Gaussian randomisation. The direct path's entry of v is then turned to 1."""
    values, vectors = np.linalg.eigh(covariance)
    real, imaginary = np.random.RandomState(0).standard_normal((2, len(values), candidates))
    drawn = np.exp(1j * np.angle(vectors * np.sqrt(values.clip(0)) @ (real + 1j * imaginary)))
    best = drawn[:, np.linalg.norm(paths @ drawn, axis=0).argmax()]
    return np.asarray(best[1:] / best[0])


def _check(problem: Problem) -> None:
    sizes = problem.sizes
    others = {
        "an uplink": "ul" in problem.directions,
        "several users": sizes.get("dl_user", 1) > 1,
        "a user with several antennas": sizes.get("dl_antenna", 1) > 1,
        "subcarriers": problem.subcarriers,
        "several base stations": problem.bs_count > 1,
        "paths between elements": problem.irs_to_irs is not None,
        "bounded errors": problem.error_radius_dl is not None,
        "any objective but the plain sum rate": not problem.objective.is_sum_rate,
        **{f"hardware.{key}": True for key in problem.used_hardware.effects},
        **{f"the access {kind}": True for kind in problem.access.values()},
    }
    for what in (what for what, is_there in others.items() if is_there):
        raise InputError(
            f"sdr is made for a downlink to one antenna, and has no step for {what}. Use the "
            "accelerated solver."
        )
    if not find_spec("cvxpy"):
        raise InputError("sdr needs CVXPY. In the checkout, run: pip install '.[cvxpy]'.")
