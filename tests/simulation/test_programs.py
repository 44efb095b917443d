"""Stored programs, and the chunks of a GPU."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.core import linalg
from irsfd_jax.engine import batching, effort, programs
from irsfd_jax.engine.programs import compilation_cache
from irsfd_jax.fingerprints import Snapshot
from irsfd_jax.scenario.distribution import distribution_of
from irsfd_jax.scenario.draw import draw_drop
from irsfd_jax.simulation import chunk, runner
from irsfd_jax.simulation.sources import RandomDrops
from tests.command import finish, start
from tests.helpers import gaussian
from tests.released.write_78e7247 import SMALL
from tests.simulation.test_simulate import plain_beams

pytestmark = pytest.mark.batched


@pytest.fixture
def folder(tmp_path):
    with compilation_cache(tmp_path):
        yield tmp_path / "programs"


def is_traced_anew(*arguments):
    """As in a new process."""
    traces = []

    def double(x, *_):
        traces.append(x)
        return irs.Design(theta=2 * x)

    result = programs.StoredPrograms("double", double)(*arguments)
    np.testing.assert_array_equal(result.theta, 2 * arguments[0])
    return bool(traces)


def test_a_program_serves_only_its_own_code_shapes_and_versions(folder, monkeypatch):
    x = np.arange(3.0)
    assert is_traced_anew(x, irs.EWMMSE()) and not is_traced_anew(x + 1, irs.EWMMSE(5))
    assert is_traced_anew(x[:2], irs.EWMMSE()) and is_traced_anew(x, irs.Accelerated())
    with jax.enable_x64(True):
        assert is_traced_anew(x, irs.EWMMSE())
    monkeypatch.setattr(jax, "__version__", "0.0")
    assert is_traced_anew(x, irs.EWMMSE())
    monkeypatch.setattr(programs, "_source_hash", lambda: "edited")
    assert is_traced_anew(x, irs.EWMMSE())


def test_a_new_process_finds_the_programs(tmp_path):
    code = "import irsfd_jax as i, sys; i.use_compilation_cache(sys.argv[1]);"
    code += "d = i.Design(dl_precoders=[[[[1]]]]);"
    code += "p = i.make_problem(bs_to_dl=[[[[1]]]], power_bs=1, noise_dl=1, streams_dl=1);"
    code += "assert i.constraint_excess(p, d)['power_bs'] == 0"
    written = []
    for _ in range(2):
        subprocess.run([sys.executable, "-c", code, tmp_path], check=True, timeout=120)
        written.append({x: x.stat().st_mtime_ns for x in tmp_path.glob("programs/*")})
    assert len(written[0]) == 1 and written[0] == written[1]


def test_a_users_code_is_never_stored(folder):
    assert is_traced_anew(np.ones(2), jax.tree_util.Partial(plain_beams))
    assert is_traced_anew(np.ones(2), Snapshot.of(jax.tree_util.Partial(jnp.sin), np.ones(2)))
    assert not folder.exists()


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + b"?" + x[100:]]
)
def test_a_damaged_program_is_rebuilt(folder, damage):
    is_traced_anew(np.ones(2))
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert is_traced_anew(np.ones(2)) and not is_traced_anew(np.ones(2))


@pytest.mark.parametrize("argument", ["--help", "snr=3"])
def test_help_and_a_misspelt_key_need_no_jax(argument, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    imported = {line.rpartition("|")[2].strip() for line in finish(start(argument))[1].splitlines()}
    assert "hydra" in imported and not imported & {"jax", "numpy", "matplotlib"}


def simulate(**options):
    return irs.simulate(
        irs.Scenario(**SMALL), solver=plain_beams, **{"schemes": "FD-IRS-RB"} | options
    )


def test_simulate_leaves_jaxs_settings_and_draws_once_a_point(monkeypatch, tmp_path):
    before, drawn, draw = dict(jax.config.values), [], RandomDrops.draw
    monkeypatch.setattr(RandomDrops, "draw", lambda *x: drawn.append(x) or draw(*x))
    simulate(drops=64, schemes=["FD-IRS-RB", "FD-IRS-Non-RB", "FD-Random-IRS-RB"])
    assert jax.config.values == before
    assert len(drawn) == 2, "two chunks"


def test_a_gpu_has_two_sizes_of_chunk_and_pads_no_round(monkeypatch):
    expected, tasks = simulate(drops=10_000, half_width=0.25).summary, []
    for module in (batching, runner, chunk):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    assert {batching.size_for(drops, 4096) for drops in range(1, 9000)} == {512, 4096}
    monkeypatch.setattr(
        runner, "simulate_chunk", lambda *x: tasks.append(x[2:4]) or chunk.simulate_chunk(*x)
    )
    found = simulate(drops=10_000, half_width=0.25).summary
    assert 64 < found.drops[0] == expected.drops[0] < 2000
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-5)
    assert tasks == [(range(x, x + 512), 512) for x in range(0, found.drops[0], 512)]


def test_the_forms_for_a_gpu_give_the_same_rates(monkeypatch):
    problem, solver = irs.draw_problem(irs.Scenario(**SMALL), 4), irs.EWMMSE(10, tolerance=0)
    expected = irs.rate_bound(problem, irs.solve(problem, solver))
    monkeypatch.setattr(linalg, "HAS_GPU_COMPILER", True)
    monkeypatch.setattr(linalg.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    design = irs.solve(problem, lambda drop: solver(drop))
    monkeypatch.undo()
    np.testing.assert_allclose(irs.rate_bound(problem, design), expected, rtol=1e-4)


def test_each_effort_has_its_own_program_and_less_takes_the_other_form(folder, optimised):
    scaled = programs.StoredPrograms("scaled", lambda x: 2 * x, in_turn=lambda x: 3 * x)
    for each in 2 * list(effort.Effort):
        with effort.compiling_with(each):
            assert scaled(np.float32(1)) == (2 if each.name == "FULL" else 3)
    assert len(scaled._loaded) == len(effort.Effort) and len(scaled._traced) == 2


def test_only_an_edit_to_code_that_is_traced_discards_the_programs(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "PACKAGE", tmp_path)
    hashes = []
    for name in ("core/rates.py", "results/figures.py", "simulation/schemes.py"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text("edited")
        hashes.append(programs._source_hash.__wrapped__())
    assert hashes[0] == hashes[1] != hashes[2]


def test_a_callers_effort_holds_until_its_block_ends_even_on_an_error():
    with pytest.raises(InterruptedError), effort.compiling_with(effort.Effort.LEAST):
        with effort.unless_chosen(effort.Effort.SOME):
            assert effort.current_effort() == effort.Effort.LEAST
        raise InterruptedError
    assert effort.current_effort() == effort.Effort.FULL


def test_a_later_jaxlib_gets_only_the_options_that_it_knows(monkeypatch):
    monkeypatch.setattr(effort.jaxlib, "__version__", "0.99.0")
    is_known = effort._is_known.__wrapped__
    assert is_known("xla_backend_optimization_level", 1) and not is_known("xla_cpu_gone", True)


def test_the_root_of_a_singular_covariance():
    rows = gaussian(np.random.default_rng(0), 5, 2) * np.array([[1e-7], [0], [1], [1], [30]])
    root = linalg.cholesky(jnp.asarray(rows @ rows.conj().T))
    scale = np.outer(*[np.linalg.norm(rows, axis=1)] * 2) + 1e-30
    assert (
        np.abs((np.array(root) @ np.array(root).conj().T - rows @ rows.conj().T) / scale).max()
        < 1e-4
    )


def test_a_lightly_compiled_program_draws_the_same_drops():
    def channels(index):
        return draw_drop(
            distribution_of(irs.Scenario(irs_size=(2, 2), ul_users=0)), 1, index
        ).bs_to_irs.estimate

    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)  # as users run it
    try:
        light, full = (
            programs.StoredPrograms("channels", channels, long)(3) for long in (False, True)
        )
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
    np.testing.assert_allclose(light, full, rtol=1e-5)
