import numpy as np
import pytest
from matplotlib.figure import Figure

from irsfd_jax.report.panels import Experiment, panels_of
from irsfd_jax.report.publish import publish
from irsfd_jax.simulation.schemes import SCHEMES
from irsfd_jax.simulation.series import METRICS, Series
from tests.helpers import read_table

EXPERIMENT = Experiment("rates", "snr_db", ("simulated",), ("FD-IRS-RB",))


def series(scheme="FD-IRS-RB", rates=(1, 2, 3), status=(0, 1, 1), **settings):
    values = dict.fromkeys(METRICS, np.array(rates, float)) | {"status": np.array(status)}
    defaults = {"snr_db": 0.0, "rho": 0.4, "irs_size": [2, 3], "solver": "ewmmse"}
    return Series(defaults | settings, scheme, values)


def test_failed_drops_are_counted_and_never_averaged(tmp_path):
    results = [series(rates=(1, np.nan, 3), status=(0, 2, 1)), series(status=(2, 2, 2), snr_db=5.0)]
    assert "WARNING: 4 drops failed" in publish(EXPERIMENT, results, tmp_path)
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
    publish(EXPERIMENT, [series(x, snr_db=snr) for x in SCHEMES for snr in (0.0, 5.0)], tmp_path)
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
