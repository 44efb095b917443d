"""The rates over any surface, against dense equations and full draws of the channels."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.core import block_rows
from irsfd_jax.core.folding import arrivals
from irsfd_jax.core.sampling import arrival_sampler
from irsfd_jax.model.translation import network_at
from tests.helpers import drop, gaussian, random_arrays, random_design, true_channels
from tests.model.test_hardware import ALL, RADIOS, dense_bounds, with_shared_correlation

SIZES = {"ul_user": 2, "dl_user": 2, "ul_antenna": 2, "dl_antenna": 2, "bs_tx": 3, "bs_rx": 3}
HOPS = ("bs_to_irs", "irs_to_bs", "irs_to_dl", "ul_to_irs")
TWO_IRSS = {"irs_count": 2} | {f"{x}_error_profile": [0.1 + n, 4] for n, x in enumerate(HOPS[1:])}
SURFACES = {
    "groups": {"group_size": 3},
    "star": {"star": "split", "ul_behind": [True, False], "dl_behind": [False, True]},
    "two": TWO_IRSS,
    "two of groups": TWO_IRSS | {"group_size": "all"},
}
SIDES = {"ul_behind": [True, False], "dl_behind": [False, True]}
NOISY = {"phase_noise_deg": 25.0, "power_irs": 3.0, "noise_irs": 0.5}
UNEQUAL = TWO_IRSS | {"irs_sizes": (4, 8)}
EACH_IRS = {"ul_behind": [[[1, 0], [0, 0]]] * 2, "dl_behind": [[[0, 1], [1, 1]]] * 2}
SURFACES |= {
    "star of groups": {"star": "split", "group_size": 3} | SIDES,
    "two stars": UNEQUAL | {"star": "split"} | EACH_IRS,
    "unequal groups": UNEQUAL | {"group_size": "all"},
    "time": {"star": "time"} | SIDES,
}


def case(surface, errors="white", drops=2, **keys):
    """With a Θ that no surface allows: the bound holds for any."""
    kind = "white" if errors == "shared" else errors
    arrays = random_arrays(drops=drops, errors=kind, streams=(1, 1), **SIZES)
    problem = irs.make_problem(**arrays | SURFACES[surface] | keys)
    design, rng, size = random_design(problem), np.random.default_rng(3), problem.group_size
    shape = problem.block_sizes.values() if size > 1 else [12]
    parts = {key: gaussian(rng, drops, *shape) for key in problem.hardware.surface_fields}
    if size > 1:
        sizes = problem.irs_sizes or [size] * (12 // size)
        inside = np.arange(size) < np.array(sizes)[:, None]
        inside = inside[:, :, None] & inside[:, None]
        parts = {key: inside * x / 2 for key, x in parts.items()} | {"theta": None}
    if problem.hardware.star == "time":
        parts["reflect_share"] = rng.random(drops)
    return with_shared_correlation(problem) if errors == "shared" else problem, design.updated(
        **parts
    )


@pytest.mark.parametrize(
    ("surface", "errors", "keys"),
    [
        ("groups", "white", RADIOS),
        ("groups", "mixed", {}),
        ("groups", "shared", {}),
        ("star", "white", RADIOS | {"bs_to_dl_cascaded_error_var": 0.02}),
        ("star", "kronecker", {}),
        ("star", "mixed", {}),
        ("two", "mixed", ALL),
        ("two", "shared", {}),
        ("two of groups", "white", {}),
        ("two of groups", "kronecker", {}),
        ("groups", "white", NOISY),
        ("star", "mixed", NOISY),
        ("star of groups", "kronecker", NOISY | RADIOS),
        ("two stars", "white", NOISY),
        ("unequal groups", "white", {}),
        ("time", "shared", NOISY | RADIOS),
        ("time", "white", {"phase_noise_deg": 25.0, "bs_to_dl_cascaded_error_var": 0.02}),
    ],
)
def test_the_bound_is_the_dense_one(double, surface, errors, keys):
    problem, design = case(surface, errors, **keys)
    np.testing.assert_allclose(irs.rate_bound(problem, design), dense_bounds(problem, design), 1e-9)


def whole_channels(problem, design, draws):
    """To each receiver, from all transmit antennas."""
    h = true_channels(problem, draws)
    senders = [(0, h["ul_to_irs"][:, 0]), (1, h["ul_to_irs"][:, 1]), ("bs", h["bs_to_irs"])]
    direct = {"bs": [*h["ul_to_bs"].swapaxes(0, 1), h["bs_to_bs"]]}
    direct |= {j: [*h["ul_to_dl"][:, j].swapaxes(0, 1), h["bs_to_dl"][:, j]] for j in (0, 1)}
    for r, links in direct.items():
        G = h["irs_to_bs"] if r == "bs" else h["irs_to_dl"][:, r]
        paths = [G @ reference.matrix_between(problem, design, r, t) @ B for t, B in senders]
        yield r, np.concatenate(links, -1) + np.concatenate(paths, -1)


@pytest.mark.parametrize(
    ("surface", "errors"),
    [("star", "white"), ("star", "kronecker"), ("two of groups", "white"), ("two stars", "white")],
)
def test_the_metrics_and_the_dense_combiners_are_those_of_full_draws(double, surface, errors):
    problem, design = (drop(x, 0) for x in case(surface, errors))
    P = np.asarray(
        jax.scipy.linalg.block_diag(*design.ul_precoders, np.hstack(design.dl_precoders))
    )
    s, combiners = reference.system_of(problem), reference.combiners_and_bound(problem, design)[0]
    signals = {r: H @ P for r, H in whole_channels(problem, design, 30_000)}
    fixed = ideal = 0
    for n, (flow, F) in enumerate(zip(s.flows, combiners, strict=True)):
        S, noise = signals[flow.r], s.noise[flow.r]
        R = S @ S.conj().mT + noise * np.eye(S.shape[1])
        sampled = np.linalg.solve(R.mean(0), S[..., n].mean(0)).conj()
        np.testing.assert_allclose(sampled, F[0], atol=0.03 * np.abs(F).max())
        mse = np.sum(np.abs(F[0] @ S - np.eye(4)[n]) ** 2, -1) + noise * np.sum(np.abs(F) ** 2)
        fixed += flow.weight * np.maximum(0, -np.log2(mse))
        own = S[..., n, None]
        ideal -= flow.weight * np.log2(1 - (own.conj().mT @ np.linalg.solve(R, own)).real.ravel())
    found = irs.evaluate(problem, design, error_draws=4000)
    for ours, full in ((found.simulated, fixed), (found.ideal_receiver, ideal)):
        assert float(ours) == pytest.approx(full.mean(), abs=4 * full.std() / 3500**0.5)


@pytest.mark.parametrize("surface", ["star", "star of groups", "time"])
def test_the_draws_of_a_noisy_surface_have_the_covariance_of_the_bound(double, surface):
    problem, design = (drop(x, 0) for x in case(surface, **NOISY))

    @jax.jit
    def covariances(problem, design):
        def of(arrivals):
            each = [(x.signals, x.scattered) for x in arrivals]
            return [
                s.mT @ s.conj() + x.after(np.eye(s.shape[-1])[None] + 0j * s[:, :1])
                for s, x in each
            ]

        network, beams, theta = network_at(problem, design)
        draw, keys = arrival_sampler(network, beams, theta), jax.random.key(0)
        drawn = jax.vmap(lambda key: of(draw(key)))(jax.random.split(keys, 4000))
        return [x.mean(axis=0) for x in drawn], of(arrivals(network, beams, theta))

    for drawn, expected in zip(*covariances(problem, design), strict=True):
        np.testing.assert_allclose(drawn, expected, atol=0.03 * np.abs(expected).max())


def test_an_active_surfaces_noise_crosses_each_irss_own_errors(double):
    problem, design = (drop(x, 0) for x in case("two", power_irs=3.0, noise_irs=0.5))

    def as_matrices(name, link):
        if link.error_profile is None:
            return link
        matrix = np.repeat(link.error_profile, 6, -1)[..., None] * np.eye(12) + 0j
        side = "error_rx" if name.endswith("irs") else "error_tx"
        return replace(link, error_profile=None, **{side: matrix})

    rates = [irs.evaluate(x, design) for x in (problem, problem.map_links(as_matrices))]
    np.testing.assert_allclose(*rates, 1e-9)


def test_groups_take_a_diagonal_or_smaller_blocks(double):
    problem, design = case("groups")
    diagonal = random_design(problem)
    larger = replace(problem, hardware=irs.Hardware(group_size=6))
    for each in (design, diagonal):
        np.testing.assert_allclose(irs.rate_bound(larger, each), dense_bounds(problem, each), 1e-9)


@pytest.mark.parametrize("size", [3, 9])
def test_the_gradient_of_unitary_blocks_is_right(double, size):
    rng = np.random.default_rng(0)
    x, weights, step = rng.standard_normal((3, size, 2, 2 * size))

    def value(x):
        unitary = block_rows.orthonormalised(x)
        return (weights * block_rows.times(block_rows.transposed(unitary), unitary)).sum()

    both = jax.jit(jax.value_and_grad(value))
    change = (both(x + 1e-6 * step)[0] - both(x - 1e-6 * step)[0]) / 2e-6
    assert float((both(x)[1] * step).sum()) == pytest.approx(float(change), rel=1e-6)


def excess(design, **keys):
    links = {"bs_to_irs": np.ones((1, 2, 1)), "irs_to_dl": np.ones((1, 1, 1, 2))}
    problem = irs.make_problem(**links, power_bs=1, noise_dl=1, streams_dl=1, dl_behind=1, **keys)
    parts = {key: np.array([x], complex) for key, x in design.items()}
    found = irs.constraint_excess(problem, irs.Design(dl_precoders=np.ones((1, 1, 1, 1)), **parts))
    return float(found["theta"][0])


def test_the_excess_of_a_block():
    turn = {"theta_blocks": [[[0.6, 0.8], [-0.8, 0.6]]]}
    assert excess(turn, group_size=2, reciprocal=False) < 1e-6
    assert excess(turn, group_size=2) == pytest.approx(0.8)
    loud = {"theta_blocks": [[[0, 1.01j], [1.01j, 0]]]}
    assert excess(loud, group_size=2) == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    ("star", "allowed", "other", "distance"),
    [
        ("split", ([0.6, 1j], [0.8, 0]), ([0.6, 0], [0.8, 0]), 1),
        ("coupled", ([0.6, 1j], [-0.8j, 0]), ([0.6, 1], [0.8, 0]), 0.08**0.5 * 2.236068),
        ("switch", ([0, 1j], [1j, 0]), ([0.6, 1], [0.8j, 0]), 0.4**0.5),
        ("halves", ([1j, 0], [0, -1]), ([0, 1], [1, 0]), 2**0.5),
    ],
)
def test_the_excess_of_a_star_element(star, allowed, other, distance):
    found = [excess({"theta": r, "theta_through": t}, star=star) for r, t in (allowed, other)]
    assert found == pytest.approx([0, distance], abs=1e-5)


@pytest.mark.parametrize("keys", [{"group_size": 2, "irs_count": 2}, {"star": "switch"}])
def test_nothing_grows_with_the_square_of_the_elements(keys):
    arrays = random_arrays(drops=1, element=996, ul_user=0) | keys | {"dl_behind": 1}
    arrays["bs_to_irs_error_profile"] = [1, 2][: keys.get("irs_count", 1)]
    program = jax.make_jaxpr(lambda x: irs.evaluate(x, irs.Accelerated()(x)))
    text = str(program(drop(irs.make_problem(**arrays), 0)))
    assert "996" in text and "996,996" not in text and "1992,1992" not in text
