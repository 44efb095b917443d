"""Tables and figures show what was set, and no two curves look alike."""

import pytest
from matplotlib.figure import Figure

from irsfd_jax.config.experiment import Experiment
from irsfd_jax.results import figures, tables
from irsfd_jax.results.panels import one_panel
from tests.results.made_up import series

SCHEMES = ("FD-IRS-RB", "FD-Random-IRS-RB", "FD-No-IRS-RB", "FD-IRS-Perfect-CSI")
IN_DBM = {"scenario.power_bs_dbm": 10.0, "scenario.noise_dbm": -80.0, "rho": 0.0}


def drawn(results, x):
    axes = figures.plot(one_panel(Experiment(x=x), results, True), Figure().subplots())
    return axes, [line for line in axes.lines if not line.get_label().startswith("_")]


@pytest.mark.parametrize(
    ("settings", "first"),
    [
        ({}, ["snr_db", "rho"]),
        (IN_DBM, [*IN_DBM]),
        (IN_DBM | {"scenario.nmse_db": -10.0}, [*[*IN_DBM][:2], "scenario.nmse_db"]),
        ({"scenario.pilot_frames": 4, "rho": ""}, ["snr_db", "scenario.pilot_frames"]),
        ({"scenario.nmse_db.bs_to_dl": -5.0}, ["snr_db", "scenario.nmse_db.bs_to_dl", "rho"]),
    ],
)
def test_the_levels_in_use_come_first(settings, first):
    results = [series(x, users=(0, 1), **settings) for x in SCHEMES[:2]]
    each = tables.Tables(results)
    for table in (each.summary(), each.quantiles(), each.outage([1])):
        assert [*table][: len(first) + 3] == ["scheme", *first, "irs_elements", "metric"]
        assert {"snr_db", "rho"} <= {*table}
        assert [*table.scheme_name.unique()] == ["IRS", "random phases"]


@pytest.mark.parametrize("snrs", [[0.0], [0.0, 10.0]])
@pytest.mark.parametrize("solvers", ["a", "abc"])
def test_each_entry_of_a_legend_has_its_own_look(snrs, solvers):
    results = [series(x, solver=y, snr_db=z) for x in SCHEMES for y in solvers for z in snrs]
    axes, lines = drawn(results, "snr_db")
    dashes = [x._unscaled_dash_pattern[1] if snrs[1:] else None for x in lines]
    looks = {(x.get_color(), x.get_marker(), str(y)) for x, y in zip(lines, dashes, strict=True)}
    assert len(looks) == len(lines) == len(SCHEMES) * len(solvers)
    legend = axes.get_legend()
    free = (legend.handlelength - 1) * legend.prop.get_size() - lines[0].get_markersize()
    assert legend.numpoints == 2 and free > max(sum(x or []) for x in dashes) * lines[0].get_lw()


@pytest.mark.parametrize(
    ("key", "values", "ticks"),
    [
        ("hardware.group_size", ["all", 1, 16, 4], ["1", "4", "16", "all"]),
        ("hardware.phase_bits", [1, None, 2], ["1", "2", "continuous"]),
        ("hardware.star", ["split", "halves"], None),
    ],
)
def test_a_limit_continues_the_line_of_the_numbers(key, values, ticks):
    _, (line,) = drawn([series(**{key: x}) for x in values], key)
    assert [*line.get_xdata()] == (ticks or values)
    assert line.get_linestyle() == ("-" if ticks else "None")
