"""A user's own system, stated as papers state it, and its figure."""

import numpy as np
import pytest
from matplotlib import pyplot

import irsfd_jax as irs
from tests.command import irsfd, run_of
from tests.files.reading import with_notes
from tests.helpers import read_table
from tests.toy_solvers import fixed

SMALL = {"irs_size": 4, "dl_users": 2, "bs_tx_antennas": 3}
TYPED = ["scenario=downlink", "irs_size=4", "scenario.dl_users=2", "scenario.bs_tx_antennas=3"]
TOY = [*TYPED, "solver=toy_solvers.fixed", "drops=4", "output=out"]


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    pyplot.close("all")


def simulate(sweep=None, settings=None, **options):
    scenario = irs.Scenario.downlink(**SMALL | (settings or {}))
    return irs.simulate(scenario, sweep or {}, solver=fixed, drops=4, progress=False, **options)


def drawn(drops=4, **settings):
    return irs.draw_problem(irs.Scenario.downlink(**SMALL | settings), drops)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize("name", ["downlink", "uplink"])
def test_python_and_the_command_have_the_same_starting_points(name):
    (point,) = run_of(f"scenario={name}").sweep.points
    assert point.source.scenario == getattr(irs.Scenario, name)()
    assert not point.source.has_errors and len(point.source.directions) == 1


def test_a_starting_point_needs_no_note_and_is_headed_by_its_power(folder, capsys):
    assert irsfd(*TOY, "scenario.dl_positions=[[90,0],[95,5]]", "scenario.noise_dbm=-90") == 0
    out, notes = capsys.readouterr()
    assert "Note" not in notes and "scenario.power_bs_dbm" in out and "snr_db" not in out


def test_the_noise_follows_from_the_bandwidth_unless_it_is_given():
    noise = drawn(bandwidth_mhz=0.18, noise_figure_db=4).noise_dl
    np.testing.assert_allclose(noise, 10**-20.4 * 180e3 * 10**0.4, 1e-5)
    np.testing.assert_allclose(drawn(noise_dbm=-80).noise_dl, 1e-11, 1e-5)
    _, notes = with_notes(simulate, settings={"noise_dbm": -80, "bandwidth_mhz": 1})
    assert "bandwidth_mhz has no effect" in notes


def test_one_rician_factor_serves_all_links_but_those_named():
    points = run_of(*TYPED, "scenario.rician=[3,10dB]", "scenario.rician.bs_to_dl=0").sweep.points
    factors = [[x.source.scenario.rician.of(k) for k in ("bs_to_dl", "irs_to_dl")] for x in points]
    assert factors == [[0, 3], [0, 10]]
    assert run_of("scenario.rician=7").sweep.points[0].source.scenario.rician.of("bs_to_dl") == 7
    assert simulate({"rician": [0, 5]}).plot().get_xlabel() == "Rician factor (linear)"


def test_a_disc_in_the_map_holds_users_at_the_distances_of_that_plane():
    def distances(**settings):
        places = {"dl_centre": [0, 20], "disc_radius": 10, "rician": "inf"}
        problem = drawn(256, **places, direct_exponent=2, gain_at_1m_db=0, **settings)
        return 1 / np.abs(problem.bs_to_dl.estimate[..., 0, 0])

    flat, upright = distances(), distances(disc_plane="xz")
    assert 10 <= flat.min() < 12 and 28 < flat.max() <= 30
    assert upright.min() >= 20 - 1e-3 and upright.max() <= np.hypot(20, 10) + 1e-3


