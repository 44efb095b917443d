"""Bounded errors, against the S-lemma in NumPy and in CVXPY, and the scenarios' relative errors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import irsfd_jax as irs
from irsfd_jax.benchmark.robust import semidefinite_power
from tests.helpers import drop, gaussian, random_design, random_problem

DOWNLINK = {"ul_user": 0, "dl_user": 3, "dl_antenna": 1, "bs_tx": 4, "streams": (1, 1)}
SMALL = {"dl_users": 2, "bs_tx_antennas": 3, "irs_size": 4}


def bounded(radius=0.3, objective=None, **changes):
    problem = random_problem(**{"drops": 8, "errors": None, "element": 4} | DOWNLINK | changes)
    return replace(problem, error_radius_dl=radius, objective=objective)


def rows_of(one, theta):
    return one.paths("bs_to_dl")[:, 0] @ np.append(1, theta)


def worst_sinr(h, wanted, disturbing, noise, radius):
    """`wanted` and `disturbing` are covariances. At each SINR, it is a trust-region problem."""

    def slack(sinr):
        values, vectors = np.linalg.eigh(wanted / sinr - disturbing)
        powers, edge = abs(h @ vectors) ** 2, max(0, -values[0])

        def loss(log):
            multiplier, shifted = edge + np.exp(log), np.maximum(values + edge, 0) + np.exp(log)
            return multiplier * (radius**2 - np.sum(powers * values / shifted))

        return -minimize_scalar(loss, bounds=(-45, 30), options={"xatol": 1e-10}).fun - noise

    return brentq(slack, 1e-7, 1e9, rtol=1e-12) if slack(1e-7) > 0 else 0


def expected_rates(problem, design, tx_distortion=0, rx_distortion=0):
    def of(one, own):
        each = np.einsum("ka,kb->kab", own.dl_precoders[..., 0], own.dl_precoders[..., 0].conj())
        sent = each.sum(0) + tx_distortion * np.diag(np.diag(each.sum(0)))
        users = zip(rows_of(one, own.theta), each, one.noise_dl, one.error_radius_dl, strict=True)
        grown = 1 + rx_distortion
        return [worst_sinr(h, x, grown * sent - x, grown * n, r) for h, x, n, r in users]

    problem, design = (drop(x, slice(None)) for x in (problem, design))
    drops = range(problem.drop_shape[0])
    return np.log2(1 + np.array([of(drop(problem, n), drop(design, n)) for n in drops]))


def designs_of(problem):
    """Random ones, and ones with perfect nulls, where the worst error is not unique."""
    design = random_design(problem)
    rows = np.array([rows_of(drop(problem, n), x) for n, x in enumerate(design.theta)], complex)
    forcing = np.linalg.pinv(rows).mT[..., None]
    silent = forcing * np.array([1, 0, 1])[:, None, None]
    return [replace(design, dl_precoders=x) for x in (design.dl_precoders, forcing, silent)]


@pytest.mark.parametrize("noise", [1, 1e-5])
def test_the_bound_is_the_exact_worst_case(noise, double):
    problem = bounded(np.logspace(-3, 0.3, 24).reshape(8, 3), noise=noise)
    for design in designs_of(problem):
        found = irs.user_bounds(problem, design)
        np.testing.assert_allclose(found, expected_rates(problem, design), rtol=1e-7, atol=2e-7)
    design, exact = random_design(problem), replace(problem, error_radius_dl=0.0)
    expected = irs.user_bounds(problem.without_errors(), design)
    np.testing.assert_allclose(irs.user_bounds(exact, design), expected, rtol=1e-9)


def test_it_holds_in_single_precision_at_a_physical_scale_and_with_distortion():
    problem = bounded(1e-6 * np.logspace(-3, 0, 24).reshape(8, 3), noise=1e-17)
    problem = problem.map_links(
        lambda k, x: replace(x, estimate=x.estimate * (1e-3 if "irs" in k else 1e-6))
    )
    problem = replace(problem, hardware=irs.Hardware(tx_distortion_db=-30, rx_distortion_db=-20))
    in_double = replace(problem, noise_dl=np.array(problem.noise_dl, float))
    for design in designs_of(problem):
        design = replace(design, dl_precoders=design.dl_precoders / abs(design.dl_precoders).max())
        expected = expected_rates(in_double, design, 1e-3, 1e-2)
        np.testing.assert_allclose(irs.user_bounds(problem, design), expected, atol=2e-3)


@pytest.mark.parametrize(("rate", "radius", "noise"), [(1, 0.4, 0.05), (6, 0.03, 1e-5)])
def test_the_least_power_is_the_semidefinite_optimum(rate, radius, noise):
    problem = bounded(radius, irs.Objective("least_power", min_rate_dl=rate), noise=noise)
    solution = irs.solve(problem)
    assert np.all(solution.status == irs.Status.CONVERGED)
    assert np.all(expected_rates(problem, solution.design) > 0.999 * rate)
    powers, theta = (
        np.array(irs.objective_value(problem, solution)),
        np.array(solution.design.theta),
    )
    optima = np.array([semidefinite_power(drop(problem, n), theta[n]) for n in range(4)])
    assert np.all(abs(10 * np.log10(powers[:4] / optima)) < 0.05)


def test_no_other_objectives_design_is_better():
    kinds = {"max_min": 0, "proportional_fair": 0, "sum_rate": 1e-9}
    problems = [bounded(0.6, irs.Objective(k, min_rate_dl=[x, 0, 0])) for k, x in kinds.items()]
    designs = [irs.solve(x).design for x in problems]
    for n, problem in enumerate(problems):
        values = np.array([irs.objective_value(problem, x) for x in designs])
        assert np.all(values[n] > 0.99 * values.max(axis=0))
    hopeless = bounded(30.0, irs.Objective("least_power", min_rate_dl=1))
    assert np.all(irs.solve(hopeless).status == irs.Status.INFEASIBLE)


def test_a_scenarios_errors_follow_the_norms_of_its_estimates():
    def norms(problem):
        parts = problem.whole_cascade("bs_to_dl"), problem.bs_to_dl.estimate
        return (np.linalg.norm(np.reshape(x, (3, 2, -1)), axis=-1) for x in parts)

    problem = irs.draw_problem(irs.Scenario.downlink(**SMALL, relative_error_radius=0.1), 3)
    cascade, direct = norms(problem)
    np.testing.assert_allclose(problem.error_radius_dl, 0.1 * (2 * cascade + direct), rtol=1e-5)
    problem = irs.draw_problem(irs.Scenario.downlink(**SMALL, relative_cascade_error=0.1), 3)
    np.testing.assert_allclose(problem.bs_to_dl.cascaded_error_var, (cascade / 10) ** 2, rtol=1e-5)


def test_every_scheme_shows_its_worst_case():
    @irs.NumpySolver
    def matched(problem):
        theta = np.ones(4) if "element" in problem.sizes else None
        h = problem.paths("bs_to_dl").sum(axis=-1)[0, 0]
        return irs.Design(dl_precoders=h.conj()[None, :, None] / np.linalg.norm(h), theta=theta)

    scenario = irs.Scenario.downlink(**SMALL | {"dl_users": 1}, relative_error_radius=0.1)
    schemes = ["IRS-Non-RB", "no-IRS", "Perfect-CSI"]
    found = irs.simulate(scenario, solver=matched, schemes=schemes, drops=3, progress=False).drops
    problem = drop(irs.draw_problem(scenario, 3), slice(None))
    direct = np.linalg.norm(problem.bs_to_dl.estimate[:, 0, 0], axis=-1)
    whole = np.linalg.norm(problem.paths("bs_to_dl").sum(axis=-1)[:, 0, 0], axis=-1)
    worst = np.array([whole - problem.error_radius_dl[:, 0], 0.9 * direct, whole])
    for metric in ("bound", "simulated", "ideal_receiver"):
        expected = np.log2(1 + worst**2 / problem.noise_dl[:, 0])
        np.testing.assert_allclose(found[metric].squeeze(), expected, rtol=1e-4)
    np.testing.assert_allclose(found.perfect_csi[0, 0], found.bound[2, 0], rtol=1e-4)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_holds_the_radius(suffix, tmp_path):
    problem = bounded(np.array([0.1, 0.2, 0.3]))
    irs.save_problem(tmp_path / f"p.{suffix}", problem)
    again = irs.load_problem(tmp_path / f"p.{suffix}")
    np.testing.assert_allclose(again.error_radius_dl, problem.error_radius_dl)


def made(**changes):
    link = {"bs_to_dl": gaussian(np.random.default_rng(0), 2, 1, 1, 2), "error_radius_dl": 0.1}
    return irs.make_problem(**link | changes, power_bs=1, noise_dl=1, streams_dl=1)


def swept(**options):
    scenario = irs.Scenario.downlink(**SMALL, relative_error_radius=0.1)
    return irs.simulate(scenario, progress=False, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: made(error_fraction=0.1), "bs_to_dl has Gaussian ones"),
        (lambda: made(max_outage=0.1), "already the worst case"),
        (lambda: made(error_radius_dl=-1), "0 or more"),
        (lambda: made(bs_to_dl=np.ones((1, 1, 2, 2))), "one antenna"),
        (lambda: irs.solve(made(), irs.EWMMSE()), "no step for bounded errors"),
        (lambda: irs.simulate(made(), {"rho": 0.1}), "has bounded ones"),
        (lambda: irs.Scenario(relative_error_radius=0.1), "dl_antennas=1"),
        (lambda: irs.Scenario(relative_error_radius=0.1, dl_antennas=1, streams_dl=1), "rho=0"),
        (lambda: irs.Scenario.downlink(relative_error_radius=0.1, pilot_frames=4), "Keep one"),
        (lambda: swept(solver="ewmmse"), "no step for bounded errors"),
        (lambda: swept(objective={"max_outage": 0.1}), "already the worst case"),
        (lambda: swept(hardware={"power_irs": 1, "noise_irs": 0}), "passive elements"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(irs.InputError, match=message):
        call()
