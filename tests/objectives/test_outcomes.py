"""A user's objective and constraints on the whole outcome, and half duplex as one problem."""

from contextlib import nullcontext
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import irsfd_jax as irs
from tests.helpers import gaussian, random_arrays, random_design

DROPS = 8
TARGET = np.exp(0.7j * np.arange(4)) / 2
CHANNEL = gaussian(np.random.default_rng(0), DROPS, 1, 1, 4)


def one_user(objective, scale=1.0, noise=0.01):
    levels = {"power_bs": scale, "noise_dl": noise * scale**3, "streams_dl": 1}
    return irs.make_problem(bs_to_dl=scale * CHANNEL, **levels, objective=objective)


def beam_gain(outcome):
    return (TARGET.conj() @ outcome.covariances[-1] @ TARGET).real


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_the_beam_turns_to_a_target_as_far_as_the_minimum_rate_allows(scale):
    """The closed form of Liu, Liu, Li, Masouros and Eldar (arXiv:2101.12530)."""
    problem = one_user(irs.Objective(beam_gain, min_rate_dl=7.5), scale)
    h = CHANNEL[:, 0, 0]
    strength = np.linalg.norm(h, axis=1)
    needed, apart = (
        np.sqrt((2**7.5 - 1) * 0.01) / strength,
        np.arccos(np.abs(h @ TARGET) / strength),
    )
    best = np.cos(np.maximum(apart - np.arccos(np.minimum(needed, 1)), 0)) ** 2
    found = irs.objective_value(problem, irs.solve(problem))
    assert (best < 0.95).sum() > 3
    np.testing.assert_allclose(found, np.where(needed <= 1, scale * best, np.nan), 2e-3)


def each_antenna(outcome):
    return jnp.diag(outcome.covariances[-1]).real / 0.1 - 1


def test_a_limit_on_each_antenna_gives_equal_gains_and_may_be_out_of_reach():
    best = np.log2(1 + 10 * np.abs(CHANNEL[:, 0, 0]).sum(1) ** 2)
    least = np.median(best)
    problem = one_user(irs.Objective(constraints=each_antenna, min_rate_dl=least))
    solution, is_met = irs.solve(problem), best > least
    np.testing.assert_array_equal(solution.status == irs.Status.CONVERGED, is_met)
    np.testing.assert_allclose(irs.rate_bound(problem, solution)[is_met], best[is_met], 3e-4)
    assert irs.constraint_excess(problem, solution)["constraints"][is_met].max() <= 0
    free = irs.solve(replace(problem, objective=None))
    assert irs.constraint_excess(problem, free)["constraints"].min() > 1
    with pytest.raises(irs.InputError, match="no step for constraints"):
        irs.solve(problem, irs.EWMMSE())
    with pytest.raises(irs.InputError, match="cannot hold"):
        irs.save_problem("unused.npz", problem)


def test_the_outcome_is_that_of_the_design(double):
    arrays = random_arrays(drops=2, ul_user=2, dl_user=2, streams=(1, 2)) | {"star": "split"}
    problem = irs.make_problem(**arrays, power_irs=1, noise_irs=0.1, dl_behind=[0, 1])
    design = random_design(problem)
    design = design.updated(theta_through=2 * design.theta[:, ::-1])

    def mixed(outcome, unused=0):
        _, second, bs = outcome.covariances
        parts = (
            second[0, 1].imag,
            bs[2, 1].imag,
            outcome.theta[3].real,
            outcome.theta_through[0].imag,
        )
        return sum(parts) + outcome.rates[3] + outcome.powers[0] + outcome.irs_power

    up, down = design.ul_precoders, design.dl_precoders
    wanted = (up[:, 1] @ up[:, 1].conj().mT)[:, 0, 1].imag + np.sum(np.abs(up[:, 0]) ** 2, (1, 2))
    wanted += (down @ down.conj().mT).sum(1)[:, 2, 1].imag + irs.user_bounds(problem, design)[:, 3]
    wanted += design.theta[:, 3].real + design.theta_through[:, 0].imag
    wanted += 1 + irs.constraint_excess(problem, design)["power_irs"]
    np.testing.assert_allclose(
        irs.objective_value(replace(problem, objective=mixed), design), wanted
    )


