from dataclasses import replace

import matplotlib
import numpy as np
import pandas
import pytest
import xarray
from matplotlib.figure import Figure

import irsfd_jax as irs
from irsfd_jax.config.experiment import Experiment
from tests.results.made_up import publish, series

pytestmark = pytest.mark.filterwarnings("ignore:.*still climbing")
SCHEMES, RHOS = ["FD-IRS-RB", "HD-IRS-RB"], [0.1, 0.4, 1.0]
SPREAD = np.array([10, 30, 20.0])


def results_of(each, folder, **experiment):
    return irs.Results(publish(Experiment(**experiment), each, folder))


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    each = [
        series(scheme, SPREAD + snr - rho - 5 * index, snr_db=snr, rho=rho)
        for snr in (0.0, 10.0)
        for rho in RHOS
        for index, scheme in enumerate(SCHEMES)
    ]
    return results_of(each, folder, by=("rho",)), folder


def curves(axes):
    return {x.get_label(): x for x in axes.lines if not x.get_label().startswith("_")}


def test_plot_draws_each_value_on_the_callers_axes_in_the_callers_style(grid):
    before, axes = dict(matplotlib.rcParams), Figure().subplots()
    assert grid[0].plot(x="snr_db", by="rho", metric="bound", ax=axes) is axes
    assert dict(matplotlib.rcParams) == before
    lines = curves(axes)
    assert set(lines) == {f"{x}, ρ = {rho:g}" for x in SCHEMES for rho in RHOS}
    assert [x.get_text() for x in axes.get_legend().get_texts()] == list(lines)
    np.testing.assert_allclose(lines["HD-IRS-RB, ρ = 0.4"].get_xydata(), [[0, 14.6], [10, 24.6]])
    assert len({(x.get_marker(), x.get_linestyle()) for x in lines.values()}) == 6


def test_a_setting_that_is_not_named_is_never_averaged_or_hidden(grid):
    lines = curves(grid[0].plot(x="rho", by=[], ax=Figure().subplots()))
    assert len(lines) == 4
    np.testing.assert_allclose(lines["FD-IRS-RB, SNR = 10 dB"].get_ydata(), [29.9, 29.6, 29])
    where = {"scheme": "FD-IRS-RB", "snr_db": 10}
    assert list(curves(grid[0].plot("rho", ax=Figure().subplots(), where=where))) == ["FD-IRS-RB"]


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"x": "snr"}, "snr_db"),
        ({"by": "ro"}, "rho"),
        ({"metric": "rate"}, "bound"),
        ({"where": {"rho": 2}}, "0.4"),
        ({"ax": 3}, "axes"),
    ],
)
def test_a_wrong_name_is_answered_with_the_right_ones(grid, wrong, words):
    with pytest.raises(irs.InputError, match=words):
        grid[0].plot(**wrong)


def test_by_puts_the_values_in_one_file(grid):
    assert [x.name for x in grid[1].glob("*.png")] == ["sweep.png"]


def test_the_objects_are_the_files(grid):
    results, folder = grid
    for name in ("summary", "differences", "quantiles", "outage"):
        read = pandas.read_csv(folder / f"{name}.csv")
        pandas.testing.assert_frame_equal(getattr(results, name), read, check_dtype=False)
    xarray.testing.assert_identical(results.drops, xarray.load_dataset(folder / "drops.nc"))


def test_values_of_by_are_paired(grid):
    table = grid[0].differences.query("compared == 'rho' and metric == 'bound'")
    assert len(table) == 2 * 2 * 3 and (table.scheme == table.baseline).all()
    for column in ("mean", "ci_low", "ci_high"):
        np.testing.assert_allclose(table[column], table.baseline_rho - table.rho, atol=1e-12)
    between = grid[0].differences_between("snr_db")
    assert len(between) == 2 * 3 * 4 and np.allclose(between["mean"], -10)


def test_solvers_are_paired_where_their_shared_settings_agree(tmp_path):
    def of(solver, gain, steps, snr):
        return series(rates=SPREAD + gain + snr, solver=solver, snr_db=snr, **{"solver.n": steps})

    each = [of(*x, snr) for snr in (0.0, 9.0) for x in [("a", 1, 1), ("a", 2, 2), ("c", 0, 7)]]
    each += [of("b", 10 * n, n, snr) for snr in (0.0, 9.0) for n in (1, 2)]
    table = results_of(each, tmp_path).differences.query("metric == 'bound' and snr_db == 9")
    found = zip(table.solver, table.baseline_solver, table["mean"], strict=True)
    assert sorted(found) == [
        *[("a", "b", -18), ("a", "b", -9), ("a", "c", 1), ("a", "c", 2)],
        *[("c", "b", -20), ("c", "b", -10)],
    ]


def test_a_scenarios_name_stands_for_its_settings(tmp_path):
    each = [
        series(snr_db=snr, scenario=name, **{"scenario.si_db": si, "scenario.alpha": si / 10})
        for name, si in (("quiet", 0.0), ("loud", 9.0))
        for snr in (0.0, 5.0)
    ]
    results = results_of(each, tmp_path, by=("scenario",))
    assert list(curves(results.plot(ax=Figure().subplots()))) == [
        "FD-IRS-RB, quiet",
        "FD-IRS-RB, loud",
    ]
    assert len(results.differences) == 2 * 4


def test_labels_stay_text_everywhere(tmp_path):
    labels = ["=cmd()", r"$\bad$", "<b>x</b>", "α", "β", "_hidden"]
    results = results_of([series(solver=x) for x in labels], tmp_path)
    assert list(results.summary.solver.unique()) == list(results.drops.solver) == labels
    assert "'=cmd()" in (tmp_path / "differences.csv").read_text(encoding="utf-8")
    assert "<b>" not in results._repr_html_() and "2.00 ± 2.48" in results._repr_html_()
    assert all(x in repr(results) for x in labels)
    axes = results.plot(ax=Figure().subplots())
    axes.figure.savefig(tmp_path / "own.png")
    assert len(axes.get_legend().get_texts()) == 6
    header = (tmp_path / "sweep.dat").read_text().splitlines()[0].split()
    assert len(set(header)) == 1 + 3 * 6


def test_many_values_have_as_many_colours(tmp_path):
    each = [replace(series(rho=float(x)), stopped="drops") for x in range(9)]
    axes = results_of(each, tmp_path).plot("snr_db", "rho", ax=Figure().subplots())
    assert len({x.get_color() for x in curves(axes).values()}) == 9
