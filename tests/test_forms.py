"""A small job takes one drop after another, and a large one or a GPU takes many at once."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.core import factorisations, linalg
from irsfd_jax.engine import batching, effort, kernels, programs
from irsfd_jax.engine.effort import Effort, compiling_with
from irsfd_jax.solvers.accelerated import compaction, one_kernel
from tests.helpers import gaussian, random_problem

ANTENNAS = {"bs_tx_antennas": 3, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 2}
SYSTEM = ANTENNAS | {"streams_ul": 1, "streams_dl": 1, "irs_size": 4, "snr_db": 10}
SYSTEM |= {"direct_loss_db": 20, "irs_exponent": 1.5}
DOWNLINK = {"ul_users": 0, "dl_users": 2, "dl_antennas": 1}
BAND = {"subcarriers": 3, "bandwidth_mhz": 20, "delay_spread_ns": 50}
TWO_IRSS = {"irs_positions": [[20, 10, 0], [30, 10, 10]]}
ACCELERATED = irs.Accelerated()


def weak_first(outcome):
    return outcome.covariances[-1][0, 0].real / 0.1 - 1


def worst_two(rates, powers):
    return jnp.sort(rates)[:2].sum()


def kind(solver=ACCELERATED, hardware=None, objective=None, **changes):
    return changes, solver, {"hardware": irs.Hardware(**hardware or {})} | (objective or {})


KINDS = {
    "full duplex": kind(),
    "several users": kind(ul_users=2, dl_users=2),
    "EWMMSE": kind(irs.EWMMSE(30)),
    "correlated errors": kind(irs.EWMMSE(30), error_correlation=0.5, streams_ul=2, streams_dl=2),
    "subcarriers": kind(**DOWNLINK, **BAND),
    "subcarriers, EWMMSE": kind(irs.EWMMSE(30), **BAND),
    "pilots": kind(pilot_frames=6),
    "stations": kind(bs_positions=[[0, 0], [40, 0]], serving="strongest", **DOWNLINK),
    "two IRSs": kind(**TWO_IRSS),
    "double reflection": kind(**TWO_IRSS, double_reflection=True, paths=2, **DOWNLINK),
    "STAR": kind(hardware={"star": "split"}),
    "groups": kind(hardware={"group_size": 2}),
    "fully connected": kind(hardware={"group_size": "all"}, ul_users=0, irs_size=9),
    "bits and noise": kind(hardware={"phase_bits": 2, "phase_noise_deg": 10}),
    "active": kind(hardware={"power_irs": 1, "noise_irs": 1e-4, "tx_distortion_db": -30}),
    "time switching": kind(hardware={"star": "time"}, **DOWNLINK),
    "constraints": kind(objective={"objective": irs.Objective(constraints=weak_first)}, **DOWNLINK),
    "worst case": kind(**DOWNLINK, rho=0, relative_error_radius=0.05),
    "outage": kind(objective={"objective": irs.Objective(max_outage=0.1)}, irs_size=0),
    "least rates": kind(objective={"objective": irs.Objective(min_rate_dl=0.2)}, **DOWNLINK),
    "listeners": kind(
        objective={"objective": "secrecy_rate"}, **DOWNLINK, listeners=1, extra_streams=1
    ),
    "SIC and rate splitting": kind(ul_users=2, dl_users=2, access_ul="sic", access_dl="rsma"),
    "NOMA": kind(objective={"objective": "max_min"}, **DOWNLINK, access_dl="noma"),
    "own objective": kind(objective={"objective": irs.Objective(worst_two)}, **DOWNLINK),
}


@pytest.mark.parametrize("name", KINDS)
def test_both_forms_agree(name, double, unstored, monkeypatch):
    changes, solver, parts = KINDS[name]
    for limit in ("_LEAST_BYTES", "_CACHE_BYTES"):  # drops wait for a lane, as larger ones do
        monkeypatch.setattr(compaction, limit, 0)

    def in_both_forms(work):
        return [compiling_with(form)(work)() for form in (Effort.SOME, Effort.FULL)]

    drawn = in_both_forms(lambda: irs.draw_problem(irs.Scenario(**SYSTEM | changes), 7))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-13), *drawn)
    problem = replace(drawn[0], **parts)
    light, batched = in_both_forms(lambda: irs.solve(problem, solver))
    rates, expected = in_both_forms(lambda: irs.evaluate(problem, batched))
    np.testing.assert_allclose(rates, expected, rtol=1e-7)
    np.testing.assert_array_equal(light.status, batched.status)
    assert np.all(light.status != irs.Status.FAILED) and np.all(rates.bound > 0.1)
    np.testing.assert_allclose(irs.evaluate(problem, light).bound, rates.bound, rtol=1e-4)


def test_a_few_drops_get_the_light_form_and_many_the_batched_one(monkeypatch):
    seen = []

    def note(*_):
        seen.append(effort.current_effort().name)
        raise InterruptedError

    one = random_problem(drops=1)
    design = irs.Design(np.ones((1, 1, 4, 2)), np.ones((1, 1, 6, 2)), np.ones((1, 12)))
    monkeypatch.setattr(programs.StoredPrograms, "__call__", note)
    monkeypatch.setattr(batching, "in_threads", map)
    for drops in (8, 400, 2048):
        problem, its = jax.tree.map(partial(np.repeat, repeats=drops, axis=0), (one, design))
        for call in (
            partial(irs.draw_problem, irs.Scenario(), drops),
            partial(irs.solve, problem),
            partial(irs.evaluate, problem, its),
        ):
            with pytest.raises(InterruptedError):
                call()
    assert seen == 3 * ["LEAST"] + 3 * ["SOME"] + 3 * ["FULL"]


def test_the_light_form_computes_no_padding():
    computed = []

    @batching.over_chunk(shared=0, long_running=True)
    def doubled(x):
        jax.debug.callback(lambda x: computed.append(int(x)), x)
        return 2 * x

    with compiling_with(Effort.LEAST), programs.compilation_cache(None):
        assert batching.map_drops(doubled, np.arange(5), parts=2).tolist() == [0, 2, 4, 6, 8]
        with batching.padding_after(2):
            assert doubled(np.array([5, 6, 6, 6])).tolist() == [10, 12, 12, 12]
    jax.effects_barrier()
    assert sorted(computed) == list(range(7))


def test_a_drops_design_does_not_depend_on_its_place_in_a_small_job():
    problem = irs.draw_problem(irs.Scenario(**SYSTEM), 7)
    whole, part = irs.solve(problem), irs.solve(jax.tree.map(lambda x: x[4:], problem))
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x[4:], y), whole, part)


@pytest.mark.parametrize(
    ("step", "is_one_kernel"),
    [
        (lambda x, y: x + y[:4, :4] @ x, True),
        (lambda x, y: x + jnp.concatenate([x, y[:, :4]])[:4], True),  # XLA finds `y` unused
        (lambda x, y: x + jnp.sort(x * y[:4, :4]), False),
        (lambda x, y: x + (y.T * x[0, 0] @ y)[:4, :4], False),  # a library's product is faster
    ],
)
def test_a_loop_is_one_kernel_only_where_xla_can_make_one(step, is_one_kernel):
    def loop(_, x, y):
        advance = lambda now: (now[0] + 1, step(now[1], y))  # noqa: E731
        return one_kernel.while_loop(lambda now: now[0] < y[0, 0], advance, (0, x))[1]

    x, y = np.ones((4, 4), "f4"), np.full((40, 40), 2, "f4")
    program = programs.StoredPrograms("loop", loop)
    with compiling_with(Effort.SOME), programs.compilation_cache(None):
        np.testing.assert_allclose(program(ACCELERATED, x, y), step(step(x, y), y))
    assert [has_one for _, has_one in program._traced.values()] == [is_one_kernel]


@pytest.mark.parametrize("scenario", [irs.Scenario(), irs.Scenario.downlink()])
def test_the_default_systems_ascend_in_one_kernel(scenario):
    drop, made = jax.tree.map(lambda x: x[0], irs.draw_problem(scenario, 1)), []
    with one_kernel.in_one_kernel(made):
        jax.eval_shape(lambda x: ACCELERATED(x), drop)
    assert len(made) == 1


def test_a_gpu_gets_no_factorisation_that_loops_on_the_host(monkeypatch):
    monkeypatch.setattr(linalg, "HAS_GPU_COMPILER", True)
    problem = random_problem(dl_user=0, bs_rx=64, element=144, drops=2)
    problem = replace(problem, hardware=irs.Hardware(group_size="all"))
    solve = jax.jit(lambda: jax.tree.leaves(kernels.solve_chunk(ACCELERATED, None, problem)))
    text = jax.export.export(solve, platforms=["cuda"])().mlir_module()
    assert "cusolver_syevd" in text
    assert not [name for name in ("gesvd", "geqrf", "orgqr", "lapack") if name in text]


def matrices(shape, kind):
    """Of full rank, graded, of rank one, with a row of zeros, tiny, and zero."""
    rng = np.random.default_rng(0)
    each = gaussian(rng, 6, *shape)
    each[1] *= np.logspace(0, -5, shape[0])[:, None]
    each[2] = each[2, :, :1] * each[2, :1]
    each[3, 0], each[4], each[5] = 0, 1e-25 * each[4], 0
    return (each if np.dtype(kind).kind == "c" else each.real).astype(kind)


@pytest.mark.parametrize("kind", ["c8", "c16"])
@pytest.mark.parametrize("shape", [(1, 40), (5, 64), (64, 4), (37, 40)])
def test_the_written_out_svd_is_lapacks(shape, kind):
    a, tolerance = matrices(shape, kind), 100 * np.finfo(kind).eps
    with jax.enable_x64(kind == "c16"):
        u, values, vh = (np.array(x, "c16") for x in jax.jit(factorisations.jacobi_svd)(a))
    expected = np.linalg.svd(a.astype("c16"), compute_uv=False)
    largest = expected[:, :1]
    assert np.all(np.abs(values - expected) <= tolerance * largest)
    assert np.all(np.abs(u * values[:, None] @ vh - a) <= tolerance * largest[..., None])
    for basis in (u[:2].conj().mT, vh[:2]):
        assert np.abs(basis @ basis.conj().mT - np.eye(min(shape))).max() <= tolerance


@pytest.mark.parametrize("kind", ["f4", "c8", "c16"])
@pytest.mark.parametrize(
    ("shape", "mode"), [((144, 9), "reduced"), ((6, 3), "complete"), ((4, 6), "reduced")]
)
def test_the_written_out_qr_is_lapacks(shape, mode, kind):
    a, tolerance = matrices(shape, kind), 100 * np.finfo(kind).eps
    with jax.enable_x64(kind == "c16"):
        q = np.array(jax.jit(partial(factorisations.householder_basis, mode=mode))(a))
    np.testing.assert_allclose(q[[0, 4, 5]], np.linalg.qr(a, mode)[0][[0, 4, 5]], atol=tolerance)
    assert np.abs(q.conj().mT @ q - np.eye(q.shape[-1])).max() <= tolerance
    assert np.abs(q @ (q.conj().mT @ a) - a).max() <= 10 * tolerance
