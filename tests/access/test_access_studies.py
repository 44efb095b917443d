"""Access in files, in checks and in sweeps, where it may also be orthogonal."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import irsfd_jax as irs
from tests.access import general_solver
from tests.access.systems import BASE, DOWNLINK, DROPS, STATIONS, any_design, problem_of
from tests.command import irsfd
from tests.toy_solvers import fixed

LINKS = general_solver.random_links(1, DROPS, 3, 2, 4, spread_db=10, error=0.01)
KINDS = ["linear", "noma", "rsma", "orthogonal"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def downlink(access, *others):
    return general_solver.problem_of(LINKS, access, *others)


def means(results, metric):
    return results.summary.query(f"metric == '{metric}'")["mean"].to_numpy()


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("access", ["sic", "noma", "rsma"])
def test_problems_and_designs_are_saved_loaded_and_scored(access, suffix, capsys):
    problem = downlink(access, "max_min")
    solution = irs.solve(problem)
    irs.save_problem(f"p{suffix}", problem)
    irs.save_design(f"d{suffix}", solution)
    loaded, design = irs.load_problem(f"p{suffix}"), irs.load_design(f"d{suffix}")
    assert loaded.access == problem.access
    jax.tree.map(np.testing.assert_array_equal, design, solution.design)
    assert [x.dtype for x in jax.tree.leaves(design)] == [
        x.dtype for x in jax.tree.leaves(solution.design)
    ]
    np.testing.assert_array_equal(irs.evaluate(loaded, design), irs.evaluate(problem, solution))
    if suffix == ".npz":
        assert np.load("p.npz")["format_version"] == np.load("d.npz")["format_version"] == 10
    elif access == "rsma":
        assert irsfd("score", "p.mat", "d.mat") == irsfd("inspect", "p.mat") == 0
        shown = capsys.readouterr().out
        assert "Every constraint holds" in shown and "rsma" in shown


def test_a_linear_problem_keeps_its_version_and_a_mapping_names_the_access():
    irs.save_problem("p.npz", downlink("linear"))
    assert np.load("p.npz")["format_version"] == 1 and "access_dl" not in np.load("p.npz")
    assert irs.load_problem("p.npz", {"access_dl": "NOMA"}).access_dl == "noma"


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_wideband_design_keeps_its_axes(suffix):
    problem = problem_of("subcarriers", "rsma")
    narrow = any_design(problem.at_subcarrier(0))
    parts = {k: x for k, x in vars(narrow).items() if "precoder" in k and x is not None}
    design = replace(narrow, **{key: np.stack([x, x, x], 1) / 9 for key, x in parts.items()})
    irs.save_design(f"d{suffix}", design)
    loaded = irs.load_design(f"d{suffix}")
    assert jax.tree.map(np.shape, loaded) == jax.tree.map(np.shape, design)


@pytest.mark.parametrize(
    ("access", "parts", "message"),
    [
        ("noma", {"dl_order": None}, r"dl_order is missing. Give it shape \(3, 3\)"),
        ("noma", {"dl_order": np.tile([1, 2, 3], (3, 1))}, r"\[1, 2, 3\]. Name each user once"),
        ("noma", {"dl_order": np.tile([0, 1, 1], (3, 1))}, "Name each user once"),
        ("sic", {"ul_order": np.tile([0, 1.5, 2], (3, 1))}, "holds 1.5. Give whole numbers"),
        ("rsma", {"common_shares": None}, "common_shares is missing"),
        ("rsma", {"common_shares": np.full((3, 3), 0.5)}, "add up to 1.5"),
        ("rsma", {"common_shares": np.tile([1, 0.5, -0.5], (3, 1))}, "holds -0.5"),
        ("rsma", {"common_precoder": np.ones((3, 2, 2))}, "has 2 streams. Give it at most 1"),
        ("linear", {"common_precoder": np.ones((3, 2, 1))}, "has no access_dl=rsma"),
    ],
)
def test_a_wrong_design_is_refused(access, parts, message):
    problem = downlink(access)
    with pytest.raises(irs.InputError, match=message):
        irs.user_bounds(problem, replace(any_design(problem), **parts))


def test_a_linear_design_is_one_of_rate_splitting_and_an_idle_order_gets_a_note():
    linear, ordered = downlink("linear"), any_design(downlink("noma"))
    with pytest.warns(irs.InputWarning, match="has no access_dl=noma, so it is not used"):
        expected = irs.user_bounds(linear, ordered)
    design = replace(ordered, dl_order=None)
    np.testing.assert_allclose(irs.user_bounds(downlink("rsma"), design), expected, rtol=1e-5)


def test_a_wrong_problem_is_refused():
    with pytest.raises(irs.InputError, match="access_dl=sic is unknown"):
        irs.solve(replace(downlink("linear"), access_dl="sic"))
    with pytest.raises(irs.InputError, match="EWMMSE has no step for the access noma"):
        irs.solve(downlink("noma"), irs.EWMMSE())
    with pytest.raises(irs.InputError, match="use simulate"):
        irs.solve(downlink("orthogonal"))
    overlapping = {"bs_count": 2, "dl_serving": np.array([[1, 0], [0, 1], [1, 1]])}
    with pytest.raises(irs.InputError, match="clusters that overlap"):
        irs.solve(replace(downlink("rsma"), **overlapping))
    with pytest.warns(irs.InputWarning, match="access_ul is not used"):
        irs.user_bounds(
            replace(downlink("linear"), access_ul="sic"), any_design(downlink("linear"))
        )


@pytest.mark.parametrize(("access", "key"), [("noma", "dl_order"), ("rsma", "common_shares")])
def test_a_solver_whose_order_or_shares_are_wrong_fails(access, key):
    design = jax.tree.map(lambda x: x[0], irs.solve(downlink(access, "max_min")).design.updated())
    for step, status in ((0, irs.Status.ITERATION_LIMIT), (1, irs.Status.FAILED)):

        def own(problem, step=step):
            return replace(design, **{key: getattr(design, key) + step * problem.power_bs})

        assert np.all(irs.solve(downlink(access), own).status == status)


def test_one_sweep_compares_all_kinds_on_the_same_drops():
    problem = downlink("rsma", "max_min")
    results = irs.simulate(
        problem, {"access_dl": KINDS}, schemes="IRS", by="access_dl", output="o", progress=False
    )
    ours = [
        irs.objective_value(x, irs.solve(x)) for x in (downlink(k, "max_min") for k in KINDS[:3])
    ]
    alone = [
        general_solver.problem_of(
            LINKS | {key: LINKS[key][:, [k]] for key in ("d", "g", "error", "weights")}, "linear"
        )
        for k in range(3)
    ]
    ours.append(np.min([irs.rate_bound(x, irs.solve(x)) for x in alone], axis=0) / 3)
    np.testing.assert_allclose(means(results, "objective"), np.mean(ours, axis=1), rtol=2e-3)
    np.testing.assert_allclose(means(results, "power_dbm")[3], 30, atol=0.01)
    assert len(results.differences.query("metric == 'objective'")) == 6
    legend = results.plot(ax=Figure().subplots()).get_legend_handles_labels()[1]
    assert any("NOMA" in x for x in legend) and any("orthogonal access" in x for x in legend)
    assert json.loads(Path("o/store/format.json").read_text())["format_version"] == 6
    own = irs.simulate(problem, schemes="IRS", progress=False)
    assert means(own, "objective") == means(results, "objective")[2], "the problem's own holds"


def test_orthogonal_access_keeps_minimum_rates_as_means_over_the_time():
    """Each user sends three times its rate in a third of the time."""
    links = general_solver.random_links(0, DROPS, 3, 1, 0, spread_db=10, snr_db=50)
    links["weights"][:] = [1, 2, 3]
    least = np.array([0.5, 1, 1.5])
    problem = general_solver.problem_of(links, "orthogonal", "least_power", least, is_uplink=True)
    drops = irs.simulate(problem, schemes="no-IRS", progress=False).drops.squeeze()
    powers = (2 ** (3 * least[None]) - 1) * 1e-5 / np.abs(links["d"][..., 0]) ** 2
    np.testing.assert_allclose(drops.objective, powers.mean(axis=1), rtol=3e-3)
    np.testing.assert_allclose(drops.bound, least @ [1, 2, 3], rtol=1e-3)


def fixed_in_a_band(problem):
    design = fixed(problem)
    if not problem.subcarriers:
        return design
    parts = {k: x for k, x in vars(design).items() if "precoders" in k and x is not None}
    return replace(design, **{key: jnp.stack([x] * 3) for key, x in parts.items()})


@pytest.mark.parametrize(
    "changes",
    [
        {"subcarriers": 3, "bandwidth_mhz": 20, "delay_spread_ns": 50, "ul_share": 0.25},
        DOWNLINK | {"pilot_frames": 6, "rho": irs.Scenario.rho},
        STATIONS | {"serving": "paired", "listeners": 1},
    ],
)
def test_with_orthogonal_access_a_user_gets_its_share_of_what_it_gets_alone(changes):
    linear, expected = irs.Scenario(**BASE | changes), []
    scenario = replace(linear, **{f"access_{name}": "orthogonal" for name in linear.directions})
    scheme = "HD-IRS-RB" if linear.ul_users else "IRS"
    options = {"solver": fixed_in_a_band, "drops": 2, "progress": False}
    drops = irs.simulate(scenario, schemes=scheme, **options).drops.squeeze()
    of_uplink = (linear.ul_share or 0.5) if linear.ul_users else 0
    for name in linear.directions:
        problem, share = irs.draw_problem(linear, 2).only(name), abs((name == "dl") - of_uplink)
        design, users = irs.solve(problem, fixed_in_a_band).design, linear.sizes[f"{name}_user"]
        for k, alone in enumerate(np.eye(users)):
            precoders = np.asarray(getattr(design, f"{name}_precoders")) * alone[:, None, None]
            rates = irs.user_bounds(problem, design.updated(**{f"{name}_precoders": precoders}))
            expected.append(share / users * rates[:, k])
    np.testing.assert_allclose(drops.user_bound, np.transpose(expected), rtol=1e-3)


def test_orthogonal_access_refuses_full_duplex():
    with pytest.raises(irs.InputError, match="Choose HD schemes"):
        irs.simulate(irs.Scenario(**BASE, access_dl="orthogonal"), schemes="FD-IRS-RB")


def test_slots_of_one_user_are_designed_together_for_the_energy_efficiency():
    objective = irs.Objective("energy_efficiency", static_power=0.1)
    problem = replace(downlink("orthogonal"), objective=objective)
    results = irs.simulate(problem, {"objective": [objective.kind, "sum_rate"]}, schemes="IRS")
    together, for_the_rate = means(results, "energy_efficiency")
    assert together > 2 * for_the_rate


@pytest.mark.parametrize("access", ["noma", "rsma"])
def test_the_other_schemes_take_the_access(access):
    scenario = irs.Scenario(**BASE | DOWNLINK | {"rho": 1, "rician": 3}, access_dl=access)
    schemes = ["IRS", "IRS-Non-RB", "Statistical-IRS", "Random-IRS"]
    results = irs.simulate(scenario, objective="max_min", schemes=schemes, drops=DROPS)
    robust, *others = means(results, "objective")
    assert not results.summary.failed.any() and np.all((np.array(others) > 0) & (others < robust))
    assert means(results, "simulated")[1] < means(results, "simulated")[0]


def test_the_stations_powers_include_the_common_streams():
    scenario = irs.Scenario(**BASE | DOWNLINK | STATIONS, serving="paired", access_dl="rsma")
    problem = irs.draw_problem(scenario, DROPS)
    design = any_design(problem)
    design = replace(
        design, dl_precoders=design.dl_precoders * np.repeat(problem.dl_serving, 2, 2)[..., None]
    )
    one = jax.tree.map(lambda x: x[0], design)
    one = replace(one, dl_precoders=one.dl_precoders / 9, common_precoder=one.common_precoder / 9)
    drops = irs.simulate(scenario, solver=lambda _: one, schemes="IRS", drops=DROPS).drops.squeeze()
    squares = (np.abs(np.concatenate([*one.dl_precoders, one.common_precoder], 1)) ** 2).sum(1)
    np.testing.assert_allclose(drops.station_power[0], squares.reshape(2, 2).sum(1), rtol=1e-5)


def test_the_command_takes_a_files_access_unless_another_is_given():
    irs.save_problem("p.npz", downlink("noma", "max_min"))
    for folder, others in (("own", []), ("linear", ["scenario.access_dl=linear"])):
        assert (
            irsfd(
                "channels=file", "channels.path=p.npz", "schemes=IRS", *others, f"output={folder}"
            )
            == 0
        )
    for folder, access in (("own", "noma"), ("linear", "linear")):
        problem = downlink(access, "max_min")
        expected = irs.objective_value(problem, irs.solve(problem)).mean()
        np.testing.assert_allclose(
            means(irs.load_results(folder), "objective"), expected, rtol=2e-3
        )
