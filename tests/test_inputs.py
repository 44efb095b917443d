"""Python takes what people pass, and names what it cannot take."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import KINDS, random_arrays, random_design, random_problem

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize("module", [np, jnp])
def test_a_scenario_takes_arrays_and_their_scalars(module):
    settings = {"snr_db": 20, "irs_size": [2, 3], "dl_users": 2, "weight_dl": [1, 0.1]}
    settings |= {"irs_position": [1, 2.5, 3], "streams_ul": 1}
    arrays = {key: module.array(value) for key, value in settings.items()}
    short = {"rho": module.float32(0.1), "rician": {"bs_to_irs": module.int32(3)}}
    expected = irs.Scenario(**settings, rho=0.1, rician={"bs_to_irs": 3})
    assert irs.Scenario(**arrays, **short) == expected


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: irs.Scenario(snr=3), "snr is no setting.*snr_db"),
        (lambda: irs.Scenario(30), "by name"),
        (lambda: irs.Scenario(snr_db=np.arange(3)), "sweep"),
        (lambda: jax.jit(lambda x: irs.Scenario(snr_db=x))(1.0), "traced"),
        (lambda: irs.draw_problem({"snr_db": 3}, 2), "dict for the scenario"),
        (lambda: irs.solve(irs.Scenario()), "draw_problem"),
        (lambda: irs.solve(irs.Problem()), "no link"),
        (lambda: irs.rate_bound(random_problem(), np.ones(3)), "for the design"),
        (lambda: irs.save_problem(random_problem(), "a.npz"), "for the path"),
        (lambda: irs.load_results(None), "for the output"),
        (lambda: irs.evaluate(random_problem(), random_design(random_problem()), 1e9), "100000"),
    ],
)
def test_anything_else_is_an_input_error(make, words):
    with pytest.raises(irs.InputError, match=words):
        make()


@pytest.mark.parametrize(
    "change",
    [
        {"power_bs": 10.0},
        {"noise_bs": jnp.float32(0.5), "power_ul": 3},
        {"weight_ul": [1, 2, 3]},
        {"noise_dl": np.full((4, 4), 0.3)},
    ],
)
def test_replace_takes_plain_numbers(change, tmp_path):
    arrays = random_arrays(**KINDS["crowded"])
    problem, expected = (
        replace(irs.make_problem(**arrays), **change),
        irs.make_problem(**arrays | change),
    )
    design = random_design(problem)
    np.testing.assert_array_equal(irs.rate_bound(problem, design), irs.rate_bound(expected, design))
    irs.save_problem(tmp_path / "two.npz", jax.tree.map(lambda x: x[:2], problem))
    for key in change:
        found = getattr(irs.load_problem(tmp_path / "two.npz"), key)
        np.testing.assert_array_equal(found, getattr(expected, key)[:2])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"power_bs": [1, 2]}, r"power_bs has shape \(2,\)"),
        ({"noise_dl": [1, 2, 3, 4]}, r"shape \(4, 4\)"),  # as many drops as users
        ({"noise_bs": -80}, "not dB"),
        ({"power_ul": "1 W"}, "real numbers"),
        ({"power_ul": None}, "missing"),
        ({"streams_dl": 9}, "streams_dl=9"),
        ({"bs_to_bs": np.ones((4, 5, 6))}, "estimate="),
        ({"fixed_theta": np.ones(5)}, r"\(4, 12\)"),
    ],
)
def test_a_problem_that_does_not_fit_together_is_refused(change, words):
    problem = random_problem(**KINDS["crowded"])
    with pytest.raises(irs.InputError, match=words):
        irs.rate_bound(replace(problem, **change), random_design(problem))


def test_a_solution_stands_for_its_design(tmp_path):
    problem = random_problem()
    design = random_design(problem)
    solution = irs.Solution(design, np.zeros(4), np.zeros(4))
    for function in (irs.rate_bound, irs.evaluate, irs.constraint_excess):
        np.testing.assert_equal(*jax.device_get([function(problem, x) for x in (solution, design)]))
    irs.save_design(tmp_path / "design.npz", solution)
    np.testing.assert_array_equal(irs.load_design(tmp_path / "design.npz").theta, design.theta)


@pytest.mark.parametrize("errors", ["white", "kronecker"])
def test_the_gradient_of_evaluate_is_right(errors):
    problem = random_problem(errors=errors, ul_user=0, element=3)
    design = random_design(problem)

    def rates(x):
        turned = design.theta * jnp.exp(1j * x[0] * np.arange(3)[None])
        moved = design.updated(theta=turned, dl_precoders=design.dl_precoders + 0.1 * x[1])
        return sum(irs.evaluate(replace(problem, noise_dl=0.05 + 0.01 * x[2]), moved, 3)).sum()

    both = jax.jit(jax.value_and_grad(rates))
    differences = [(both(x)[0] - both(-x)[0]) / 2e-6 for x in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(np.zeros(3))[1], differences, rtol=1e-5)
