"""The sampled metrics against full draws of the true channels, in NumPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.core.link import Link
from tests.helpers import KINDS, drop, gaussian, random_design, random_problem, true_channels

pytestmark = pytest.mark.usefixtures("double")
DRAWS = 1600


def rates_on(true, design):
    """Each user's unclipped rate with the design's combiners, and the ideal receivers' sum."""
    system, theta = (
        reference.system_of(true),
        design.theta if design.theta is not None else np.ones(1),
    )
    precoders, combiners = (
        [user for name in true.directions for user in getattr(design, f"{name}_{part}")]
        for part in ("precoders", "combiners")
    )
    paths = reference.reflected_paths(system, theta)
    received = reference.received(system, *reference.sent(system, precoders), theta, paths)
    rates = []
    for i, p, f in zip(system.flows, precoders, combiners, strict=True):
        gain = f @ (system.D[i.r, i.t].hat + paths[i.r, i.t]) @ p
        mse = f @ received[i.r] @ f.conj().T - gain - gain.conj().T + np.eye(i.streams)
        rates.append(-i.weight * np.log2(np.linalg.det(mse).real))
    return np.array(rates), reference.combining(system, precoders, received, paths)[2]


def with_combiners(problem, design):
    filters = iter(reference.combiners_and_bound(problem, design)[0])
    counts = {name: problem.sizes[f"{name}_user"] for name in problem.directions}
    parts = {
        f"{x}_combiners": np.array([next(filters) for _ in range(n)]) for x, n in counts.items()
    }
    return replace(design, **parts)


def correlated_scenario():
    sizes = {"bs_tx_antennas": 3, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 2}
    scenario = irs.Scenario(**sizes, irs_size="2x3", error_correlation=0.8, direct_loss_db=10)
    return irs.draw_problem(scenario, 1)


@pytest.mark.parametrize("kind", [*KINDS, "shared_correlation"])
def test_one_draw_has_the_distribution_of_a_full_draw(kind):
    problem = random_problem(**KINDS[kind]) if kind in KINDS else correlated_scenario()
    problem = problem.map_links(
        lambda _, x: x if x.error_var is None else replace(x, error_var=5 * x.error_var)
    )
    design, problem = drop(random_design(problem), 0), drop(problem, 0)
    design = with_combiners(problem, design)
    repeated = jax.tree.map(lambda x: np.repeat(x[None], DRAWS, axis=0), (problem, design))
    ours = irs.evaluate(*repeated, error_draws=1)

    channels = true_channels(problem, DRAWS)
    full = [
        rates_on(problem.map_links(lambda name, _: Link(channels[name][n])), design)  # noqa: B023
        for n in range(DRAWS)
    ]
    simulated, ideal = np.array([(each.clip(0).sum(), whole) for each, whole in full]).T
    assert stats.ks_2samp(ours.simulated, simulated).pvalue > 1e-3
    assert stats.ks_2samp(ours.ideal_receiver, ideal).pvalue > 1e-3
    for metric, known in (("bound", problem), ("perfect_csi", problem.without_errors())):
        expected = reference.combiners_and_bound(known, design)[1]
        np.testing.assert_allclose(getattr(ours, metric), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The design's combiners")
def test_with_no_errors_the_draws_equal_the_dense_equations():
    problem = random_problem(**KINDS["crowded"])
    problem = problem.map_links(lambda _, x: replace(x, error_var=0.0))
    design, problem = drop(random_design(problem), [0]), drop(problem, [0])
    good = with_combiners(drop(problem, 0), drop(design, 0))
    off = good.dl_combiners + 0.3 * gaussian(np.random.default_rng(0), 4, 2, 2)
    design = replace(design, ul_combiners=good.ul_combiners[None], dl_combiners=off[None])
    terms, ideal = rates_on(drop(problem, 0), drop(design, 0))
    assert terms.min() < 0 < terms.max(), "the clipping at zero must come into play"
    metrics = irs.evaluate(problem, design, error_draws=3)
    np.testing.assert_allclose(metrics.simulated, terms.clip(0).sum(), rtol=1e-9)
    np.testing.assert_allclose(metrics.ideal_receiver, ideal, rtol=1e-9)


def test_a_streams_phase_changes_no_draw():
    problem = random_problem()
    design = random_design(problem)
    turned = design.updated(dl_precoders=design.dl_precoders * np.exp([2j, -1j]))
    np.testing.assert_allclose(*(irs.evaluate(problem, x) for x in (design, turned)), rtol=1e-9)


def test_bound_lies_below_simulated_and_that_below_the_ideal_receiver():
    problem = random_problem(**KINDS["crowded"])
    design = irs.solve(problem, irs.EWMMSE()).design
    metrics = irs.evaluate(problem, design, error_draws=300)
    assert np.all(metrics.bound < metrics.simulated)
    assert np.all(metrics.simulated < metrics.ideal_receiver)
