"""The default solver on other surfaces, against closed forms and methods that share no code."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import irsfd_jax as irs
from irsfd_jax import reference
from tests.command import run_of
from tests.helpers import drop, gaussian, random_arrays
from tests.solvers.test_several_users import DROPS, solved, water_filled

STARS = ("split", "coupled", "switch", "halves")


def link(g, b, d, noise, streams=1, **keys):
    channels = {"irs_to_dl": g[:, None], "bs_to_irs": b, "bs_to_dl": d[:, None]}
    return irs.make_problem(**channels, power_bs=1, noise_dl=noise, streams_dl=streams, **keys)


@pytest.mark.filterwarnings("ignore:bs_to_dl is all zero")
@pytest.mark.parametrize(("size", "reciprocal"), [(2, False), (4, True)])
def test_between_single_antennas_each_group_adds_the_product_of_its_norms(size, reciprocal):
    rng = np.random.default_rng(0)
    g, b, d = gaussian(rng, DROPS, 1, 8), gaussian(rng, DROPS, 8, 1), gaussian(rng, DROPS, 1, 1)
    g[0], b[0], d[0] = g[0].real, b[0].real, d[0].real
    g[1, :, ::2] = b[1, 1::2] = d[1] = 0  # no element reaches both ends
    g[2, :, :4] = 0
    norms = [np.linalg.norm(x.reshape(DROPS, -1, size), axis=-1) for x in (g, b)]
    amplitude = np.abs(d.ravel()) + np.sum(norms[0] * norms[1], axis=1)
    for scale, snr in ((1, 0.01), (1e-7, 1e4)):
        keys = {"group_size": size, "reciprocal": reciprocal}
        problem = link(g * scale**0.5, b * scale**0.5, d * scale, scale**2 / snr, **keys)
        np.testing.assert_allclose(solved(problem), np.log2(1 + snr * amplitude**2), 3e-4)


def test_a_fully_connected_surface_pairs_the_hops_singular_values(double):
    rng = np.random.default_rng(1)
    g, b = gaussian(rng, DROPS, 3, 20), gaussian(rng, DROPS, 20, 3) * [1, 0.5, 0.1]
    gains = (np.linalg.svdvals(g) * np.linalg.svdvals(b)) ** 2
    for snr in (1e-3, 0.1, 1e3):
        problem = link(g, b, np.zeros((1, 3, 3)), 1 / snr, 3, group_size="all", reciprocal=False)
        best = [water_filled(snr * own, np.ones(3)) for own in gains]
        np.testing.assert_allclose(solved(problem), best, 1e-3)
    design = irs.solve(problem).design
    assert design.theta is None and design.theta_blocks.shape == (DROPS, 1, 20, 20)


def test_a_stream_that_only_the_connected_surface_makes_worthwhile_is_not_lost(double):
    """The direct link is strong and of rank one. The floor pairs the hops as if it were absent."""
    rng = np.random.default_rng(1)
    g, b = gaussian(rng, DROPS, 3, 20), gaussian(rng, DROPS, 20, 3)
    d = 6 * gaussian(rng, DROPS, 3, 1) @ gaussian(rng, DROPS, 1, 3)
    (u, s, _), (_, t, y) = (np.linalg.svd(hop, full_matrices=False) for hop in (g, b))
    gains = np.linalg.svdvals(d + u * (s * t)[:, None] @ y) ** 2
    floor = np.array([water_filled(0.02 * own, np.ones(3)) for own in gains])
    assert np.all(solved(link(g, b, d, 50, 3, group_size="all", reciprocal=False)) >= floor)


def duplex(**keys):
    """Two IRSs with large errors. Each has more elements than there are antennas."""
    sizes = {"ul_antenna": 1, "dl_antenna": 1, "bs_tx": 1, "bs_rx": 1, "element": 12}
    arrays = random_arrays(drops=DROPS, streams=(1, 1), **sizes) | {"irs_count": 2}
    for hop in ("bs_to_irs", "irs_to_bs", "irs_to_dl", "ul_to_irs"):
        arrays[f"{hop}_error_profile"] = [0.5, 8]
    return irs.make_problem(**arrays, **keys)


def test_a_larger_group_never_does_worse():
    rates = [solved(duplex(group_size=size)) for size in (1, 2, "all")]
    assert np.all(np.diff(rates, axis=0) > 0)


def test_with_errors_in_full_duplex_no_nearby_design_is_better():
    """The solver works on the span of the hops, and this search on whole blocks."""
    problem = duplex(group_size="all")
    one, design = drop(problem, 0), drop(irs.solve(problem).design, 0)
    limits = np.sqrt([one.power_ul[0], one.power_bs])

    def loss(x):
        real = x[2:].reshape(2, 6, 6)
        turn = expm(1j * (real + real.mT) + real - real.mT)
        ul, dl = (limits * np.sin(x[:2])).reshape(2, 1, 1, 1)
        changed = irs.Design(ul, dl, theta_blocks=turn.mT @ design.theta_blocks @ turn)
        return -reference.combiners_and_bound(one, changed)[1]

    used = np.abs([design.ul_precoders.item(), design.dl_precoders.item()]) / limits
    start = np.append(np.arcsin(used.clip(0, 1)), np.zeros(72))
    best = minimize(loss, start + 0.01, method="L-BFGS-B", options={"maxiter": 20})
    assert best.fun == pytest.approx(loss(start), rel=1e-3)


def both_sides(star, weights, behind=(False, True), **keys):
    """One antenna at each node, and 6 elements."""
    rng = np.random.default_rng(2)
    g, b, d = gaussian(rng, DROPS, 2, 6), gaussian(rng, DROPS, 6), gaussian(rng, DROPS, 2)
    links = {"irs_to_dl": g[:, :, None], "bs_to_irs": b[..., None], "bs_to_dl": d[..., None, None]}
    levels = {"power_bs": 1, "noise_dl": 10, "streams_dl": 1, "weight_dl": weights}
    problem = irs.make_problem(**links, **levels, star=star, dl_behind=behind, **keys)
    return problem, np.abs(g * b[:, None]), np.abs(d)


def max_min(star, *arguments):
    problem, *amplitudes = both_sides(star, *arguments, objective="max_min")
    solution = irs.solve(problem)
    assert max(x.max() for x in irs.constraint_excess(problem, solution).values()) < 1e-5
    return np.asarray(irs.objective_value(problem, solution)), *amplitudes


@pytest.mark.parametrize("star", STARS)
def test_for_one_side_a_star_surface_is_the_ordinary_one(star):
    for behind in (False, True):
        rates, paths, direct = max_min(star, [1, 0], [behind] * 2)
        used = paths[:, 0] if star != "halves" else np.split(paths[:, 0], 2, axis=1)[behind]
        best = np.log2(1 + (direct[:, 0] + used.sum(1)) ** 2 / 10)
        np.testing.assert_allclose(rates, best, 1e-3)


def test_the_kinds_of_star_surface_serve_two_sides_as_well_as_a_search_over_amplitudes():
    found = {star: max_min(star, [1, 1]) for star in STARS}
    _, paths, direct = found["split"]

    def common_rate(n, angles):
        """With aligned phases, and the powers at which the two SINRs are equal."""
        gains = (direct[n] + np.sum(paths[n] * [np.cos(angles), np.sin(angles)], 1)) ** 2 / 10
        return np.log2(1 + 1 / (1 + np.sum(1 / gains)))

    modes = np.pi / 2 * np.array(list(itertools.product((0, 1), repeat=6)))
    best = {
        "split": [
            -minimize(lambda x, n=n: -common_rate(n, x), np.ones(6)).fun for n in range(DROPS)
        ],
        "switch": [max(common_rate(n, x) for x in modes) for n in range(DROPS)],
        "halves": [common_rate(n, modes[7]) for n in range(DROPS)],
    }
    for star in ("split", "halves"):
        np.testing.assert_allclose(found[star][0], best[star], 1e-3)
    assert np.all(found["switch"][0] <= 1.0001 * np.array(best["switch"]))
    assert found["switch"][0].mean() > 0.995 * np.mean(best["switch"])
    assert np.all(found["coupled"][0] <= 1.001 * found["split"][0])
    assert found["coupled"][0].mean() > 0.995 * found["switch"][0].mean()


def test_li_shen_and_clerckxs_scenario():
    """An ascent in SciPy gives 6.29 from one start, and 4.6 % more from the best of twelve."""
    point = run_of("experiment=li_star", "scenario.power_bs_dbm=10").sweep.points[0]
    problem = replace(irs.draw_problem(point.source.scenario, 64), hardware=point.hardware.whole)
    assert problem.hardware.star == "split" and problem.dl_behind.tolist() == [[0, 0, 1, 1]] * 64
    rates = solved(problem)
    assert rates.mean() == pytest.approx(1.046 * 6.29, abs=3 * rates.std() / 8)


def test_both_solvers_keep_fixed_blocks_and_agree_on_the_precoders():
    rng = np.random.default_rng(3)
    g, b, d = gaussian(rng, DROPS, 2, 4), gaussian(rng, DROPS, 4, 3), gaussian(rng, DROPS, 2, 3)
    blocks = np.linalg.qr(gaussian(rng, DROPS, 1, 4, 4))[0]
    problem = link(g, b, d, 1, 2, group_size=4, reciprocal=False, fixed_theta_blocks=blocks)
    gains = np.linalg.svdvals(d + g @ blocks[:, 0] @ b) ** 2
    for solver in (irs.Accelerated(), irs.EWMMSE(1000)):
        best = [water_filled(own, np.ones(2)) for own in gains]
        np.testing.assert_allclose(solved(problem, solver), best, 1e-3)
        np.testing.assert_allclose(
            irs.solve(problem, solver).design.theta_blocks, blocks, atol=1e-6
        )
