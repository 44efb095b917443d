import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import gaussian, problem_from_arrays, water_filling

pytestmark = pytest.mark.usefixtures("double")
SOLVERS = [
    irs.EWMMSE(max_iterations=3000, tolerance=0),
    irs.Accelerated(max_iterations=300, tolerance=0),
]


def water_filling_capacity(gains, power):
    return np.log2(1 + gains * water_filling(gains, power=power)).sum()


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: type(x).__name__)
@pytest.mark.parametrize("noise", [0.2, 5.0])
def test_one_link_reaches_water_filling(solver, noise):
    channel = gaussian(np.random.default_rng(0), 6, 1, 3, 4)
    problem = problem_from_arrays(
        {"bs_to_dl": channel, "power_bs": 2, "noise_dl": noise, "streams_dl": 3}
    )
    gains = np.linalg.svd(channel[:, 0], compute_uv=False) ** 2 / noise
    rates = irs.rate_bound(problem, irs.solve(problem, solver).design)
    np.testing.assert_allclose(rates, [water_filling_capacity(x, 2) for x in gains], rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: type(x).__name__)
def test_single_antennas_align_every_path(solver):
    rng = np.random.default_rng(0)
    d, g, b = gaussian(rng, 6), gaussian(rng, 6, 9), gaussian(rng, 6, 9)
    problem = problem_from_arrays(
        {
            "ul_to_bs": d.reshape(6, 1, 1, 1),
            "irs_to_bs": g[:, None],
            "ul_to_irs": b[:, None, :, None],
        }
        | {"power_ul": 1, "noise_bs": 10, "streams_ul": 1}
    )
    aligned = np.abs(d) + np.abs(g * b).sum(axis=1)
    rates = irs.rate_bound(problem, irs.solve(problem, solver).design)
    np.testing.assert_allclose(rates, np.log2(1 + aligned**2 / 10), rtol=1e-6)


@pytest.mark.parametrize("solver", [irs.EWMMSE(), irs.Accelerated()], ids=["ewmmse", "accelerated"])
def test_the_smallest_problem_compiles_and_has_shannons_rate(solver):
    """XLA compiles a very small loop in a way of its own."""
    problem = irs.make_problem(bs_to_dl=np.ones((1, 1, 1, 1)), power_bs=3, noise_dl=1, streams_dl=1)
    np.testing.assert_allclose(irs.evaluate(problem, irs.solve(problem, solver)), 2, rtol=1e-3)
