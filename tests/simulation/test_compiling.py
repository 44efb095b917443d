"""The shortcuts by which a job compiles less, which may change only round-off."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.engine.effort import Effort, compiling_with
from irsfd_jax.model.padding import with_dead_elements
from irsfd_jax.simulation import points, runner
from irsfd_jax.simulation.chunk import builds_of
from irsfd_jax.simulation.compiling import with_shortcuts
from irsfd_jax.simulation.sources import RandomDrops
from tests.command import run_of

SMALL = {"bs_tx_antennas": 3, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 2}
SMALL |= {"streams_ul": 1, "streams_dl": 1, "direct_loss_db": 30, "rho": 10, "snr_db": 10}


def shortcuts(*settings, drops=64):
    sweep = run_of("experiment=one_point", "schemes=FD-IRS-RB", *settings).sweep
    sizes = ([x] * len(sweep.points) for x in (drops, 32))
    return [x.shortcuts for x in with_shortcuts(sweep.points, sweep.schemes, *sizes)]


@pytest.mark.parametrize(
    "swept", ["irs_size=[4,9]", "scenario.dl_users=[1,2]", "scenario.bs_tx_antennas=[4,8]"]
)
def test_sizes_that_differ_are_told_apart_and_get_room_for_all_their_elements(swept):
    settings = "schemes=[IRS,no-IRS]", "scenario=downlink", "irs_size=9", swept
    points = run_of("experiment=one_point", *settings).sweep.points
    assert len({x.program for x in points}) == 2
    assert [x.elements for x in shortcuts(*settings, drops=8)] == [9, 9]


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


@pytest.mark.parametrize(
    ("solver", "users"),
    [(irs.EWMMSE(), {}), (irs.Accelerated(), {}), (irs.Accelerated(), {"dl_users": 2})],
)
def test_no_irs_gives_the_same_rates_alone_and_in_the_programs_of_an_irs(solver, users, double):
    scenario, wanted = irs.Scenario(**SMALL, **users, irs_size=4), ["FD-No-IRS-RB"]
    wanted += ["HD-No-IRS-Non-RB"] if isinstance(solver, irs.EWMMSE) else []
    beside = wanted + [x.replace("No-IRS", "IRS") for x in wanted]
    both, alone = (
        irs.simulate(scenario, schemes=x, solver=solver, drops=8).drops.sel(scheme=wanted)
        for x in (beside, wanted)
    )
    np.testing.assert_array_equal(both.iterations, alone.iterations)
    for metric in ("bound", "simulated", "ideal_receiver", "perfect_csi"):
        np.testing.assert_allclose(both[metric], alone[metric], rtol=1e-6)


def test_only_a_small_job_lends_the_programs_of_an_irs():
    schemes = "schemes=[FD-IRS-RB,FD-No-IRS-RB,HD-No-IRS-RB]"
    assert [shortcuts(schemes, drops=x)[0].lending for x in (64, 400)] == [{"FD"}, set()]


@pytest.mark.parametrize(
    "system",
    [{"dl_users": 2}, {"subcarriers": 3, "bandwidth_mhz": 20, "delay_spread_ns": 50}],
    ids=["narrow", "wide"],
)
def test_random_phases_on_exact_channels_are_folded_into_the_direct_links(
    system, double, monkeypatch
):
    scenario = irs.Scenario(**SMALL | {"rho": 0, "irs_size": 4, "irs_exponent": 1.5}, **system)
    solved, solve = [], points.solve_chunk
    monkeypatch.setattr(
        points, "solve_chunk", lambda *x: solved.append("element" in x[2].sizes) or solve(*x)
    )

    def rates(scheme):
        found = irs.simulate(scenario, schemes=scheme, solver=irs.EWMMSE(20, tolerance=0), drops=8)
        return found.drops.simulated.values

    folded, without = rates("FD-Random-IRS-RB"), rates("FD-No-IRS-RB")
    assert solved and not any(solved)
    monkeypatch.setattr(points, "can_fold", lambda _: False)
    np.testing.assert_allclose(folded, rates("FD-Random-IRS-RB"), rtol=1e-6)
    assert solved[-1] and not np.allclose(folded, without, rtol=0.01)


@pytest.mark.parametrize("solver", [irs.EWMMSE(), irs.Accelerated()])
def test_a_small_job_gives_the_rates_of_a_large_one(solver, double, optimised):
    scenario = irs.Scenario(**SMALL, irs_size=4)
    with compiling_with(Effort.FULL):
        problem = irs.draw_problem(scenario, 8)
        expected = irs.evaluate(problem, irs.solve(problem, solver))
    found = irs.simulate(scenario, schemes="FD-IRS-RB", solver=solver, drops=8).drops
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
        ([], "LEAST LEAST"),
        (["solver=ewmmse"], "SOME LEAST"),
        (["hardware.phase_bits=1"], "SOME LEAST"),
        (["error_draws=1000"], "LEAST FULL"),
        (["scenario.users=3"], "SOME SOME"),
        (["rho=[1,2,3,4,5]"], "SOME SOME"),
        (["rho=[1,2,3,4,5]", "solver=ewmmse"], "FULL SOME"),
        (["irs_size=4000"], "FULL FULL"),
    ],
)
def test_a_smaller_job_is_compiled_with_less_effort(settings, efforts):
    assert [x.name for x in shortcuts(*settings)[0][1:3]] == efforts.split()


def test_exact_channels_give_the_same_rates_with_no_terms_for_errors(double):
    downlink = {"ul_users": 0, "dl_users": 2, "dl_antennas": 1, "irs_size": 4}
    options = {"schemes": ["FD-IRS-RB", "FD-No-IRS-RB"], "drops": 8}
    beside, alone = (
        irs.simulate(irs.Scenario(**SMALL | downlink), {"rho": x}, **options).drops.isel(point=0)
        for x in ([0, 1], [0])
    )
    assert [shortcuts(f"rho={x}")[0].is_exact for x in ([0, 1], [0])] == [False, True]
    np.testing.assert_array_equal(beside.iterations, alone.iterations)
    for metric in ("bound", "simulated", "ideal_receiver", "perfect_csi"):
        np.testing.assert_allclose(beside[metric], alone[metric], rtol=1e-6)


@pytest.mark.parametrize("rho", [0, 1])
def test_what_is_compiled_on_zeros_serves_the_drops(rho, monkeypatch, compilations):
    counts, simulate = [], runner.simulate_chunk
    monkeypatch.setattr(
        runner, "simulate_chunk", lambda *x: counts.append(len(compilations)) or simulate(*x)
    )
    scenario = irs.Scenario(**SMALL | {"rho": rho, "bs_tx_antennas": 5, "irs_size": 3})
    irs.simulate(scenario, solver=irs.EWMMSE(2), drops=8)
    assert counts[0] == len(compilations) > 0


def test_a_user_who_looks_for_nans_meets_none_of_those_zeros():
    (point,) = run_of("experiment=one_point").sweep.points
    assert builds_of(SCHEMES["FD-IRS-RB"], point, 8)[1]
    with jax.debug_nans(True):
        assert builds_of(SCHEMES["FD-IRS-RB"], point, 8) == ([], [])
