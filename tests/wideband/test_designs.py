"""The solvers over a band, against closed forms and narrowband designs."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import irsfd_jax as irs
from irsfd_jax.engine.kernels import traced_chunk
from tests.helpers import gaussian, random_arrays
from tests.wideband.bands import narrow, widened

SOLVERS = [irs.Accelerated(), irs.EWMMSE(3000, tolerance=1e-7)]


def one_link(seed=0, noise=1.0):
    arrays = narrow(seed=seed, drops=4, errors="none", ul_user=0, streams=(2, 2), noise=noise)
    arrays = widened(arrays | {"weight_dl": 1}, 6)
    return arrays | {"fixed_theta": np.exp(1j * np.arange(4))}


def gains_of(arrays):
    """Of each mode of each subcarrier, over the noise."""
    hops = arrays["irs_to_dl"][:, :, 0] * arrays["fixed_theta"] @ arrays["bs_to_irs"]
    modes = np.linalg.svd(arrays["bs_to_dl"][:, :, 0] + hops, compute_uv=False)
    return modes**2 / arrays["noise_dl"]


def poured(gains, level):
    """The mean rate and the mean power at one water level."""
    powers = np.maximum(level - 1 / gains, 0)
    return np.log2(1 + gains * powers).sum(1).mean(), powers.sum(1).mean()


def water_level(gains, which, wanted):
    return brentq(lambda x: poured(gains, x)[which] - wanted, 0, 1e9)


@pytest.mark.parametrize(
    ("solver", "noise"), [*((SOLVERS[0], x) for x in (100, 3, 1e-5)), (SOLVERS[1], 30)]
)
def test_one_link_with_fixed_phases_gets_water_filling_over_the_band(solver, noise):
    arrays = one_link(noise=noise)
    best = [poured(x, water_level(x, 1, arrays["power_bs"]))[0] for x in gains_of(arrays)]
    problem = irs.make_problem(**arrays)
    np.testing.assert_allclose(irs.rate_bound(problem, irs.solve(problem, solver)), best, 1e-3)


def test_the_least_power_is_that_of_water_filling():
    arrays = one_link() | {"objective": "least_power", "min_rate_dl": 1.5}
    least = [poured(x, water_level(x, 0, 1.5))[1] for x in gains_of(arrays)]
    problem = irs.make_problem(**arrays)
    np.testing.assert_allclose(irs.objective_value(problem, irs.solve(problem)), least, 3e-3)


@pytest.mark.parametrize(("solver", "tolerance"), [(SOLVERS[0], 2e-3), (irs.EWMMSE(), 1e-4)])
def test_equal_subcarriers_give_the_narrowband_result(solver, tolerance):
    arrays = random_arrays()
    one, band = (irs.make_problem(**x) for x in (arrays, widened(arrays, 3, spread=0)))
    found = irs.solve(band, solver)
    assert found.design.dl_combiners.shape == (4, 3, 1, 2, 4) and found.design.theta.shape == (
        4,
        12,
    )
    expected = irs.rate_bound(one, irs.solve(one, solver))
    np.testing.assert_allclose(irs.rate_bound(band, found), expected, tolerance)


def test_each_subcarrier_serves_its_own_best_user():
    """With one antenna, that is the capacity. No start of all subcarriers alike leads there."""
    h = 1e-5 * gaussian(np.random.default_rng(0), 4, 32, 4, 1, 1)
    link = {"power_bs": 1.0, "noise_dl": 1e-12, "streams_dl": 1}
    problem = irs.make_problem(bs_to_dl=h, subcarriers=32, **link)
    gains = (abs(h[..., 0]) ** 2).max(axis=2) / link["noise_dl"]
    best = [poured(x, water_level(x, 1, 1))[0] for x in gains]
    np.testing.assert_allclose(irs.rate_bound(problem, irs.solve(problem)), best, 2e-3)


def test_the_program_does_not_grow_with_the_subcarriers():
    def text(count):
        problem = irs.make_problem(**widened(narrow(ul_user=0, errors="none"), count))
        return jax.jit(traced_chunk).lower(irs.EWMMSE(), None, {}, problem).as_text()

    assert len(text(640)) < 1.05 * len(text(64))


def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    wide = irs.Scenario(subcarriers=32_768, bandwidth_mhz=100, irs_size=65_536)
    with pytest.raises(irs.InputError, match="Draw fewer drops"):
        irs.draw_problem(wide, 100)
    with pytest.raises(irs.InputError, match="Keep fewer subcarriers"):
        irs.simulate(wide, drops=1)
    with pytest.raises(irs.InputError, match="to 32768"):
        replace(wide, subcarriers=40_000)
    monkeypatch.setattr("irsfd_jax.engine.memory.device_memory", lambda: 10_000)
    with pytest.raises(irs.InputError, match="Keep fewer subcarriers"):
        irs.solve(irs.make_problem(**one_link()))
