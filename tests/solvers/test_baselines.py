"""The usual methods, against closed forms and against plain NumPy."""

from dataclasses import replace
from itertools import islice

import jax
import numpy as np
import pytest
from scipy import optimize

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.config.solvers import BY_NAME
from irsfd_jax.core.link import Link
from irsfd_jax.solvers.baselines import relaxation
from irsfd_jax.solvers.baselines.linear import water_filling
from irsfd_jax.solvers.baselines.wmmse import Wmmse
from tests import helpers
from tests.command import run_of
from tests.helpers import covariance, gaussian, random_problem

LINEAR = ["matched_filter", "zero_forcing", "regularised_zero_forcing"]
DROPS, USERS, ANTENNAS, ELEMENTS = 8, 3, 4, 6
WEIGHTS, NOISES = np.array([1, 0.5, 2]), np.array([0.3, 3, 0.1])


def downlink(scale=1.0, users=USERS, seed=0):
    rng = np.random.default_rng(seed)
    return irs.make_problem(
        bs_to_dl=scale * gaussian(rng, DROPS, users, 1, ANTENNAS),
        irs_to_dl=0.3 * gaussian(rng, DROPS, users, 1, ELEMENTS),
        bs_to_irs=scale * gaussian(rng, DROPS, ELEMENTS, ANTENNAS),
        power_bs=2,
        noise_dl=scale**2 * NOISES[:users],
        weight_dl=WEIGHTS[:users],
        streams_dl=1,
    )


def textbook_rate(name, drop, theta):
    h = (
        drop.bs_to_dl.estimate[:, 0]
        + drop.irs_to_dl.estimate[:, 0] * theta @ drop.bs_to_irs.estimate
    )
    h = h * np.sqrt(drop.power_bs / drop.noise_dl.astype(float))[:, None]
    beams = {
        "matched_filter": h.conj().T,
        "zero_forcing": np.linalg.pinv(h),
        "regularised_zero_forcing": h.conj().T
        @ np.linalg.inv(h @ h.conj().T + USERS * np.eye(USERS)),
    }[name]
    gains = np.abs(h @ beams / np.linalg.norm(beams, axis=0)) ** 2
    gains *= helpers.water_filling(np.diag(gains), WEIGHTS) if name == "zero_forcing" else 1 / USERS
    return WEIGHTS @ np.log2(1 + np.diag(gains) / (1 + gains.sum(axis=1) - np.diag(gains)))


@pytest.mark.parametrize("name", LINEAR)
def test_linear_precoders_are_the_textbooks_at_phases_that_scipy_cannot_improve(name):
    for scale in (1, 1e-7):
        solution = irs.solve(problem := downlink(scale), name)
        assert np.all(solution.status == irs.Status.CONVERGED)
        found, phases = irs.rate_bound(problem, solution), np.angle(solution.design.theta)
        for n in range(DROPS):

            def loss(angles, drop=helpers.drop(problem, n)):  # noqa: B008
                return -textbook_rate(name, drop, np.exp(1j * angles))

            assert found[n] == pytest.approx(-loss(phases[n]), rel=1e-4)
            if scale == 1 and n < 3:
                best = optimize.minimize(loss, phases[n].astype(float))
                assert found[n] == pytest.approx(-best.fun, rel=1e-3)


@pytest.mark.parametrize("name", LINEAR)
def test_a_user_with_no_channel_or_a_twin_breaks_no_linear_precoder(name):
    problem = jax.device_get(downlink())
    direct, reflected = problem.bs_to_dl.estimate.copy(), problem.irs_to_dl.estimate.copy()
    for link in (direct, reflected):
        link[0], link[1, 0], link[2, 0], link[3] = 0, 0, link[2, 1], 1e-6 * link[3]
    links = {"bs_to_dl": Link(direct), "irs_to_dl": Link(reflected)}
    solution = irs.solve(problem := replace(problem, **links), name)
    assert np.all(solution.status == irs.Status.CONVERGED)
    powers = np.sum(np.abs(solution.design.dl_precoders) ** 2, axis=(1, 2, 3))
    np.testing.assert_allclose(powers[2:], 2, rtol=1e-5)
    assert irs.rate_bound(problem, solution)[1] > 1


