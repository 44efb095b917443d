"""A user's metrics, and the designs that a sweep keeps."""

import json
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import irsfd_jax as irs
from irsfd_jax.limits import MOST_USERS
from irsfd_jax.store.records import Store
from irsfd_jax.store.series import design_fields, records
from tests.command import TOY, irsfd, run_of
from tests.helpers import random_problem, read_table
from tests.toy_solvers import fixed

QUIET = {"progress": False, "compilation_cache": None}
STATE = {}


def peak(problem, design):
    return jnp.max(jnp.abs(design.dl_precoders) ** 2)


def in_numpy(problem, design):
    if problem.bs_to_dl is None:
        return 0
    return np.linalg.svd(problem.bs_to_dl.estimate[0])[1][0]


def test_a_metric_of_our_own_functions_equals_ours_in_each_duplex_mode():
    schemes = ["FD-IRS-RB", "FD-IRS-Non-RB", "HD-IRS-RB", "FD-No-IRS-RB"]
    own = {"Bound_again": irs.rate_bound, "gain": in_numpy}
    problem = random_problem()
    results = irs.simulate(problem, solver=fixed, schemes=schemes, own_metrics=own, **QUIET)
    np.testing.assert_allclose(results.drops.own_Bound_again, results.drops.bound, rtol=1e-5)
    gains = np.linalg.svd(np.asarray(problem.bs_to_dl.estimate)[:, 0])[1][:, 0]
    shares = np.array([1, 1, 0.5, 1])[:, None]
    np.testing.assert_allclose(results.drops.own_gain[:, 0], shares * gains, rtol=1e-5)
    for table in (results.summary, results.differences):
        ours, theirs = (table[table.metric == x] for x in ("bound", "Bound_again"))
        columns = ["mean", "ci_low", "ci_high"]
        np.testing.assert_allclose(theirs[columns], ours[columns], atol=1e-4)
    assert {*own} <= {*results.quantiles.metric}
    axes = results.plot(metric="bound_AGAIN", against="gain", ax=Figure().subplots())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("gain", "Bound_again")
    with pytest.raises(irs.InputError, match="gain"):
        results.plot(metric="gaim")


def test_stored_values_belong_to_the_function_that_made_them(tmp_path):
    def level(problem, design):
        STATE["calls"] += not isinstance(problem.power_bs, jax.Array)
        return STATE["read"](STATE["level"] * problem.power_bs)

    options = {"solver": fixed, "schemes": "FD-IRS-RB", "output": tmp_path} | QUIET
    STATE["calls"] = 0
    for STATE["read"], count in ((jnp.asarray, 2), (float, 5)):
        for STATE["level"] in (1, 3, 1):
            results = irs.simulate(random_problem(), own_metrics=level, **options)
            np.testing.assert_array_equal(results.drops.own_level, 2 * STATE["level"])
        assert len(list((tmp_path / "store/series").iterdir())) == count
    assert STATE["calls"] == 3 * 4
    assert irs.load_results(tmp_path).summary.equals(results.summary)


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        (lambda problem, design: 1, "names of letters"),
        ({"=1+1": peak}, "names of letters"),
        ({"Outage": peak}, "another metric"),
        ([peak, partial(peak)], "another metric"),
        ("downlink", "experiment.metrics"),
        (3, "Give a function"),
        ({"each": irs.user_bounds}, r"shape \(2,\).*one real number"),
        ({"theta": lambda _, design: design.theta[0]}, "complex.*one real number"),
        ({"nothing": lambda *_: None}, "returned None"),
    ],
)
def test_a_bad_metric_is_refused(own, cause):
    with pytest.raises(irs.InputError, match=cause):
        irs.simulate(random_problem(), solver=fixed, schemes="FD-IRS-RB", own_metrics=own, **QUIET)


def test_values_that_are_no_numbers_are_counted():
    def sometimes(problem, _):
        return jnp.where(problem.power_bs > 1, jnp.nan, problem.power_bs)

    problem = replace(random_problem(), power_bs=np.array([0.5, 2, 1, 2]))
    with pytest.warns(irs.InputWarning, match="sometimes is not finite in 2 drops"):
        results = irs.simulate(
            problem, solver=fixed, schemes="FD-IRS-RB", own_metrics=sometimes, **QUIET
        )
    assert results.summary.query("metric == 'sometimes'")["mean"].item() == 0.75


