"""The scheme with perfect CSI, the prior of each drop, and a bound that is too high."""

import json
from functools import partial

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.model.true_channels import true_drop
from irsfd_jax.scenario.distribution import distribution_of
from irsfd_jax.scenario.draw import draw_drop
from tests.files.reading import with_notes
from tests.helpers import (
    USERS_PATHS,
    covariance,
    drop,
    priors_of_drops,
    random_arrays,
    true_channels,
)
from tests.toy_solvers import fixed
from tests.wideband.bands import narrow, widened

LINK = {"dl_users": 1, "bs_tx_antennas": 1, "irs_size": 4, "power_bs_dbm": 20}
PILOTS = {"pilot_frames": 5, "pilot_power_dbm": 0}
DUPLEX = {"bs_tx_antennas": 3, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 1, "users": 2}
DUPLEX |= {"streams_ul": 1, "streams_dl": 1, "irs_size": 2, "rician": 1, "irs_spacing": 0.25}
DRAWS = 20_000


@irs.NumpySolver
def aligning(problem):
    direct, *others = problem.paths("bs_to_dl").ravel()
    theta = np.exp(1j * (np.angle(direct) - np.angle(others)))
    return irs.Design(dl_precoders=np.full((1, 1, 1), problem.power_bs**0.5), theta=theta)


simulate = partial(irs.simulate, solver=aligning, drops=16, progress=False)


def assert_same_moments(rows, expected):
    found, roots = rows.conj().T @ rows / len(rows), np.sqrt(np.diag(expected).real)
    assert np.abs((found - expected) / np.outer(roots, roots)).max() < 0.06


def test_perfect_csi_is_the_capacity_of_the_true_channel_whatever_the_pilots(tmp_path):
    scenario = irs.Scenario.downlink(**LINK, **PILOTS, coherence_symbols=50)
    results = simulate(scenario, {"pilot_frames": [2, 9]}, schemes="perfect-CSI", output=tmp_path)
    known = irs.draw_problem(scenario, 16)
    gains = np.abs(known.truth.paths("bs_to_dl")).sum(axis=-1).ravel() ** 2
    capacity = np.log2(1 + gains * known.power_bs / known.noise_dl[:, 0])
    from_a_file = simulate(known, schemes="FD-IRS-Perfect-CSI")
    for name in ("bound", "simulated", "ideal_receiver", "perfect_csi"):
        np.testing.assert_allclose(results.drops[name][0], [capacity] * 2, 1e-4)
        np.testing.assert_allclose(from_a_file.drops[name][0, 0], capacity, 1e-4)
    assert json.loads((tmp_path / "store/format.json").read_text()) == {"format_version": 3}
    assert irs.load_results(tmp_path).summary.equals(results.summary)


def test_with_stated_errors_it_knows_one_draw_of_them():
    """Added errors of 0 dB double a Rayleigh link's power."""
    scenario = irs.Scenario.downlink(**LINK | {"irs_size": 0, "power_bs_dbm": -20})
    sweep, options = {"nmse_db": [-np.inf, 0]}, {"drops": 2000, "chunk_size": 1000}
    results = irs.simulate(scenario, sweep, schemes="no IRS, perfect CSI", solver=full, **options)
    exact, doubled = results.drops.simulated[0].mean("drop_index")
    assert doubled / exact == pytest.approx(2, rel=0.08)
    np.testing.assert_allclose(results.drops.simulated, results.drops.bound, 1e-3, 1e-6)


def full(problem):
    return fixed(problem, gain=problem.power_bs**0.5)


def draws_of(problem):
    each = jax.vmap(partial(true_drop, 0, None, jax.device_put(drop(problem, 0))))
    return jax.device_get(jax.jit(each)(np.arange(DRAWS)))