def test_the_antennas_spacing_sets_the_phase_between_them():
    sight = {"rician": "inf", "line_of_sight": "plane_wave", "disc_radius": 0}
    row = drawn(**sight, antenna_spacing=0.1).bs_to_dl.estimate[0, 0, 0]
    np.testing.assert_allclose(np.abs(np.angle(row[1] / row[0])), 0.2 * np.pi, 1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_there_may_be_no_direct_link_and_no_element():
    assert not np.any(drawn(direct_loss_db=np.inf).bs_to_dl.estimate)
    for settings in ({"direct_loss_db": "inf"}, {"irs_size": 0}):
        assert "none" in repr(description := irs.describe(irs.Scenario.downlink(**settings)))
        assert description.plot()
    table = simulate({"irs_size": [0, 4], "direct_loss_db": [0, np.inf]}).summary
    assert not table.failed.any()
    rates = table.query("metric == 'bound' and irs_elements == 0")["mean"].to_numpy()
    no_irs = simulate(schemes="no-IRS").summary.query("metric == 'bound'")["mean"].item()
    np.testing.assert_allclose(sorted(rates), [0] * 3 + [no_irs] * 3, 1e-5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rho": 0.4}, "an NMSE of"),
        ({"disc_plane": None}, "disc_plane=xy"),
        ({"irs_position": [100, 0.2]}, "irs_to_dl is 0.2 m long"),
    ],
)
def test_a_likely_slip_gets_a_note(settings, words):
    assert words in with_notes(simulate, settings=settings)[1]


@pytest.mark.parametrize("form", ["range(80,101,10)", "[80,90,100]"])
def test_a_coordinate_takes_a_range(folder, form):
    assert irsfd(*TOY, "schemes=IRS", f"scenario.irs_position.x={form}") == 0
    rows = read_table(folder / "out" / "summary.csv")
    assert sorted({float(x["scenario.irs_position.x"]) for x in rows}) == [80, 90, 100]


def test_a_legend_is_in_words_and_has_an_unvarying_curve_once():
    sweep = {"power_bs_dbm": [20, 30], "irs_size": [4, 0]}
    results = simulate(sweep, schemes=["IRS", "no-IRS"], by="irs_size")
    assert legend(results.plot()) == ["IRS, 4 elements", "IRS, 0 elements", "no IRS"]
    axes = results.plot(labels={"x": "$P$", "y": "R", "IRS": "Ours", "no IRS": "_Plain"})
    assert legend(axes) == ["Ours, 4 elements", "Ours, 0 elements", " _Plain"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == (r"\$P\$", "R")


def test_labels_come_from_a_file_and_are_kept(folder):
    (folder / "a.yaml").write_text("experiment.labels: {x: 'P, ${dBm}', no IRS: Plain}\n")
    assert irsfd("a.yaml", *TOY) == 0
    axes = irs.load_results("out").plot()
    assert legend(axes)[-1] == "Plain" and axes.get_xlabel() == r"P, \${dBm}"


def test_each_direction_and_user_can_be_a_row_and_a_curve():
    parts = ["downlink", "dl_user_1", "dl_user_2", "uplink"]
    results = simulate({"weight_dl": [[1, 3]]}, schemes="IRS", experiment={"metrics": parts})
    means = results.summary.set_index("metric")["mean"]
    assert means.downlink == pytest.approx(means.dl_user_1 + means.dl_user_2) and not means.uplink
    assert means.simulated == pytest.approx(means.dl_user_1 + 3 * means.dl_user_2)
    assert legend(results.plot())[:2] == ["IRS, downlink", "IRS, downlink user 1"]


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"scheme": "no-IRS", "x": [20]}, "no curve"),
        ({"x": [25]}, "no x near"),
        ({"x": [19.9]}, ""),
    ],
)
def test_a_reference_is_compared_at_the_nearest_point_or_gets_a_note(entry, words):
    experiment = {"reference": [{"label": "theirs", "y": [1]} | entry]}
    sweep = {"power_bs_dbm": [20, 30]}
    results, notes = with_notes(simulate, sweep, schemes="IRS", experiment=experiment)
    assert words in notes and bool(words) == bool(notes)
    if not words:
        ours = results.summary.query("metric == 'simulated'")["mean"].iloc[0]
        assert results.reference.difference.tolist() == [pytest.approx(ours - 1)]
