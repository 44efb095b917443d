import shutil
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import irsfd_jax as irs
from irsfd_jax.simulation import runner
from tests.command import TINY, irsfd, run_of
from tests.released.test_78e7247 import FIXTURES
from tests.released.write_78e7247 import SMALL

pytestmark = pytest.mark.filterwarnings("ignore:.*still climbing")
SCENARIO = irs.Scenario(**SMALL)
FEW = {"schemes": "FD-IRS-RB", "drops": 8, "solver": irs.EWMMSE()}
TURNS = np.zeros(4)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def chunks(monkeypatch):
    """Grows with each chunk that is computed."""
    done, compute = [], runner.simulate_chunk
    monkeypatch.setattr(runner, "simulate_chunk", lambda *x: done.append(x) or compute(*x))
    return done


def bounds(results):
    return results.summary.query("metric == 'bound'")["mean"].to_numpy()


def test_it_gives_the_commands_numbers_and_shares_its_store(chunks):
    schemes = ["FD-IRS-RB", "HD-IRS-Non-RB"]
    lists = ["snr_db=[0,10]", "scenario.si_db=[0.1,9]", f"schemes=[{','.join(schemes)}]"]
    assert irsfd(*TINY, *lists, "drops=8", "output=out") == 0
    sweep = {"snr_db": np.arange(0, 20, 10), "si_db": jnp.array([0.1, 9])}
    results = irs.simulate(SCENARIO, sweep, **FEW | {"schemes": schemes})
    written = pandas.read_csv("out/summary.csv")
    pandas.testing.assert_frame_equal(results.summary, written, check_dtype=False)
    pandas.testing.assert_frame_equal(results.summary, irs.load_results("out").summary)
    chunks.clear()
    again = irs.simulate(SCENARIO, sweep, **FEW | {"schemes": schemes, "output": "out"})
    assert not chunks and again.drops.identical(results.drops)


def test_it_agrees_with_solve_and_writes_nothing(tmp_path):
    problem = irs.draw_problem(SCENARIO, 8, seed=3)
    expected = irs.evaluate(problem, irs.solve(problem, irs.EWMMSE()), seed=3)
    for channels in (SCENARIO, problem):
        drops = irs.simulate(channels, seed=3, **FEW).drops
        np.testing.assert_allclose(drops.simulated.squeeze(), expected.simulated, rtol=1e-4)
    assert not list(tmp_path.iterdir())


def test_a_problem_can_be_swept_and_changed():
    problem = irs.draw_problem(SCENARIO, 8)
    options = FEW | {"drops": None, "output": "out"}
    swept = bounds(irs.simulate(problem, {"rho": [0.1, 4]}, **options))
    louder = bounds(irs.simulate(replace(problem, noise_bs=1.0), {"rho": [0.1, 4]}, **options))
    assert swept[0] > swept[1] and np.all(louder < swept)


def test_it_stops_on_precision_and_extends(chunks):
    options = FEW | {"drops": 1000, "output": "out"}
    summary = irs.simulate(SCENARIO, half_width=5, **options).summary
    assert set(summary.stopped) == {"half_width"} and set(summary.drops) == {64}
    chunks.clear()
    irs.simulate(SCENARIO, **options | {"drops": 96})
    assert sorted(drop for x in chunks for drop in x[2]) == [*range(64, 96)]


def test_scenarios_by_name_are_those_of_the_command():
    both = ["scenario=[paper,blocked]", "experiment.by=scenario", "snr_db=[10,30]"]
    assert irsfd(*TINY, *both, "schemes=FD-IRS-RB", "drops=8", "output=out") == 0
    command = irs.load_results("out")
    sweep = {"snr_db": [10, 30]}
    named = irs.simulate(SCENARIO, sweep | {"scenario": ["paper", "blocked"]}, **FEW)
    labelled = {"paper": SCENARIO, "blocked": replace(SCENARIO, direct_loss_db=30)}
    for results in (named, irs.simulate(labelled, sweep, **FEW)):
        pandas.testing.assert_frame_equal(results.differences, command.differences)
    assert set(command.differences.baseline_scenario) == {"blocked"}
    assert np.all(command.differences["mean"] > 0)


