"""The benchmark's plumbing. No test here judges a time."""

import json

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.benchmark import new_device, peers, race, single_link, timing, variants
from irsfd_jax.benchmark.new_device import loops_of
from irsfd_jax.engine.effort import Effort, current_effort
from irsfd_jax.files.checks import checked_problem
from irsfd_jax.model.objective_settings import KINDS, NEED_LISTENERS
from irsfd_jax.model.objectives import as_data
from tests.command import irsfd, with_a_clock
from tests.helpers import random_arrays, random_problem, read_table
from tests.toy_solvers import fixed

SMALL = {"ul_users": 0, "dl_antennas": 1, "streams_dl": 1, "irs_size": 4}
OTHER_OBJECTIVES = [f"other objectives, at {x}" for x in KINDS if x not in NEED_LISTENERS]


def test_the_benchmark_writes_its_tables_figures_and_trace(tmp_path, monkeypatch):
    np.savez(tmp_path / "drops.npz", **random_arrays(dl_user=0))
    monkeypatch.setattr(peers, "_ITERATIONS", (2, 100))
    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    sections = ["throughput", "stages", "arithmetic", "memory", "chunk_size", "peers"]
    options = ["--drops", 8, "--repeats", 1, "--chunk-sizes", 8, "--output", tmp_path]
    options += ["--problem", tmp_path / "drops.npz"]
    assert irsfd("benchmark", *sections, *options) == 0
    short = {"ewmmse": irs.EWMMSE(2), "accelerated": irs.Accelerated(2)}  # a trace has each kernel
    monkeypatch.setattr("irsfd_jax.benchmark.command.SOLVERS", short)
    assert irsfd("benchmark", "arithmetic", "--trace", *options) == 0

    assert json.loads((tmp_path / "machine.json").read_text())["jax"] == jax.__version__
    assert all(read_table(tmp_path / f"{name}.csv") for name in sections)
    assert (tmp_path / "peers.pdf").exists() and list(tmp_path.glob("trace/**/*.json.gz"))
    reached = {
        (row["solver"], row["iterations"]): float(row["percent_of_best"])
        for row in read_table(tmp_path / "peers.csv")
    }
    for solver in ("ewmmse", "accelerated", "NumPy baseline", "pymanopt"):
        assert reached[solver, "2"] < 97 < reached[solver, "100"], "every peer must really optimise"


def test_the_race_reports_each_rival(tmp_path, monkeypatch):
    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    drawn = race.problem_of(30, scenarios=2)
    monkeypatch.setattr(race, "problem_of", lambda *_, **__: drawn)
    assert (
        irsfd("benchmark", "race", "--race-systems", 1, "--repeats", 1, "--output", tmp_path) == 0
    )
    rows = read_table(tmp_path / "race.csv")
    assert [(x["gains"], x["rival"], x["scenarios"], x["scenarios_under_99"]) for x in rows] == [
        (gains, name, "2", "0")
        for gains, names in (("typical", race.PEERS), ("free", [*race.PEERS, *OTHER_OBJECTIVES]))
        for name in names
    ]


def test_the_counted_steps_are_the_solvers_own(tmp_path, monkeypatch):
    system = {"ul_users": 0, "dl_users": 2, "dl_antennas": 1, "streams_dl": 1, "irs_size": 0}
    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    changes = {"_COUNTED_SYSTEMS": {"small": system}, "CPU_DROPS": 8, "GPU_DROPS": 16}
    for name, value in changes.items():
        monkeypatch.setattr(f"irsfd_jax.benchmark.sections.{name}", value)
    assert irsfd("benchmark", "steps", "--drops", 16, "--output", tmp_path) == 0
    rows = [x for x in read_table(tmp_path / "steps.csv") if x["work"] == "accelerated steps"]
    taken = float(irs.solve(irs.draw_problem(irs.Scenario(**system), 16)).iterations.mean())
    assert [float(x["needed_per_drop"]) for x in rows] == pytest.approx([taken] * 2, rel=0.05)
    assert all(1 <= float(x["computed_over_needed"]) < 2 for x in rows)


def test_an_unknown_section_is_named(capsys):
    assert irsfd("benchmark", "pears") == 2
    assert "Did you mean peers" in capsys.readouterr().err


def test_the_peer_and_our_solver_meet_on_a_single_link(tmp_path, monkeypatch):
    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    monkeypatch.setattr(single_link, "_LIMITS", (2, 400))
    options = ["--drops", 2, "--repeats", 1, "--output", tmp_path]
    assert irsfd("benchmark", "single_link", "start_up", *options) == 0
    rows = read_table(tmp_path / "single_link.csv")
    assert all(float(row["percent_of_best"]) >= 99.5 for row in rows)
    assert 1 < int(rows[0]["most_iterations"]) < 500
    assert len(read_table(tmp_path / "start_up.csv")) == 3


def test_kernels_are_counted_through_fixed_loops_and_up_to_open_ones():
    hlo = """
%fixed (p: f32[]) -> f32[] {
  %p = f32[] parameter(0)
  ROOT %a = f32[] fusion(%p), kind=kLoop
}
%branch (p: f32[]) -> f32[] {
  ROOT %d = f32[] fusion(%p), kind=kLoop
}
%open (p: f32[]) -> f32[] {
  %b = f32[] custom-call(%p)
  %w = f32[] while(%b), body=%fixed, backend_config={"known_trip_count":{"n":"10"}}
}
ENTRY %main () -> f32[] {
  %c = f32[] copy(%p)
  %v = f32[] while(%c), condition=%test, body=%open
  %i = f32[] conditional(%c), branch_computations={%branch, %branch}, metadata={}
}
"""
    assert [tuple(x.values()) for x in loops_of(hlo)] == [(0, 1), (1, 11), (1, 1), (1, 1)]


