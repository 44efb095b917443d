"""Estimates from pilots, and phases from statistics."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.benchmark.variants import GRIDS
from irsfd_jax.config.schemes import SCHEMES
from irsfd_jax.engine import estimation
from irsfd_jax.engine.batching import map_drops
from irsfd_jax.model.pilots import patterns
from irsfd_jax.scenario import pilots
from irsfd_jax.scenario.draw import mean_drop
from tests.command import irsfd, run_of, with_a_clock
from tests.helpers import USERS_PATHS, covariance, read_table
from tests.toy_solvers import fixed

DUPLEX = {"bs_tx_antennas": 3, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 1}
DUPLEX |= {"streams_ul": 1, "streams_dl": 1, "irs_size": 4, "snr_db": 10, "disc_radius": 0}
DUPLEX |= {"line_of_sight": "plane_wave", "rician": 1, "irs_exponent": 1.8, "irs_spacing": 0.25}
LINK = [
    *("scenario=downlink", "scenario.dl_users=1", "scenario.bs_tx_antennas=1", "irs_size=16"),
    *("scenario.direct_loss_db=inf", "scenario.disc_radius=0", "scenario.power_bs_dbm=0"),
]
STATISTICAL = SCHEMES["FD-Statistical-IRS-RB"]


def errors_of(problem, name):
    problem = jax.device_get(problem)
    error = problem.truth.paths(name) - problem.paths(name)
    return error.reshape(-1, error.shape[-1]).astype(complex)


@pytest.mark.parametrize(
    "training",
    [
        {"pilot_frames": 2},
        {"pilot_frames": 3, "pilot_phases": "random"},
        {"pilot_frames": 9, "snr_db": -5},
        {"pilot_frames": 6, "pilot_phases": "random", "estimator": "ls"},
    ],
    ids=str,
)
def test_the_stated_covariance_is_that_of_the_errors_that_occur(training):
    problem = irs.draw_problem(irs.Scenario(**DUPLEX | training), 2000, seed=3)
    for name in USERS_PATHS:
        error, stated = errors_of(problem, name), problem.links[name].cascaded_error_cov[0]
        stated, found = np.asarray(stated).reshape(5, 5), error.conj().T @ error / len(error)
        roots = np.sqrt(np.diag(stated).real)
        assert np.abs((found - stated) / np.outer(roots, roots)).max() < 0.12, name


def test_least_squares_with_dft_patterns_has_the_noise_over_the_frames():
    """6 symbols a frame. Each node shares its power over its antennas."""
    problem = irs.draw_problem(irs.Scenario(**DUPLEX, pilot_frames=8, estimator="ls"), 1)
    for name, antennas in {"ul_to_bs": 2, "bs_to_dl": 1, "bs_to_bs": 3, "ul_to_dl": 2}.items():
        stated = np.reshape(problem.links[name].cascaded_error_cov, (5, 5))
        np.testing.assert_allclose(stated, 0.1 * antennas / 6 / 8 * np.eye(5), atol=1e-8)


@pytest.mark.parametrize(("kind", "frames"), [("dft", 3), ("dft", 7), ("random", 3), ("random", 9)])
def test_the_estimator_is_that_of_the_textbook(kind, frames):
    c, v = covariance(np.random.default_rng(0), 5), patterns(kind, 5, frames, 0)
    weights = np.linalg.inv(v.conj().T @ c @ v + 0.3 * np.eye(frames)) @ v.conj().T @ c
    ours = pilots.estimator("lmmse", pilots.Prior(np.zeros(5), c), v, 0.3)
    np.testing.assert_allclose(ours.gain, v @ weights, atol=1e-12)
    np.testing.assert_allclose(ours.error_cov, c - c @ v @ weights, atol=1e-12)
    assert np.all(v[0] == 1) and np.allclose(np.abs(v), 1)


def test_the_truth_is_the_usual_drop_and_the_prior_comes_from_others(monkeypatch):
    asked = []

    def draw(law, seed, indices, real=estimation.draw_chunk):
        asked.extend(indices)
        return real(law, seed, indices)

    monkeypatch.setattr(estimation, "draw_chunk", draw)
    settings = DUPLEX | {"si_db": 3}
    few, more = (irs.draw_problem(irs.Scenario(**settings, pilot_frames=2), n) for n in (2, 20))
    assert len(asked) == len(set(asked)) >= 2048 and min(asked) > 10_000_000
    np.testing.assert_array_equal(few.bs_to_dl.cascade, more.bs_to_dl.cascade[:2])
    exact = irs.draw_problem(irs.Scenario(**settings, rho=0), 2)
    np.testing.assert_array_equal(few.truth.irs_to_dl.estimate, exact.irs_to_dl.estimate)


def test_the_overhead_scales_every_rate_and_no_level_compiles(compilations):
    in_dbm = {"snr_db": None, "power_bs_dbm": 30, "power_ul_dbm": 20, "noise_dbm": -80}
    scenario = irs.Scenario(**DUPLEX | in_dbm, pilot_frames=5)

    def rates(**sweep):
        options = {"schemes": ["FD-IRS-RB", "HD-No-IRS-RB"], "drops": 8, "progress": False}
        summary = irs.simulate(scenario, sweep, solver=fixed, **options).summary
        return summary["mean"].to_numpy().reshape(2, 4)

    whole = rates()
    compilations.clear()
    np.testing.assert_allclose(rates(coherence_symbols=60), whole * [[1 / 2], [3 / 4]], 1e-5)
    for worse in ({"pilot_power_dbm": -10}, {"pilot_noise_dbm": -50}):
        changed = rates(**worse)
        assert np.all(changed[:, 0] < whole[:, 0]) and np.allclose(changed[:, 2], whole[:, 2])
    assert not compilations
    assert rates(pilot_frames=50)[0, 0] != whole[0, 0]


def test_more_frames_compile_nothing_for_our_solvers(compilations):
    """A user's solver gets the received pilots, whose shape has the frames."""
    scenario = irs.Scenario(**DUPLEX, pilot_frames=5)
    options = {"schemes": "FD-IRS-RB", "solver": irs.EWMMSE(1), "drops": 8, "progress": False}
    few = irs.simulate(scenario, **options).summary["mean"][0]
    compilations.clear()
    many = irs.simulate(scenario, {"pilot_frames": 50}, **options).summary["mean"][0]
    assert many > few and not compilations


