import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import irsfd_jax as irs
from irsfd_jax.config.experiment import Experiment
from irsfd_jax.config.measures import MEASURES, Measure, metric_named, metrics_of
from irsfd_jax.config.schemes import PAPER_SCHEMES
from irsfd_jax.results.panels import panels_of
from irsfd_jax.store.series import records
from tests.helpers import read_table
from tests.results.made_up import publish, series

pytestmark = pytest.mark.filterwarnings("ignore:ewmmse was still climbing")

EXPERIMENT = Experiment("rates", "snr_db", ("simulated",), ("FD-IRS-RB",), (2.5,))


def test_failed_drops_are_counted_and_never_averaged(tmp_path):
    results = [series(rates=(1, np.nan, 3), status=(0, 2, 1)), series(status=(2, 2, 2), snr_db=5.0)]
    assert "WARNING: 4 drops failed" in publish(EXPERIMENT, results, tmp_path).warnings[0]
    rows = [x for x in read_table(tmp_path / "summary.csv") if x["metric"] == "bound"]
    assert [(x["mean"], x["drops"], x["failed"]) for x in rows] == [("2", "3", "1"), ("", "3", "3")]


def test_a_second_swept_setting_gives_a_figure_for_each_value():
    results = [series(snr_db=x, rho=rho) for x in (10.0, 0.0) for rho in (0.1, 1.0)]
    panels = panels_of(EXPERIMENT, results)
    assert [x.file_stem for x in panels] == ["rates__rho_0.1", "rates__rho_1"]
    assert [(x.label, x.x) for x in panels[0].curves] == [
        ("FD-IRS-RB", [0, 10]),
        ("Analytical FD-IRS-RB", [0, 10]),
    ]


def test_the_one_swept_setting_becomes_the_axis():
    assert panels_of(EXPERIMENT, [series(rho=0.0), series(rho=1.0)])[0].x == "rho"


def test_figures_fit_a_column_with_the_legend_clear_of_the_curves(tmp_path, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda x, *a, **k: (figures.append(x), save(x, *a, **k)))
    publish(
        EXPERIMENT, [series(x, snr_db=snr) for x in PAPER_SCHEMES for snr in (0.0, 5.0)], tmp_path
    )
    figure = figures[0]
    axes, legend = figure.axes[0], figure.legends[0].get_window_extent()
    assert figure.get_figwidth() == pytest.approx(3.5)
    assert not legend.overlaps(axes.get_window_extent())
    assert legend.x0 >= 0 and legend.x1 <= figure.bbox.x1
    assert len({(x.get_marker(), x.get_linestyle()) for x in axes.lines}) == 9, "distinct in grey"
    assert len(axes.collections) == 9, "a band for each curve"
    assert b"/Type3" not in (tmp_path / "rates.pdf").read_bytes()


def test_users_text_stays_text(tmp_path):
    texts = ["=1+1", r"$\oops$"]
    results = [series(snr_db=snr, **{"solver.mode": x}) for x in texts for snr in (0.0, 5.0)]
    publish(EXPERIMENT, results, tmp_path)
    assert {x["solver.mode"] for x in read_table(tmp_path / "summary.csv")} == {"'=1+1", texts[1]}
    assert len(list(tmp_path.glob("rates__*.png"))) == 2


def test_differences_are_paired_and_skip_a_drop_that_either_scheme_failed(tmp_path):
    first = series(rates=(11, 22, 33, 0), status=(0, 0, 0, 0))
    second = series("HD-IRS-RB", rates=(10, 20, 30, 9), status=(0, 0, 0, 2))
    publish(EXPERIMENT, [first, second], tmp_path)
    row = read_table(tmp_path / "differences.csv")[0]
    assert [row[x] for x in ("baseline", "mean", "drops", "failed")] == ["HD-IRS-RB", "2", "4", "1"]
    assert float(row["ci_high"]) == pytest.approx(2 + 4.302653 / np.sqrt(3))


def test_distributions(tmp_path):
    publish(replace(EXPERIMENT, x="rate"), [series(rates=(1, 2, 6))], tmp_path)
    assert read_table(tmp_path / "quantiles.csv")[0]["p50"] == "2"
    assert float(read_table(tmp_path / "outage.csv")[0]["outage"]) == pytest.approx(2 / 3)
    rate, share = np.loadtxt(tmp_path / "rates.dat", skiprows=1).T[:2]
    np.testing.assert_allclose(np.interp([1, 1.5, 4, 7], rate, share), [0, 1 / 3, 2 / 3, 1], 1e-6)


