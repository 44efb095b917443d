"""Outage targets, judged on true channels that NumPy draws."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2

import irsfd_jax as irs
from irsfd_jax.benchmark.semidefinite import bernstein_power
from irsfd_jax.core.outage import quantiles
from irsfd_jax.model.objectives import goal_of
from irsfd_jax.model.translation import Translation
from irsfd_jax.solvers.accelerated.quantile_model import modelled_quantiles
from tests.helpers import drop, random_design, random_problem, read_table, true_channels

pytestmark = pytest.mark.filterwarnings("ignore:.*(infeasible|miss a minimum rate)")
DOWNLINK = {"ul_user": 0, "dl_user": 3, "dl_antenna": 1, "bs_tx": 4, "streams": (1, 1)}
IDEAL, DRAWS = {"outage_rate": "ideal_receiver"}, 100_000
FEW = {"schemes": ["no-IRS", "No-IRS-Non-RB"], "chunk_size": 8, "progress": False}


def downlink(kind="sum_rate", drops=8, **settings):
    problem = random_problem(drops=drops, element=0, **DOWNLINK)
    return replace(problem, weight_dl=1.0, objective=irs.Objective(kind, **settings))


def drawn_rates(problem, design, n):
    """Of one drop: (draw, user)."""
    one, own = drop(problem, n), drop(design, n)
    links = true_channels(one, DRAWS, seed=n)
    rows = links["bs_to_dl"][:, :, 0]
    if own.theta is not None:
        rows = rows + (links["irs_to_dl"][:, :, 0] * own.theta) @ links["bs_to_irs"]
    signals = rows @ own.dl_precoders[..., 0].T
    wanted = np.einsum("dkk->dk", signals)
    rest = (abs(signals) ** 2).sum(-1) - abs(wanted) ** 2 + one.noise_dl
    if problem.objective.outage_rate == "ideal_receiver":
        return np.log2(1 + abs(wanted) ** 2 / rest)
    combiners = own.dl_combiners[:, 0, 0]
    return np.maximum(0, -np.log2(abs(combiners * wanted - 1) ** 2 + abs(combiners) ** 2 * rest))


def noise_of(share):
    return 3 * np.sqrt(share * (1 - share) / DRAWS)


def assert_meets_the_target(problem, solution, drops=range(4)):
    own = problem.objective
    for n in drops:
        outages = np.mean(drawn_rates(problem, solution.design, n) < own.min_rate_dl[n], axis=0)
        assert np.all(outages <= own.max_outage[n] + noise_of(own.max_outage[n]))
        assert np.all(outages >= 0.2 * own.max_outage[n]), "or it wastes power"


def test_a_quantile_is_an_order_statistic():
    rates = np.random.default_rng(0).exponential(size=(3, 1000)).astype("f4")
    rates[1, :100], rates[2] = 0, 0
    padded = jnp.pad(rates, [(0, 0), (0, 24)], constant_values=np.inf)
    for share, place in ((0.001, 1), (0.05, 50), (0.5, 500)):
        np.testing.assert_array_equal(quantiles(padded, share), np.sort(rates)[:, place])
    assert np.isnan(quantiles(padded.at[0, 3].set(np.nan), 0.05)[0])


@pytest.mark.parametrize("rate", ["simulated", "ideal_receiver"])
def test_the_quantiles_and_their_model_are_those_of_true_channels(rate, optimised):
    problem = random_problem(drops=1, errors="kronecker", **DOWNLINK)
    problem = replace(problem, objective=irs.Objective(max_outage=0.1, outage_rate=rate))
    hops = (
        problem.bs_to_dl.estimate,
        problem.irs_to_dl.estimate @ problem.bs_to_irs.estimate[:, None],
    )
    beams = np.linalg.pinv(np.sum(hops, axis=0)[:, :, 0]).mT[..., None]
    given = irs.Design(dl_precoders=beams / np.linalg.norm(beams), theta=np.ones((1, 12)))
    design = irs.solve(replace(problem, objective=None), lambda _: drop(given, 0)).design
    found, rates = irs.outage_rates(problem, design)[0], drawn_rates(problem, design, 0)
    assert np.all(found > 0.2)
    np.testing.assert_allclose(
        np.mean(rates < np.array(found), axis=0), 0.1, atol=2 * noise_of(0.1)
    )

    @jax.jit
    def model(problem, design):
        whole = Translation([problem])
        return jnp.concatenate(modelled_quantiles(goal_of(whole).outage, *whole.at([design])))

    assert np.all(abs(model(drop(problem, 0), drop(design, 0)) - found) < 0.1 * rates.std(axis=0))


@pytest.mark.parametrize("rate", ["simulated", "ideal_receiver"])
def test_the_model_holds_for_several_streams_in_full_duplex(rate):
    sizes = {"ul_antenna": 2, "dl_antenna": 3, "bs_tx": 3, "bs_rx": 3, "element": 4}
    problem = random_problem(drops=1, noise=0.01, **sizes)
    design = random_design(problem)
    own = irs.Objective(max_outage=0.1, outage_rate=rate)
    problem = replace(problem, objective=own, hardware=irs.Hardware(cancel_si=True))

    @jax.jit
    def model(problem, design):
        whole = Translation([problem])
        return jnp.concatenate(modelled_quantiles(goal_of(whole).outage, *whole.at([design])))

    found = irs.outage_rates(problem, design, 8000)[0]
    assert np.all(found > 0.3)
    np.testing.assert_allclose(model(drop(problem, 0), drop(design, 0)), found, atol=0.1)


@pytest.mark.parametrize(("share", "draws"), [(0.1, 2**15), (0.001, 2**17)])
def test_one_user_needs_the_power_of_the_non_central_chi_squared_law(share, draws, optimised):
    problem = downlink("least_power", min_rate_dl=[2, 0, 0], max_outage=share, **IDEAL)
    link = drop(problem.bs_to_dl, (slice(None), 0))
    half, power = link.error_var / 2, irs.objective_value(problem, irs.solve(problem))
    needed = 3 * np.array(problem.noise_dl[:, 0]) / np.array(power)
    outages = ncx2.cdf(needed / half, 2, (abs(link.estimate) ** 2).sum(axis=(1, 2)) / half)
    # It aims 2.5 standard errors of its own draws below the target.
    error = np.sqrt(share * (1 - share) / draws)
    assert np.all((outages < share + noise_of(share)) & (outages > share - 5.5 * error))


def test_the_least_power_meets_the_target_and_beats_bernsteins_inequality(optimised, compilations):
    problem = downlink("least_power", min_rate_dl=1, max_outage=0.05, **IDEAL)
    solution = irs.solve(problem)
    assert np.all(solution.status == irs.Status.CONVERGED)
    assert_meets_the_target(problem, solution)
    theirs = []
    for one in (drop(problem, n) for n in range(4)):
        rows = one.bs_to_dl.estimate[:, 0] / np.sqrt(one.noise_dl)[:, None]
        theirs.append(bernstein_power(rows, one.bs_to_dl.error_var / one.noise_dl, 1, 0.05))
    assert np.all(irs.objective_value(problem, solution)[:4] < 0.9 * np.array(theirs))
    assert np.isfinite(theirs).any()
    compilations.clear()
    rare = downlink("least_power", min_rate_dl=0.3, max_outage=0.001, **IDEAL)
    assert_meets_the_target(rare, irs.solve(rare))
    assert not compilations


def test_max_min_rises_from_a_quantile_of_zero_and_marks_the_edge_of_the_feasible(optimised):
    weights = np.array([[0.25, 1, 1]], "f4")
    problem = replace(downlink("max_min", max_outage=0.01), weight_dl=weights[0])
    usual = irs.solve(replace(problem, objective="max_min"))
    before = np.array(irs.objective_value(problem, usual))
    best = np.array(irs.objective_value(problem, irs.solve(problem)))
    assert (before == 0).any() and np.all(best > before + 0.1)

    def least_power(factor):
        rates = np.outer(factor * best, weights)
        asked = downlink("least_power", min_rate_dl=rates, max_outage=0.01)
        return asked, irs.solve(asked)

    asked, solution = least_power(0.9)
    assert np.all(solution.status == irs.Status.CONVERGED)
    assert_meets_the_target(asked, solution)
    asked, solution = least_power(1.2)
    assert np.all(solution.status == irs.Status.INFEASIBLE)
    assert np.all(irs.objective_value(problem, solution.design) > 0.9 * best), "it comes nearest"


def test_the_sum_rate_is_not_below_the_means_design_nor_one_for_fewer_users(optimised):
    problem = downlink(max_outage=0.01)

    def value(designed_for):
        return np.array(irs.objective_value(problem, irs.solve(designed_for)))

    ours, usual = value(problem), value(downlink())
    assert np.all(ours > 0.998 * usual) and np.any(ours > 1.03 * usual)
    for silent in np.eye(3):
        assert np.all(ours > 0.99 * value(replace(problem, weight_dl=1 - silent)))


def test_a_sweep_shows_the_outage_beside_its_target(optimised, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = downlink("least_power", min_rate_dl=1, max_outage=0.05, **IDEAL)
    results = irs.simulate(problem, {"max_outage": [0.02, 0.1]}, output="out", **FEW)

    def rows(metric):
        return results.summary.query("metric == @metric").sort_values("scheme", kind="stable")

    naive, robust = rows("ideal_receiver_outage")["mean"].to_numpy().reshape(2, 2)
    assert np.all(naive > 0.4) and np.all((robust < [0.02, 0.1]) & (robust > [0.012, 0.08]))
    np.testing.assert_allclose(rows("max_outage")["mean"], [0.02, 0.1] * 2, rtol=1e-6)
    assert rows("missed")["mean"].tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose(rows("dl_user_2_quantile")["mean"][2:], 1, atol=0.03)
    assert "its target" in repr(results) and "10 %" in repr(results)
    strip = next(x for x in results.plot().figure.axes if "Outage" in x.get_ylabel())
    np.testing.assert_allclose(strip.lines[1].get_ydata(), [2, 10], rtol=1e-6)
    assert results.drops.user_quantile.shape == (2, 2, 8, 3)
    assert irs.load_results("out").summary.equals(results.summary)
    assert json.loads(Path("out/store/format.json").read_text()) == {"format_version": 4}
    assert "ideal_receiver_outage" in {x["metric"] for x in read_table("out/summary.csv")}


def test_your_own_solver_is_held_to_the_target_in_half_duplex_too():
    gains, variance = np.array([1.0, 2, 4, 8]), 0.02
    arrays = {"bs_to_dl": np.sqrt(gains).reshape(-1, 1, 1, 1), "bs_to_dl_error_var": variance}
    own = {"min_rate_dl": 1.5, "max_outage": 0.05, **IDEAL}
    problem = irs.make_problem(**arrays, **own, power_bs=4, noise_dl=1, streams_dl=1)
    full = irs.NumpySolver(lambda _: irs.Design(dl_precoders=np.full((1, 1, 1), 2)))
    exact = np.log2(1 + 2 * variance * ncx2.ppf(0.05, 2, 2 * gains / variance)) / 2
    results = irs.simulate(problem, solver=full, **FEW | {"schemes": "HD-No-IRS-RB"})
    assert (results.drops.status.squeeze() == irs.Status.INFEASIBLE).values.tolist() == [
        *(exact < 1.5)
    ]
    np.testing.assert_allclose(results.drops.objective.squeeze()[2:], exact[2:], rtol=0.005)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_holds_the_target(suffix, tmp_path):
    problem = downlink("max_min", max_outage=np.linspace(0.01, 0.08, 8), **IDEAL)
    irs.save_problem(tmp_path / f"p.{suffix}", problem)
    again = irs.load_problem(tmp_path / f"p.{suffix}").objective
    np.testing.assert_allclose(again.max_outage, problem.objective.max_outage)
    assert again.outage_rate == "ideal_receiver"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: irs.Objective(max_outage=1e-4), "from 0.001 to 0.5.*cannot resolve"),
        (lambda: irs.Objective(max_outage=5), "0.05 for 5 %"),
        (lambda: irs.Objective(outage_rate="bound"), "simulated, ideal_receiver"),
        (lambda: irs.solve(downlink(max_outage=0.1), irs.EWMMSE()), "no step for max_outage"),
        (lambda: irs.outage_rates(downlink(), random_design(downlink())), "no outage target"),
        (lambda: irs.outage_rates(downlink(max_outage=0.01), irs.Design(), 8), "Give 100 or more"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(irs.InputError, match=message):
        call()
