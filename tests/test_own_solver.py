import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from tests.command import TINY, irsfd
from tests.helpers import random_problem, read_table

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples" / "phase_ascent.py"


def test_the_example_runs_from_the_command_line(tmp_path, monkeypatch):
    shutil.copy(EXAMPLE, tmp_path)
    monkeypatch.chdir(tmp_path)
    arguments = ["solver=phase_ascent.phase_ascent", "solver.steps=[0,20]", "compare_with=ewmmse"]
    assert irsfd(*TINY, *arguments, "snr_db=10", "drops=8", "schemes=FD-IRS-RB", "output=.") == 0
    rows = [x for x in read_table("summary.csv") if x["metric"] == "bound"]
    assert [(x["solver"][:6], x["solver.steps"], x["failed"]) for x in rows] == [
        ("phase_", "0", "0"),
        ("phase_", "20", "0"),
        ("ewmmse", "", "0"),
    ]
    assert float(rows[0]["mean"]) < float(rows[1]["mean"]) < float(rows[2]["mean"])
    assert (tmp_path / "wsr_vs_snr.png").exists()


def test_a_design_over_the_power_limit_fails():
    def loud_on_some_drops(problem):
        gain = jnp.where(problem.ul_to_bs.estimate[0, 0, 0].real > 0, 9, 0.1)
        return irs.Design(ul_precoders=gain * jnp.eye(4, 2)[None])

    problem = random_problem(drops=8, dl_user=0, element=0)
    solution = irs.solve(problem, loud_on_some_drops)
    loud = problem.ul_to_bs.estimate[:, 0, 0, 0].real > 0
    assert 0 < loud.sum() < 8
    np.testing.assert_array_equal(solution.status == irs.Status.FAILED, loud)
    assert solution.design.ul_combiners.shape == (8, 1, 2, 5)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (irs.EWMMSE, "Give an instance"),
        (lambda problem: 0, "Return a Design"),
        (lambda problem: "text", "Return a Design"),
        (lambda problem: irs.Design(), "theta is missing"),
    ],
)
def test_a_solver_that_breaks_the_contract_is_told_how(solver, message):
    with pytest.raises(irs.InputError, match=message):
        irs.solve(random_problem(), solver)


@pytest.mark.parametrize("run", [irs.solve, irs.simulate])
def test_what_cannot_fit_is_refused_before_the_solver_is_called(run, monkeypatch):
    monkeypatch.setattr("irsfd_jax.engine.memory.device_memory", lambda: 1000)
    with pytest.raises(irs.InputError, match="One drop a thread needs"):
        run(random_problem(), solver=lambda problem: 1 / 0)