def test_water_filling_from_a_very_low_to_a_very_high_snr():
    rng = np.random.default_rng(0)
    gains = rng.exponential(size=(60, 5)) * np.logspace(-8, 8, 60)[:, None]
    weights = rng.choice([0, 0.5, 1, 1, 2], gains.shape) + np.eye(5)[0]
    expected = list(map(helpers.water_filling, gains, weights))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(water_filling))(gains, weights), expected, atol=1e-5
    )


def one_after_another(sigma, linear, theta, _):
    theta = theta.copy()
    for n in range(len(theta)):
        theta[n] = 0
        theta[n] = np.exp(1j * np.angle(-sigma[n] @ theta - linear[n].conj()))
    return theta


def test_wmmse_takes_the_steps_of_a_dense_one(double, monkeypatch):
    problem = random_problem(errors="kronecker", drops=2)
    monkeypatch.setattr(reference, "algorithm_1", one_after_another)
    systems = [reference.system_of(helpers.drop(problem, n)) for n in range(2)]
    expected = np.array([list(islice(reference.algorithm_2(x), 21)) for x in systems])
    for steps in (1, 20):
        found = irs.rate_bound(problem, irs.solve(problem, Wmmse(steps, tolerance=0.0)))
        np.testing.assert_allclose(found, expected[:, steps], rtol=1e-6)


def test_wmmse_ends_where_the_bound_is_flat_with_errors_on_the_cascades():
    rng, plain = np.random.default_rng(1), jax.device_get(downlink())
    problem = irs.make_problem(
        bs_to_dl=plain.bs_to_dl.estimate,
        bs_to_dl_cascaded=plain.whole_cascade("bs_to_dl"),
        bs_to_dl_cascaded_error_cov=0.05 * covariance(rng, DROPS, USERS, ELEMENTS + 1),
        power_bs=2,
        noise_dl=NOISES,
        streams_dl=1,
    )
    design = irs.solve(problem, Wmmse(3000, tolerance=0.0)).design
    turns = np.exp(0.02j * np.concatenate([np.eye(ELEMENTS), -np.eye(ELEMENTS)]))
    found = irs.rate_bound(problem, design)
    nearby = [irs.rate_bound(problem, design.updated(theta=design.theta * x[None])) for x in turns]
    assert np.all(np.max(nearby, axis=0) < found + 1e-5)


def test_the_projected_gradient_reaches_the_capacity_of_a_link():
    channel = gaussian(np.random.default_rng(2), DROPS, 1, 3, 4)
    problem = irs.make_problem(bs_to_dl=1e-6 * channel, power_bs=4, noise_dl=4e-12, streams_dl=3)
    gains = np.linalg.svd(channel[:, 0], compute_uv=False) ** 2
    capacity = [np.log2(1 + x * helpers.water_filling(x, np.ones(3))).sum() for x in gains]
    found = irs.rate_bound(problem, irs.solve(problem, "projected_gradient"))
    np.testing.assert_allclose(found, capacity, rtol=1e-4)


def test_the_relaxation_bounds_every_design_and_its_own_comes_close():
    problem = downlink(1e-7, users=1)
    found = {x: irs.rate_bound(problem, irs.solve(problem, x)) for x in ("sdr", "matched_filter")}
    bounds = []
    for paths in jax.device_get(problem).paths("bs_to_dl")[:, 0, 0].astype(complex) * 1e7:
        gain = np.trace(paths @ relaxation.relaxed(paths)[0] @ paths.conj().T).real
        bounds.append(np.log2(1 + 2 * gain / NOISES[0]))
    assert np.all(found["matched_filter"] < np.array(bounds) + 1e-3)
    np.testing.assert_allclose(found["sdr"], bounds, rtol=5e-3)


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("matched_filter", "scenario=paper", "downlink alone"),
        ("regularised_zero_forcing", "scenario.dl_antennas=2", "streams_dl=2"),
        ("zero_forcing", "scenario.dl_users=9", "has 8 for 9"),
        ("zero_forcing", "objective=max_min", "zero_forcing has no step for any objective"),
        ("wmmse", "hardware.phase_bits=1", "wmmse has no step for hardware.phase_bits"),
        ("projected_gradient", "scenario=cells", "no step for several base stations"),
        ("projected_gradient", "scenario.access_dl=noma", "no step for the access noma"),
    ],
)
def test_a_sweep_is_refused_before_it_starts(name, settings, words):
    scenario = [] if settings.startswith("scenario=") else ["scenario=downlink"]
    with pytest.raises(irs.InputError, match=words):
        run_of(f"solver={name}", *scenario, settings)


