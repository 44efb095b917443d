"""What an objective is, and how it travels in problems and files."""

from dataclasses import replace

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import irsfd_jax as irs
from irsfd_jax.model.objective_settings import KINDS, NEED_LISTENERS
from tests.helpers import drop, random_arrays, random_design
from tests.objectives import equations

WEIGHTS = np.array([0.5, 0, 2, 1, 1])
SIZES = {"ul_user": 2, "dl_user": 3, "element": 5, "streams": (2, 1)}
ARRAYS = random_arrays(**SIZES) | {"weight_ul": WEIGHTS[:2], "weight_dl": WEIGHTS[2:]}
POWER_MODEL = {"amplifier_efficiency": 0.4, "static_power": 0.2, "element_power": 0.03}
LINK = {"bs_to_dl": np.ones((3, 2, 1, 1)), "power_bs": 8, "noise_dl": 1, "streams_dl": 1}


@pytest.mark.parametrize("kind", [x for x in KINDS if x not in NEED_LISTENERS])
def test_each_value_is_that_of_the_dense_equations(kind, double):
    problem = irs.make_problem(**ARRAYS, **POWER_MODEL, objective=kind, min_rate_dl=[1, 0, 2])
    design = random_design(problem)
    rates, power = (
        equations.dense_user_bounds(problem, design),
        equations.user_powers(design).sum(1),
    )
    np.testing.assert_allclose(irs.user_bounds(problem, design), rates, rtol=1e-10)
    expected = equations.value(kind, rates, WEIGHTS, power, power / 0.4 + 0.2 + 5 * 0.03)
    np.testing.assert_allclose(irs.objective_value(problem, design), expected, rtol=1e-10)
    np.testing.assert_allclose(irs.rate_bound(problem, design), rates @ WEIGHTS, rtol=1e-10)
    shortfall = np.max(1 - rates[:, [2, 4]] / [1, 2], axis=1)
    np.testing.assert_allclose(irs.constraint_excess(problem, design)["min_rate"], shortfall)


@pytest.mark.parametrize("kind", ["max_min", "proportional_fair", "energy_efficiency"])
def test_a_design_that_sends_nothing_is_worth_nothing(kind):
    problem = irs.make_problem(**LINK, objective=kind)
    silent = irs.Design(dl_precoders=np.zeros((3, 2, 1, 1)))
    np.testing.assert_array_equal(irs.objective_value(problem, silent), 0)
    loud = irs.Design(dl_precoders=np.ones((3, 2, 1, 1)))
    np.testing.assert_array_equal(irs.objective_value(replace(problem, weight_dl=0), loud), 0)


def test_an_active_surfaces_output_counts_in_the_efficiency_alone():
    one = np.ones((1, 1, 1, 1))
    hops = {"bs_to_irs": one[0], "irs_to_dl": one, "power_irs": 100, "noise_irs": 0.5}
    problem = irs.make_problem(**hops, power_bs=1, noise_dl=1, streams_dl=1, min_rate_dl=1)
    design, output = irs.Design(dl_precoders=one, theta=np.full((1, 1), 2)), 4 * (1 + 0.5)
    rate = np.log2(1 + 4 / (1 + 4 * 0.5))
    for kind, expected in {"energy_efficiency": rate / (1 + output), "least_power": 1}.items():
        own = replace(problem, objective=replace(problem.objective, kind=kind))
        assert irs.objective_value(own, design)[0] == pytest.approx(expected, rel=1e-5)


def test_a_value_has_a_gradient_for_one_drop_and_for_traced_settings():
    problem = drop(irs.make_problem(**LINK), 0)

    def efficiency(static_power, amplitude):
        objective = irs.Objective("energy_efficiency", static_power=static_power)
        design = irs.Design(dl_precoders=jnp.array([amplitude, 0]).reshape(2, 1, 1))
        return irs.objective_value(replace(problem, objective=objective), design)

    slopes = jax.jit(jax.grad(efficiency, (0, 1)))(1.0, 1.0)
    assert np.array(slopes) == pytest.approx([-1 / 4, 1 / (2 * np.log(2)) - 1 / 2], rel=1e-4)


def test_your_own_objective_follows_the_globals_that_it_reads():
    price, design = [1.0], irs.Design(dl_precoders=np.tile([[[1]], [[0]]], (3, 1, 1, 1)))
    problem = irs.make_problem(**LINK, objective=lambda r, p: r.sum() - price[0] * p.sum())
    assert irs.objective_value(problem, design) == pytest.approx(0, abs=1e-6)
    price[0] = 3.0
    assert irs.objective_value(problem, design) == pytest.approx(-2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": "maxmin"}, "Did you mean max_min"),
        ({"objective": "least_power"}, "needs minimum rates"),
        ({"objective": "least_power", "min_rate_ul": 1}, "Give min_rate_dl above 0"),
        ({"min_rate_dl": -1}, "from 0 to 1000"),
        ({"min_rate_dl": [1, 2, 3, 4]}, "min_rate_dl has shape"),
        ({"min_rate_dl": np.nan}, "finite"),
        ({"min_rate_dl": 1, "min_sinr_dl_db": 0}, "both given"),
        ({"amplifier_efficiency": 40}, "amplifier_efficiency=40"),
        ({"static_power": [1, 2]}, "one for each drop"),
        ({"objective": lambda r, p: np.log(r).sum()}, "uses NumPy"),
        ({"objective": lambda r: r.sum()}, r"f\(rates, powers\)"),
        ({"objective": lambda r, p: None}, "one real number"),
    ],
)
def test_a_bad_objective_is_refused_with_its_remedy(settings, message):
    with pytest.raises(irs.InputError, match=message):
        irs.solve(irs.make_problem(**LINK, **settings))