@pytest.mark.usefixtures("optimised")
def test_jiangs_rate_with_ten_frames_and_what_knowing_the_errors_adds():
    (point,) = run_of("experiment=jiang_pilots", "scenario.pilot_frames=10").sweep.points
    problem = irs.draw_problem(point.source.scenario, 64)
    zero = replace(problem.bs_to_dl, cascaded_error_cov=0 * problem.bs_to_dl.cascaded_error_cov)
    designs = (irs.solve(x) for x in (problem, replace(problem, bs_to_dl=zero)))
    robust, naive = (np.array(irs.evaluate(problem, x).ideal_receiver, float) for x in designs)
    assert naive.mean() == pytest.approx(3.698, abs=0.1 + 3 * naive.std() / 8)
    assert robust.mean() > naive.mean()


def test_a_robust_design_is_no_worse_than_one_of_the_patterns():
    """At a high SNR, the errors fall to the noise only there."""
    link = {"dl_users": 1, "bs_tx_antennas": 1, "irs_size": 32, "direct_loss_db": np.inf}
    powers = {"power_bs_dbm": 70, "pilot_power_dbm": 70, "pilot_phases": "random"}
    problem = irs.draw_problem(irs.Scenario.downlink(**link, **powers, pilot_frames=8), 16)
    ours, v = irs.solve(problem), patterns("random", 33, 8, 0)
    at_patterns = [
        irs.rate_bound(problem, ours.design.updated(theta=np.tile(x, (16, 1)))) for x in v[1:].T
    ]
    assert np.all(irs.rate_bound(problem, ours) >= 0.995 * np.max(at_patterns, axis=0))


def statistical_slot(*settings, drops=16):
    """16 drops at a time, so that one program serves."""
    (point,) = run_of(*LINK, *settings).sweep.points

    def chunk(rows):
        drawn = point.draw(rows)
        return drawn, *point.slots(STATISTICAL, drawn, rows)

    return point, *jax.device_get(map_drops(chunk, np.arange(drops), 16))


def reflected(problem, theta):
    return np.sum(
        problem.irs_to_dl.estimate[:, 0, 0] * theta * problem.bs_to_irs.estimate[..., 0], 1
    )


@pytest.mark.parametrize(("first", "second"), [(1, 1), (10, 0.5), (1e6, 1e6)])
def test_statistical_phases_reach_the_gain_of_the_aligned_lines_of_sight(first, second):
    factors = f"scenario.rician.bs_to_irs={first}", f"scenario.rician.irs_to_dl={second}"
    point, _, slot = statistical_slot(*factors)
    still = jax.jit(jax.vmap(mean_drop, (None, None, 0)))(
        point.source.distribution, 0, np.arange(16)
    )
    unit = np.abs(still.irs_to_dl.estimate[0, 0, 0, 0] * still.bs_to_irs.estimate[0, 0, 0]) ** 2
    gain = first * second * np.abs(reflected(still, slot.fixed_theta)) ** 2 / unit
    scattered = 16 * (first + second + 1)
    assert np.mean(gain + scattered) > 0.99 * (16**2 * first * second + scattered)


