"""What commit 78e7247 wrote still opens whole, and what it documented still runs."""

import shutil
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from tests.command import TINY, irsfd
from tests.helpers import read_table
from tests.released.stored import (
    TABLES,
    assert_redrawn_whole,
    assert_same_arrays,
    assert_same_table,
)
from tests.released.write_78e7247 import SCENARIOS

FIXTURES = Path(__file__).parent / "fixtures" / "78e7247"
RUN = [*TINY, "snr_db=[10,30]", "schemes=[FD-IRS-RB,HD-IRS-Non-RB]"]
each_scenario = pytest.mark.parametrize("name", SCENARIOS)


def assert_as_released(name, rtol, **parts):
    assert_same_arrays(FIXTURES / f"{name}_expected.npz", rtol, **parts)


@each_scenario
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_problem_and_design_files_open_whole(name, suffix):
    problem = irs.load_problem(FIXTURES / f"{name}_problem.{suffix}")
    design = irs.load_design(FIXTURES / f"{name}_design.{suffix}")
    assert_as_released(name, 1e-6, problem=problem, design=design)
    rates = irs.evaluate(problem, design)
    with np.load(FIXTURES / f"{name}_expected.npz") as stored:
        for metric in ("bound", "perfect_csi"):
            np.testing.assert_allclose(getattr(rates, metric), stored[f"['rates'].{metric}"], 1e-4)


@each_scenario
def test_a_seed_draws_the_same_drops(name):
    problem = irs.draw_problem(irs.Scenario(**SCENARIOS[name]), 3, 7)
    assert_as_released(name, 1e-5, problem=problem.without_idle_sides())


def test_the_papers_algorithm_gives_the_same_rates():
    problem = irs.load_problem(FIXTURES / "white_problem.npz")
    design = irs.solve(problem, irs.EWMMSE(100, 10, 1e-5), chunk_size=None).design
    released = irs.load_design(FIXTURES / "white_design.npz")
    np.testing.assert_allclose(*(irs.rate_bound(problem, x) for x in (design, released)), 1e-4)


def test_the_documented_calls_work(tmp_path):
    problem = irs.draw_problem(scenario=irs.Scenario(**SCENARIOS["white"]), drops=3, seed=7)
    solver = irs.Accelerated(100, 10, 1e-6)
    assert solver == irs.Accelerated(max_iterations=100, warm_up=10, tolerance=1e-6)
    solution = irs.solve(problem=problem, solver=solver)
    assert set(solution.status.tolist()) <= {irs.Status.CONVERGED, irs.Status.ITERATION_LIMIT}
    design = replace(solution.design, ul_combiners=None, dl_combiners=None)
    bound, _, _, perfect = irs.evaluate(problem=problem, design=design, error_draws=2, seed=1)
    np.testing.assert_allclose(irs.rate_bound(problem=problem, design=design), bound, 1e-5)
    np.testing.assert_allclose(irs.rate_bound(problem.without_errors(), design), perfect, 1e-5)
    assert irs.constraint_excess(problem, design).keys() == {"power_ul", "power_bs", "theta"}
    irs.save_problem(path=tmp_path / "two.npz", problem=jax.tree.map(lambda x: x[:2], problem))
    again = irs.load_problem(path=tmp_path / "two.npz", mapping=None)
    assert again.sizes == problem.sizes and again.drop_shape == (2,)
    assert np.load(tmp_path / "two.npz")["format_version"] == 1
    assert issubclass(irs.InputError, ValueError)


@pytest.fixture
def output(tmp_path):
    return shutil.copytree(FIXTURES / "run", tmp_path / "run")


def test_a_store_opens_whole(output):
    assert_redrawn_whole(output, FIXTURES / "run", TABLES)


def test_corrected_drops_are_never_averaged_with_stored_ones(output):
    stored = {path: path.read_bytes() for path in output.glob("store/series/*/*")}
    assert irsfd(*RUN, "drops=8", f"output={output}") == 0
    assert all(path.read_bytes() == content for path, content in stored.items())
    added = set(output.glob("store/series/*/*.npz")) - set(stored)
    assert [path.name for path in added] == ["0-8.npz"] * 4
    (earlier,) = output.glob("earlier/*/summary.csv")
    assert_same_table(earlier, FIXTURES / "run" / "summary.csv")


def test_the_documented_commands_work(tmp_path, capsys):
    problem, design = FIXTURES / "white_problem.mat", FIXTURES / "white_design.mat"
    assert irsfd("inspect", problem) == 0
    assert irsfd("score", problem, design, "--solver", "ewmmse", "--error-draws", 2) == 0
    assert "Every constraint holds" in capsys.readouterr().out
    own = ["channels=file", f"channels.path={problem}", "schemes=FD-IRS-RB", "solver.mm_steps=5"]
    assert irsfd(*own, f"output={tmp_path}") == 0
    assert {row["solver"] for row in read_table(tmp_path / "summary.csv")} == {"ewmmse"}