def test_the_pgfplots_table_holds_the_figures_numbers(tmp_path):
    publish(EXPERIMENT, [series(), series(rates=(4, 5, 6), snr_db=5.0)], tmp_path)
    header, *rows = (x.split() for x in (tmp_path / "rates.dat").read_text().splitlines())
    assert header[:4] == ["snr-db", "FD-IRS-RB", "FD-IRS-RB-low", "FD-IRS-RB-high"]
    assert [row[:2] for row in rows] == [["0", "2"], ["5", "5"]]
    assert {len(row) for row in rows} == {len(header)}


def test_xarray_opens_every_drop_and_user(tmp_path):
    results = [
        series(status=(0, 2, 1)),
        series(rates=(4, 5), status=(0, 0), users=(2, 1), snr_db=5.0),
    ]
    publish(EXPERIMENT, results, tmp_path)
    with xarray.open_dataset(tmp_path / "drops.nc") as data:
        by_snr = data.sel(scheme="FD-IRS-RB").swap_dims(point="snr_db")
        np.testing.assert_array_equal(by_snr.bound, [[1, np.nan, 3], [4, 5, np.nan]])
        np.testing.assert_array_equal(by_snr.status, [[0, 2, 1], [0, 0, -1]])
        assert list(data.user) == ["ul0", "ul1", "dl0"]
        np.testing.assert_array_equal(
            by_snr.user_power.sel(drop_index=0), [[1, np.nan, 2], [4, 8, 12]]
        )


def test_the_rate_region_sums_each_directions_users(tmp_path):
    results = [series(users=(2, 1), **{"scenario.ul_share": x}) for x in (0.2, 0.8)]
    publish(replace(EXPERIMENT, x="ul_rate"), results, tmp_path)
    share, ul, _, dl = np.loadtxt(tmp_path / "rates.dat", skiprows=1)[0, :4]
    assert (share, ul, dl) == (0.2, 2 + 4, 6)


def test_a_compared_solver_joins_each_figure_of_the_other():
    ours = [series(snr_db=x, **{"solver.steps": n}) for x in (0.0, 5.0) for n in (1, 2)]
    panels = panels_of(EXPERIMENT, ours + [series(snr_db=x, solver="other") for x in (0.0, 5.0)])
    assert [(x.caption, len(x.curves)) for x in panels] == [
        ("solver.steps=1", 2),
        ("solver.steps=2", 2),
    ]


def test_a_run_with_fewer_drops_keeps_the_larger_report(tmp_path):
    publish(EXPERIMENT, [series()], tmp_path)
    publish(EXPERIMENT, [series(rates=(1, 2), status=(0, 0))], tmp_path)
    assert read_table(next(tmp_path.glob("earlier/*/summary.csv")))[0]["drops"] == "3"


def test_a_new_measure_is_one_row_and_is_unknown_where_it_was_not_stored(
    tmp_path, monkeypatch, request
):
    def of_users(field, _):
        return field("user_leak")

    row = Measure("Leak", "user_leak", lambda *x: of_users(*x).max(axis=1), (), of_users, "nat")
    monkeypatch.setitem(MEASURES, "leak", row)
    request.addfinalizer(metric_named.cache_clear)
    new, old = series(), series(snr_db=5.0)
    arrays = {name: new.values[name] for name in new.values.dtype.names}
    new = replace(new, values=records(arrays | {"user_leak": arrays["user_bound"]}))
    results = irs.Results(publish(EXPERIMENT, [new, old], tmp_path))
    rows = results.summary.query("unit == 'nat'")
    assert [*rows.metric] == ["leak", "ul_user_1_leak", "dl_user_1_leak"] * 2
    np.testing.assert_array_equal(rows["mean"], [4, 2, 4, np.nan, np.nan, np.nan])
    assert "leak" in {*results.quantiles.metric}
    axes = results.plot(metric="ul_user_1_leak", ax=Figure().subplots())
    assert axes.get_ylabel() == "Leak, uplink user 1 (nat)"
    assert pickle.loads(pickle.dumps(results)).summary.equals(results.summary)


@pytest.mark.parametrize(
    "name", ["bound_", "bound_outage", "uplink_outage", "dl_user_0", "dl_user_1_jain_index"]
)
def test_the_parts_of_a_metrics_name_must_fit_together(name):
    with pytest.raises(irs.InputError, match="Choose from"):
        metrics_of("metric", name)