def test_with_no_line_of_sight_statistical_phases_are_no_better_than_random_ones():
    _, drawn, slot = statistical_slot(drops=256)
    each = np.mean(np.abs(drawn.irs_to_dl.estimate) ** 2) * np.mean(
        np.abs(drawn.bs_to_irs.estimate) ** 2
    )
    gains = np.abs(reflected(drawn, slot.fixed_theta)) ** 2 / (16 * each)
    assert gains.mean() == pytest.approx(1, abs=0.2)


def test_statistical_phases_need_one_frame_whose_errors_are_the_stated_ones():
    pilot = [
        "scenario.pilot_frames=17",
        "scenario.coherence_symbols=20",
        "scenario.pilot_power_dbm=10",
    ]
    _, drawn, slot = statistical_slot("scenario.rician=1", *pilot, drops=256)
    estimate = slot.bs_to_dl.estimate.ravel() + reflected(slot, slot.fixed_theta)
    squares = np.abs(estimate - reflected(drawn, slot.fixed_theta)) ** 2
    assert squares.mean() == pytest.approx(slot.bs_to_dl.error_var.mean(), rel=0.2)
    assert np.allclose(slot.data_share, 0.95) and slot.truth is not None


def test_statistical_phases_serve_a_fair_objective_on_a_surface_of_few_bits():
    users = {"dl_users": 2, "bs_tx_antennas": 2, "irs_size": 8, "direct_loss_db": np.inf}
    scenario = irs.Scenario.downlink(**users, rician=10, power_bs_dbm=20)
    options = {
        "objective": "max_min",
        "hardware": {"phase_bits": 2},
        "drops": 16,
        "progress": False,
    }
    results = irs.simulate(scenario, schemes=["Statistical-IRS", "random-phases"], **options)
    ours, random = results.summary.query("metric == 'objective'")["mean"]
    assert ours > 1.5 * random and not results.summary.failed.any()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("rho=0.1", "pilot_frames and rho"),
        ("scenario.nmse_db=-10", "pilot_frames and nmse_db"),
        ("scenario.estimator=ls", "pilot_frames=101 or more"),
        ("scenario.coherence_symbols=250", "above 250"),
        ("scenario.pilot_power_dbm=10", "pilot_power_dbm needs physical units"),
        ("hardware.group_size=2", "group_size has no model with pilot_frames"),
        ("hardware.star=split", "star has no model with pilot_frames"),
        ("irs_size=2000", "1024 elements at most"),
    ],
)
def test_what_has_no_model_is_refused_by_name(settings, words, capsys, tmp_path):
    assert irsfd("scenario.pilot_frames=10", settings, f"output={tmp_path}/out") == 2
    assert words in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_benchmark_times_the_pilots_and_the_statistics(tmp_path, monkeypatch):
    scenario = run_of(*LINK).sweep.points[0].source.scenario
    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    link = {"scenario": scenario, "power_ul_dbm": 0}
    monkeypatch.setitem(GRIDS["knowledge"].axes, "system", {"link": link})
    with_a_clock(monkeypatch, lambda x: 1 + 2 * bool(x.truth) + 4 * bool(x.fixed_surface))
    monkeypatch.setattr("irsfd_jax.engine.batching._CPU_CHUNK", {"drops": 16, "bytes": 2**22})
    assert irsfd("benchmark", "knowledge", "--drops", 2, "--repeats", 1, "--output", tmp_path) == 0
    rows = read_table(tmp_path / "knowledge.csv")
    assert [float(x["times_usual"]) for x in rows] == [1, 3, 3, 5]
    assert float(rows[0]["us_per_drop"]) == 1e6 / 2


def test_describe_and_the_notes_state_the_pilots():
    with pytest.warns(irs.InputWarning, match="pilots at 20 dBm"):
        text = repr(irs.describe(irs.Scenario.downlink(pilot_frames=10, coherence_symbols=400)))
    assert "10 frames of 4 symbols at 20 dBm, in 10 % of the time" in text and "exact" not in text
    with pytest.warns(irs.InputWarning, match="coherence_symbols has no effect"):
        irs.describe(irs.Scenario(coherence_symbols=400))


def test_schemes_share_the_priors_of_each_drop(monkeypatch):
    asked, real = [], pilots.prior_at_places
    monkeypatch.setattr(pilots, "prior_at_places", lambda *x: asked.append(x) or real(*x))
    (point,) = run_of(*LINK, "scenario.pilot_frames=4", "scenario.prior=each_drop").sweep.points

    def estimate(label, rows):
        (slot,) = point.slots(SCHEMES[label], point.draw(rows), rows)
        return slot.bs_to_dl.cascade

    first, again = (estimate(x, np.arange(16)) for x in ("FD-IRS-RB", "HD-IRS-Non-RB"))
    assert len(asked) == 1 and np.array_equal(first, again)
    assert not np.allclose(estimate("FD-IRS-RB", np.arange(16, 32)), first, atol=0)
