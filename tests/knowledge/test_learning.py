"""Fresh drops in a training step, their pilots, and a network in a sweep."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.engine.estimation import Training
from irsfd_jax.scenario.pilots import noise_of
from tests.helpers import USERS_PATHS, random_design
from tests.knowledge.test_pilots import DUPLEX
from tests.toy_solvers import fixed

EXAMPLES = Path(__file__).parents[2] / "examples"
QUIET = {"progress": False, "compilation_cache": None}
SMALL = {"irs_size": 4, "dl_users": 2, "bs_tx_antennas": 2}
TRAINED = irs.Scenario.downlink(**SMALL, pilot_frames=3, pilot_phases="random")


def fresh(scenario, key=0, drops=8, seed=0):
    return jax.jit(lambda x: irs.fresh_drops(scenario, x, drops, seed))(jax.random.key(key))


def assert_lmmse_of_its_pilots(problem, name, prior):
    pilots = problem.pilots(name)
    v, y, s = pilots.patterns, np.asarray(pilots.received, complex), float(pilots.noise[0])
    seen = v.conj().T @ prior.covariance
    weights = np.linalg.solve(seen @ v + s * np.eye(v.shape[1]), seen)
    expected = prior.mean + np.einsum("...rtf,...fk->...rtk", y - prior.mean @ v, weights)
    np.testing.assert_allclose(problem.paths(name), expected, atol=1e-4 * np.abs(expected).max())


def assert_white_noise(problem, name, variance):
    pilots = problem.pilots(name)
    noise = np.asarray(pilots.received) - np.asarray(problem.truth.paths(name)) @ pilots.patterns
    rows = noise.reshape(-1, noise.shape[-1]) / np.sqrt(variance)
    np.testing.assert_allclose(rows.conj().T @ rows / len(rows), np.eye(len(rows.T)), atol=0.1)
    np.testing.assert_allclose(pilots.noise, variance, rtol=1e-6)


@pytest.mark.parametrize("frames", [3, 8])
@pytest.mark.parametrize("is_fresh", [True, False])
def test_the_pilots_are_the_truth_with_white_noise_and_give_the_estimates(frames, is_fresh):
    scenario = irs.Scenario(**DUPLEX, pilot_frames=frames, pilot_phases="random")
    training = Training(scenario)
    if is_fresh:
        problem = fresh(scenario, drops=1000, seed=3)
    else:
        plain = irs.draw_problem(scenario, 1000, seed=3)
        drawn = replace(plain.on_true_channels(), data_share=None, start_theta=None)
        problem = training.estimated(3, True, drawn, np.arange(1000), shows_pilots=True)
        np.testing.assert_allclose(problem.paths("ul_to_bs"), plain.paths("ul_to_bs"), atol=1e-5)
    for name in USERS_PATHS:
        assert_white_noise(problem, name, noise_of(scenario, name, is_duplex=True))
        assert_lmmse_of_its_pilots(problem, name, training._prior_of_all_drops()[name])


def test_least_squares_and_each_drops_prior_work_in_a_step(double):
    scenario = replace(TRAINED, pilot_frames=6, estimator="ls", prior="each_drop")
    problem = fresh(scenario)
    pilots = problem.pilots("bs_to_dl")
    expected = np.asarray(pilots.received) @ np.linalg.pinv(pilots.patterns)
    np.testing.assert_allclose(problem.paths("bs_to_dl"), expected, rtol=1e-8)
    scenario = replace(TRAINED, prior="each_drop")
    inside, outside = fresh(scenario), irs.fresh_drops(scenario, jax.random.key(0), 8)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-12), inside, outside)


def test_a_key_gives_drops_that_no_sweep_and_no_other_key_has():
    """`jax.random.split` of the seed's key would give the sweep's own."""
    scenario = irs.Scenario.downlink(**SMALL)
    draw = jax.jit(lambda key: irs.fresh_drops(scenario, key, 64).bs_to_dl.estimate)
    keys = jax.random.key(0), jax.random.key(1), jax.random.fold_in(jax.random.key(0), 1)
    each = [*map(draw, keys), irs.draw_problem(scenario, 64).bs_to_dl.estimate]
    assert len(np.unique(np.concatenate(each)[:, 0, 0, 0])) == 4 * 64
    np.testing.assert_array_equal(draw(keys[0]), each[0])
    powers = np.mean(np.abs(each) ** 2, axis=(1, 2, 3, 4))
    assert powers[:3].mean() == pytest.approx(powers[3], rel=0.3)
    with pytest.raises(irs.InputError, match=r"jax\.random\.key"):
        irs.fresh_drops(scenario, 0, 8)


def own_model(places, channel):
    return channel._replace(gain_db=channel.gain_db - 3)


@pytest.mark.parametrize(
    "scenario",
    [
        irs.Scenario(**DUPLEX, error_correlation=0.5),
        irs.Scenario.cells(irs_size=4, nmse_db=-10, channel_model=own_model),
        irs.Scenario.wiretap(irs_size=4, subcarriers=2, relative_cascade_error=0.1),
        irs.Scenario.downlink(
            **SMALL, irs_positions=[[40, 5, 5], [45, -5, 5]], double_reflection=True
        ),
    ],
    ids=["duplex", "cells", "listeners in a band", "double reflection"],
)
def test_the_rate_on_the_truth_has_the_slope_that_differences_show(scenario, double):
    design = random_design(jax.eval_shape(partial(fresh, scenario, drops=2)))
    if scenario.subcarriers:
        design = design.updated(dl_precoders=np.stack([design.dl_precoders] * 2, axis=1))

    @jax.jit
    @jax.value_and_grad
    def rate(turn, key):
        problem = irs.fresh_drops(scenario, key, 2)
        turned = design.updated(theta=design.theta * jnp.exp(1j * turn))
        return irs.rate_bound(problem.on_true_channels(), turned).sum()

    (low, _), (_, slope), (high, _) = (rate(x, jax.random.key(0)) for x in (-1e-4, 0.0, 1e-4))
    assert abs(slope) > 1e-6
    np.testing.assert_allclose(slope, (high - low) / 2e-4, rtol=1e-4)


def test_a_truth_has_the_stated_errors_and_bounded_ones_give_none():
    problem = fresh(irs.Scenario.downlink(**SMALL, nmse_db=-10), drops=2000)
    for name, link in problem.links.items():
        errors = np.abs(problem.truth.links[name].estimate - link.estimate) ** 2
        assert np.mean(errors.mean(axis=(-2, -1)) / link.error_var) == pytest.approx(1, abs=0.05)
    with pytest.raises(irs.InputError, match="no received pilots"):
        problem.pilots("bs_to_dl")
    bounded = jax.eval_shape(
        partial(fresh, irs.Scenario.downlink(**SMALL, relative_error_radius=0.01))
    )
    with pytest.raises(irs.InputError, match="no truth"):
        bounded.on_true_channels()


def matched(gains, problem):
    """To the first frame, at that frame's θ."""
    assert problem.truth is None
    pilots = problem.pilots("bs_to_dl")
    beams = pilots.received[..., 0].conj().mT
    beams = beams / jnp.linalg.norm(beams) * jnp.sqrt(problem.power_bs) * gains[0]
    theta = pilots.patterns[1:, 0] if "element" in problem.sizes else None
    return irs.Design(dl_precoders=beams, theta=theta)


