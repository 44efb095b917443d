"""Wirings, elements and gains in combination, against the narrower surfaces that they contain."""

from dataclasses import replace

import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import gaussian, random_arrays
from tests.model.test_hardware import dense_bounds
from tests.solvers.test_several_users import DROPS, solved
from tests.surfaces.test_designs import link

ACTIVE = {"power_irs": 20.0, "noise_irs": 0.02}
BITS, LOSSY = {"phase_bits": 2}, {"min_amplitude": 0.3}
STATES = {"surface_states": [0, 0.9, 0.4, -0.5, 0.6j]}


def downlink(**keys):
    """Two users with errors and a weak direct link: both in front, both behind, or one on each."""
    sizes = {"ul_user": 0, "dl_user": 2, "dl_antenna": 1, "bs_tx": 3}
    arrays = random_arrays(drops=DROPS, streams=(1, 1), **sizes)
    arrays |= {k: x / 100 for k, x in arrays.items() if k.startswith("bs_to_dl")}
    sides = {"dl_behind": [[0, 0]] * 2 + [[1, 1]] * 2 + [[0, 1]] * 4} if "star" in keys else {}
    return irs.make_problem(**arrays | sides | keys)


@pytest.mark.parametrize(
    ("star", "keys"),
    [
        ("split", BITS | {"phase_noise_deg": 20}),
        ("split", STATES),
        ("coupled", LOSSY),
        ("switch", LOSSY),
        ("switch", BITS),
        ("split", ACTIVE),
        ("split", {"group_size": 3}),
        ("coupled", {"group_size": 3, "reciprocal": False}),
    ],
)
def test_a_star_surface_contains_the_ordinary_one_with_the_same_elements(star, keys):
    """That serves the users of one side as well. For two sides, each half of it serves one."""
    problem = downlink(star=star, **keys)
    ordinary = downlink(**keys, irs_count=2, irs_to_dl_error_profile=[1, 1])
    design = irs.solve(problem).design
    rates = solved(problem)
    np.testing.assert_allclose(rates, dense_bounds(problem, design), 1e-4)
    np.testing.assert_allclose(rates[:4].mean(), solved(ordinary)[:4].mean(), 5e-3)

    halves, hop = np.tile(np.eye(2), (DROPS, 1, 1)), ordinary.irs_to_dl
    hop = replace(
        hop, estimate=hop.estimate * halves.repeat(6, -1)[:, :, None], error_profile=halves
    )
    narrower = solved(replace(ordinary, irs_to_dl=hop))
    assert np.all(rates[4:] > narrower[4:])


def test_groups_and_free_splits_each_add_to_a_star_surface():
    kinds = [("halves", 1), ("halves", "all"), ("split", 3), ("split", 1)]
    plain, connected, both, split = (solved(downlink(star=x, group_size=n)) for x, n in kinds)
    assert np.all(connected > plain) and np.all(both > split) and np.all(split > plain)


def test_active_groups_contain_the_active_diagonal_surface():
    assert np.all(solved(downlink(group_size=3, **ACTIVE)) > solved(downlink(**ACTIVE)))


def single_antennas(elements=12):
    rng = np.random.default_rng(0)
    shapes = (1, elements), (elements, 1), (1, 1)
    return [gaussian(rng, DROPS, *shape) for shape in shapes]


def test_each_connected_irs_adds_the_product_of_its_norms_whatever_its_size():
    g, b, d = single_antennas()
    norms = [
        [np.linalg.norm(y, axis=1) for y in np.split(x.reshape(DROPS, -1), [2, 6], 1)]
        for x in (g, b)
    ]
    best = np.log2(1 + (np.abs(d.ravel()) + np.sum(np.prod(norms, axis=0), axis=0)) ** 2)
    problem = link(g, b, d, 1, irs_sizes=(2, 4, 6), group_size="all")
    np.testing.assert_allclose(solved(problem), best, 3e-4)
    blocks = irs.solve(problem).design.theta_blocks
    assert blocks.shape == (DROPS, 3, 6, 6) and not blocks[:, 0, 2:].any()


