import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.core.link import Link
from irsfd_jax.engine import kernels
from irsfd_jax.scenario.distribution import distribution_of
from tests.helpers import KINDS, assert_feasible, drop, random_design, random_problem

pytestmark = pytest.mark.batched


def test_import_changes_no_jax_setting_and_loads_no_large_library():
    program = (
        "import sys, jax; before = dict(jax.config.values); from irsfd_jax import *;"
        "assert all(jax.config.values[key] == value for key, value in before.items());"
        "assert not {'hydra', 'omegaconf', 'matplotlib', 'pandas', 'xarray'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0


def test_a_solution_has_the_documented_shapes():
    solution = irs.solve(irs.draw_problem(irs.Scenario(), 3), irs.EWMMSE(5))
    shapes = {key: value.shape for key, value in vars(solution.design).items() if value is not None}
    assert shapes == {
        "ul_precoders": (3, 1, 5, 2),
        "dl_precoders": (3, 1, 15, 2),
        "theta": (3, 100),
        "ul_combiners": (3, 1, 2, 8),
        "dl_combiners": (3, 1, 2, 5),
    }
    assert solution.status.shape == solution.iterations.shape == (3,)
    assert solution.design.theta.dtype == np.complex64


def test_a_new_snr_rho_or_count_of_drops_compiles_nothing(compilations):
    def run(drops, **settings):
        problem = irs.draw_problem(irs.Scenario(**settings), drops)
        design = irs.solve(problem, irs.EWMMSE(max_iterations=drops)).design
        return irs.evaluate(problem, design, error_draws=drops)

    jax.jit(lambda x: x + 1)(0)
    assert compilations, "the fixture must notice a compilation"
    run(2)
    compilations.clear()
    run(2, snr_db=12.5, rho=0)
    run(35, snr_db=-3, rho=4)
    assert not compilations


@pytest.mark.parametrize("kind", ["paper_like", "kronecker"])
def test_the_kernels_lower_for_cuda(kind):
    problem = random_problem(**KINDS[kind])
    design = jax.device_put(random_design(problem))

    def pipeline():
        drawn = kernels.draw_chunk(distribution_of(irs.Scenario()), 0, np.arange(4))
        solved = [kernels.solve_chunk(x, None, problem) for x in (irs.EWMMSE(), irs.Accelerated())]
        return jax.tree.leaves(
            (drawn, solved, kernels.evaluate_chunk(None, 8, 0, None, problem, design, np.arange(4)))
        )

    text = jax.export.export(jax.jit(pipeline), platforms=["cuda"])().mlir_module()
    assert "cusolver" in text and "@lapack" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products), "TF32 would lose accuracy"


def test_no_lapack_call_on_a_cpu_is_batched():
    """Two such calls at once can deadlock."""
    problem = random_problem(**KINDS["crowded"])
    solve = jax.jit(lambda x: jax.tree.leaves(kernels.solve_chunk(irs.Accelerated(), None, x)))
    calls = [x for x in solve.lower(problem).as_text().splitlines() if "call @lapack" in x]
    assert calls and all('num_batch_dims = "0"' in x for x in calls)


def test_one_batch_of_4096_drops_finishes():
    """In a process of its own, with a timeout: batched LAPACK calls can deadlock."""
    program = (
        "import irsfd_jax as irs; problem = irs.draw_problem(irs.Scenario(irs_size=4), 4096);"
        "solution = irs.solve(problem, irs.EWMMSE(3), chunk_size=4096);"
        "assert solution.status.tolist() == [irs.Status.ITERATION_LIMIT] * 4096"
    )
    assert subprocess.run([sys.executable, "-c", program], timeout=240).returncode == 0


def test_a_drop_with_nan_fails_alone():
    problem = irs.draw_problem(irs.Scenario(), 3)
    link = problem.bs_to_bs
    broken = replace(problem, bs_to_bs=Link(link.estimate.at[1, 0, 0].set(np.nan), link.error_var))
    solution, sound = irs.solve(broken, irs.EWMMSE(5)), irs.solve(problem, irs.EWMMSE(5))
    assert solution.status.tolist() == [1, irs.Status.FAILED, 1]
    np.testing.assert_array_equal(solution.design.theta[::2], sound.design.theta[::2])


@pytest.mark.parametrize(
    ("snr_db", "rho"), [(-10, 0), (-10, 10), (10, 0.4), (30, 0), (50, 0), (50, 0.001), (50, 10)]
)
def test_single_precision_is_within_a_thousandth_of_double(snr_db, rho):
    rates, designs = [], []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            problem = irs.draw_problem(irs.Scenario(snr_db=snr_db, rho=rho), 64)
            design = irs.solve(problem, irs.EWMMSE()).design
            assert design.theta.dtype == (np.complex128 if x64 else np.complex64)
            assert_feasible(problem, design)
            # Which draws a design meets depends on how it mixes its streams, so one design serves.
            designs.append(design)
            own, first = (irs.evaluate(problem, each) for each in (design, designs[0]))
            rates.append(np.array([own.bound, own.perfect_csi, *first], float))
    single, double = rates
    # Where errors drown the channel, streams collapse into one, and round-off picks their draws.
    sampling = 3 * np.std(single - double, axis=1) / 8 * (snr_db < 0 < rho) * np.eye(6)[3:5].sum(0)
    assert np.all(np.abs(np.mean(single - double, 1)) <= 1e-3 * double.mean(1) + sampling)


@pytest.mark.parametrize("solver", [irs.EWMMSE(), irs.Accelerated()], ids=["ewmmse", "accelerated"])
def test_physical_gains_change_no_rate_in_single_precision(solver):
    problem = irs.draw_problem(irs.Scenario(), 32)

    def weaken(name, link):
        gain = 1 if name.startswith("irs_") else 1e-7  # each path crosses one weakened link
        return Link(gain * link.estimate, gain**2 * link.error_var)

    noises = {key: 1e-14 * getattr(problem, key) for key in ("noise_bs", "noise_dl")}
    weak = replace(problem.map_links(weaken), **noises)
    rates = [np.mean(irs.evaluate(x, irs.solve(x, solver).design), 1) for x in (weak, problem)]
    np.testing.assert_allclose(*rates, rtol=1e-3)


def test_one_drop_needs_no_drop_axis(double):
    problem = random_problem()
    design = random_design(problem)
    alone = irs.rate_bound(drop(problem, 1), drop(design, 1))
    assert float(alone) == pytest.approx(float(irs.rate_bound(problem, design)[1]), rel=1e-12)