def test_an_objective_may_read_theta():
    """Two users hear nothing of the IRS, so only the second term moves it."""
    arrays = random_arrays(drops=DROPS, ul_user=0, dl_user=2, errors="none", element=4)
    problem = irs.make_problem(**arrays | {"irs_to_dl": 1e-9 * arrays["irs_to_dl"]})

    def with_pattern(outcome):
        return outcome.rates @ arrays["weight_dl"] + (outcome.theta @ TARGET).real

    solution = irs.solve(replace(problem, objective=with_pattern))
    np.testing.assert_allclose(solution.design.theta * TARGET[None], 0.5, atol=0.03)
    best = irs.rate_bound(problem, irs.solve(problem))
    np.testing.assert_allclose(irs.rate_bound(problem, solution), best, 2e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"constraints": 3}, "Give a function of the outcome"),
        ({"constraints": lambda outcome: outcome.power}, "constraints cannot be computed.*power"),
        ({"kind": lambda outcome: outcome.covariances[0]}, "Return one real number"),
        ({"kind": lambda outcome: outcome.theta[0].real}, "empty in a scheme with no IRS"),
    ],
)
def test_a_function_that_does_not_fit_is_refused(keys, words):
    with pytest.raises(irs.InputError, match=words):
        irs.solve(one_user(irs.Objective(**keys)))


def efficiency(rates, powers):
    return rates.sum() / (powers.sum() + 0.3)


def shared_battery(outcome):
    return sum(jnp.trace(x).real for x in outcome.covariances) / 0.2 - 1


@pytest.mark.parametrize(
    "objective",
    [
        irs.Objective("energy_efficiency", static_power=0.3, min_rate_ul=0.5),
        irs.Objective(efficiency, min_rate_ul=0.5, constraints=shared_battery),
    ],
)
def test_half_duplex_is_one_problem_where_the_objective_couples_the_slots(objective):
    """Each slot aligns its own θ, which leaves two powers to a general solver."""
    sizes = {"ul_antenna": 1, "dl_antenna": 1, "bs_tx": 1, "bs_rx": 1, "element": 4}
    arrays = random_arrays(drops=DROPS, errors="none", streams=(1, 1), noise=0.3, **sizes)
    arrays |= {"power_ul": 2, "noise_dl": 1.0, "noise_bs": 0.3}
    arrays |= {"weight_ul": 1 / 0.6, "weight_dl": 1 / 1.4}  # ul_share tilts them back to 1
    each = {k: np.abs(x).reshape(DROPS, -1) for k, x in arrays.items() if "_to_" in k}
    up = each["ul_to_bs"][:, 0] + np.sum(each["ul_to_irs"] * each["irs_to_bs"], axis=1)
    down = each["bs_to_dl"][:, 0] + np.sum(each["bs_to_irs"] * each["irs_to_dl"], axis=1)
    shares, best = np.array([0.3, 0.7]), []
    for gains in np.stack([up**2 / 0.3, down**2], axis=1):
        limits = [{"type": "ineq", "fun": lambda x, g=gains: 0.3 * np.log2(1 + g[0] * x[0]) - 0.5}]
        limits += [{"type": "ineq", "fun": lambda x: 0.2 - shares @ x}] * bool(
            objective.constraints
        )
        found = minimize(
            lambda x, g=gains: -efficiency(shares * np.log2(1 + g * x), shares * x),
            [0.5, 0.1],
            bounds=[(0, 2)] * 2,
            constraints=limits,
        )
        best.append(-found.fun if found.success else np.nan)
    problem, sweep = irs.make_problem(**arrays), {"ul_share": 0.3}
    with (
        pytest.warns(irs.InputWarning, match="infeasible")
        if np.isnan(best).any()
        else nullcontext()
    ):
        results = irs.simulate(
            problem, sweep, schemes="HD-IRS-RB", objective=objective, progress=False
        )
    summary = results.summary.set_index("metric")["mean"]
    assert summary["objective"] == pytest.approx(np.nanmean(best), rel=1e-3)
    assert summary["infeasible"] == np.isnan(best).mean()


def test_slots_are_designed_together_where_one_does_not_reach_the_irs():
    """With a linear price on power, each slot has the design that it has alone."""
    arrays = random_arrays(drops=DROPS, streams=(1, 1), element=4)
    problem = irs.make_problem(
        **{k: x for k, x in arrays.items() if "ul_to_irs" not in k and "irs_to_bs" not in k}
    )

    def priced(rates, powers):
        return rates.sum() - 3 * powers.sum()

    alone = [replace(problem.only(name), objective=priced) for name in ("ul", "dl")]
    best = np.mean([irs.objective_value(x, irs.solve(x)) for x in alone])
    results = irs.simulate(problem, schemes="HD-IRS-RB", objective=priced, progress=False)
    assert results.summary.set_index("metric")["mean"]["objective"] == pytest.approx(best, rel=1e-3)
