"""What commit 360c1dc wrote still opens whole, and what it documented still runs."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure

import irsfd_jax as irs
from tests.released.stored import TABLES, assert_redrawn_whole, assert_same_arrays
from tests.released.write_360c1dc import HARDWARE, PHYSICAL, SCHEMES, SWEEP, VERSIONS, problems

FIXTURES = Path(__file__).parent / "fixtures" / "360c1dc"
pytestmark = pytest.mark.filterwarnings("ignore::irsfd_jax.InputWarning")


@pytest.mark.parametrize("name", VERSIONS)
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_problem_files_of_versions_2_and_3_open_whole(name, suffix):
    problem = irs.load_problem(FIXTURES / f"{name}_problem.{suffix}")
    bound = irs.rate_bound(problem, irs.load_design(FIXTURES / f"{name}_design.npz"))
    assert_same_arrays(FIXTURES / f"{name}_expected.npz", 1e-6, problem=problem)
    assert_same_arrays(FIXTURES / f"{name}_expected.npz", 1e-4, bound=bound)
    assert problem.hardware.phase_bits == HARDWARE.get(name, {}).get("phase_bits")
    assert problem.hardware.cancel_si == HARDWARE.get(name, {}).get("cancel_si", False)


def test_the_same_problems_are_saved_with_the_same_keys_and_versions(tmp_path):
    for name, problem in problems().items():
        irs.save_problem(tmp_path / f"{name}.npz", problem)
        ours, theirs = np.load(tmp_path / f"{name}.npz"), np.load(FIXTURES / f"{name}_problem.npz")
        assert ours.keys() == theirs.keys()
        assert ours["format_version"] == theirs["format_version"] == VERSIONS[name]


def test_a_seed_draws_the_same_drops_in_physical_units():
    problem = irs.draw_problem(irs.Scenario(**PHYSICAL), 3, seed=7).without_idle_sides()
    assert_same_arrays(FIXTURES / "drops_expected.npz", 1e-4, problem=problem)


def test_describe_gives_the_same_budget():
    description = irs.describe(irs.Scenario(**PHYSICAL))
    assert isinstance(description, irs.Description) and "bs_to_dl" in str(description)
    for name in ("links", "paths"):
        released = pandas.read_csv(FIXTURES / f"{name}.csv").select_dtypes("float")
        np.testing.assert_allclose(
            getattr(description, name)[released.columns].astype(float), released
        )
    axes = Figure().subplots()
    assert description.plot(ax=axes, plane="xz") is axes


def test_hardware_takes_its_documented_settings():
    hardware = irs.Hardware(
        phase_bits=2, min_amplitude=0.2, amplitude_shift_deg=70, amplitude_steepness=1.5,
        phase_noise_deg=10, tx_distortion_db=-30, rx_distortion_db=-40, cancel_si=True,
    )  # fmt: skip
    assert (hardware.phase_bits, replace(hardware, min_amplitude=0.5).min_amplitude) == (2, 0.5)
    assert irs.Hardware(power_irs_dbm=30, noise_irs=0).power_irs == pytest.approx(1)
    response = irs.Hardware(surface_response=lambda x: np.exp(1j * x), control_range=(0.5, 2))
    np.testing.assert_allclose(np.angle(response.surface_response[[0, -1]]), [0.5, 2], 1e-5)
    with pytest.raises(irs.InputError, match="noise_irs"):
        irs.Hardware(power_irs=1)


@pytest.fixture
def output(tmp_path):
    return shutil.copytree(FIXTURES / "run", tmp_path / "run")


def test_a_store_opens_whole(output):
    assert_redrawn_whole(output, FIXTURES / "run", [*TABLES, "reference.csv"])


def test_stored_results_have_their_documented_attributes(output):
    results = irs.load_results(output)
    assert isinstance(results, irs.Results) and "4 results of 6 drops" in repr(results)
    for name in ("summary", "differences", "quantiles", "outage", "reference"):
        released = pandas.read_csv(output / f"{name}.csv").select_dtypes("float").dropna(axis=1)
        np.testing.assert_allclose(getattr(results, name)[released.columns], released, 1e-5)
    assert results.drops.bound.size == 24
    assert set(results.differences_between("power_bs_dbm").scheme) == set(SCHEMES)
    axes = Figure().subplots()
    drawn = results.plot(
        x="power_bs_dbm", by=None, metric="bound", ax=axes, where={"scheme": SCHEMES[0]}
    )
    assert drawn is axes and list(axes.lines[0].get_xdata()) == SWEEP["power_bs_dbm"]
    assert results.plot(x="rate", ax=Figure().subplots()).lines


def test_simulate_takes_its_documented_arguments_and_keeps_the_stored_drops(output):
    stored = {path: path.read_bytes() for path in output.glob("store/series/*/*")}
    results = irs.simulate(
        channels=irs.Scenario(**PHYSICAL), sweep=SWEEP, schemes=SCHEMES, drops=6, by=None,
        solver=irs.Accelerated(max_iterations=400, warm_up=10, tolerance=2e-5, starts=4),
        hardware={"phase_bits": 2}, output=output, experiment={"name": "power"}, seed=0,
        precision="single", progress=False, half_width=None, error_draws=8, chunk_size=None,
        compilation_cache="auto",
    )  # fmt: skip
    assert all(path.read_bytes() == content for path, content in stored.items())
    released = irs.load_results(FIXTURES / "run").drops.bound
    assert np.all(results.drops.bound.mean("drop_index") >= 0.999 * released.mean("drop_index"))


def test_a_store_has_the_measures_that_came_after_it(output):
    results, scheme = irs.load_results(output), {"scheme": SCHEMES[0]}
    drops = results.drops.sel(scheme).astype(float)
    expected = {
        "least_rate": drops.user_bound.min("user").mean("drop_index"),
        "power_dbm": 10 * np.log10(drops.user_power.sum("user").mean("drop_index")) + 30,
        "energy_efficiency": (drops.bound / drops.user_power.sum("user")).mean("drop_index"),
    }
    for metric, means in expected.items():
        axes = results.plot(metric=metric, where=scheme, ax=Figure().subplots())
        np.testing.assert_allclose(axes.lines[0].get_ydata(), means, rtol=1e-5)
