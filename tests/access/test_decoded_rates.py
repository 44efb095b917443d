"""The rates of successive decoding: against the dense equations, sampled signals, closed forms."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import irsfd_jax as irs
from irsfd_jax import reference
from tests.access.systems import DROPS, SYSTEMS, any_design, problem_of
from tests.helpers import drop, gaussian, random_problem, true_channels

pytestmark = pytest.mark.usefixtures("double")
DOWNLINKS = "noma", "rsma"


def log2_det(matrices):
    return np.linalg.slogdet(matrices)[1] / np.log(2)


@pytest.mark.parametrize("access", DOWNLINKS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_bound_is_that_of_the_dense_equations(name, access):
    problem, rng = problem_of(name, access), np.random.default_rng(0)
    shapes = {x: (DROPS, problem.sizes[f"{x}_user"]) for x in problem.directions}
    problem = replace(problem, **{f"weight_{x}": rng.random(shape) for x, shape in shapes.items()})
    design = any_design(problem)
    dense = [reference.combiners_and_bound(*drop((problem, design), n))[1] for n in range(DROPS)]
    np.testing.assert_allclose(irs.rate_bound(problem, design), dense, rtol=1e-9)


@pytest.mark.parametrize("access", DOWNLINKS)
def test_a_rate_is_a_mean_over_the_subcarriers(access):
    problem = problem_of("subcarriers", access)
    narrow = [problem.at_subcarrier(n) for n in range(3)]
    each = [any_design(narrow[0], n) for n in range(3)]
    keys = [k for k, x in vars(each[0]).items() if "precoder" in k and x is not None]
    design = replace(each[0], **{k: np.stack([getattr(x, k) for x in each], 1) for k in keys})
    each = [replace(design, **{k: getattr(x, k) for k in keys}) for x in each]
    mean = np.mean(list(map(irs.user_bounds, narrow, each)), axis=0)
    np.testing.assert_allclose(irs.user_bounds(problem, design), mean, rtol=1e-9)


def decodings_of(access, design, links):
    """For each, its user, its message, those before it, and what all messages leave there."""
    theta, each = design.theta[None, None, None], []
    if access == "sic":
        h = links["ul_to_bs"] + links["irs_to_bs"][:, None] * theta @ links["ul_to_irs"]
        arriving, order = list((h @ design.ul_precoders[None]).swapaxes(0, 1)), [*design.ul_order]
        return [(k, k, order[: order.index(k)], arriving) for k in order]
    h = links["bs_to_dl"] + links["irs_to_dl"] * theta @ links["bs_to_irs"][:, None]
    messages = [*design.dl_precoders, *[design.common_precoder] * (access == "rsma")]
    for k in range(3):
        chain = [3, k] if access == "rsma" else design.dl_order[: [*design.dl_order].index(k) + 1]
        arriving = [h[:, k] @ x for x in messages]
        each += [(k, message, chain[:n], arriving) for n, message in enumerate(chain)]
    return each


def user_rates(design, rates):
    """From (message, rate) of each decoding."""
    least = [np.min([x for m, x in rates if m == n], 0) for n in sorted({m for m, _ in rates})]
    return np.array([x + (design.common_shares[k] * least[3] if least[3:] else 0)
                     for k, x in enumerate(least[:3])])  # fmt: skip


@pytest.mark.parametrize("access", ["sic", *DOWNLINKS])
def test_the_rates_are_those_of_sampled_signals(access):
    """Receivers subtract what they expect, and filter what is left."""
    name, other = ("ul", "dl") if access == "sic" else ("dl", "ul")
    sizes = {f"{name}_user": 3, f"{other}_user": 0, "ul_antenna": 2, "dl_antenna": 2, "element": 4}
    whole = replace(random_problem(drops=1, **sizes), **{f"access_{name}": access})
    whole = replace(whole, **{f"weight_{name}": 1})
    problem, design = drop((whole, any_design(whole)), 0)
    rng, draws = np.random.default_rng(1), 100_000
    true = decodings_of(access, design, true_channels(problem, draws))
    known = decodings_of(access, design, {k: x.estimate[None] for k, x in problem.links.items()})
    found = {"bound": [], "simulated": [], "ideal_receiver": []}
    for (k, message, before, arriving), (*_, expected) in zip(true, known, strict=True):
        noise = problem.noise_bs if access == "sic" else problem.noise_dl[k]
        left = [x - expected[n] if n in before else x for n, x in enumerate(arriving)]
        symbols, white = gaussian(rng, len(left), draws, 2, 1), np.eye(left[0].shape[1])[None]
        y = np.sum(left @ symbols, axis=0) + noise**0.5 * gaussian(rng, draws, len(white[0]), 1)
        combiner = np.linalg.lstsq(y[..., 0], symbols[message, ..., 0])[0].T[None]
        error = (combiner @ y - symbols[message])[..., 0]
        found["bound"].append((message, -log2_det(error.T @ error.conj() / draws)))
        errors = [combiner @ x - np.eye(2)[None] * (n == message) for n, x in enumerate(left)]
        mse = sum(x @ x.conj().mT for x in [*errors, noise**0.5 * combiner])
        found["simulated"].append((message, np.maximum(0, -log2_det(mse))))
        powers = [x @ x.conj().mT * (n not in before) for n, x in enumerate(arriving)]
        all_left = noise * white + sum(powers)
        rate = log2_det(all_left) - log2_det(all_left - powers[message])
        found["ideal_receiver"].append((message, rate))
    ours = irs.evaluate(problem, design, 20_000)
    means = {k: user_rates(design, [(m, x.mean()) for m, x in each]) for k, each in found.items()}
    np.testing.assert_allclose(irs.user_bounds(problem, design), means["bound"], rtol=0.015)
    for metric, rates in means.items():
        assert getattr(ours, metric) == pytest.approx(rates.sum(), rel=0.006)
    assert ours.bound < ours.simulated < ours.ideal_receiver
    # In an outage, the worst receiver of each draw counts.
    for metric in ("simulated", "ideal_receiver"):
        asked = replace(problem, objective=irs.Objective(max_outage=0.2, outage_rate=metric))
        quantiles = np.quantile(user_rates(design, found[metric]), 0.2, axis=1)
        np.testing.assert_allclose(irs.outage_rates(asked, design, 20_000), quantiles, rtol=0.025)


def test_sic_reaches_the_uplinks_capacity_in_any_order():
    problem = random_problem(dl_user=0, ul_user=3, element=0, errors="none", noise=1e-9)
    problem = replace(problem, access_ul="sic", weight_ul=1)
    for seed in range(3):
        design = any_design(problem, seed)
        signals = np.concatenate(
            (problem.ul_to_bs.estimate @ design.ul_precoders).swapaxes(0, 1), 2
        )
        capacity = log2_det(np.eye(5)[None] + signals @ signals.conj().mT / 1e-9)
        np.testing.assert_allclose(irs.rate_bound(problem, design), capacity, rtol=1e-9)
        with jax.enable_x64(False):
            np.testing.assert_allclose(irs.rate_bound(problem, design), capacity, rtol=1e-5)


@pytest.mark.parametrize("distortion_db", [None, -10])
def test_the_worst_case_keeps_the_error_of_a_cancelled_signal(distortion_db):
    rng, radius = np.random.default_rng(2), 0.3
    h, (p, common) = gaussian(rng, 2, 2), (gaussian(rng, 2, 2), 3 * gaussian(rng, 2))
    numbers = {"power_bs": 99, "noise_dl": 0.1, "streams_dl": 1, "error_radius_dl": radius}
    numbers |= {"access_dl": "rsma", "rx_distortion_db": distortion_db}
    problem = irs.make_problem(bs_to_dl=h[None, :, None], **numbers)
    parts = {"common_precoder": common[None, :, None], "common_shares": [[0.25, 0.75]]}
    design = irs.Design(dl_precoders=p[None, :, :, None], **parts)

    def rate(x, k, is_common):
        error = (x[:2] + 1j * x[2:]) * radius / max(np.linalg.norm(x), 1)
        powers = np.abs((h[k] + error) @ np.stack([*p, common]).T) ** 2
        noise = 0.1 + (0 if distortion_db is None else 0.1 * (0.1 + powers.sum()))
        if is_common:
            return np.log2(1 + powers[2] / (noise + powers[:2].sum()))
        return np.log2(1 + powers[k] / (noise + powers[1 - k] + np.abs(error @ common) ** 2))

    def worst(*which):
        return min(minimize(rate, x, which).fun for x in rng.normal(size=(20, 4)))

    of_common = min(worst(k, True) for k in range(2))
    expected = [worst(k, False) + share * of_common for k, share in enumerate([0.25, 0.75])]
    np.testing.assert_allclose(irs.user_bounds(problem, design)[0], expected, rtol=1e-5)


def test_a_common_stream_hides_nothing_from_a_listener():
    """One user's two streams leak what they would leak as one message."""
    rng = np.random.default_rng(3)
    h, g, p = gaussian(rng, 1, 1, 2, 3), gaussian(rng, 1, 1, 2, 3), gaussian(rng, 1, 1, 3, 2)
    numbers = {"power_bs": 9, "noise_dl": 0.01, "noise_listener": 0.01, "streams_dl": 2}
    linear = irs.make_problem(bs_to_dl=h, bs_to_listener=g, **numbers)
    parts = {"common_precoder": p[:, 0, :, 1:], "common_shares": [[1]]}
    split = replace(linear, access_dl="rsma", streams_dl=1), irs.Design(None, p[..., :1], **parts)
    for measure in (irs.user_bounds, irs.leaked_rates, irs.received_powers):
        np.testing.assert_allclose(measure(*split), measure(linear, irs.Design(None, p)), rtol=1e-9)
    secret = irs.simulated_secrecy_rate(*split)
    np.testing.assert_allclose(secret, irs.simulated_secrecy_rate(linear, irs.Design(None, p)))


def test_a_common_stream_counts_in_the_power():
    problem = problem_of("downlink", "rsma", objective=irs.Objective("least_power", min_rate_dl=1))
    design = any_design(problem)
    sent = sum((np.abs(x) ** 2).reshape(DROPS, -1).sum(1)
               for x in (design.dl_precoders, design.common_precoder))  # fmt: skip
    np.testing.assert_allclose(irs.objective_value(problem, design), sent)
    np.testing.assert_allclose(irs.constraint_excess(problem, design)["power_bs"], sent - 1)


@pytest.mark.parametrize("access", DOWNLINKS)
def test_the_gradient_is_that_of_finite_differences(access):
    problem = problem_of("full duplex", access)
    design = any_design(problem)

    def total(step):
        turned = design.theta * jax.numpy.exp(1j * step * np.arange(4)[None])
        moved = replace(design, theta=turned, dl_precoders=design.dl_precoders + step)
        return irs.rate_bound(problem, moved).sum()

    np.testing.assert_allclose(jax.grad(total)(0.0), (total(1e-6) - total(-1e-6)) / 2e-6, rtol=1e-5)