def plain_beams(problem, power=1.0):
    return irs.Design(
        ul_precoders=power**0.5 * jnp.eye(2, 1)[None],
        dl_precoders=jnp.eye(3, 1)[None],
        theta=jnp.exp(1j * TURNS),
    )


def test_a_solver_is_never_served_stale_results(chunks, monkeypatch):
    def rate(solver):
        chunks.clear()
        return bounds(irs.simulate(SCENARIO, **FEW | {"solver": solver, "output": "out"}))[0]

    first = rate(plain_beams)
    assert rate(plain_beams) == first and not chunks
    monkeypatch.setitem(globals(), "TURNS", np.arange(4.0))
    problem = irs.draw_problem(SCENARIO, 8)
    design = jax.vmap(plain_beams)(problem)
    assert (
        first
        != rate(plain_beams)
        == pytest.approx(float(irs.rate_bound(problem, design).mean()), 1e-5)
    )


def test_a_solver_that_calls_out_to_numpy_is_never_resumed(chunks):
    def solver(problem):
        shape = jax.ShapeDtypeStruct((4,), np.float32)
        turns = jax.pure_callback(lambda: TURNS.astype(np.float32), shape, vmap_method="sequential")
        return plain_beams(problem).updated(theta=jnp.exp(1j * turns))

    for _ in range(2):
        irs.simulate(SCENARIO, **FEW | {"solver": solver, "output": "out"})
    assert len(chunks) == 2


@dataclass
class Beams:
    power: float = 1.0

    def __call__(self, problem):
        return plain_beams(problem, self.power)


def test_labelled_solvers_take_the_arguments_that_they_have():
    solvers = {"function": plain_beams, "object": Beams(), "ours": irs.EWMMSE()}
    results = irs.simulate(SCENARIO, {"solver.power": [1.0, 0.25]}, **FEW | {"solver": solvers})
    table = results.differences.query("metric == 'bound'")
    assert len(bounds(results)) == 5
    assert list(table.query("baseline_solver == 'object'")["mean"]) == [0, 0]
    assert np.all(table.query("baseline_solver == 'ours'").ci_high < 0)


def test_failed_drops_are_pointed_out():
    with pytest.warns(irs.InputWarning, match="8 drops failed.*power_ul"):
        results = irs.simulate(SCENARIO, **FEW | {"solver": Beams(9.0)})
    assert results.summary["mean"].isna().all()