def test_a_gpus_memory_is_also_given_for_the_4096_drops_of_its_usual_chunk(monkeypatch):
    monkeypatch.setattr(new_device, "SOLVERS", {"toy": jax.tree_util.Partial(fixed)})
    monkeypatch.setattr(new_device, "KINDS", {"small": SMALL})
    row, *_ = new_device.compiled_rows("small", jax.devices()[0])
    assert row["chunk_size"] == 4096 and row["mb_for_4096_drops"] == row["mb"]
    monkeypatch.setattr(new_device, "default_chunk_size", lambda *_, **__: 8)
    row, *_ = new_device.compiled_rows("small", jax.devices()[0])
    assert row["chunk_size"] == 8 and row["mb_for_4096_drops"] is None


def test_a_new_section_is_one_grid_and_compares_on_drops_of_its_own(monkeypatch):
    solved = with_a_clock(monkeypatch, lambda x: 1 + 2 * len(x.hardware.given))
    axes = {"bits": {0: {}, 1: {"hardware": irs.Hardware(phase_bits=1)}}}
    grid = variants.Grid(axes, "bits", "times_ideal", ("infeasible",), fewer=4)
    rows = grid(timing.Bench(16, random_problem(), scenario=irs.Scenario(**SMALL)))
    assert [*rows[1]] == ["bits", "iterations", "us_per_drop", "times_ideal", "infeasible"]
    assert [(x["us_per_drop"], x["times_ideal"]) for x in rows] == [(25e4, 1), (75e4, 3)]
    assert all(x.directions == ("dl",) and x.drop_shape == (4,) for x in solved)


@pytest.mark.parametrize(("fault", "status"), [(1, 0), (1.01, 1)])
def test_a_first_run_compares_the_device_with_the_cpu(tmp_path, monkeypatch, fault, status):
    def rates(*arguments, true=new_device._rates):
        values, failed = true(*arguments)
        return values * (1 if jax.config.jax_default_device else fault), failed

    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    monkeypatch.setattr(new_device, "SOLVERS", {"ewmmse": timing.SOLVERS["ewmmse"]})
    monkeypatch.setattr(new_device, "_rates", rates)
    options = ["--drops", 32, "--repeats", 1, "--chunk-sizes", 32, "--output", tmp_path]
    assert irsfd("benchmark", "first_run", *options) == status
    (row,) = read_table(tmp_path / "first_run.csv")
    assert float(row["percent_from_cpu"]) == pytest.approx(100 * (fault - 1), abs=1e-3)
    assert row["best_chunk_size"] == "32" and "jaxlib" in (tmp_path / "report.txt").read_text()


def test_the_race_of_stations_reports_each_rival(tmp_path):
    assert irsfd("benchmark", "station_race", "--race-systems", 1, "--output", tmp_path) == 0
    rows = read_table(tmp_path / "station_race.csv")
    assert [x["rival"] for x in rows] == ["WMMSE", *OTHER_OBJECTIVES]
    assert all(float(x["worst_scenario"]) > 99 for x in rows)


def test_every_kind_for_a_new_device_is_a_problem_of_its_own_program():
    def program(kind):
        problem = checked_problem(as_data(variants.Case(timing.Bench(1)).varied(kind).problem))
        return jax.tree.structure(problem), *map(np.shape, jax.tree.leaves(problem))

    programs = {name: program(kind) for name, kind in variants.KINDS.items()}
    assert programs.pop("least_power") == programs["max_min"]
    assert len(set(programs.values())) == len(programs) == 15


def test_the_drops_to_win_count_the_wait_of_the_form_that_a_job_gets(monkeypatch):
    waits = {Effort.LEAST: 1, Effort.SOME: 4.0005, Effort.FULL: 12.0005}
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(timing, "seconds", lambda _: waits[current_effort()] + 0.004)
    monkeypatch.setattr(timing, "median_seconds", lambda *_: 0.004)  # for 4 drops
    problem = random_problem()
    found = [timing.on_equal_terms(problem, irs.Accelerated(), x, 1) for x in (0.021, 0.003, 0.001)]
    assert [x["drops_to_win_with_compiling"] for x in found] == [201, 6001, None]
    assert found[0]["speedup_on_one_core"] == pytest.approx(21)


def test_the_first_answer_is_timed_with_an_empty_cache_and_then_a_filled_one(tmp_path, monkeypatch):
    seen = tmp_path / "seen"
    work = "import os, pathlib; folder = pathlib.Path(os.environ['JAX_COMPILATION_CACHE_DIR']);"
    work += f"print(len(os.listdir(folder)), file=open({str(seen)!r}, 'a')); (folder / 'x').touch()"
    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    monkeypatch.setattr("irsfd_jax.benchmark.whole_command._FIRST_WORKS", {"toy": ["-c", work]})
    assert irsfd("benchmark", "first_answer", "--repeats", 2, "--output", tmp_path) == 0
    assert seen.read_text().split() == ["0", "1", "0", "1"]
    assert [x["work"] for x in read_table(tmp_path / "first_answer.csv")] == ["toy"]
