"""Objectives in `simulate` and the command: what is designed, stored, counted and shown."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.model.objectives import consumed_power
from irsfd_jax.model.padding import with_dead_elements
from irsfd_jax.store.records import leading
from irsfd_jax.store.series import records
from tests.command import irsfd, run_of
from tests.helpers import read_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(infeasible|miss a minimum rate)")
GAINS = np.array([0.5, 1, 2, 4, 8, 16, 32, 64])
ARRAYS = {"bs_to_dl": np.sqrt(GAINS).reshape(-1, 1, 1, 1), "power_bs": 4, "noise_dl": 1}
ARRAYS |= {"streams_dl": 1, "bs_to_dl_error_var": 0.1}
UPLINK = {"ul_to_bs": ARRAYS["bs_to_dl"], "power_ul": 4, "noise_bs": 1, "streams_ul": 1}
FEW = {"schemes": "FD-No-IRS-RB", "chunk_size": 8, "progress": False}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@irs.NumpySolver
def inversion(problem):
    """For single antennas that hear no interference: just the power for each least rate."""
    parts = {}
    for name, link in (("ul", problem.ul_to_bs), ("dl", problem.bs_to_dl)):
        if link is not None:
            sinr = 2 ** np.minimum(getattr(problem.objective, f"min_rate_{name}"), 99) - 1
            error = 0 if link.error_var is None else link.error_var
            power = np.clip(sinr / np.maximum(abs(link.estimate) ** 2 - sinr * error, 1e-9), 0, 4)
            parts[f"{name}_precoders"] = np.sqrt(power)
    return irs.Design(**parts)


def needed(rate, error=0.1):
    """NaN where that is above the limit."""
    power = (2**rate - 1) / (GAINS - (2**rate - 1) * error)
    return np.where((power > 0) & (power <= 4), power, np.nan)


def means(results, metric):
    return results.summary.query("metric == @metric")["mean"].to_numpy()


def in_dbm(watts):
    return 10 * np.log10(np.nanmean(watts)) + 30


def test_a_sweep_of_least_rates_leaves_out_and_shows_the_infeasible_drops():
    problem, rates = irs.make_problem(**ARRAYS), [1, 3, 9]
    with pytest.warns(irs.InputWarning, match="up to 100 % of the drops are infeasible"):
        results = irs.simulate(
            problem, {"min_rate_dl": rates}, objective="least_power", output="out", **FEW
        )
    expected = [in_dbm(needed(1)), in_dbm(needed(3)), np.nan]
    np.testing.assert_allclose(means(results, "objective"), expected, atol=0.01)
    np.testing.assert_allclose(means(results, "power_dbm"), expected, atol=0.01)
    np.testing.assert_allclose(means(results, "least_rate"), [1, 3, np.nan], rtol=1e-3)
    rows = results.summary.query("metric == 'objective'")
    assert rows.infeasible.tolist() == [0, 3 / 8, 1] and set(rows.unit) == {"dBm"}
    drops = results.drops.squeeze("scheme")
    np.testing.assert_allclose(drops.objective, list(map(needed, rates)), rtol=2e-3)
    assert (drops.status[2] == irs.Status.INFEASIBLE).all() and drops.bound[2].isnull().all()
    assert "power in dBm" in repr(results) and "38 %" in repr(results)
    assert "infeasible" in results._repr_html_()
    axes, strip = results.plot().figure.axes
    assert axes.get_ylabel() == "Mean transmit power (dBm)" and "Infeasible" in strip.get_ylabel()
    assert strip.lines[0].get_ydata().tolist() == [0, 37.5, 100]
    assert "38 % infeasible" in results.plot("rate").get_legend().get_texts()[1].get_text()
    assert irs.load_results("out").summary.equals(results.summary)
    with open("out/store/format.json", encoding="utf-8") as file:
        assert json.load(file) == {"format_version": 2}


def test_kinds_least_rates_and_the_power_model_compile_nothing(compilations):
    problem = irs.make_problem(**ARRAYS)
    irs.simulate(problem, objective={"kind": "least_power", "min_rate_dl": 1}, **FEW)
    compilations.clear()
    sweep = {"objective": ["energy_efficiency", "max_min"], "min_rate_dl": [0, 0.5]}
    sweep |= {"static_power": [0, 1], "amplifier_efficiency": [1, 0.5]}
    results = irs.simulate(problem, sweep, experiment={"x": "min_rate_dl"}, **FEW)
    assert not compilations
    np.testing.assert_allclose(
        means(results, "objective")[:8], means(results, "energy_efficiency")[:8], rtol=1e-5
    )
    rates = np.log2(1 + 4 * GAINS / 1.4)
    np.testing.assert_allclose(means(results, "objective")[8:], rates.mean(), rtol=1e-3)
    assert "bit/Hz/J" in repr(results)
    least = results.plot(where={"objective": "max_min"})
    assert least.get_ylabel() == "Least weighted rate (bit/s/Hz)"
    with pytest.raises(irs.InputError, match="different units"):
        results.plot(metric="objective")


def test_a_naive_design_shows_that_it_misses_its_targets():
    problem = irs.make_problem(**ARRAYS, objective="least_power", min_rate_dl=1)
    options = FEW | {"schemes": ["FD-No-IRS-RB", "FD-No-IRS-Non-RB"], "error_draws": 4000}
    with pytest.warns(irs.InputWarning, match="miss a minimum rate"):
        results = irs.simulate(problem, solver=inversion, **options)
    assert means(results, "missed").tolist() == [0, 1] and "missed" in repr(results)
    rng = np.random.default_rng(0)
    errors = rng.normal(0, 0.05**0.5, (2, 10**5, 1))
    true = np.sqrt(GAINS) + errors[0] + 1j * errors[1]
    for index, error in enumerate((0.1, 0)):
        power = needed(1, error)
        combiner = np.sqrt(power * GAINS) / (power * (GAINS + error) + 1)
        mse = abs(combiner * np.sqrt(power) * true - 1) ** 2 + combiner**2
        own = results.drops.isel(scheme=index).squeeze()
        np.testing.assert_allclose(own.user_outage, np.mean(mse > 2**-0.999, axis=0), atol=0.03)
        ideal = np.mean(1 + power * abs(true) ** 2 < 2**0.999, axis=0)
        np.testing.assert_allclose(own.user_ideal_receiver_outage, ideal, atol=0.03)
        assert means(results, "dl_user_1_outage")[index] == pytest.approx(own.user_outage.mean())
    (gap,) = results.differences.query("metric == 'objective'")["mean"]
    assert gap == pytest.approx(in_dbm(needed(1)) - in_dbm(needed(1, 0)), abs=1e-4)


def test_in_half_duplex_rates_and_powers_are_means_over_time():
    exact = ARRAYS | UPLINK | {"bs_to_dl_error_var": 0}
    objective = irs.Objective("least_power", min_rate_ul=0.25, min_rate_dl=0.75, static_power=1)
    options = FEW | {"schemes": "HD-No-IRS-RB", "objective": objective, "solver": inversion}
    results = irs.simulate(irs.make_problem(**exact), {"ul_share": [0.25, 0]}, **options)
    power = 1 / GAINS  # 1 bit/s/Hz in each slot
    drops = results.drops.squeeze("scheme")
    np.testing.assert_allclose(drops.user_bound[0], [[0.25, 0.75]] * 8, rtol=1e-5)
    np.testing.assert_allclose(drops.objective[0], power, rtol=1e-5)
    np.testing.assert_allclose(drops.consumed_power[0], power + 1, rtol=1e-5)
    assert means(results, "power_dbm")[0] == pytest.approx(in_dbm(power), abs=1e-4)
    assert means(results, "jain_index")[0] == pytest.approx(0.8, rel=1e-5)
    assert means(results, "outage")[0] == 0, "with exact channels, a target that is met is met"
    assert means(results, "infeasible").tolist() == [0, 1], "the uplink has no time"


def test_the_sum_rate_has_the_other_measures_too_and_keeps_its_store():
    full = irs.NumpySolver(lambda _: irs.Design(dl_precoders=np.full((1, 1, 1), 2)))
    options = FEW | {"solver": full, "output": "out"}
    asked = {"metrics": ["power_dbm", "simulated_energy_efficiency", "least_rate", "bound"]}
    results = irs.simulate(irs.make_problem(**ARRAYS), experiment=asked, **options)
    assert means(results, "power_dbm") == pytest.approx(in_dbm(4))
    assert means(results, asked["metrics"][1]) == pytest.approx(means(results, "simulated") / 4)
    assert repr(results).count("± at most") == 3, "a table for each unit"
    assert "infeasible" not in results.summary and "objective" not in results.drops
    with open("out/store/format.json", encoding="utf-8") as file:
        assert json.load(file) == {"format_version": 1}


def test_an_old_series_goes_on_with_records_that_hold_more():
    old = {"status": np.zeros(2, np.int8), "bound": np.ones(2)}
    chunks = {range(2): records(old), range(2, 4): records(old | {"consumed_power": np.ones(2)})}
    assert leading(chunks).tolist() == [(0, 1)] * 4


def test_your_own_objectives_are_told_apart_and_their_changes_are_seen():
    def priced(price):
        return lambda rates, powers: rates.sum() - price * powers.sum()

    problem = irs.make_problem(**ARRAYS, min_rate_dl=1)
    results = irs.simulate(problem, {"objective": [priced(1), priced(2)]}, solver=inversion, **FEW)
    np.testing.assert_allclose(
        means(results, "objective"), 1 - np.array([1, 2]) * needed(1).mean(), rtol=1e-5
    )
    assert len(set(results.summary["objective.kind"])) == 2
    keys = set()
    for price in (1, 2, 1):
        with open(f"own{len(keys)}.py", "w", encoding="utf-8") as file:
            file.write(f"def value(rates, powers): return rates.sum() - {price} * powers.sum()")
        sweep = run_of("snr_db=3", f"objective=own{len(keys)}.value").sweep
        keys.add(sweep.requests[0].key)
    assert len(keys) == 2 and {x.duplex for x in sweep.schemes} == {"FD", "HD"}
    apart = run_of("objective=own0.value", f"solver={__name__}.inversion").sweep
    assert {x.duplex for x in apart.schemes} == {"FD"}


def test_a_function_of_your_own_may_have_the_name_of_one_of_our_kinds():
    def least_power(rates, powers):
        return -powers.sum()

    problem, sweep = irs.make_problem(**ARRAYS, min_rate_dl=1), [least_power, "least_power"]
    results = irs.simulate(problem, {"objective": sweep}, solver=inversion, **FEW)
    expected = [-needed(1).mean(), in_dbm(needed(1))]
    np.testing.assert_allclose(means(results, "objective"), expected, rtol=1e-5)


def test_a_swept_objective_brings_its_settings_and_each_kind_is_drawn_in_its_unit():
    swept = [irs.Objective("least_power", min_rate_dl=1), irs.Objective(min_sinr_dl_db=-10)]
    options = FEW | {"solver": inversion, "objective": {"min_rate_dl": 3, "static_power": 1}}
    results = irs.simulate(irs.make_problem(**ARRAYS), {"objective": swept}, **options)
    np.testing.assert_allclose(means(results, "bound"), [1, np.log2(1.1)], rtol=1e-4)
    np.testing.assert_allclose(results.drops.consumed_power[0, 0], needed(1) + 1, rtol=1e-5)
    assert repr(results).count("Weighted sum rate") == 1
    assert "dBm" in results.plot(where={"objective": "least_power"}, metric="auto").get_ylabel()


def test_points_from_elsewhere_stay_on_the_figure_of_their_unit():
    points = {"label": "theirs", "x": [1, 3], "y": [27, 28]}
    asked = {"metrics": ["objective", "jain_index"], "reference": [points]}
    options = FEW | {"solver": inversion, "objective": "least_power", "experiment": asked}
    results = irs.simulate(irs.make_problem(**ARRAYS), {"min_rate_dl": [1, 3]}, **options)
    assert results.reference.metric.tolist() == ["objective"] * 2
    axes = results.plot(metric="objective")
    assert len(results.plot(metric="power_dbm", ax=axes).figure.axes) == 2, "with one strip"


def test_the_command_sets_and_sweeps_an_objective(tmp_path):
    def settings(*arguments):
        return [x.settings for x in run_of("snr_db=3", *arguments).sweep.points]

    swept = settings("objective=[max_min,least_power]", "objective.min_rate_dl=[1,2]")
    assert [(x["objective.kind"], x["objective.min_rate_dl"], x["solver"]) for x in swept] == [
        (kind, rate, "accelerated") for kind in ("max_min", "least_power") for rate in (1, 2)
    ]
    (each,) = settings("scenario.users=2", "objective.min_rate_ul=[[1,2]]")
    assert each["objective.min_rate_ul"] == [1, 2]
    (tmp_path / "mine.yaml").write_text("objective: least_power\nobjective.min_sinr_dl_db: 10")
    assert settings("mine.yaml")[0]["objective.min_sinr_dl_db"] == 10
    keys = [
        run_of("snr_db=3", "solver=accelerated", *x).sweep.requests[0].key
        for x in ([], ["objective=sum_rate", "objective.min_rate_dl=0"])
    ]
    assert keys[0] == keys[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["objective=fair"], "objective.kind=fair is unknown"),
        (["objective=least_power"], "needs minimum rates"),
        (["objective.min_rate_dl=[[1,2,3]]"], "one for each of the 1 users"),
        (["objective=max_min", "solver=ewmmse"], "EWMMSE has no step"),
        (
            ["objective=jax.numpy.subtract", "schemes=all", f"solver={__name__}.inversion"],
            "Choose FD schemes",
        ),
    ],
)
def test_the_command_refuses_before_it_writes(arguments, message, capsys, tmp_path):
    assert irsfd(*arguments, "output=out") == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_files_objective_holds_until_a_setting_replaces_it(capsys):
    np.savez("drops.npz", **ARRAYS, objective="least_power", min_sinr_dl_db=0)
    run = ["channels=file", "channels.path=drops.npz", "schemes=no-IRS", "chunk_size=8"]
    for more, rate in (([], 1), (["objective.min_rate_dl=3"], 3)):
        assert irsfd(*run, *more, "output=out") == 0
        shown = re.search(r"no IRS +([\d.]+)", capsys.readouterr().out)[1]
        assert float(shown) == pytest.approx(in_dbm(needed(rate)), abs=0.02)
    assert irsfd("inspect", "drops.npz") == 0 and "least_power" in capsys.readouterr().out


def test_score_compares_the_objective_and_checks_the_least_rates(capsys):
    problem = irs.make_problem(**ARRAYS, objective="least_power", min_rate_dl=3)
    irs.save_problem("drops.npz", problem)
    twice = np.sqrt(np.fmin(2 * needed(3), 4)).reshape(-1, 1, 1, 1)
    irs.save_design("design.npz", irs.Design(dl_precoders=twice))
    solver = f"{__name__}.inversion"
    assert irsfd("score", "drops.npz", "design.npz", "--solver", solver, "--csv", "scores.csv") == 1
    text = capsys.readouterr().out
    assert "5 of 8 drops" in text and "3 drops break min_rate" in text and "(38 %)" in text
    assert "least_power, in dBm" in text
    powers = [float(x["solver_objective"] or "nan") for x in read_table("scores.csv")]
    np.testing.assert_allclose(powers, needed(3), rtol=1e-5)


def test_dead_elements_consume_no_power():
    drawn = irs.draw_problem(irs.Scenario(irs_size=4), 2)
    problem = replace(drawn, objective=irs.Objective("energy_efficiency", element_power=0.5))
    np.testing.assert_allclose(consumed_power(with_dead_elements(problem, 10), 0), 2)


def test_wu_and_zhangs_scenario_needs_the_exact_least_power():
    """The value at 50 m is the mean of the exact optima, which NumPy gave."""
    point = ["scenario.dl_centre=[50,2,0]", "schemes=IRS", "drops=256", "output=out"]
    assert irsfd("experiment=wu_zhang", *point) == 0
    (row,) = (x for x in read_table("out/summary.csv") if x["metric"] == "objective")
    assert float(row["ci_low"]) - 0.1 < 1.84 < float(row["ci_high"]) + 0.1


@pytest.mark.parametrize("scheme", ["FD-No-IRS-RB", "HD-No-IRS-RB"])
def test_the_threshold_of_an_outage_is_free_of_the_target(scheme):
    problem, options = irs.make_problem(**ARRAYS), FEW | {"schemes": scheme, "error_draws": 200}

    def outages(sweep, **others):
        results = irs.simulate(problem, sweep, solver=inversion, **options, **others)
        return results.summary.query("metric == 'outage'")["mean"].tolist()

    moving = outages({"min_rate_dl": [0.25, 0.5]})
    held = outages({"min_rate_dl": [0.25, 0.5]}, outage_threshold=0.25, output="out")
    assert held[0] == moving[0] and held[1] < moving[1] / 2
    assert json.loads(Path("out/store/format.json").read_text()) == {"format_version": 3}


def test_the_sum_rate_has_an_outage_too():
    problem = irs.make_problem(**ARRAYS | {"bs_to_dl_error_var": 0})
    solver = irs.NumpySolver(lambda _: irs.Design(dl_precoders=np.ones((1, 1, 1))))
    results = irs.simulate(problem, {"outage_threshold": [0.8, 3]}, solver=solver, **FEW)
    shares = [np.mean(np.log2(1 + GAINS) < x) for x in (0.8, 3)]
    assert results.summary.query("metric == 'outage'")["mean"].tolist() == shares
    assert results.drops.user_outage.mean(["drop_index", "user"]).values.ravel().tolist() == shares


@pytest.mark.parametrize(
    ("rate", "others", "advice"),
    [
        (3, {}, r"cause in 2 of 2 such drops.*Raise scenario.power_bs_dbm"),
        (3, {"sweep": {"snr_db": 15}}, r"Raise snr_db \(now 15\)"),
        (9.9, {}, "30 dB more on scenario.power_bs_dbm did not help"),
        (3, {"solver": inversion}, "may be the cause: try to raise scenario.power_bs_dbm"),
    ],
)
def test_the_warning_says_whether_a_limit_is_the_cause(rate, others, advice):
    """No power gives a SINR above the gain over the errors."""
    problem = irs.make_problem(**ARRAYS | {"bs_to_dl_error_var": GAINS[:, None] / 100})
    objective = irs.Objective("least_power", min_rate_dl=rate)
    with pytest.warns(irs.InputWarning, match=advice):
        irs.simulate(problem, objective=objective, **FEW, **others)


@pytest.mark.parametrize(
    ("objective", "text"),
    [
        (irs.Objective("energy_efficiency"), "sends almost nothing"),
        (irs.Objective(min_rate_ul=1), "min_rate_ul"),
    ],
)
def test_solve_and_simulate_both_doubt_an_objective(objective, text):
    problem = irs.make_problem(**ARRAYS)
    with pytest.warns(irs.InputWarning, match=text):
        irs.solve(replace(problem, objective=objective), inversion)
    with pytest.warns(irs.InputWarning, match=text):
        irs.simulate(problem, objective=objective, solver=inversion, **FEW)
