from dataclasses import replace

import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.config.schemes import SCHEMES, time_shares
from irsfd_jax.model.layout import METRICS
from irsfd_jax.simulation.runner import fill_store
from irsfd_jax.simulation.schemes import slots_of
from irsfd_jax.store.estimates import estimate, share_below
from irsfd_jax.store.records import Store
from tests.command import TINY, run_of
from tests.helpers import random_problem

pytestmark = pytest.mark.whole_chunks


@pytest.fixture(scope="module")
def run():
    return run_of(*TINY, "snr_db=10", "rho=[0,2]", "drops=40").sweep


@pytest.fixture(scope="module")
def values(run, tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("schemes"))
    fill_store(run, store)
    results = [request.read(store) for request in run.requests]
    return {(x.scheme, x.settings["rho"]): x.values for x in results}


def test_schemes_remove_links():
    problem = random_problem()
    slots = {
        k: slots_of(x, problem, time_shares(x, ("ul", "dl"), None)) for k, x in SCHEMES.items()
    }
    links = {label: [list(x.links) for x in each] for label, each in slots.items()}
    assert links["FD-No-IRS-RB"] == [["ul_to_bs", "bs_to_dl", "bs_to_bs", "ul_to_dl"]]
    assert links["HD-No-IRS-RB"] == [["ul_to_bs"], ["bs_to_dl"]]
    assert links["HD-IRS-RB"] == [
        ["ul_to_bs", "irs_to_bs", "ul_to_irs"],
        ["bs_to_dl", "bs_to_irs", "irs_to_dl"],
    ]


@pytest.mark.parametrize("family", ["FD-IRS", "FD-No-IRS", "HD-IRS", "HD-No-IRS"])
def test_robust_equals_non_robust_at_zero_error_and_beats_it_otherwise(values, family):
    robust, naive = f"{family}-RB", f"{family}-Non-RB"
    for metric in METRICS:
        np.testing.assert_array_equal(values[robust, 0][metric], values[naive, 0][metric])
        np.testing.assert_allclose(values[robust, 0][metric], values[robust, 0]["bound"], rtol=1e-4)
    assert values[robust, 2]["bound"].mean() > values[naive, 2]["bound"].mean() - 1e-3
    assert values[robust, 2]["simulated"].mean() > values[naive, 2]["simulated"].mean()


def test_non_robust_designs_for_zero_errors_and_is_judged_with_them(run, values):
    scenario = run.points[1].source.scenario
    design = irs.solve(irs.draw_problem(replace(scenario, rho=0), 40), irs.EWMMSE()).design
    expected = irs.evaluate(irs.draw_problem(scenario, 40), design)
    for metric in METRICS:
        np.testing.assert_array_equal(values["FD-IRS-Non-RB", 2][metric], getattr(expected, metric))


def test_half_duplex_is_half_the_sum_of_its_slots(run, values):
    problem = irs.draw_problem(run.points[1].source.scenario, 40)
    slots = [problem.only(name) for name in ("ul", "dl")]
    rates = [irs.evaluate(x, irs.solve(x, irs.EWMMSE()).design).simulated for x in slots]
    np.testing.assert_allclose(values["HD-IRS-RB", 2]["simulated"], np.mean(rates, 0), rtol=1e-6)


def test_the_interval_is_students():
    assert estimate(np.array([1.0, 2.0, 6.0])) == pytest.approx((3, 4.302653 * np.sqrt(7 / 3)))
    assert np.isnan(estimate(np.array([1.0])).half_width)


def test_the_interval_of_a_share_is_wilsons():
    share = share_below(np.arange(10.0), np.array([0, 2.5]))
    np.testing.assert_allclose(share, [[0, 0.3], [0, 0.1078], [0.2775, 0.6032]], atol=1e-4)


def test_users_rates_add_up_and_their_powers_keep_the_limits(values):
    for records in values.values():
        np.testing.assert_allclose(records["user_bound"].sum(1), records["bound"], rtol=1e-5)
        assert np.all(records["user_power"] <= 1 + 1e-5)


def test_the_stores_keys_change_only_with_the_revision(run, monkeypatch):
    """Another key would hide users' stored results from them."""
    monkeypatch.setattr("irsfd_jax.simulation.points._REVISION", 1)
    assert run.requests[0].key == "0608cb52096b5b62b60a"
