"""What a design gives over a band."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.model.evaluation import user_metrics
from tests.helpers import gaussian
from tests.knowledge.test_cascades import estimated
from tests.model.test_hardware import dense_bounds
from tests.wideband.bands import COUNT, band_design, narrow, one_of, widened

pytestmark = pytest.mark.usefixtures("double")
RADIOS = {"tx_distortion_db": -20, "rx_distortion_db": -20, "cancel_si": True}
CASES = {
    "white": lambda: narrow(ul_user=2, dl_user=2),
    "hardware": lambda: narrow(errors="kronecker") | RADIOS | {"phase_noise_deg": 20},
    "cascades": lambda: estimated(drops=COUNT, ul_user=0),
}


@pytest.mark.parametrize("case", CASES)
def test_the_bound_is_the_mean_of_the_dense_equations(case):
    arrays = widened(CASES[case]())
    problem = irs.make_problem(**arrays)
    design, each = band_design(problem)
    apart = [dense_bounds(irs.make_problem(**one_of(arrays, n)), x) for n, x in enumerate(each)]
    np.testing.assert_allclose(irs.rate_bound(problem, design), np.mean(apart, 0), 1e-9)


def test_each_power_limit_holds_for_the_mean_over_the_band():
    arrays = widened(narrow(ul_user=0, errors="none") | {"power_irs": 3.0, "noise_irs": 0.1})
    problem = irs.make_problem(**arrays)
    design = band_design(problem)[0]
    excess, beams = irs.constraint_excess(problem, design), design.dl_precoders[:, :, 0]
    sent, arriving = (
        np.sum(abs(x) ** 2, (2, 3)).mean(1) for x in (beams, arrays["bs_to_irs"] @ beams)
    )
    np.testing.assert_allclose(excess["power_bs"], sent / arrays["power_bs"] - 1)
    np.testing.assert_allclose(excess["power_irs"], (arriving + 4 * 0.1) / 3 - 1)


def single_antennas(count, **others):
    ones = np.ones((1, count, 1, 1, 1))
    link = {"bs_to_dl": ones, "power_bs": 1, "noise_dl": 0.1, "streams_dl": 1}
    return irs.make_problem(**link | others, subcarriers=count), irs.Design(dl_precoders=ones)


def test_a_truth_is_judged_on_each_subcarrier():
    true = gaussian(np.random.default_rng(0), 1, 4, 1, 1, 1)
    problem, design = single_antennas(4, true_bs_to_dl=true)
    rate = irs.evaluate(problem, design).ideal_receiver
    np.testing.assert_allclose(rate, np.log2(1 + 10 * abs(true) ** 2).mean())
    measured = irs.measure_errors(problem).bs_to_dl.error_var
    np.testing.assert_allclose(measured, [[np.mean(abs(true - 1) ** 2)]])


def test_outage_has_errors_of_each_subcarrier_and_one_phase_noise():
    hops = {"bs_to_irs": np.ones((1, 4, 1, 1)), "irs_to_dl": np.ones((1, 4, 1, 1, 1))}
    noisy = {"bs_to_dl_error_var": 0.2, "phase_noise_deg": 60, "min_rate_dl": 4.5}
    problem, design = single_antennas(4, **hops, **noisy)
    design = replace(design, theta=np.ones((1, 1), complex))
    design = jax.tree.map(lambda x: x[0] + 0j, design)
    metrics = jax.jit(user_metrics, static_argnums=3)
    each, outages = metrics(
        jax.tree.map(lambda x: x[0], problem), design, jax.random.key(0), 20_000
    )
    rng = np.random.default_rng(0)
    turns = np.exp(1j * np.deg2rad(60) * rng.standard_normal((100_000, 1)))
    rates = np.log2(1 + 10 * abs(1 + turns + 0.2**0.5 * gaussian(rng, 100_000, 4)) ** 2).mean(1)
    assert float(each.ideal_receiver[0]) == pytest.approx(rates.mean(), abs=0.03)
    assert float(outages[1, 0]) == pytest.approx(np.mean(rates < 4.5), abs=0.012)


def test_one_error_level_serves_all_drops_and_users():
    problem = irs.make_problem(**widened(narrow(dl_user=2)))
    assert replace(problem.bs_to_dl, error_var=0.5).error_var.shape == (COUNT, 2)
    assert problem.subcarriers == COUNT and problem.at_subcarrier(1).subcarriers is None
    with pytest.raises(irs.InputError, match="no subcarrier 2"):
        problem.at_subcarrier(2)
    with pytest.raises(irs.InputError, match="drop, subcarrier, ul_user"):
        irs.rate_bound(problem, band_design(problem)[1][0])
    mixed = replace(problem, bs_to_dl=problem.at_subcarrier(0).bs_to_dl)
    with pytest.raises(irs.InputError, match="To add or remove subcarriers"):
        irs.solve(mixed)
