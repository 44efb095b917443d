"""The rates of several stations, against the dense reference and against sampled channels."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.engine.kernels import truth_chunk
from irsfd_jax.files.checks import checked_problem
from irsfd_jax.model.layout import station_axes
from tests.helpers import USERS_LINKS, drop, gaussian, random_arrays, random_design

SIZES = {"ul_user": 2, "dl_user": 3, "ul_antenna": 2, "dl_antenna": 2, "bs_tx": 6, "bs_rx": 6}
SERVING = {"ul_serving": [[1, 0, 0], [0, 1, 1]], "dl_serving": [[1, 0, 0], [1, 1, 0], [0, 0, 1]]}
RADIOS = {"cancel_si": True, "tx_distortion_db": -20, "rx_distortion_db": -20}
KINDS = {
    "white": ("white", {}),
    "correlated, on two IRSs": ("kronecker", {"irs_count": 2, "cancel_si": True}),
    "noisy hardware": ("kronecker", RADIOS | {"phase_noise_deg": 20}),
    "active": ("white", {"power_irs": 9, "noise_irs": 0.1, "irs_count": 2}),
}


def stations(errors, keys):
    arrays = random_arrays(drops=2, errors=errors, streams=(2, 1), element=4, **SIZES)
    rng = np.random.default_rng(1)
    for name in (x for x in USERS_LINKS if station_axes(x)):
        shape = [keys.get("irs_count", 1) if x == "irs" else 3 for x in station_axes(name)]
        each = arrays[f"{name}_error_var"].shape
        arrays[f"{name}_error_by_station"] = 10 ** rng.uniform(-1, 1, (*each, *shape))
    problem = irs.make_problem(**arrays | SERVING | keys, bs_count=3)
    design = random_design(problem)
    served = np.repeat(SERVING["dl_serving"], 2, axis=1)[None, :, :, None]
    return problem, replace(design, dl_precoders=served * design.dl_precoders)


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_and_the_combiners_are_those_of_the_reference(kind, double):
    problem, design = stations(*KINDS[kind])
    solved = irs.solve(problem, irs.NumpySolver(lambda _: drop(design, 0))).design
    filters, bound = reference.combiners_and_bound(drop(problem, 0), drop(design, 0))
    np.testing.assert_allclose(irs.rate_bound(problem, design)[0], bound, rtol=1e-9)
    np.testing.assert_allclose(solved.ul_combiners[0], filters[:2], atol=1e-9)
    assert not np.any(solved.ul_combiners[:, 0, :, 2:]), "only the first station decodes that user"


@pytest.mark.parametrize("kind", ["white", "correlated, on two IRSs"])
def test_the_error_draws_are_those_of_whole_true_channels(kind, double):
    problem, design = jax.tree.map(lambda x: np.asarray(x)[:1], stations(*KINDS[kind]))
    draws, problem = 4000, checked_problem(problem)
    many, designs = jax.tree.map(lambda x: np.repeat(x, draws, axis=0), (problem, design))
    truth = irs.Problem(**truth_chunk(0, None, many, np.arange(draws)))
    sampled = irs.evaluate(replace(many, truth=truth), designs)
    drawn = irs.evaluate(problem, design, error_draws=draws)
    for name in ("simulated", "ideal_receiver"):
        each = np.asarray(getattr(sampled, name))
        assert abs(each.mean() - getattr(drawn, name)[0]) < 5 * each.std() / draws**0.5
    assert drawn.bound[0] < drawn.simulated[0] < drawn.ideal_receiver[0]


def test_equal_factors_change_no_rate_on_a_noisy_surface(double):
    problem, design = stations(*KINDS["active"])
    equal = problem.map_links(
        lambda _, x: replace(x, error_by_station=jax.tree.map(np.ones_like, x.error_by_station))
    )
    plain = problem.map_links(lambda _, x: replace(x, error_by_station=None))
    ours, theirs = (irs.evaluate(x, design, error_draws=4000) for x in (equal, plain))
    np.testing.assert_allclose(ours.bound, theirs.bound, rtol=1e-10)
    np.testing.assert_allclose(ours, theirs, rtol=0.01)


def test_a_station_cancels_its_own_signal_however_strong_and_not_the_others():
    rng = np.random.default_rng(0)
    links = {"ul_to_bs": np.ones((1, 1, 2, 1)), "bs_to_dl": gaussian(rng, 1, 1, 1, 2)}
    levels = {"power_bs": 1, "power_ul": 1, "noise_bs": 0.01, "noise_dl": 0.01}
    keys = {"streams_ul": 1, "streams_dl": 1, "bs_count": 2, "ul_serving": [[1, 0]]}
    between = [[[1e6, 0.1], [0.1, 1e6]]]
    problem = irs.make_problem(**links, **levels, **keys, bs_to_bs=between, cancel_si=True)
    design = irs.Design(np.ones((1, 1, 1, 1)), np.ones((1, 1, 2, 1)))
    np.testing.assert_allclose(irs.user_bounds(problem, design)[0, 0], np.log2(1 + 50), rtol=1e-5)


def test_each_limit_and_each_serving_station_is_checked():
    keys = {"bs_count": 2, "power_bs": [4, 1], "dl_serving": [[1, 0], [1, 1]], "streams_dl": 1}
    problem = irs.make_problem(bs_to_dl=np.arange(1, 9).reshape(2, 2, 1, 2), noise_dl=1, **keys)
    precoders = np.array([[[1, 0], [1, 2]], [[0.6, 0.8], [0, 0]]])[..., None]
    excess = irs.constraint_excess(problem, irs.Design(dl_precoders=precoders))
    np.testing.assert_allclose(excess["power_bs"], [3, -0.36], atol=1e-5)
    np.testing.assert_allclose(excess["dl_serving"], [0, 0.8], atol=1e-5)
