"""Seeded properties of both solvers on small problems with a symmetry, a gap or an odd scale."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import USERS_LINKS, assert_feasible, gaussian, random_arrays

DROPS, ELEMENTS = 8, 8
SIZES = {"ul_user": 2, "dl_user": 2, "ul_antenna": 2, "dl_antenna": 2, "bs_tx": 3, "bs_rx": 3}
SOLVERS = {"ewmmse": irs.EWMMSE(), "accelerated": irs.Accelerated()}
both_solvers = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def rates(problem, solver):
    solution = irs.solve(problem, solver, chunk_size=DROPS)
    assert np.all(solution.status != irs.Status.FAILED)
    assert_feasible(problem, solution.design)
    return np.asarray(irs.rate_bound(problem, solution.design))


def steering(sine):
    return np.exp(1j * np.pi * sine * np.arange(ELEMENTS))[None].repeat(DROPS, 0)


def paths(kind, rng):
    """The direct path and the two hops of a link between single antennas."""
    d, g, b = gaussian(rng, DROPS), gaussian(rng, DROPS, ELEMENTS), gaussian(rng, DROPS, ELEMENTS)
    signs = np.resize([1.0, -1.0], (DROPS, ELEMENTS))
    return {
        "random": (d, g, b),
        "real": (d.real, g.real, b.real),
        "imaginary": (1j * d.real, 1j * g.real, b.real),
        "null_at_30_degrees": (0 * d, steering(0.5), steering(0)),
        "sidelobe": (0 * d, steering(0.4), steering(0)),
        "opposed": (-np.sum(g * b, axis=1), g, b),
        "against_the_direct_path": (-0.3 * np.abs(g).sum(axis=1), np.abs(g), steering(0)),
        "alternating": (0 * d, signs, steering(0)),
        "dead_elements": (d, g * (signs > 0), b),
        "dead_surface": (d, 0 * g, b),
    }[kind]


@pytest.mark.parametrize("solver", [*SOLVERS, "zero_forcing", "projected_gradient", "wmmse"])
@pytest.mark.parametrize("scale", [1, 1e-7])
@pytest.mark.parametrize(
    "kind",
    """random real imaginary null_at_30_degrees sidelobe opposed against_the_direct_path
    alternating dead_elements dead_surface""".split(),  # noqa: SIM905
)
def test_single_antennas_reach_the_closed_form(solver, scale, kind):
    d, g, b = paths(kind, np.random.default_rng(1))
    problem = irs.make_problem(
        bs_to_dl=scale * d.reshape(DROPS, 1, 1, 1),
        irs_to_dl=g[:, None, None],
        bs_to_irs=scale * b[..., None],
        power_bs=1,
        noise_dl=10 * scale**2,  # EWMMSE's steps shrink as 1 / SNR
        streams_dl=1,
    )
    if solver == "ewmmse":  # it creeps, so its own test for a stall ends it early
        solver = irs.EWMMSE(1000, tolerance=0)
    optimum = np.log2(1 + (np.abs(d) + np.abs(g * b).sum(axis=1)) ** 2 / 10)
    np.testing.assert_allclose(rates(problem, solver), optimum, rtol=1e-3)


@both_solvers
@pytest.mark.parametrize("noise", [1, 1e-3])
def test_one_of_several_equal_users_gets_everything(solver, noise):
    channel = gaussian(np.random.default_rng(2), DROPS, 1, 1, 3)
    problem = irs.make_problem(
        bs_to_dl=channel.repeat(4, axis=1), power_bs=1, noise_dl=noise, streams_dl=1
    )
    alone = np.log2(1 + np.sum(np.abs(channel) ** 2, axis=(1, 2, 3)) / noise)
    np.testing.assert_allclose(rates(problem, solver), alone, rtol=1e-3)


def rank_one(array):
    return array[..., :1] * array[..., :1, :] / np.abs(array[..., :1, :1])


def first_user_twice(name, array):
    for index, axis in enumerate(USERS_LINKS[name], start=1):
        array = array.take([0, 0], index) if axis.endswith("_user") else array
    return array


CHANGES = {
    "random": lambda name, array: array,
    "real": lambda name, array: array.real,
    "rank_one": lambda name, array: rank_one(array),
    "equal_users": first_user_twice,
    "all_ones": lambda name, array: np.full(array.shape, 0.3),
    "no_direct_links": lambda name, array: array * ("irs" in name),
    "dead_uplink": lambda name, array: array * (not name.startswith("ul_")),
}


def degenerate(kind, noise=0.1):
    arrays = random_arrays(3, DROPS, streams=(1, 2), noise=noise, element=ELEMENTS, **SIZES)
    arrays |= {name: CHANGES[kind](name, arrays[name]) for name in USERS_LINKS}
    return irs.make_problem(**arrays | {"weight_ul": 1, "weight_dl": 1, "power_ul": 1})


def turned(problem, seed):
    turns = np.exp(2j * np.pi * np.random.default_rng(seed).random(ELEMENTS))

    def turn(name, link):
        return replace(link, estimate=link.estimate * np.broadcast_to(turns, link.estimate.shape))

    return problem.map_links(lambda name, x: turn(name, x) if name.startswith("irs_") else x)


@pytest.mark.parametrize("kind", CHANGES)
def test_turning_the_elements_changes_no_converged_rate(kind):
    problem = degenerate(kind)
    both = problem, turned(problem, 0)
    first, second = (rates(x, irs.Accelerated()) for x in both)
    if kind == "equal_users":  # round-off picks among local optima, unless the search is wide
        assert second.mean() == pytest.approx(first.mean(), rel=2e-3)
        first, second = (rates(x, irs.Accelerated(starts=8, warm_up=40)) for x in both)
    np.testing.assert_allclose(second, first, rtol=2e-3)


@pytest.mark.parametrize("kind", CHANGES)
def test_a_symmetry_costs_the_papers_algorithm_no_more_than_a_local_optimum(kind):
    problem = degenerate(kind)
    plain, generic = (rates(x, irs.EWMMSE(2000)).mean() for x in (problem, turned(problem, 0)))
    assert plain > 0.97 * generic
    assert rates(problem, irs.Accelerated(600, starts=8)).mean() > 0.999 * plain


@both_solvers
@pytest.mark.parametrize("scale", [1e-9, 1e6])
@pytest.mark.parametrize("kind", ["random", "real", "equal_users"])
def test_the_unit_of_power_changes_no_rate(solver, kind, scale):
    problem = degenerate(kind)
    keys = ("power_ul", "power_bs", "noise_bs", "noise_dl")
    scaled = replace(problem, **{key: scale * getattr(problem, key) for key in keys})
    assert rates(scaled, solver).mean() == pytest.approx(rates(problem, solver).mean(), rel=2e-3)


@pytest.mark.parametrize("noise", [1e-6, 1e-10])
def test_the_papers_algorithm_never_descends_in_single_precision(noise):
    problem = degenerate("random", noise)
    exact = problem.map_links(lambda _, link: replace(link, error_var=0 * link.error_var))
    history = np.array([rates(exact, irs.EWMMSE(n, tolerance=0)) for n in (0, 1, 2, 5, 20, 100)])
    assert np.all(np.diff(history, axis=0) > -1e-4 * history[1:])
    assert np.all(history[-1] > history[0])


@both_solvers
def test_a_problem_with_no_channel_has_rate_zero(solver):
    silent = degenerate("random").map_links(lambda _, link: jax.tree.map(lambda x: 0 * x, link))
    assert np.all(rates(silent, solver) == 0)