def test_true_channels_have_the_stated_errors():
    arrays = narrow(errors="kronecker", ul_user=0, dl_user=2) | {"irs_count": 2}
    arrays |= {f"{hop}_error_profile": [0.2, 1.8] for hop in ("bs_to_irs", "irs_to_dl")}
    problem = irs.make_problem(**arrays)
    ours, theirs = draws_of(problem), true_channels(drop(problem, 0), DRAWS)
    for name, link in drop(problem, 0).links.items():
        errors, other = (
            (x - link.estimate).reshape(DRAWS, -1) for x in (ours[name].estimate, theirs[name])
        )
        assert_same_moments(errors, other.conj().T @ other / DRAWS)


def test_true_cascades_have_theirs_on_each_subcarrier():
    stated = covariance(np.random.default_rng(0), 5)
    errors = {"bs_to_dl_cascaded_error_cov": stated, "bs_to_dl_cascaded_error_var": 0.5}
    problem = irs.make_problem(**widened(narrow(errors="none", ul_user=0)) | errors)
    true = draws_of(problem)["bs_to_dl"]
    direct = (true.estimate - problem.bs_to_dl.estimate[:1])[..., None]
    rows = np.concatenate([direct, true.cascade.mT], axis=-1)[:, :, 0, 0, 0].reshape(DRAWS, -1)
    assert_same_moments(rows, np.kron(np.eye(2), stated + 0.5 * np.diag([0, 1, 1, 1, 1])))


def test_a_guard_subcarrier_gets_no_errors():
    link = {"bs_to_dl": np.reshape([1.0, 0], (1, 2, 1, 1, 1)), "bs_to_dl_error_var": 0.3}
    levels = {"power_bs": 1, "noise_dl": 1, "streams_dl": 1, "subcarriers": 2}
    true = draws_of(with_notes(irs.make_problem, **link, **levels)[0])["bs_to_dl"].estimate
    np.testing.assert_allclose(true.var(axis=0).ravel(), [0.3, 0], 0.05)


@pytest.mark.parametrize("surfaces", [{}, {"irs_positions": [[20, 10, 0], [5, 2, 0]]}])
def test_a_drops_prior_is_that_of_other_fadings_at_its_places(surfaces):
    scenario = irs.Scenario(**DUPLEX, **surfaces, pilot_frames=2, prior="each_drop")
    priors = priors_of_drops(scenario, 1, np.arange(8))
    again = jax.jit(jax.vmap(partial(draw_drop, distribution_of(scenario), 1, 3)))
    fadings = jax.device_get(again(np.arange(DRAWS)))
    for name in USERS_PATHS:
        rest, stated = fadings.paths(name) - priors[name].mean[3], priors[name].covariance[3]
        for user in np.ndindex(stated.shape[:-2]):
            assert_same_moments(rest[:, *user].reshape(-1, rest.shape[-1]), stated[user])


@pytest.mark.parametrize("prior", ["all_drops", "each_drop"])
def test_it_closes_the_gap_that_a_note_reports(prior):
    """The user is 1 to 59 m away. Its own prior makes the estimate MMSE, so the bound holds."""
    places = {"dl_centre": [30, 0], "disc_radius": 29, "irs_size": 0, "pilot_power_dbm": -25}
    scenario = irs.Scenario.downlink(**LINK | PILOTS | places, prior=prior)
    options = {"schemes": "no-IRS", "solver": full, "drops": 2000, "chunk_size": 1000}
    results, notes = with_notes(irs.simulate, scenario, **options)
    is_bound = results.drops.bound.mean() < results.drops.simulated.mean()
    assert is_bound == (prior == "each_drop") != ("scenario.prior=each_drop may help" in notes)


def test_evaluate_says_when_the_bound_is_far_above_the_truth():
    arrays = random_arrays(drops=8, errors="none", ul_user=0, element=0)
    problem = irs.make_problem(**arrays)
    design = irs.solve(problem, fixed)
    for factor in (1, 0.5):
        truth = irs.make_problem(**arrays | {"bs_to_dl": factor * arrays["bs_to_dl"]})
        notes = with_notes(irs.evaluate, problem, design, truth=truth)[1]
        assert ("below the bound" in notes) == (factor < 1)
