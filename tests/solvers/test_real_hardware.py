"""Designs for real hardware, against exhaustive searches and closed forms."""

import itertools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import irsfd_jax as irs
from tests.helpers import gaussian, random_arrays

ELEMENTS, DROPS = 6, 32


def lossy(phase):
    rise = ((jnp.sin(phase - 0.43 * jnp.pi) + 1) / 2) ** 1.6
    return (0.2 + 0.8 * rise) * jnp.exp(1j * phase)


def link(direct=1.0, scale=1.0, **hardware):
    """Single antennas, so the rate follows from θ alone. Also d, g and b."""
    rng = np.random.default_rng(0)
    d, g, b = (
        direct * gaussian(rng, DROPS),
        gaussian(rng, DROPS, ELEMENTS),
        gaussian(rng, DROPS, ELEMENTS),
    )
    problem = irs.make_problem(
        bs_to_dl=scale**2 * d.reshape(-1, 1, 1, 1), irs_to_dl=scale * g[:, None, None],
        bs_to_irs=scale * b[..., None], power_bs=1, noise_dl=scale**4, streams_dl=1, **hardware,
    )  # fmt: skip
    return problem, d, g, b


def solved_rates(problem):
    solution = irs.solve(problem)
    assert not np.any(solution.status == irs.Status.FAILED)
    assert all(x.max() <= 1e-5 for x in irs.constraint_excess(problem, solution).values())
    return np.asarray(irs.rate_bound(problem, solution), float)


def best_rates(states, d, g, b):
    choices = np.array(list(itertools.product(np.asarray(states), repeat=ELEMENTS)))
    return np.log2(1 + np.abs(d[:, None] + (g * b) @ choices.T).max(axis=1) ** 2)


@pytest.mark.parametrize("direct", [0, 1])
@pytest.mark.parametrize("hardware", [{"phase_bits": 1}, {"phase_bits": 2, "min_amplitude": 0.2}])
def test_few_bits_come_near_an_exhaustive_search(hardware, direct):
    problem, *paths = link(direct, **hardware)
    states = lossy(np.pi / 2 * np.arange(4)) if "min_amplitude" in hardware else [1, -1]
    best, rates = best_rates(states, *paths), solved_rates(problem)
    assert np.all(rates <= best + 1e-4) and rates.mean() >= 0.99 * best.mean()


@pytest.mark.parametrize(
    "states", [[0, 0, 1, 1], [0.9, 0.5j, -0.3 + 0.1j, 0.2], [0, 0.3, 0.6, 1], [1, 1, 1, 0.9j]]
)
@pytest.mark.parametrize(("direct", "share"), [(1, 0.99), (0, 0.97)])
def test_lopsided_tables_come_as_near_as_the_docs_say(states, direct, share):
    problem, *paths = link(direct, surface_states=states)
    best, rates = best_rates(states, *paths), solved_rates(problem)
    assert np.all(rates <= best + 1e-4) and rates.mean() >= share * best.mean()


def best_on_curve(values, d, g, b):
    """Each element's best value towards a common direction, over all directions."""
    turns = np.exp(2j * np.pi * np.arange(360) / 360)
    support = (turns.conj()[:, None] * np.asarray(values)).real.max(axis=1)
    needed = np.angle(turns[:, None, None] / (g * b)) * 180 / np.pi
    reach = np.abs(g * b) * np.interp(needed, np.arange(360), support, period=360)
    return np.log2(1 + (reach.sum(-1) + (turns.conj()[:, None] * d).real).max(axis=0) ** 2)


def varactor(farads):
    """A resonance that covers about 300 degrees, with a control of order 1e-12."""
    detuning = 4 * (farads / 1e-12 - 2)
    return (1j * detuning - 0.6) / (1j * detuning + 1)


@pytest.mark.parametrize(
    ("hardware", "values"),
    [
        ({"min_amplitude": 0.2}, lambda: lossy(np.linspace(0, 7, 2000))),
        ({"surface_response": lossy}, lambda: lossy(np.linspace(0, 7, 2000))),
        (
            {"surface_response": varactor, "control_range": (1e-12, 3e-12)},
            lambda: varactor(np.linspace(1e-12, 3e-12, 2000)),
        ),
    ],
)
def test_a_continuous_response_comes_near_its_optimum(hardware, values):
    problem, *paths = link(scale=1e-4, **hardware)
    best, rates = best_on_curve(values(), *paths), solved_rates(problem)
    assert np.all(rates <= best + 1e-3) and rates.mean() >= 0.99 * best.mean()


