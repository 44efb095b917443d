"""The designs for an outage target and for the worst case, beside the mean's and the field's."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from irsfd_jax import api
from irsfd_jax.benchmark.semidefinite import bernstein_power, worst_case_power
from irsfd_jax.benchmark.timing import Bench, Rows, drop_of, is_installed, median_seconds, timed
from irsfd_jax.drawing import draw_problem
from irsfd_jax.engine.effort import Effort, compiling_with
from irsfd_jax.model.objective_settings import LEAST_POWER, OUTAGE, Objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.settings import Scenario, preset, with_changes
from irsfd_jax.solvers.interface import Solution

_FEWER = 8  # times the drops
_PEERS_DROPS = 8
_POWER = Objective(LEAST_POWER, min_rate_dl=2)


def robust(bench: Bench) -> Rows:
    zhou = with_changes(Scenario(rho=0, irs_size=16), preset("zhou"))
    cases = {
        "Zhou's, 5 % outage": (
            replace(zhou, relative_cascade_error=0.08),
            replace(_POWER, max_outage=0.05, outage_rate="ideal_receiver"),
        ),
        "Zhou's, worst case": (replace(zhou, relative_error_radius=0.05), _POWER),
        "the paper's, 1 % outage": (Scenario(), Objective(max_outage=0.01)),
    }
    has_peer = is_installed("cvxpy", "cvxpy", "The semidefinite programme")
    drops, rows = max(2, bench.drops // _FEWER), []
    for name, (scenario, objective) in cases.items():
        problem = replace(draw_problem(scenario, drops), objective=objective)
        usual = replace(problem, objective=objective.without(*OUTAGE), error_radius_dl=None)
        with compiling_with(Effort.MANY_DRAWS if objective.has_outage else Effort.FULL):
            solution, first_call = timed(partial(api.solve, problem))
            ours = median_seconds(partial(api.solve, problem), bench.repeats)
        row = {"system": name, "ms_per_drop": 1e3 * ours / drops, "compile_s": first_call - ours}
        row["times_mean"] = ours / median_seconds(partial(api.solve, usual), bench.repeats)
        peer: dict[str, Any] = dict.fromkeys(("sdp_ms_per_drop", "sdp_db_above_ours"))
        if has_peer and objective.kind == LEAST_POWER:
            peer = dict(zip(peer, _beside_cvxpy(problem, solution), strict=True))
        rows.append(row | peer)
    return rows


def _beside_cvxpy(problem: Problem, solution: Solution) -> tuple[float, float]:
    """At our θ: its median time, and its median power over ours."""
    ours, each = np.asarray(api.objective_value(problem, solution)), []
    with threadpool_limits(1):
        for n in range(min(_PEERS_DROPS, len(ours))):
            theta = np.asarray(solution.design.theta)[n]
            power, seconds = timed(partial(semidefinite_power, drop_of(problem, n), theta))
            each.append((1e3 * seconds, 10 * np.log10(power / ours[n])))
    time, excess = np.nanmedian(each, axis=0)
    return time, excess


def semidefinite_power(drop: Problem, theta: np.ndarray) -> float:
    """For a downlink with one minimum rate, and with bounded errors or those of its cascades."""
    scale, own = np.asarray(drop.noise_dl, float) ** -0.5, drop.objective
    channels = scale[:, None] * (drop.paths("bs_to_dl")[:, 0] @ np.append(1, theta))
    rate = float(np.max(own.min_rate_dl))
    if drop.error_radius_dl is not None:
        return worst_case_power(channels, scale * np.asarray(drop.error_radius_dl), rate)
    variances = np.asarray(drop.links["bs_to_dl"].cascaded_error_var) * np.sum(np.abs(theta) ** 2)
    return bernstein_power(channels, scale**2 * variances, rate, float(own.max_outage))
