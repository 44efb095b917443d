"""The shortcuts by which a job compiles less, which may change only round-off."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.model.padding import with_dead_elements
from irsfd_jax.simulation.compiling import with_shortcuts
from irsfd_jax.simulation.sources import RandomDrops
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


@pytest.mark.parametrize("line_of_sight", ["random", "plane_wave"])
def test_a_size_draws_the_same_drops_in_a_larger_sizes_program(line_of_sight, double):
    users = {"ul_users": 2, "dl_users": 3, "rician": 1, "line_of_sight": line_of_sight}
    source = RandomDrops(irs.Scenario(**SMALL, **users, irs_size=(2, 3)))
    alone, within = (source.draw(5, np.arange(3), room) for room in (None, 20))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-12), within, alone)


def test_a_size_gives_the_same_rates_alone_and_in_a_larger_sizes_programs(double):
    schemes = ["FD-IRS-RB", "FD-IRS-Non-RB", "HD-Random-IRS-RB"]
    options = {"schemes": schemes, "drops": 8, "progress": False}
    both, alone = (
        irs.simulate(irs.Scenario(**SMALL), {"irs_size": sizes}, **options).drops.isel(point=0)
        for sizes in ([4, 9], [4])
    )
    np.testing.assert_array_equal(both.iterations, alone.iterations)
    for metric in ("bound", "simulated", "ideal_receiver", "perfect_csi"):
        np.testing.assert_allclose(both[metric], alone[metric], rtol=1e-6)


@pytest.mark.batched
@pytest.mark.parametrize("solver", [irs.EWMMSE(), irs.Accelerated()])
def test_a_small_job_gives_the_rates_of_solve_and_evaluate(solver, double):
    scenario = irs.Scenario(**SMALL, irs_size=4)
    problem = irs.draw_problem(scenario, 8)
    expected = irs.evaluate(problem, irs.solve(problem, solver))
    jax.config.update("jax_disable_most_optimizations", False)  # or it would take no shortcut
    try:
        found = irs.simulate(scenario, schemes="FD-IRS-RB", solver=solver, drops=8).drops
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
    for metric, rates in expected._asdict().items():
        np.testing.assert_allclose(found[metric].squeeze(), rates, rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "drops", "elements"),
    [
        ([], 64, [None, None, 100, 100, None]),
        ([], 10_000, [None] * 5),
        (["hardware.phase_bits=1"], 64, [None] * 5),
        (["scenario.error_correlation=0.5"], 64, [None] * 5),
    ],
)
def test_sizes_share_programs_only_where_that_is_cheap_and_exact(settings, drops, elements):
    found = shortcuts("irs_size=[0,16,64,100,1024]", *settings, drops=drops)
    assert [x.elements for x in found] == elements


@pytest.mark.parametrize(
    ("settings", "efforts"),
    [
        ([], "LEAST SOME"),
        (["solver=ewmmse"], "SOME SOME"),
        (["hardware.phase_bits=1"], "SOME SOME"),
        (["scenario.users=3"], "SOME FULL"),
        (["rho=[1,2,3,4,5]"], "SOME FULL"),
        (["rho=[1,2,3,4,5]", "solver=ewmmse"], "FULL FULL"),
        (["irs_size=4000"], "FULL FULL"),
    ],
)
def test_a_smaller_job_is_compiled_with_less_effort(settings, efforts):
    assert [x.name for x in shortcuts(*settings)[0][1:]] == efforts.split()
