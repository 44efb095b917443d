"""Full duplex in which only the IRS can null the interference between the directions."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.benchmark import race, race_problems
from irsfd_jax.core.rates import user_bounds
from irsfd_jax.model.translation import network_at
from irsfd_jax.solvers.accelerated import solver
from tests.helpers import USERS_LINKS, drop, gaussian, random_arrays, random_design

DROPS = 8
BS = {"bs_tx": 4, "bs_rx": 4}
TWO_USERS = BS | {"ul_user": 2, "dl_user": 2, "ul_antenna": 1, "dl_antenna": 1, "element": 10}
TWO_STREAMS = BS | {"ul_user": 1, "dl_user": 1, "ul_antenna": 2, "dl_antenna": 2, "element": 16}


def strong_irs(sizes, snr, seed, scale=1.0):
    rng, streams = np.random.default_rng(seed), sizes["ul_antenna"]
    arrays = {
        name: (scale**0.5 if "irs" in name else 3 * scale)
        * gaussian(rng, DROPS, *map(sizes.get, axes))
        for name, axes in USERS_LINKS.items()
    }
    levels = {"power_bs": snr, "power_ul": snr, "noise_bs": scale**2, "noise_dl": scale**2}
    return arrays | levels | {"streams_ul": streams, "streams_dl": streams}


def with_a_planted_null(arrays):
    """The direct link between the users cancels at one θ, where zero forcing serves all streams."""
    drops, users, antennas, elements = arrays["irs_to_dl"].shape
    theta = np.exp(2j * np.pi * np.random.default_rng(0).random((drops, elements)))
    leaving = arrays["irs_to_dl"] * theta[:, None, None]
    cross = -np.einsum("dkal,dulb->dkuab", leaving, arrays["ul_to_irs"])
    channels = arrays["bs_to_dl"] + leaving @ arrays["bs_to_irs"][:, None]
    beams = np.linalg.pinv(channels.reshape(drops, users * antennas, -1))
    beams *= np.sqrt(arrays["power_bs"] / beams.shape[-1]) / np.linalg.norm(beams, axis=1)[:, None]
    up = np.sqrt(arrays["power_ul"] / antennas) * np.eye(antennas) + 0j
    return irs.make_problem(**arrays | {"ul_to_dl": cross}), irs.Design(
        ul_precoders=np.tile(up, (drops, users, 1, 1)),
        dl_precoders=beams.reshape(drops, -1, users, antennas).swapaxes(1, 2),
        theta=theta,
    )


@pytest.mark.parametrize(("snr", "scale"), [(1e2, 1), (1e4, 1e-6)])
@pytest.mark.parametrize(
    "sizes",
    [pytest.param(TWO_USERS, marks=pytest.mark.batched), TWO_STREAMS],
    ids=["two users", "two streams"],
)
def test_it_does_as_well_as_zero_forcing_at_a_known_null(sizes, snr, scale):
    problem, known = with_a_planted_null(strong_irs(sizes, snr, 1, scale))
    solution = irs.solve(problem)
    assert np.all(solution.status == irs.Status.CONVERGED)
    assert np.all(irs.rate_bound(problem, solution) >= irs.rate_bound(problem, known))


def with_free_gains(seed):
    system = race_problems.System(TWO_USERS, {"ul": 1, "dl": 1}, "ideal", has_free_gains=True)
    arrays = race_problems.scenario_of(system, np.random.default_rng(seed))
    return arrays | {"streams_ul": 1, "streams_dl": 1}


def exact(arrays):
    return irs.make_problem(**{key: x for key, x in arrays.items() if "error" not in key})


def test_few_designs_are_beaten_at_their_own_objective_or_wrongly_infeasible():
    """Round-off decides among the local optima of a few drops, so none is not promised."""
    strong_si = strong_irs(TWO_USERS, 1e4, 2) | {"bs_to_bs": 500 * np.ones((DROPS, 4, 4))}
    shares = []
    for arrays in (strong_si, *map(with_free_gains, range(4))):
        values = race.against_other_objectives(exact(arrays))
        shares.append([own / others for own, others in values.values()])
    assert np.size(shares) == 200 and np.isfinite(shares).all()
    assert np.sum(np.less(shares, 0.99)) <= 4


def test_an_infeasible_drop_gets_the_design_that_comes_nearest():
    arrays = strong_irs(TWO_USERS, 1e2, 3)
    fair = exact(arrays | {"objective": "max_min"})
    reached = np.asarray(irs.objective_value(fair, irs.solve(fair)))
    least = dict.fromkeys(("min_rate_ul", "min_rate_dl"), 1.2 * reached[:, None] * np.ones(2))
    solution = irs.solve(exact(arrays | least | {"objective": "least_power"}))
    assert np.all(solution.status == irs.Status.INFEASIBLE)
    np.testing.assert_allclose(irs.objective_value(fair, solution.design), reached, 0.01)


def test_weakened_interference_is_that_of_weaker_links_between_the_directions():
    arrays = random_arrays(errors="none", ul_user=2, dl_user=3, element=0)
    weaker = {"bs_to_bs": 0.1 * arrays["bs_to_bs"], "ul_to_dl": 0.5 * arrays["ul_to_dl"]}
    problem, other = irs.make_problem(**arrays), irs.make_problem(**arrays | weaker)
    design = random_design(problem)

    @jax.jit
    def weakened(problem, design):
        network, beams, theta = network_at(problem, design)
        radios = replace(network.radios, cross=jax.numpy.array([[1, 0.1], [0.5, 1]]))
        return user_bounds(replace(network, radios=radios), beams, theta)

    found = weakened(drop(problem, 0), drop(design, 0))
    np.testing.assert_allclose(found, irs.user_bounds(other, design)[0], 1e-4)


@pytest.mark.parametrize(
    ("changes", "is_needed"),
    [({}, False), ({"ul_user": 0, "dl_user": 4}, False), ({"ul_user": 2}, True)],
)
def test_only_a_receiver_that_lacks_antennas_pays_for_the_search(changes, is_needed, monkeypatch):
    calls = []
    monkeypatch.setattr(solver, "Gains", mock.Mock(of=lambda *x: calls.append(x)))
    monkeypatch.setattr(solver, "best_of_searches", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jax.eval_shape(irs.Accelerated(), drop(irs.make_problem(**random_arrays(**changes)), 0))
    assert bool(calls) == is_needed