def test_a_released_or_unfinished_folder_loads(tmp_path):
    released = pandas.read_csv(FIXTURES / "run" / "summary.csv")
    folder = shutil.copytree(FIXTURES / "run", tmp_path / "run")
    pandas.testing.assert_frame_equal(irs.load_results(folder).summary, released, check_dtype=False)
    first, *others = folder.glob("store/series/*/*.npz")
    first.unlink()
    assert len(irs.load_results(folder).summary) == 12
    assert "1 result is unfinished" in repr(irs.load_results(folder))
    for each in others:
        each.unlink()
    empty = irs.load_results(folder)
    assert empty.summary.empty and "unfinished" in empty._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"channels": "paper"}, "Give a Scenario"),
        ({"sweep": [0, 10]}, "Give a dict"),
        ({"sweep": {"snr": [0]}}, "snr_db"),
        ({"sweep": {"rho": []}}, "empty"),
        ({"sweep": {"rho": [-1]}}, "rho=-1"),
        ({"sweep": {"seed": range(10**9)}}, "limit of 10,000"),
        ({"sweep": {"solver.mm_steps": [1]}}, "unknown"),
        ({"sweep": {"scenario": ["open"]}}, "blocked"),
        ({"schemes": ["FD"]}, "FD-IRS-RB"),
        ({"solver": irs.EWMMSE}, "instance"),
        ({"solver": {}}, "no solver"),
        ({"drops": 0.5}, "whole number"),
        ({"by": "colour"}, "unknown"),
        ({"output": []}, "one folder"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(arguments, words, tmp_path):
    with pytest.raises(irs.InputError, match=words):
        irs.simulate(**{"channels": SCENARIO, "output": "out"} | arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("has_kernel", [False, True])
def test_only_a_notebook_gets_the_progress_bar_on_standard_output(has_kernel, monkeypatch, capsys):
    pytest.importorskip("ipykernel")  # as any script may
    shell = SimpleNamespace(kernel=object()) if has_kernel else None
    monkeypatch.setattr("IPython.get_ipython", lambda: shell)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    runner._bar(total=1, desc="sweep").close()
    out, err = capsys.readouterr()
    assert ("sweep" in out, "sweep" in err) == (has_kernel, not has_kernel)


def test_each_solver_runs_the_schemes_that_it_is_given(chunks):
    schemes = {"toy": "Random-IRS", "ours": ["FD-IRS-RB", "HD-IRS-Non-RB"]}
    options = {"solver": {"ours": irs.EWMMSE(), "toy": plain_beams}, "schemes": schemes}
    results = irs.simulate(SCENARIO, **FEW | options, output="out")
    means = results.summary.query("metric == 'bound'").set_index(["solver", "scheme"])["mean"]
    pairs = [("ours", "FD-IRS-RB"), ("ours", "HD-IRS-Non-RB"), ("toy", "FD-Random-IRS-RB")]
    assert list(means.index) == pairs and len(chunks) == 3
    assert means[pairs[0]] == pytest.approx(bounds(irs.simulate(SCENARIO, **FEW))[0], 1e-5)
    table = results.differences.query("metric == 'bound' and compared == 'solver'")
    np.testing.assert_allclose(table["mean"], means.iloc[:2] - means.iloc[2], rtol=1e-5)
    assert list(table.baseline) == ["FD-Random-IRS-RB"] * 2
    assert [x.name for x in Path("out").glob("*.pdf")] == ["sweep.pdf"]
    assert len({x.get_label() for x in results.plot().get_legend().legend_handles}) == 3
    assert irs.load_results("out").drops.bound.count() == 3 * 8

    schemes["toy"] = ["Random-IRS", "FD-IRS-RB"]  # with a scheme in common, like goes with like
    table = irs.simulate(SCENARIO, **FEW | options, output="out").differences
    table = table.query("metric == 'bound' and compared == 'solver'")
    assert list(zip(table.scheme, table.baseline, strict=True)) == [("FD-IRS-RB", "FD-IRS-RB")]


def test_the_command_takes_schemes_for_each_solver():
    def pairs(*overrides):
        sweep = run_of(*overrides, "snr_db=10").sweep
        return [(x.settings["solver"], x.scheme) for x in sweep.requests]

    both = "experiment=one_point", "solver=accelerated", "compare_with=tests.toy_solvers.fixed"
    own = pairs(*both, "schemes={tests.toy_solvers.fixed:no-IRS}")
    assert own == [*pairs(*both[:2]), ("tests.toy_solvers.fixed", "FD-No-IRS-RB")]
    # In place of an experiment's list. EWMMSE need not design what another solver is to run.
    chosen = "schemes={accelerated:IRS,ewmmse:[no-IRS]}", "hardware.phase_bits=2"
    assert pairs("experiment=wsr_vs_rho", "rho=1", both[1], "compare_with=ewmmse", *chosen) == [
        ("accelerated", "FD-IRS-RB"),
        ("ewmmse", "FD-No-IRS-RB"),
    ]
    with pytest.raises(irs.InputError, match=r"names ewmmse, which is no solver.*give accelerated"):
        pairs(*both[:2], "schemes={ewmmse:IRS}")
