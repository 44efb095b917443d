"""The shortcuts by which a job compiles less, which may change only round-off."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.model.padding import with_dead_elements
from irsfd_jax.simulation.compiling import with_shortcuts
from tests.command import run_of

SMALL = {"bs_tx_antennas": 3, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 2}
SMALL |= {"streams_ul": 1, "streams_dl": 1, "direct_loss_db": 30, "rho": 10, "snr_db": 10}


def shortcuts(*settings, drops=64):
    points = run_of("experiment=one_point", *settings).sweep.points
    return [x.shortcuts for x in with_shortcuts(points, [drops] * len(points), [32] * len(points))]


def test_dead_elements_leave_the_bound_of_several_users_with_large_errors(double):
    scenario = irs.Scenario(**SMALL, irs_size=4, ul_users=2, dl_users=3, irs_exponent=1.5)
    problem, rng = jax.device_get(irs.draw_problem(scenario, 4)), np.random.default_rng(0)
    theta = np.exp(2j * np.pi * rng.random((4, 9)))
    design = irs.Design(rng.random((4, 2, 2, 1)) + 0j, rng.random((4, 3, 3, 1)) + 0j, theta)
    padded = with_dead_elements(problem, 9)
    assert np.any(padded.bs_to_dl.error_var < 0), "the correction must matter here"
    bound = irs.rate_bound(problem, replace(design, theta=theta[:, :4]))
    np.testing.assert_allclose(jax.jit(irs.rate_bound)(padded, design), bound, rtol=1e-10)


def test_a_size_gives_the_same_drops_alone_and_in_a_larger_sizes_program(double):
    options = {"schemes": ["FD-IRS-RB", "FD-IRS-Non-RB"], "drops": 8, "progress": False}
    both, alone = (
        irs.simulate(irs.Scenario(**SMALL), {"irs_size": sizes}, **options).drops.isel(point=0)
        for sizes in ([4, 9], [4])
    )
    np.testing.assert_array_equal(both.iterations, alone.iterations)
    for metric in ("bound", "simulated"):
        np.testing.assert_allclose(both[metric], alone[metric], rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "drops", "elements"),
    [
        ([], 64, [0, 16, 100, 100, 1024]),
        ([], 10_000, [0, 16, 64, 100, 1024]),
        (["hardware.phase_bits=1"], 64, [0, 16, 64, 100, 1024]),
        (["scenario.error_correlation=0.5"], 64, [0, 16, 64, 100, 1024]),
    ],
)
def test_sizes_share_a_program_only_where_that_is_cheap_and_exact(settings, drops, elements):
    found = shortcuts("irs_size=[0,16,64,100,1024]", *settings, drops=drops)
    assert [x.elements for x in found] == elements


def test_only_a_small_job_is_compiled_in_a_hurry():
    assert shortcuts()[0][1:] == (True, True)
    assert shortcuts("hardware.phase_bits=1")[0][1:] == (False, True)
    for larger in (["scenario.users=3"], ["rho=[1,2,3,4,5]"], ["irs_size=1000"]):
        assert shortcuts(*larger)[0][1:] == (False, False)