@pytest.mark.parametrize(("star", "reached"), [("split", 12), ("reflect", 4)])
def test_of_two_irss_a_user_may_be_behind_one(star, reached):
    g, b, d = single_antennas()
    sides = np.tile([[[0, 1]]], (DROPS, 1, 1))
    problem = link(g, b, d, 1, irs_sizes=(4, 8), star=star, dl_behind=sides)
    paths = np.abs(g[:, 0] * b[..., 0])[:, :reached]
    np.testing.assert_allclose(
        solved(problem), np.log2(1 + (np.abs(d.ravel()) + paths.sum(1)) ** 2), 3e-4
    )


@pytest.mark.parametrize("objective", ["sum_rate", "max_min"])
def test_time_switching_gives_each_side_the_whole_surface_for_its_share(objective):
    rng = np.random.default_rng(1)
    g, b = gaussian(rng, DROPS, 2, 1, 6) * [[[1]], [[0.8]]], gaussian(rng, DROPS, 6, 1)
    d = gaussian(rng, DROPS, 2, 1, 1)
    keys = {"power_bs": 1, "noise_dl": 1, "streams_dl": 1, "dl_behind": [0, 1], "star": "TS"}
    problem = irs.make_problem(irs_to_dl=g, bs_to_irs=b, bs_to_dl=d, objective=objective, **keys)
    alone = np.log2(1 + (np.abs(d[..., 0, 0]) + np.abs(g[:, :, 0] * b.mT).sum(-1)) ** 2)
    share = alone[:, 1] / alone.sum(1) if objective == "max_min" else alone.argmax(1) == 0
    solution = irs.solve(problem)
    assert np.all(solution.status == irs.Status.CONVERGED)
    np.testing.assert_allclose(solution.design.reflect_share, share, atol=2e-3)
    rates = alone * np.stack([share, 1 - 1.0 * share], axis=1)
    np.testing.assert_allclose(irs.user_bounds(problem, solution), rates, 3e-3)
    if objective == "max_min":
        np.testing.assert_allclose(irs.evaluate(problem, solution), [rates.sum(1)] * 4, 3e-3)


@pytest.mark.parametrize(
    ("keys", "allowed", "other"),
    [
        ({"star": "split"} | BITS, (0.6j, -0.8), (0.6 * 1j**0.5, -0.8)),
        ({"star": "split"} | STATES, (0.6 * 0.4, -0.8 * 0.5), (0.6 * 0.6, -0.8 * 0.5)),
        ({"star": "switch"} | STATES, (0, 0.4), (0.6 * 0.9, 0.8 * 0.9)),
        ({"star": "coupled"} | ACTIVE, (3, 2j), (3, 2)),
        ({"star": "reflect"}, (1j, 0), (0, 1j)),
    ],
)
def test_the_excess_knows_each_combination(keys, allowed, other):
    problem = link(*np.ones((3, 2, 1, 1)), 1, dl_behind=1, **keys)
    theta, through = np.array([allowed, other], complex).T[..., None]
    design = irs.Design(dl_precoders=np.ones((2, 1, 1, 1)), theta=theta, theta_through=through)
    kept, broken = irs.constraint_excess(problem, design)["theta"]
    assert kept < 1e-5 and broken > 0.02


def test_a_sweep_runs_the_schemes_of_a_switching_surface_on_two_irss():
    scenario = irs.Scenario.downlink(
        irs_positions=[[95, 5], [105, 5]], irs_sizes=["2x2", "2x3"], dl_users=2, bs_tx_antennas=2
    )
    hardware = {"star": "time", "phase_bits": 1}
    results = irs.simulate(
        scenario, {"hardware.aware": [True, False]}, hardware=hardware, drops=8, progress=False
    )
    bounds = results.summary.query("metric == 'bound'")
    assert not bounds["failed"].any()
    designed, unaware = bounds.query("scheme == 'FD-IRS-RB'")["mean"]
    assert designed > unaware > bounds.query("scheme == 'FD-Random-IRS-RB'")["mean"].max()


def test_a_share_of_the_time_beyond_one_fails():
    problem = link(*np.ones((3, 2, 1, 1)), 1, dl_behind=0, star="time")

    def greedy(one):
        ones = one.power_bs * np.ones(1)
        return irs.Design(
            None, ones[None, None], ones, theta_through=ones, reflect_share=2 * ones[0]
        )

    assert np.all(irs.solve(problem, greedy).status == irs.Status.FAILED)
