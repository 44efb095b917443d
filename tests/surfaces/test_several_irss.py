"""Scenarios with IRSs of different sizes, and with a side of each IRS for each user."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import irsfd_jax as irs
from irsfd_jax.model import correlation
from irsfd_jax.results.description import Description
from irsfd_jax.scenario.distribution import fading_correlation, irs_correlation_of
from irsfd_jax.simulation.sources import RandomDrops
from tests.command import irsfd, run_of
from tests.toy_solvers import fixed

PLACES, SIZES = [[100, 10], [20, -5, 3]], ["1x2", "2x3"]
SYSTEM = {"bs_tx_antennas": 2, "dl_users": 2, "line_of_sight": "plane_wave", "rician": 3}
SYSTEM |= {"irs_positions": PLACES, "nmse_db": -10}
UNEQUAL = irs.Scenario.downlink(**SYSTEM, irs_sizes=SIZES)
TYPED = ["scenario=downlink", "scenario.irs_positions=[[100,10],[20,-5,3]]"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def alone(n, **settings):
    return replace(UNEQUAL, irs_sizes=None, irs_size=SIZES[n], **settings)


@pytest.mark.parametrize(
    "more", [{}, {"subcarriers": 2, "delay_spread_ns": 30, "irs_spacing": 0.3}]
)
def test_each_irs_is_drawn_as_if_the_others_had_its_size(more):
    both = jax.device_get(irs.draw_problem(replace(UNEQUAL, **more), 3))
    assert (both.irs_count, both.irs_sizes) == (2, (2, 6))
    for n, size in enumerate(both.irs_sizes):
        equal = jax.device_get(irs.draw_problem(alone(n, **more), 3))
        assert equal.irs_sizes is None
        for name, axis in (("bs_to_irs", -2), ("irs_to_dl", -1)):
            ours, theirs = both.links[name], equal.links[name]
            own = np.split(ours.estimate, [2], axis)[n]
            np.testing.assert_allclose(own, np.split(theirs.estimate, [size], axis)[n], 1e-4)
            variances = (x.error_var * x.error_profile[..., n] for x in (ours, theirs))
            np.testing.assert_allclose(*variances, 1e-5)
            np.testing.assert_allclose(ours.error_profile @ [2, 6], 8, 1e-5)


@pytest.mark.parametrize("sizes", [SIZES, ["2x2", "1x4"], [4, 4]])
def test_the_shapes_that_are_written_out_are_those_that_are_drawn(sizes):
    source = RandomDrops(replace(UNEQUAL, irs_sizes=sizes))
    drawn = jax.eval_shape(lambda: source.draw(0, np.arange(2)))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), drawn)
    assert shapes == source.one_drop_shapes() and shapes.dl_behind.shape == (2, 2)
    assert (shapes.irs_sizes is None) == (sizes != SIZES)


@pytest.mark.parametrize("sizes", [SIZES, ["1x3", "2x3"]])
def test_errors_and_fading_are_correlated_within_each_grid(sizes, monkeypatch):
    monkeypatch.setattr(correlation, "_MOST_UNFACTORED_ELEMENTS", 0)
    scenario = replace(UNEQUAL, irs_sizes=sizes, error_correlation=0.5, irs_spacing=0.2)
    steps = [np.argwhere(np.ones(grid)) for grid in scenario.irs_sizes]
    steps = [np.abs(x[:, None] - x) for x in steps]
    expected = block_diag(*(0.5 ** x.sum(-1) for x in steps))
    np.testing.assert_allclose(irs_correlation_of(scenario).dense(), expected, 1e-6)
    expected = block_diag(*(np.sinc(0.4 * np.linalg.norm(x, axis=-1)) for x in steps))
    np.testing.assert_allclose(fading_correlation(scenario), expected, atol=1e-12)


@pytest.mark.parametrize("prior", ["all_drops", "each_drop"])
def test_pilots_state_the_errors_of_each_irs(prior):
    training = {"nmse_db": None, "pilot_frames": 4, "pilot_power_dbm": 40, "disc_radius": 0}
    problem = jax.device_get(irs.draw_problem(replace(UNEQUAL, **training, prior=prior), 512))
    assert problem.irs_sizes == (2, 6)
    errors = np.abs(problem.truth.paths("bs_to_dl") - problem.paths("bs_to_dl")) ** 2
    stated = np.diagonal(problem.bs_to_dl.cascaded_error_cov, axis1=-2, axis2=-1).real
    np.testing.assert_allclose(errors.mean((0, 1, 2, 3)), stated.mean((0, 1)), 0.2)


def test_sizes_are_one_value_and_a_list_of_them_is_a_sweep(tmp_path):
    (tmp_path / "mine.yaml").write_text("scenario.irs_sizes: [1x2, 6]")
    for given in ("scenario.irs_sizes=[1x2,2x3]", "mine.yaml"):
        (point,) = run_of(*TYPED, given).sweep.points
        assert point.source.scenario.irs_sizes == ((1, 2), (2, 3))
    sweep = run_of(*TYPED, "scenario.irs_sizes=[[2,6],[6,2],[4,6]]", "schemes=IRS").sweep
    assert [x.elements for x in sweep.points] == [8, 8, 10]
    assert len({x.key for x in sweep.requests}) == 3


def test_a_sweep_of_sizes_shows_them_and_their_total():
    sweep = {"irs_sizes": [SIZES, SIZES[::-1]]}
    scenario = irs.Scenario.downlink(**SYSTEM)
    schemes = ["IRS", "Statistical-IRS"]
    results = irs.simulate(scenario, sweep, schemes=schemes, solver=fixed, drops=4, progress=False)
    rows = results.summary.query("metric == 'bound'")
    assert rows["scenario.irs_sizes"].tolist() == ["[1x2,2x3]"] * 2 + ["[2x3,1x2]"] * 2
    assert set(rows.irs_elements) == {8} and not rows.failed.any()
    assert rows["mean"].nunique() == 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"irs_sizes": [4]}, "irs_sizes has 1 size, for 2 IRSs"),
        ({"irs_sizes": [4, 0]}, "one element or more"),
        ({"irs_sizes": [4, "4 by 4"]}, "rows x columns"),
        ({"irs_sizes": [40_000] * 2}, "80000 elements in all.*Lower irs_sizes"),
        ({"irs_size": 0}, "irs_sizes and irs_size both"),
        ({"split_irs_size": True}, "irs_sizes and split_irs_size both"),
    ],
)
def test_sizes_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(irs.InputError, match=message):
        replace(UNEQUAL, **settings)


def test_describe_adds_up_irss_of_different_sizes(capsys):
    described = irs.describe(replace(UNEQUAL, rician=np.inf))
    elements = 10 ** (described.links.query("link == 'irs_to_dl'").snr_db.to_numpy()[::2] / 10)
    assert described.paths.random_irs_snr_db[0] == pytest.approx(10 * np.log10(elements @ [2, 6]))
    aligned = 20 * np.log10(elements**0.5 @ [2, 6])
    assert described.paths.aligned_irs_snr_db[0] == pytest.approx(aligned)
    assert [x.get_text() for x in described.plot().texts] == ["1 × 2", "2 × 3"]
    assert irsfd("describe", *TYPED, "scenario.irs_sizes=[1x2,2x3]") == 0
    assert "2 IRSs of 2 + 6 elements" in capsys.readouterr().out


def test_a_user_has_a_side_of_each_irs():
    # On this line of sight, the distance to the BS tells where a user stands.
    area = {"dl_box": [30, 0, 0], "irs_positions": [[95, 0], [105, 0]], "rician": np.inf}
    problem = irs.draw_problem(replace(UNEQUAL, **area, exponent={"bs_to_dl": 2}), 64)
    distance = 10**-1.5 / np.abs(np.asarray(problem.bs_to_dl.estimate)[..., 0, :1])
    np.testing.assert_array_equal(problem.dl_behind, distance > [95, 105])
    assert np.unique(np.sum(problem.dl_behind, -1)).tolist() == [0, 1, 2]


def test_describe_gives_each_kind_of_star_its_share():
    users = {"dl_positions": [[10, 0], [50, 0]], "rician": np.inf}
    scenario = replace(UNEQUAL, **users)

    def described(**hardware):
        return Description(scenario, irs.Hardware(**hardware))

    def levels(**hardware):
        return described(**hardware).paths[["random_irs_snr_db", "aligned_irs_snr_db"]].to_numpy()

    half, plain = 10 * np.log10(0.5), levels()
    np.testing.assert_allclose(levels(star="time"), plain)
    np.testing.assert_allclose(
        levels(star="split", group_size=2) - plain, [[half, 0]] * 2, atol=1e-9
    )
    np.testing.assert_allclose(levels(star="halves") - plain, [[half, 2 * half]] * 2)
    # The second user is behind the second IRS, so a reflection from the first alone is left.
    element = described().links.query("link == 'irs_to_dl'").snr_db.to_numpy()[1]
    np.testing.assert_allclose(
        levels(star="reflect"), [plain[0], element - np.array([1, 2]) * half]
    )
    star = described(star="split", phase_bits=2)
    assert star.paths.side.tolist() == ["in front / in front", "in front / behind"]
    assert "These SNRs leave out phase_bits." in repr(star)
    assert [x.get_linestyle() for x in star.plot().lines].count(":") == 2