def test_solve_refuses_too(monkeypatch):
    one = downlink(users=1)
    for name, problem, words in [
        ("zero_forcing", random_problem(), "downlink alone"),
        ("sdr", downlink(), "several users"),
        ("sdr", replace(one, hardware=irs.Hardware(phase_bits=1)), "hardware.phase_bits"),
        ("sdr", replace(one, objective=irs.Objective("max_min")), "any objective"),
        ("zf", one, "zero_forcing"),
    ]:
        with pytest.raises(irs.InputError, match=words):
            irs.solve(problem, name)
    monkeypatch.setattr(relaxation, "find_spec", lambda _: None)
    with pytest.raises(irs.InputError, match=r"pip install '.\[cvxpy\]'"):
        irs.solve(one, "sdr")


def test_the_command_knows_each_by_its_name():
    others = [x for x in BY_NAME if x != "wmmse"]
    settings = "scenario=downlink", "solver=wmmse", f"compare_with=[{','.join(others)}]"
    points = run_of(*settings, "solver.max_iterations=7").sweep.points
    assert [x.settings["solver"] for x in points] == ["wmmse", *others]
    assert points[0].solver == Wmmse(7)


def strongest_path(problem):
    """For JAX or NumPy. Its phases align the first user's paths from the first antenna."""
    paths = problem.paths("bs_to_dl")[0, 0, 0]
    turns = paths[0] / paths[1:]
    return turns / abs(turns)


@pytest.mark.parametrize("phases", [strongest_path, irs.NumpySolver(strongest_path)])
def test_phases_alone_get_the_precoders_of_a_named_method(phases):
    problem, solver = downlink(), irs.two_step(phases, "zero_forcing")
    drops = [helpers.drop(problem, n) for n in range(DROPS)]
    expected = [textbook_rate("zero_forcing", x, strongest_path(x)) for x in drops]
    np.testing.assert_allclose(irs.rate_bound(problem, irs.solve(problem, solver)), expected, 1e-4)


def test_precoders_alone_get_the_phases_of_a_named_method_or_of_the_scheme():
    @irs.NumpySolver
    def matched(problem):
        rows = problem.paths("bs_to_dl")[:, 0] @ np.append(1, problem.fixed_theta)
        beams = rows.conj() / np.linalg.norm(rows, axis=1, keepdims=True)
        return irs.Design(dl_precoders=np.sqrt(problem.power_bs / USERS) * beams[..., None])

    solver = irs.two_step("matched_filter", matched)
    free = downlink()
    found, ours = (irs.rate_bound(free, irs.solve(free, x)) for x in (solver, "matched_filter"))
    np.testing.assert_allclose(found, ours, rtol=1e-3)
    fixed = replace(free, fixed_theta=np.ones((DROPS, ELEMENTS), complex))
    np.testing.assert_array_equal(irs.solve(fixed, solver).design.theta, 1)


def test_a_bad_half_fails_or_is_refused():
    def solved(theta):
        return irs.solve(downlink(), irs.two_step(irs.NumpySolver(lambda _: theta), "zero_forcing"))

    for theta in (2.0, np.nan):
        assert np.all(solved(np.full(ELEMENTS, theta)).status == irs.Status.FAILED)
    for theta, words in [(np.ones(5), r"theta has shape \(5,\)"), (None, "returned None")]:
        with pytest.raises(irs.InputError, match=words):
            solved(theta)


def test_the_relaxation_resumes(tmp_path):
    scenario = irs.Scenario.downlink(dl_users=1, irs_size=2)
    for drops in (1, 2):
        irs.simulate(scenario, solver="sdr", schemes="IRS", drops=drops, output=tmp_path)
    assert len(list((tmp_path / "store/series").iterdir())) == 1