@pytest.mark.parametrize("objective", [irs.Objective("max_min"), irs.Objective(min_rate_dl=1)])
def test_ewmmse_refuses_what_it_has_no_step_for(objective):
    with pytest.raises(irs.InputError, match="EWMMSE has no step"):
        irs.solve(replace(irs.make_problem(**LINK), objective=objective), irs.EWMMSE())


def test_a_slot_with_no_least_rates_still_has_its_rates():
    """A user's solver meets it in half duplex."""
    problem = replace(irs.make_problem(**LINK), objective="least_power")
    design = irs.Design(dl_precoders=np.ones((3, 2, 1, 1)))
    np.testing.assert_allclose(irs.rate_bound(problem, design), 2 * np.log2(1.5), rtol=1e-5)


def test_least_rates_have_the_weights_shapes_and_a_form_in_db():
    problem = irs.make_problem(**LINK, min_sinr_dl_db=[0, 10 * np.log10(3)], static_power_dbm=20)
    np.testing.assert_allclose(problem.objective.min_rate_dl, [[1, 2]] * 3, rtol=1e-6)
    np.testing.assert_allclose(problem.objective.static_power, [0.1] * 3, rtol=1e-6)
    for_drops = replace(problem, objective=irs.Objective(min_rate_dl=[[1], [2], [3]]))
    np.testing.assert_array_equal(for_drops.objective.min_rate_dl, [[1, 1], [2, 2], [3, 3]])
    with pytest.warns(irs.InputWarning, match="min_rate_ul is not used"):
        assert irs.make_problem(**LINK, min_rate_ul=1).objective == irs.Objective()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_keeps_its_objective_in_a_new_version(suffix, tmp_path):
    rates, path = np.arange(6.0).reshape(3, 2), tmp_path / f"problem.{suffix}"
    problem = irs.make_problem(**LINK, **POWER_MODEL, objective="least_power", min_rate_dl=rates)
    irs.save_problem(path, problem)
    read = irs.load_problem(path)
    assert read.objective.kind == "least_power"
    jax.tree.map(np.testing.assert_array_equal, read, problem)
    load = np.load if suffix == "npz" else scipy.io.loadmat
    assert load(path)["format_version"] == 4
    irs.save_problem(path, replace(problem, objective=None))
    assert load(path)["format_version"] == 1
    with pytest.raises(irs.InputError, match="cannot hold a user-defined objective"):
        irs.save_problem(path, replace(problem, objective=lambda r, p: r.sum()))


@pytest.mark.parametrize("form", ["variable", "fixed", "matlab"])
def test_the_objective_is_read_from_each_kind_of_hdf5_text(form, tmp_path):
    codes = np.array([[ord(x)] for x in "max_min"], np.uint16)
    with h5py.File(path := tmp_path / "problem.h5", "w") as file:
        file.update(LINK)
        file["objective"] = {"variable": "max_min", "fixed": np.bytes_("max_min")}.get(form, codes)
        if form == "matlab":
            file["objective"].attrs["MATLAB_class"] = np.bytes_("char")
    assert irs.load_problem(path).objective.kind == "max_min"


def test_a_mapping_replaces_the_files_objective_and_takes_units(tmp_path):
    np.savez(
        path := tmp_path / "problem.npz", **LINK, objective="max_min", min_rate_dl=5, goal=[1, 2]
    )
    mapping = {"objective": "energy_efficiency", "static_power": "20 dBm", "element_power": "5 mW"}
    mapping |= {"amplifier_efficiency": "40 %", "min_sinr_dl_db": "0 dB"}
    own = irs.load_problem(path, mapping).objective
    found = own.static_power, own.element_power, own.amplifier_efficiency, own.min_rate_dl[:, 0]
    np.testing.assert_allclose(np.array(found)[:, 0], [0.1, 0.005, 0.4, 1], rtol=1e-6)
    assert own.kind == "energy_efficiency"
    assert irs.load_problem(path, {"min_rate_dl": "goal"}).objective.min_rate_dl[0, 1] == 2


def test_a_scripts_own_variable_of_that_name_still_loads(tmp_path):
    scipy.io.savemat(path := tmp_path / "workspace.mat", LINK | {"objective": np.arange(9.0)})
    with pytest.warns(irs.InputWarning, match="is no text"):
        assert irs.load_problem(path).objective.is_sum_rate
