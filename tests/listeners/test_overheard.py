"""The listeners' powers and leaks, against the dense reference and against sampled channels."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.model.listening import logistic_harvester
from tests.helpers import drop, gaussian, random_design
from tests.listeners.general_solver import downlink, random_links
from tests.listeners.systems import SYSTEMS, problem_of


def any_design(problem):
    design, rng, sizes = random_design(problem), np.random.default_rng(1), problem.sizes
    (drops,), parts, band = (
        problem.drop_shape,
        {},
        [problem.subcarriers] * bool(problem.subcarriers),
    )
    if problem.extra_streams:
        parts["extra_precoders"] = 0.2 * gaussian(rng, drops, *band, sizes["bs_tx"], 1)
    if band:
        parts["dl_precoders"] = 0.3 * gaussian(rng, drops, *band, 2, sizes["bs_tx"], 1)
    if problem.hardware.star:
        parts |= {"theta": 0.6 * design.theta, "theta_through": 0.8j * design.theta.conj()}
    if problem.hardware.has_groups:
        parts |= {"theta": None, "theta_blocks": np.linalg.qr(gaussian(rng, drops, 2, 2, 2))[0]}
    return replace(design, **parts)


def as_users(one_drop):
    """The listeners in the place of the downlink users."""
    links = {f"{x}_to_dl": getattr(one_drop, f"{x}_to_listener") for x in ("bs", "irs", "ul")}
    numbers = {"noise_dl": one_drop.noise_listener, "weight_dl": one_drop.weight_listener}
    numbers |= {"dl_behind": one_drop.listener_behind, "dl_serving": None}
    return replace(one_drop.without_listeners(), **links, **numbers)


def covariances(one_drop, design, silent=None):
    """At the listeners, while one user is `silent`."""
    precoders = [*design.ul_precoders] if design.ul_precoders is not None else []
    precoders += [*design.dl_precoders, design.extra_precoders]
    precoders = [x * (n != silent) for n, x in enumerate(precoders)]
    of_bs, problem = np.concatenate(precoders[-3:], axis=1), as_users(one_drop)
    system = reference.system_of(problem)
    heard = reference.covariances(problem, design, system, [*precoders[:-3], of_bs, 0 * of_bs])[1]
    return np.array([heard[0], heard[1]])


@pytest.mark.parametrize("name", [x for x in SYSTEMS if x != "uplink"])
def test_powers_and_leaks_are_those_of_the_dense_covariances(name, double):
    design = any_design(problem := problem_of(name))
    received, leaks = irs.received_powers(problem, design), irs.leaked_rates(problem, design)
    for n in range(3):
        one, own = drop(problem, n), drop(design, n)
        whole = covariances(one, own)
        powers = np.trace(whole, axis1=1, axis2=2).real - 2 * one.noise_listener
        np.testing.assert_allclose(received[n], powers, rtol=1e-9)
        for user, each in enumerate(leaks[n]):
            nats = np.linalg.slogdet(whole)[1] - np.linalg.slogdet(covariances(one, own, user))[1]
            np.testing.assert_allclose(each, nats / np.log(2), rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("name", ["full duplex", "distortion", "cells"])
def test_an_extra_stream_disturbs_as_a_user_of_weight_0_would(name, double):
    design = any_design(problem := problem_of(name))
    one, own = drop(problem, 0), drop(design, 0)

    def one_more(link):
        return jax.tree.map(lambda x: np.concatenate([x, x[:1]]), link)

    links = {x: one_more(getattr(one, x)) for x in ("bs_to_dl", "irs_to_dl", "ul_to_dl")}
    numbers = {"weight_dl": np.r_[one.weight_dl, 0], "noise_dl": one_more(one.noise_dl)}
    wider = replace(one.without_listeners().without_sides(), **links, **numbers, dl_serving=None)
    precoders = np.concatenate([own.dl_precoders, own.extra_precoders[None]])
    _, expected = reference.combiners_and_bound(wider, replace(own, dl_precoders=precoders))
    assert float(irs.rate_bound(problem, design)[0]) == pytest.approx(expected, rel=1e-9)


def test_a_band_has_the_mean_of_its_subcarriers(double):
    design = any_design(problem := problem_of("subcarriers"))

    def at(n):
        parts = {x: getattr(design, x)[:, n] for x in ("dl_precoders", "extra_precoders")}
        return problem.at_subcarrier(n), replace(design, **parts)

    for measure in (irs.received_powers, irs.leaked_rates):
        each = [measure(*at(n)) for n in range(3)]
        np.testing.assert_allclose(measure(problem, design), np.mean(each, axis=0), rtol=1e-9)


def test_time_switching_weighs_its_two_parts_by_their_shares(double):
    problem = problem_of("time switching")
    design = replace(any_design(problem), reflect_share=np.full(3, 0.3))
    split, parts = replace(problem, hardware=irs.Hardware(star="split")), []
    for behind, off in enumerate(("theta_through", "theta")):
        sends = (np.asarray(problem.dl_behind) == behind)[..., None, None]
        changes = {off: 0 * design.theta, "dl_precoders": sends * design.dl_precoders}
        parts.append(replace(design, **changes, reflect_share=None))
    for measure in (irs.received_powers, irs.leaked_rates):
        expected = 0.3 * measure(split, parts[0]) + 0.7 * measure(split, parts[1])
        np.testing.assert_allclose(measure(problem, design), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("noise", [1e-7, 1, 1e3])
def test_single_precision_keeps_the_leaks_at_any_snr_and_physical_scale(noise):
    links = random_links(0, 3, antennas=2)
    links = {name: x * (1e-3 if "irs" in name else 1e-6) for name, x in links.items()}

    def leaks():
        problem = downlink(links, 1e-12 * noise, extra_streams=1)
        return np.array(irs.leaked_rates(problem, any_design(problem)))

    with jax.enable_x64(True):
        expected = leaks()
    np.testing.assert_allclose(leaks(), expected, rtol=1e-3, atol=2e-6)


def test_the_gradient_of_the_leaks_is_their_slope(double):
    design = any_design(problem := problem_of("correlated errors"))
    change = gaussian(np.random.default_rng(2), *design.dl_precoders.shape)

    def total(step):
        moved = replace(design, dl_precoders=design.dl_precoders + step * change)
        return irs.leaked_rates(problem, moved).sum()

    assert jax.grad(total)(0.0) == pytest.approx(float(total(1e-6) - total(-1e-6)) / 2e-6, rel=1e-6)


def test_the_secrecy_rate_on_the_draws_is_that_of_sampled_channels(double):
    links = {k: x for k, x in random_links(0, 1, users=1).items() if "irs" not in k}
    problem = downlink(links, 0.05, bs_to_listener_error_var=2.0, extra_streams=1)
    p, q = links["bs_to_dl"][0, 0].conj().T / 3, np.array([[0.3], [0.1j], [0], [-0.2]])
    design = irs.Design(dl_precoders=p[None, None], extra_precoders=q[None])
    true = links["bs_to_listener"] + 2.0**0.5 * gaussian(np.random.default_rng(0), 40_000, 2, 1, 4)
    leaks = np.log2(1 + abs(true @ p) ** 2 / (0.05 + abs(true @ q) ** 2)).max(axis=1)
    expected = np.maximum(0, float(irs.rate_bound(problem, design)[0]) - leaks).mean()
    found = float(irs.simulated_secrecy_rate(problem, design, error_draws=40_000)[0])
    closed_form = irs.objective_value(replace(problem, objective="secrecy_rate"), design)[0]
    assert found == pytest.approx(expected, abs=0.02) and abs(closed_form - expected) > 0.1


def test_without_errors_the_draws_give_the_closed_form(double):
    problem = replace(problem_of("full duplex").without_errors(), objective="secrecy_rate")
    solution = irs.solve(problem)
    found = irs.simulated_secrecy_rate(problem, solution, error_draws=1)
    np.testing.assert_allclose(found, irs.objective_value(problem, solution), rtol=1e-9)


def test_the_logistic_harvester_is_the_published_curve(double):
    power = np.array([0, 1e-9, 1e-3, 0.014, 1])
    offset = 1 / (1 + np.exp(150 * 0.014))
    expected = 0.024 * (1 / (1 + np.exp(-150 * (power - 0.014))) - offset) / (1 - offset)
    np.testing.assert_allclose(logistic_harvester(jax.numpy.array(power)), expected, rtol=1e-7)