@pytest.mark.parametrize("scale", [1, 1e-4])
@pytest.mark.parametrize("budget", [1e-3, 10, 1e6])
def test_an_active_surface_reaches_the_closed_form(budget, scale):
    problem, _, g, b = link(0, scale, power_irs=budget * scale**2, noise_irs=0.1 * scale**2)
    g2, b2 = np.abs(g) ** 2, np.abs(b) ** 2
    snr = np.sum(g2 * b2 / (0.1 * g2 + (b2 + 0.1) / budget), axis=1)
    np.testing.assert_allclose(solved_rates(problem), np.log2(1 + snr), 3e-3)


def test_an_active_surface_leaves_a_budget_that_would_drown_the_direct_path():
    problem, d, _, b = link(5, power_irs=1e8, noise_irs=1.0)
    best = np.log2(1 + np.abs(d) ** 2 + np.sum(np.abs(b) ** 2, axis=1))
    assert solved_rates(problem).mean() >= 0.99 * best.mean()


@pytest.fixture(scope="module")
def duplex():
    hardware = {"phase_bits": 2, "power_irs": 5.0, "noise_irs": 0.01, "phase_noise_deg": 10}
    hardware |= {"tx_distortion_db": -30, "rx_distortion_db": -30, "cancel_si": True}
    sizes = {"ul_antenna": 2, "dl_antenna": 2, "bs_tx": 3, "bs_rx": 2, "element": 4}
    return irs.make_problem(**random_arrays(streams=(1, 1), **sizes), **hardware)


def test_with_all_effects_no_precoder_nearby_is_better(duplex):
    design = irs.solve(duplex, irs.Accelerated(1000, tolerance=1e-7)).design
    rates, rng = solved_rates(duplex), np.random.default_rng(0)
    np.testing.assert_allclose(rates, irs.rate_bound(duplex, design), 0.01)
    for _ in range(20):
        other = design.dl_precoders + 0.03 * gaussian(rng, *design.dl_precoders.shape)
        other *= jnp.linalg.norm(design.dl_precoders, axis=2, keepdims=True) / jnp.linalg.norm(
            other, axis=2, keepdims=True
        )
        moved = design.updated(dl_precoders=other)
        load = 1 + irs.constraint_excess(duplex, moved)["power_irs"][:, None]
        moved = moved.updated(theta=moved.theta / jnp.sqrt(jnp.maximum(load, 1)))
        assert np.all(irs.rate_bound(duplex, moved) <= irs.rate_bound(duplex, design) * (1 + 1e-4))


@pytest.mark.parametrize("dead", ["irs", "to_irs", "_"])
def test_dead_links_give_feasible_designs(duplex, dead):
    silent = duplex.map_links(
        lambda name, x: (
            replace(x, estimate=0 * x.estimate, error_var=0 * x.error_var) if dead in name else x
        )
    )
    quiet = replace(silent, hardware=replace(duplex.hardware, noise_irs=0))
    for problem in (silent, quiet):
        assert np.all((solved_rates(problem) > 1) == (dead != "_"))


@pytest.mark.parametrize("limit", [0, 1, 30])
def test_any_iteration_limit_is_kept_and_gives_allowed_states(duplex, limit):
    solution = irs.solve(duplex, irs.Accelerated(limit))
    assert np.all(solution.status != irs.Status.FAILED) and solution.iterations.max() <= limit


def test_ewmmse_refuses_a_phase_step_that_it_lacks_and_climbs_without_one(duplex):
    with pytest.raises(irs.InputError, match=r"EWMMSE has no step for hardware\.phase_bits"):
        irs.solve(duplex, irs.EWMMSE())
    radios = irs.Hardware(tx_distortion_db=-10, rx_distortion_db=-13, cancel_si=True)
    bare = replace(duplex, hardware=radios).map_links(lambda name, x: None if "irs" in name else x)
    rates = [irs.rate_bound(bare, irs.solve(bare, irs.EWMMSE(n, tolerance=0))) for n in (1, 3, 300)]
    assert np.all(np.diff(rates, axis=0) >= 0)
    design = irs.solve(bare, irs.EWMMSE(300, tolerance=0)).design

    def bound(shrink):
        scaled = {
            key: shrink[n] * getattr(design, key)
            for n, key in enumerate(["ul_precoders", "dl_precoders"])
        }
        return -float(irs.rate_bound(bare, design.updated(**scaled))[0])

    assert (
        minimize(bound, [1, 1], method="Powell", bounds=[(0.8, 1)] * 2).fun >= bound([1, 1]) - 1e-3
    )