def test_a_sweep_takes_new_weights_as_data_and_stores_them_apart(compilations, tmp_path):
    rates, each = [], [jnp.full(1, x) for x in (1.0, 0.5)]
    for gains in each:
        compilations.clear()
        results = irs.simulate(
            TRAINED, solver=partial(matched, gains), drops=8, output=tmp_path, **QUIET
        )
        rates.append(results.drops.user_power.sum("user").values)
    assert not compilations
    np.testing.assert_allclose(rates[0], 4 * rates[1], rtol=1e-5)


def test_each_users_slot_and_a_problem_in_memory_have_their_own_pilots():
    def noise(problem, _):
        pilots = problem.pilots("bs_to_dl")
        clean = problem.truth.paths("bs_to_dl") @ pilots.patterns
        return np.mean(np.abs(pilots.received - clean) ** 2) / pilots.noise

    loud = replace(TRAINED, pilot_power_dbm=60)
    options = {"solver": irs.NumpySolver(fixed), "own_metrics": noise, "schemes": "IRS"} | QUIET
    for channels in (replace(loud, access_dl="orthogonal"), problem := fresh(loud, drops=64)):
        results = irs.simulate(channels, drops=64, **options)
        assert float(results.drops.own_noise.mean()) == pytest.approx(1, abs=0.15)
    with pytest.raises(irs.InputError, match="no received pilots"):
        irs.simulate(problem, {"irs_size": 2}, **options)


def test_a_file_says_that_it_leaves_the_pilots_out(tmp_path):
    with pytest.warns(irs.InputWarning, match="not the received pilots"):
        irs.save_problem(tmp_path / "drops.npz", fresh(TRAINED))


def test_the_examples_network_soon_beats_lmmse(optimised, unstored, monkeypatch):
    """By its notebook's code, with less training."""
    assert len((EXAMPLES / "graph_network.py").read_text("utf-8").splitlines()) < 150
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setenv("MPLBACKEND", "agg")
    cells = json.loads((EXAMPLES / "graph_network.ipynb").read_text("utf-8"))["cells"]
    code = "\n".join("".join(x["source"]) for x in cells if x["cell_type"] == "code")
    with jax.numpy_rank_promotion("allow"):
        exec(code.replace("steps=1500", "steps=600").replace("drops=512", "drops=32"), names := {})
    gains = names["gains"].query("solver == 'network' and baseline_solver == 'LMMSE'")
    assert len(gains) == 3 and (gains.ci_low[:2] > 0).all()
