"""Listeners in files, scenarios, sweeps, commands and pictures."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.io
from matplotlib.figure import Figure

import irsfd_jax as irs
from irsfd_jax.simulation.sources import RandomDrops
from tests.command import irsfd
from tests.listeners.general_solver import downlink, random_links
from tests.listeners.systems import BASE, DOWNLINK, problem_of
from tests.toy_solvers import fixed

LINKS = random_links(0, 4)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def means(results, metric):
    return results.summary.query("metric == @metric").set_index("scheme")["mean"]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", ["full duplex", "STAR", "subcarriers", "cells"])
def test_files_keep_listeners_their_limits_and_extra_precoders(name, suffix):
    objective = irs.Objective("harvested_power", min_received=[0, 0.1], max_received_dbm=40)
    problem = replace(problem_of(name), objective=objective).without_idle_sides()
    irs.save_problem(f"p.{suffix}", problem)
    jax.tree.map(np.testing.assert_allclose, irs.load_problem(f"p.{suffix}"), problem)
    extras = np.ones((3, *[3] * (name == "subcarriers"), 4, 1), complex)
    irs.save_design(f"d.{suffix}", irs.Design(extra_precoders=extras))
    np.testing.assert_array_equal(irs.load_design(f"d.{suffix}").extra_precoders, extras)
    if suffix == "npz":
        assert np.load("p.npz")["format_version"] == np.load("d.npz")["format_version"] == 9


def test_a_mapping_names_the_listeners_axes(capsys):
    scipy.io.savemat("own.mat", {"H": LINKS["bs_to_dl"], "E": LINKS["bs_to_listener"][:, :, 0].T})
    mapping = {"bs_to_dl": {"variable": "H", "axes": ["drop", "user", "rx", "tx"]}}
    mapping["bs_to_listener"] = {"variable": "E", "axes": ["tx", "listener", "drop"]}
    mapping |= {"power_bs": 1, "noise_dl": 0.1, "noise_listener_dbm": 20, "streams_dl": 1}
    mapping |= {"extra_streams": 2, "min_received_dbm": [0, 10]}
    problem = irs.load_problem("own.mat", mapping)
    np.testing.assert_allclose(problem.bs_to_listener.estimate, LINKS["bs_to_listener"], rtol=1e-6)
    np.testing.assert_allclose(problem.objective.min_received[2], [1e-3, 1e-2], rtol=1e-6)
    assert problem.extra_streams == 2 and float(problem.noise_listener[0, 0]) == pytest.approx(0.1)


def test_a_listeners_cascade_stands_for_its_hop():
    whole = downlink(LINKS, 0.1)
    links = {name: x for name, x in LINKS.items() if name != "irs_to_listener"}
    cascaded = downlink(links, 0.1, bs_to_listener_cascaded=whole.whole_cascade("bs_to_listener"))
    design = irs.solve(whole, fixed)
    found, expected = (irs.received_powers(x, design) for x in (cascaded, whole))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    with pytest.warns(irs.InputWarning, match="No path of bs_to_listener leads through the IRS"):
        downlink(links, 0.1)


def test_a_target_that_only_the_irs_sees_stays_without_the_irs():
    problem = downlink({k: x for k, x in LINKS.items() if k != "bs_to_listener"}, 0.1).without_irs()
    np.testing.assert_array_equal(irs.received_powers(problem, irs.solve(problem, fixed)), 0)


USERS = {"bs_to_dl": LINKS["bs_to_dl"], "power_bs": 1, "noise_dl": 1, "streams_dl": 1}
HEARD = USERS | {"bs_to_listener": LINKS["bs_to_listener"], "noise_listener": 1}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (USERS | {"objective": "secrecy_rate"}, "objective=secrecy_rate needs listeners"),
        (USERS | {"max_received": 1}, "max_received.* no listener"),
        (HEARD | {"noise_listener": None}, "listeners, but no noise_listener"),
        (HEARD | {"min_received": [1, 2, 3]}, "min_received has shape"),
        (HEARD | {"min_received": 2, "max_received": 1}, "above max_received"),
        (HEARD | {"max_received": 0}, "max_received=.* one for each listener"),
        (HEARD | {"extra_streams": 5}, "more than the 4 antennas"),
        (HEARD | {"extra_streams": 1.5}, "extra_streams=1.5"),
        (HEARD | {"objective": "least_power", "max_received": 1}, "needs minimum rates"),
        (HEARD | LINKS | {"extra_streams": 1, "star": "time"}, "star=time cannot go with"),
    ],
)
def test_a_bad_problem_is_refused(arrays, message):
    with pytest.raises(irs.InputError, match=message):
        irs.make_problem(**arrays)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dl_users": 0, "extra_streams": 1}, "Add a downlink user whose weight is 0"),
        ({"listeners": 2, "listener_positions": [[1, 2]]}, "has 1 place, but listeners=2"),
        ({"listeners": 2, "weight_listener": [1, 2, 3]}, "one for each listener"),
        ({"listeners": 1, "pilot_frames": 4}, "no model with listeners"),
    ],
)
def test_a_bad_scenario_is_refused(settings, message):
    with pytest.raises(irs.InputError, match=message):
        irs.Scenario(**settings)


def test_extra_precoders_need_extra_streams_and_count_in_the_power():
    design = irs.Design(dl_precoders=np.zeros((4, 2, 4, 1)), extra_precoders=np.ones((4, 4, 1)))
    with pytest.raises(irs.InputError, match="the problem no extra_streams"):
        irs.rate_bound(irs.make_problem(**USERS), design)
    excess = irs.constraint_excess(irs.make_problem(**USERS, extra_streams=1), design)
    np.testing.assert_allclose(excess["power_bs"], 3)
    with pytest.raises(irs.InputError, match="has no listeners"):
        irs.received_powers(irs.make_problem(**USERS), design)


def test_listeners_change_no_users_drop_and_no_old_key():
    plain, heard = (irs.Scenario(**BASE | {"listeners": n, "weight_listener": 1}) for n in (0, 2))
    with pytest.warns(irs.InputWarning, match="listener_antennas has no effect"):
        before = irs.draw_problem(plain, 3)
    for name, link in irs.draw_problem(heard, 3).without_listeners().links.items():
        np.testing.assert_allclose(link.estimate, before.links[name].estimate, rtol=1e-5, atol=1e-7)
    assert not [key for key in RandomDrops(irs.Scenario(rician=3)).identity if "listener" in key]


def test_statistics_give_the_line_of_sight_and_the_rest_as_an_error():
    settings = BASE | DOWNLINK | {"rician": 3, "disc_radius": 0, "listener_nmse_db": "-inf"}
    drawn = irs.draw_problem(irs.Scenario(**settings), 400).bs_to_listener
    settings |= {"listener_nmse_db": None, "listener_knowledge": "statistics"}
    known = irs.draw_problem(irs.Scenario(**settings), 400).bs_to_listener
    power = np.mean(np.abs(drawn.estimate) ** 2)
    np.testing.assert_allclose(np.abs(known.estimate) ** 2, 0.75 * power, rtol=0.04)
    scattered = np.mean(np.abs(drawn.estimate - known.estimate) ** 2)
    np.testing.assert_allclose(known.error_var, scattered, rtol=0.04)


def test_describe_has_the_listeners_paths():
    described = irs.describe(irs.Scenario.isac())
    links, paths = described.links.set_index(["link", "users"]), described.paths.set_index("user")
    one_element = links.snr_db["irs_to_listener", "listener0"]
    assert paths.direct_snr_db["listener0"] == -np.inf and "listener1" in repr(described)
    assert paths.random_irs_snr_db["listener0"] == pytest.approx(one_element + 20)


def test_a_sweep_has_the_measures_of_the_functions():
    scenario = irs.Scenario(**BASE)
    results = irs.simulate(scenario, objective="secrecy_rate", schemes="IRS", drops=3, output="o")
    problem = replace(problem_of("full duplex"), objective="secrecy_rate")
    solution, drops = irs.solve(problem), irs.load_results("o").drops.squeeze()
    received = np.array(irs.received_powers(problem, solution))
    expected = {
        "listener_received": received,
        "harvested_power": received @ [1, 0.5],
        "beampattern_gain": (received / [1, 0.5]).min(axis=1),
        "secrecy_rate": irs.objective_value(problem, solution),
        "simulated_secrecy_rate": irs.simulated_secrecy_rate(problem, solution),
        "extra_power": (np.abs(solution.design.extra_precoders) ** 2).sum(axis=(1, 2)),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(drops[name], values, rtol=0.03, atol=1e-3, err_msg=name)
    sent = float((drops.user_power.sum("user") + drops.extra_power).mean())
    assert means(results, "power_dbm").item() == pytest.approx(10 * np.log10(sent) + 30, abs=1e-3)
    assert "(secrecy_rate, objective)" in repr(results), "the draws stand beside the closed form"
    assert np.isnan(means(results, "logistic_power_dbm").item()), "snr_db has no watts"
    with open("o/store/format.json", encoding="utf-8") as file:
        assert json.load(file) == {"format_version": 5}


def test_a_non_robust_design_shows_that_it_breaks_a_limit():
    scenario = irs.Scenario(**BASE | DOWNLINK | {"listener_nmse_db": -10, "irs_size": 0})
    with pytest.warns(irs.InputWarning, match="a limit at a listener"):
        results = irs.simulate(
            scenario, objective={"max_received": 0.01}, schemes=["IRS", "IRS-Non-RB"], drops=4
        )
    assert means(results, "missed").tolist() == [0, 1] and "missed" in repr(results)
    robust, naive = means(results, "highest_received_dbm")
    assert robust < 10.005 < naive


@pytest.mark.parametrize("objective", ["secrecy_rate", {"max_received": 0.02}, "beampattern_gain"])
def test_half_duplex_counts_means_over_the_time(objective):
    scenario = irs.Scenario(**BASE | {"irs_size": 0, "rho": 0})
    results = irs.simulate(scenario, objective=objective, schemes="HD-No-IRS-RB", drops=3)
    drops = results.drops.squeeze()
    assert np.all(drops.status < 2)
    if isinstance(objective, dict):
        np.testing.assert_allclose(drops.listener_received.max("listener"), 0.02, rtol=5e-3)
        return
    problem, halves = replace(irs.draw_problem(scenario, 3), objective=objective), []
    for slot in map(problem.only, ("ul", "dl")):
        halves.append(np.array(irs.objective_value(slot, irs.solve(slot))) / 2)
    assert np.all(drops.objective > 0.995 * sum(halves)), "slots apart do no better"
    if objective == "secrecy_rate":
        np.testing.assert_allclose(drops.simulated_secrecy_rate, sum(halves), rtol=5e-3)


@pytest.mark.parametrize("scheme", ["Random-IRS", "Statistical-IRS", "Perfect-CSI"])
def test_other_schemes_take_listeners(scheme):
    scenario = irs.Scenario(**BASE | DOWNLINK | {"rician": 10, "listener_direct_loss_db": "inf"})
    results = irs.simulate(scenario, objective="harvested_power", schemes=["IRS", scheme], drops=3)
    designed, other = means(results, "harvested_power_dbm")
    assert other < designed - 1 if scheme == "Random-IRS" else abs(other - designed) < 1


def test_a_trade_off_has_a_metric_on_each_axis():
    sweep, asked = {"power_bs_dbm": [20, 30]}, {"against": "harvested_power_dbm", "name": "both"}
    options = {"solver": fixed, "schemes": "IRS", "drops": 2, "experiment": asked, "output": "o"}
    irs.simulate(irs.Scenario.swipt(irs_size=4), {**sweep, "solver.gain": [0.1]}, **options)
    results = irs.load_results("o")
    axes = results.plot(ax=Figure().subplots())
    np.testing.assert_allclose(axes.lines[0].get_xdata(), means(results, "harvested_power_dbm"))
    np.testing.assert_allclose(axes.lines[0].get_ydata(), means(results, "simulated"))
    assert axes.get_xlabel() == "Harvested power (dBm)"
    assert np.all(means(results, "logistic_power_dbm") < means(results, "harvested_power_dbm"))
    other = results.plot(metric="power_dbm", against="downlink", ax=Figure().subplots())
    assert other.get_xlabel() == "Rate, downlink (bit/s/Hz)"
    with pytest.raises(irs.InputError, match="Name one metric"):
        results.plot(against=["uplink", "downlink"])


def test_score_judges_the_limits_and_the_draws(capsys):
    problem = downlink(LINKS, 0.01, objective="secrecy_rate", max_received=1e-6)
    irs.save_problem("p.npz", problem)
    irs.save_design("d.npz", irs.solve(problem, fixed))
    assert irsfd("score", "p.npz", "d.npz") == 1
    assert "4 drops break max_received" in capsys.readouterr().out
    irs.save_problem("p.npz", replace(problem, objective="secrecy_rate"))
    assert irsfd("score", "p.npz", "d.npz") == irsfd("inspect", "p.npz") == 0
    shown = capsys.readouterr().out
    assert "the same, on the draws" in shown and "noise_listener" in shown


ONE_TARGET = {"listeners": 1, "listener_positions": [[40, 10, 0]], "irs_size": "1x32"}
ONE_TARGET |= {"rician": dict.fromkeys(("all", "bs_to_dl", "bs_to_irs"), "inf"), "extra_streams": 0}


def test_the_beams_point_at_the_irs_and_at_the_target_and_the_map_has_its_power():
    scenario = irs.Scenario.isac(**ONE_TARGET)
    problem = replace(irs.draw_problem(scenario, 2, seed=3), objective="beampattern_gain")
    solution, described = irs.solve(problem), irs.describe(scenario)
    for source, angle in (("bs", np.arctan2(20, 30)), ("irs", -np.pi / 4)):
        axes = described.plot_pattern(solution, source, 1, 3, ax=Figure().subplots())
        angles, levels = axes.lines[0].get_data()
        assert np.interp(np.rad2deg(angle), angles, levels) > -0.1 > np.median(levels) + 10
    probes = described._pictures(solution, 1, 3)
    at_target = probes.powers_at(np.array([[40.0, 10, 0]]), {})
    np.testing.assert_allclose(at_target, irs.received_powers(problem, solution)[1], rtol=1e-3)
    distances = np.linalg.norm(probes.places["dl"], axis=1)
    gains = np.abs(problem.bs_to_dl.estimate[1, :, 0, 0]) ** 2
    np.testing.assert_allclose(gains, 1e-3 * distances**-3.75, rtol=1e-4)


def test_the_command_draws_any_design_of_a_scenario_with_geometry(tmp_path, capsys):
    settings = "scenario=uplink", "irs_size=4", "solver=tests.toy_solvers.fixed", "output=o"
    assert irsfd("picture", *settings) == 2
    assert "line_of_sight=random has no geometry" in capsys.readouterr().err
    geometry = "scenario.line_of_sight=plane_wave", "scenario.rician=5", "solver.gain=0.01"
    assert irsfd("picture", *settings, *geometry, "--drop", 2) == 0
    assert {x.name for x in tmp_path.glob("o/*.png")} == {"beam_pattern.png", "power_map.png"}
