"""Hardware in sweeps, files and commands."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.benchmark.variants import GRIDS
from irsfd_jax.config.schemes import SCHEMES
from tests.command import TINY, irsfd, run_of, with_a_clock
from tests.helpers import random_arrays, random_design, read_table
from tests.solvers.test_real_hardware import link
from tests.toy_solvers import fixed

EVERYTHING = {"phase_bits": 2, "min_amplitude": 0.2, "amplitude_shift_deg": 70, "cancel_si": True}
EVERYTHING |= {"phase_noise_deg": [5, 6, 7, 8], "tx_distortion_db": -40, "rx_distortion_db": -50}
ACTIVE = ["hardware.irs_power_share=0.2", "hardware.noise_irs=1e-5"]


def means(results, metric="bound"):
    return results.summary.query(f"metric == '{metric}'")["mean"].to_numpy()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "hardware",
    [
        EVERYTHING,
        {"power_irs_dbm": 10, "noise_irs": 0},
        {"surface_states": [1, 0.5j, -1, 0]},
        {"surface_response": lambda x: np.exp(1j * x), "control_range": [0, 3]},
    ],
)
def test_files_keep_the_hardware_under_version_3(tmp_path, suffix, hardware):
    problem = irs.make_problem(**random_arrays(), **hardware)
    irs.save_problem(path := tmp_path / f"p.{suffix}", problem)
    again = irs.load_problem(path)
    assert jax.tree.structure(again) == jax.tree.structure(problem)
    jax.tree.map(np.testing.assert_allclose, again, problem)
    assert irsfd("inspect", path) == 0
    assert suffix == "mat" or np.load(path)["format_version"] == 3


def test_a_mapping_gives_hardware_with_units(tmp_path):
    np.savez(tmp_path / "p.npz", **random_arrays(), phase_bits=3, jitter=12.0)
    (tmp_path / "m.yaml").write_text(
        "file: p.npz\nphase_bits: null\nphase_noise_deg: jitter\ntx_distortion_db: −40 dB\n"
        "cancel_si: true\namplitude_shift_deg: 70°\nmin_amplitude: 0.5\n", "utf-8"
    )  # fmt: skip
    found = jax.tree.map(lambda x: float(x[0]), irs.load_problem(tmp_path / "m.yaml").hardware)
    assert found == irs.Hardware(
        phase_noise_deg=12,
        tx_distortion_db=-40,
        cancel_si=True,
        amplitude_shift_deg=70,
        min_amplitude=0.5,
    )
    others = {"phase_bits": None, "surface_states": [1, "0.5-0.5i"]}
    states = irs.load_problem(tmp_path / "p.npz", others).hardware.surface_states
    assert states[0].tolist() == [1, 0.5 - 0.5j]
    active = irs.load_problem(tmp_path / "p.npz", {"power_irs": "10 mW", "noise_irs": "-90 dBm"})
    np.testing.assert_allclose(
        [active.hardware.power_irs[0], active.hardware.noise_irs[0]], [1e-2, 1e-12], 1e-6
    )


def test_score_checks_the_surface(folder, capsys):
    problem = irs.make_problem(**random_arrays(), phase_bits=1, power_irs=1e-3, noise_irs=0)
    irs.save_problem("p.npz", problem)
    irs.save_design("d.npz", random_design(problem))
    assert irsfd("score", "p.npz", "d.npz", "--solver", "toy_solvers.fixed") == 1
    out = capsys.readouterr().out
    assert "break power_irs" in out and "break theta" in out


def test_hardware_needs_no_solver_named_and_ideal_keeps_the_stores_keys(folder):
    def keys(*overrides):
        return [x.key for x in run_of("solver=ewmmse", *overrides).sweep.requests]

    assert run_of("hardware.phase_bits=2").sweep.points[0].solver == irs.Accelerated()
    assert keys() == keys("hardware.phase_noise_deg=0", "hardware.tx_distortion_db=null")
    assert not set(keys()) & set(keys("hardware.phase_bits=2", "hardware.aware=false"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["hardware.phase_bits=2", "solver=ewmmse"], "EWMMSE has no step for hardware.phase_bits"),
        (["hardware.noise_irs=1"], "hardware.noise_irs is that of an active surface"),
        (["hardware.power_irs_dbm=1", "hardware.noise_irs=0"], "needs physical units"),
        (["hardware.irs_power_share=0.1"], "hardware.irs_power_share needs noise_irs"),
        ([*ACTIVE, "hardware.power_irs=1"], "both set the surface's power"),
        (["hardware.phase_bit=2"], "Did you mean hardware.phase_bits"),
        (["hardware.aware=maybe"], "hardware.aware=maybe"),
        (["hardware.surface_states=swapped.csv"], "amplitude, then a phase"),
        (["hardware.surface_response=no.such"], "cannot be loaded"),
    ],
)
def test_impossible_settings_are_refused_before_anything_is_written(
    folder, capsys, overrides, message
):
    (folder / "swapped.csv").write_text("0,0.9\n180,0.8\n")
    assert irsfd(*overrides) == 2 and message in capsys.readouterr().err
    assert not (folder / "outputs").exists()


def test_an_active_surface_is_refused_on_cascades():
    arrays = {
        "bs_to_dl_cascaded": np.ones((1, 1, 1, 3, 2)),
        "power_bs": 1,
        "noise_dl": 1,
        "streams_dl": 1,
    }
    active = {"power_irs": 1, "noise_irs": 1}
    with pytest.raises(irs.InputError, match="power_irs cannot go with cascaded"):
        irs.make_problem(**arrays, **active)
    with pytest.raises(irs.InputError, match="power_irs cannot go with cascaded"):
        irs.simulate(irs.make_problem(**arrays), hardware=active)


def test_a_users_surface_comes_from_a_list_a_file_or_a_function(folder):
    (folder / "states.csv").write_text("amplitude;degrees\n0,9;0\n0,5;90\n")
    (folder / "cell.py").write_text("def response(volts):\n    return 0.5j * volts\n")

    def hardware(*overrides):
        return run_of("experiment=one_point", *overrides).sweep.points[0].hardware.whole

    for value in ("states.csv", "[0.9,0+0.5j]"):
        states = hardware(f"hardware.surface_states={value}").surface_states
        np.testing.assert_allclose(states, [0.9, 0.5j], atol=1e-12)
    curve = hardware("hardware.surface_response=cell.response", "hardware.control_range=[1,2]")
    np.testing.assert_allclose(curve.surface_response[[0, -1]], [0.5j, 1j])


def test_a_files_hardware_holds_until_a_setting_replaces_it(folder):
    problem = irs.make_problem(**random_arrays(), phase_noise_deg=30)
    irs.save_problem("p.npz", problem)
    options = {"solver": fixed, "schemes": "FD-IRS-RB"}
    ideal, own = means(irs.simulate(problem, {"phase_noise_deg": [0, 30]}, **options))
    assert means(irs.simulate(replace(problem, hardware=None), **options)) == ideal != own
    command = [
        "channels=file",
        "channels.path=p.npz",
        "solver=toy_solvers.fixed",
        "schemes=FD-IRS-RB",
    ]
    for more, expected in (([], own), (["hardware.phase_noise_deg=0"], ideal)):
        assert irsfd(*command, *more, "output=out") == 0
        assert means(irs.load_results("out")) == pytest.approx([expected], 1e-6)


def test_levels_compile_nothing_and_reach_the_rates(compilations):
    problem = irs.make_problem(**random_arrays())

    def sweep(**levels):
        base = {"phase_noise_deg": 5, "tx_distortion_db": -30, "rx_distortion_db": -30}
        base |= {"power_irs": 100, "noise_irs": 1e-3}
        return means(
            irs.simulate(
                problem, levels, hardware=irs.Hardware(**base), solver=fixed, schemes="FD-IRS-RB"
            )
        )

    (base,) = sweep()
    compilations.clear()
    for key, level in {
        "tx_distortion_db": -10,
        "rx_distortion_db": -10,
        "noise_irs_dbm": 20,
    }.items():
        assert sweep(**{key: [level]}) < base
    assert sweep(phase_noise_deg=[40]) != base and not compilations


def test_unaware_rounds_the_ideal_phases_and_random_phases_are_allowed():
    problem, d, g, b = link()
    sweep = {"phase_bits": [1, None], "aware": [True, False]}
    results = irs.simulate(problem, sweep, schemes=["IRS", "random-phases"], by="aware")
    assert not results.summary.failed.any()
    aware, _, unaware, _, ideal, _, same, _ = means(results)
    rounded = np.sign((g * b / d[:, None]).real)
    expected = np.log2(1 + np.abs(d + np.sum(g * b * rounded, axis=1)) ** 2).mean()
    assert unaware == pytest.approx(expected, 5e-3) and unaware < aware < ideal == same
    assert results.summary["hardware.phase_bits"].unique().tolist() == [1, "continuous"]


@pytest.mark.parametrize(
    ("label", "aware"), [("FD-IRS-Non-RB", True), ("FD-IRS-RB", False), ("FD-Random-IRS-RB", True)]
)
def test_every_scheme_keeps_an_active_surfaces_true_budget(label, aware):
    small = [
        *TINY,
        "scenario.ul_users=0",
        "experiment=one_point",
        "scenario=blocked",
        "rho=10",
        *ACTIVE,
    ]
    (point,), scheme = run_of(*small, f"hardware.aware={aware}").sweep.points, SCHEMES[label]
    drawn = point.source.draw(0, rows := np.arange(32))
    (slot,) = point.slots(scheme, drawn, rows)
    np.testing.assert_allclose(
        [slot.power_bs, slot.hardware.power_irs], np.outer([0.8, 0.2], [1] * 32), 1e-6
    )
    (solution,) = point.solve(scheme, [slot], None)
    design = point.as_applied(scheme, slot, solution.design)
    excess = irs.constraint_excess(slot, design)
    assert np.all(solution.status != irs.Status.FAILED)
    assert max(x.max() for x in excess.values()) < 1e-4 and np.median(excess["power_irs"]) > -0.5
    assert (np.ptp(np.abs(design.theta), axis=1).max() < 1e-4) == (label != "FD-IRS-Non-RB")
    (bare,) = point.slots(SCHEMES["FD-No-IRS-RB"], drawn, rows)
    assert np.all(bare.power_bs == 1) and bare.hardware == irs.Hardware()


def test_export_writes_the_hardware(folder):
    settings = [*TINY, "drops=4", "solver=toy_solvers.fixed", "hardware.phase_bits=1"]
    assert irsfd("export", "p.npz", "--design", "d.npz", *settings) == 0
    assert irs.load_problem("p.npz").hardware.phase_bits == 1


@pytest.mark.parametrize(("bits", "published"), [(1, 0.655), (2, 0.824)])
def test_the_published_rates_of_lossy_elements(bits, published):
    settings = [
        "experiment=abeywickrama_bits",
        f"hardware.phase_bits={bits}",
        "hardware.aware=true",
    ]
    (point,) = run_of(*settings).sweep.points
    problem = replace(irs.draw_problem(point.source.scenario, 512), hardware=point.hardware.whole)
    rates = np.asarray(irs.rate_bound(problem, irs.solve(problem)), float)
    assert rates.mean() == pytest.approx(published, abs=3 * rates.std() * (1 / 512 + 1e-3) ** 0.5)


def test_the_benchmark_compares_each_effect_and_objective_with_the_plain_one(tmp_path, monkeypatch):
    monkeypatch.setattr("irsfd_jax.benchmark.command.use_compilation_cache", lambda _: None)
    for name in ("hardware", "surfaces"):
        monkeypatch.setitem(GRIDS[name].axes, "irs_elements", {4: {"irs_size": 4}})
    monkeypatch.setitem(GRIDS["objectives"].axes, "users", {1: {"users": 1}})
    diagonal, groups, *_, two = GRIDS["surfaces"].axes["surface"].items()
    monkeypatch.setitem(GRIDS["surfaces"].axes, "surface", dict([diagonal, groups, two]))
    solved = with_a_clock(monkeypatch, lambda x: 1 + len(x.hardware.given) + len(x.objective.given))
    options = ["--drops", 2, "--repeats", 1, "--output", tmp_path]
    assert irsfd("benchmark", "hardware", "objectives", "surfaces", *options) == 0
    rows = read_table(tmp_path / "surfaces.csv")
    assert [x["surface"] for x in rows] == ["diagonal", "groups of 4", "two IRSs"]
    rows = read_table(tmp_path / "hardware.csv")
    assert [float(x["times_ideal"]) for x in rows] == [1, 2, 2, 2, 3, 4]
    assert {key for x in solved for key in x.hardware.given} >= {"phase_bits", "power_irs"}
    rows = read_table(tmp_path / "objectives.csv")
    assert [float(x["infeasible"]) > 0 for x in rows[:2]] == [False, True]
    assert [float(x["times_sum_rate"]) for x in rows] == [1, 3, 2, 2, 4, 4]


def test_the_snr_of_a_file_scales_the_noise_of_its_surface_too(folder):
    irs.save_problem("p.npz", irs.make_problem(**random_arrays(), power_irs=1, noise_irs=0.5))
    points = run_of("channels=file", "channels.path=p.npz", "snr_db=[0,10]").sweep.points
    low, high = (x.source.draw(0, np.arange(2)).hardware for x in points)
    np.testing.assert_allclose(
        [low.noise_irs / high.noise_irs, low.power_irs], [[10, 10], [1, 1]], 1e-5
    )