def test_kept_designs_give_the_stored_rates_after_a_resumed_run(tmp_path):
    problem, solver = random_problem(drops=6), irs.EWMMSE(max_iterations=3)
    options = {"schemes": ["FD-IRS-RB", "HD-IRS-RB"], "solver": solver, "output": tmp_path} | QUIET
    for drops in (2, 6):
        irs.simulate(problem, drops=drops, keep_designs=True, **options)
    results = irs.load_results(tmp_path)
    full, half = results.drops.simulated.values[:, 0], results.drops.bound.values[1, 0]
    solution = results.solution({"scheme": "FD-IRS-RB"})
    np.testing.assert_allclose(irs.evaluate(problem, solution).simulated, full[0], rtol=1e-5)
    np.testing.assert_array_equal(solution.status, results.drops.status[0, 0])
    slots = [results.solution({"scheme": "HD-IRS-RB"}, slot) for slot in (0, 1)]
    each = [irs.rate_bound(problem.only(x), y) for x, y in zip(("ul", "dl"), slots, strict=True)]
    np.testing.assert_allclose(sum(each) / 2, half, rtol=1e-5)
    assert json.loads((tmp_path / "store/format.json").read_text()) == {"format_version": 1}
    for where, cause in (({}, "one value of scheme"), ({"scheme": "HD-IRS-RB"}, "slot=0 to 1")):
        with pytest.raises(irs.InputError, match=cause):
            results.solution(where)
    with pytest.raises(irs.InputError, match="keep_designs=True"):
        irs.simulate(problem, **options).solution({"scheme": "FD-IRS-RB"})


def test_the_command_draws_them_and_keeps_designs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(__file__.rpartition("results")[0])
    source = "def peak(problem, design):\n    return abs(design.dl_precoders).max()\n"
    (tmp_path / "my_peaks.py").write_text(source)
    given = *TOY, "experiment=one_point", "solver.gain=[0.1,0.2]", "keep_designs=true"
    assert irsfd(*given, "own_metrics=my_peaks.peak") == 0
    means = [float(x["mean"]) for x in read_table("out/summary.csv") if x["metric"] == "peak"]
    np.testing.assert_allclose(means, [0.1, 0.2], rtol=1e-6)
    assert {x.name for x in tmp_path.glob("out/*.png")} == {"one_point.png", "one_point__peak.png"}
    assert xarray.load_dataset("out/drops.nc").own_peak.shape == (1, 2, 4)
    assert json.loads((tmp_path / "out/store/format.json").read_text()) == {"format_version": 7}
    kept = irs.load_results("out").solution({"gain": 0.2}).design
    assert abs(kept.dl_precoders).max() == pytest.approx(0.2)
    assert irsfd("redraw", "out", "--metrics", "peak") == 0
    assert irsfd(*given, "own_metrics={top: my_peaks.peak}", "experiment.metrics=top") == 0
    assert irsfd(*given, "experiment.metrics=top") == 2


def test_the_store_reads_the_designs_of_a_slot_for_each_of_many_users(tmp_path):
    one = irs.Design(*[np.zeros((1, 1, 1, 1), "c8")] * 5)
    stored = records({"status": np.zeros(1)} | design_fields([one] * MOST_USERS))
    Store(tmp_path).write("key", 0, stored)
    assert Store(tmp_path).read("key")[range(1)].dtype == stored.dtype


def test_a_file_takes_dicts_and_the_command_line_replaces_them(tmp_path):
    settings = "schemes: {accelerated: no-IRS}\nown_metrics: {first: tests.toy_solvers.fixed}\n"
    (path := tmp_path / "study.yaml").write_text(settings)
    others = "schemes=[IRS]", "own_metrics={second: tests.toy_solvers.fixed}"
    for typed, scheme, name in (((), "FD-No-IRS-RB", "first"), (others, "FD-IRS-RB", "second")):
        sweep = run_of(str(path), *typed).sweep
        assert [x.label for x in sweep.schemes] == [scheme]
        assert [x.name for x in sweep.points[0].own_metrics] == [name]
