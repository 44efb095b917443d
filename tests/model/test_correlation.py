"""A correlation that all drops share gives what a matrix for each drop gives."""

from dataclasses import replace
from itertools import islice

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.model import correlation
from irsfd_jax.simulation.sources import RandomDrops
from tests.helpers import drop
from tests.released.write_78e7247 import SMALL

pytestmark = [pytest.mark.usefixtures("double"), pytest.mark.filterwarnings("ignore:.*climbing")]
SCENARIO = irs.Scenario(
    **SMALL | {"irs_size": "2x3"}, snr_db=5, direct_loss_db=20, error_correlation=0.7
)
OPTIONS = {"schemes": "FD-IRS-RB", "solver": irs.EWMMSE(20, tolerance=0), "drops": 4}


@pytest.fixture
def factored(monkeypatch):
    monkeypatch.setattr(correlation, "_MOST_UNFACTORED_ELEMENTS", 0)


def test_a_sweep_follows_the_dense_equations_and_compiles_once(factored, compilations):
    problem = irs.draw_problem(SCENARIO, 4)
    ours = irs.simulate(SCENARIO, **OPTIONS).drops.squeeze()
    runs = (reference.algorithm_2(reference.system_of(drop(problem, i))) for i in range(4))
    np.testing.assert_allclose(ours.bound, [next(islice(x, 20, None)) for x in runs], rtol=2e-3)
    compilations.clear()
    others = irs.simulate(SCENARIO, {"error_correlation": [0.2, 1]}, **OPTIONS)
    assert not compilations and others.summary["mean"].nunique() == 8

    unfactored = irs.evaluate(problem, irs.solve(problem, OPTIONS["solver"]))
    for metric, expected in unfactored._asdict().items():
        np.testing.assert_allclose(ours[metric], expected, rtol=1e-7)


def test_matrices_that_differ_in_one_drop_are_kept():
    problem = irs.draw_problem(SCENARIO, 3)
    assert correlation.without_matrices(problem)[1] is not None
    hop = replace(problem.irs_to_dl, error_tx=problem.irs_to_dl.error_tx.at[2].multiply(2))
    assert correlation.without_matrices(replace(problem, irs_to_dl=hop))[1] is None


def test_a_users_solver_sees_the_matrices():
    seen = []

    def solver(problem):
        seen.append(problem.bs_to_irs.error_rx.shape)
        return irs.Design(np.ones((1, 2, 1)) / 2, np.ones((1, 3, 1)) / 2, np.ones(6))

    irs.solve(irs.draw_problem(SCENARIO, 1), solver)
    assert seen == [(6, 6)]


@pytest.mark.parametrize("changes", [{}, {"error_correlation": 0, "ul_users": 0, "dl_users": 2}])
def test_a_sweeps_drop_holds_nothing_of_the_size_of_the_elements_squared(changes):
    source = RandomDrops(replace(SCENARIO, irs_size="32x32", **changes))
    drawn = jax.eval_shape(lambda: source.draw(0, np.arange(2)))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), drawn)
    assert shapes == source.one_drop_shapes()
    assert max(x.size for x in jax.tree.leaves((shapes, source.irs_correlation))) <= 4 * 1024
