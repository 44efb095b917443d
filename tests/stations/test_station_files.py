"""Several stations in arrays, files and mappings."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.io

import irsfd_jax as irs
from tests.command import irsfd
from tests.helpers import gaussian

LEVELS = {"power_bs": 1, "noise_dl": 0.1, "streams_dl": 1}
H = gaussian(np.random.default_rng(0), 4, 3, 1, 6)  # drop, user, rx, the antennas of 2 stations
SERVING = [[1, 0], [0, 1], [1, 1]]


def cells(**changes):
    return irs.make_problem(**{"bs_to_dl": H, "bs_count": 2, **LEVELS} | changes)


@pytest.mark.parametrize(
    "power, whole",
    [(2, 2), ([1, 2], [1, 2]), ([1, 2, 3, 4], [[1], [2], [3], [4]]), (np.ones((4, 2)), 1)],
)
def test_a_limit_is_for_all_for_each_station_or_for_each_drop(power, whole):
    for problem in (cells(power_bs=power), replace(cells(), power_bs=np.array(power))):
        np.testing.assert_array_equal(problem.power_bs, np.broadcast_to(whole, (4, 2)))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("drops", [2, 4])
def test_a_saved_problem_comes_back(tmp_path, suffix, drops):
    scenario = irs.Scenario.cells(irs_size=2, ul_users=2, power_ul_dbm=20, nmse_db=-10)
    limits = np.array([[1.0, 2.0]] * drops)
    problem = replace(irs.draw_problem(scenario, drops), power_bs=limits).without_idle_sides()
    irs.save_problem(path := tmp_path / f"cells{suffix}", problem)
    jax.tree.map(np.testing.assert_allclose, irs.load_problem(path), problem)


def test_errors_as_a_fraction_follow_each_stations_gain():
    link = cells(
        bs_to_dl=np.ones((1, 3, 1, 6)) * np.repeat([1, 10], 3), error_fraction=0.1
    ).bs_to_dl
    variances = link.error_var[..., None] * link.error_by_station
    np.testing.assert_allclose(variances, [[[0.1, 10]] * 3], rtol=1e-6)


def test_one_station_may_be_spelled_out():
    assert cells(bs_count=1, dl_serving=[[1]] * 3).dl_serving is None


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"bs_count": 4}, "does not divide the 6 antennas of bs_tx"),
        ({"bs_count": 1.5}, "bs_count"),
        ({"bs_count": None, "dl_serving": SERVING}, "Give their number as bs_count"),
        ({"dl_serving": [[1, 0], [0, 0], [1, 1]]}, "No station serves dl user 2"),
        ({"dl_serving": [[1, 0, 1], [0, 1, 1]]}, "dl_serving has shape"),
        ({"dl_serving": [[0.5, 0.5]] * 3}, "true or 1"),
        ({"power_bs": [1, 2, 3]}, "power_bs has shape"),
        ({"bs_to_dl_error_by_station": [1, 2]}, "Give bs_to_dl_error_var too"),
    ],
)
def test_what_does_not_fit_is_refused(changes, message):
    with pytest.raises(irs.InputError, match=message):
        cells(**changes)


def test_a_mapping_joins_an_axis_or_files_of_stations(tmp_path, capsys):
    by_station = H.reshape(4, 3, 2, 3).transpose(3, 1, 2, 0)  # tx, user, cell, drop
    loss = np.array([[0.0, 20], [20, 0], [40, 40]])
    scipy.io.savemat(tmp_path / "all.mat", {"H": by_station, "loss": loss})
    for n in range(2):
        np.savez(tmp_path / f"bs{n}.npz", H=by_station[:, :, n])

    def loaded(**entry):
        mapping = {"bs_to_dl": {"variable": "H", **entry}, "dl_serving": SERVING, **LEVELS}
        return irs.load_problem(tmp_path / "all.mat", mapping)

    axes, files = ["tx", "user", "cell", "drop"], [str(tmp_path / f"bs{n}.npz") for n in range(2)]
    for problem in (
        loaded(axes=axes),
        loaded(axes=["tx", "user", "drop"], file=files, join="station"),
        loaded(axes=axes, select={"cell": [1, 2]}),
    ):
        jax.tree.map(np.testing.assert_allclose, problem, cells(dl_serving=SERVING))
    faded = loaded(axes=axes, loss_db={"variable": "loss", "axes": ["user", "station"]})
    expected = H * 10 ** (-loss.repeat(3, axis=1)[:, None] / 20)
    np.testing.assert_allclose(faded.bs_to_dl.estimate, expected, rtol=1e-6)
    with pytest.raises(irs.InputError, match="would count over all stations"):
        loaded(axes=axes, select={"tx": [1, 2]})
    with pytest.raises(irs.InputError, match="has 2 stations, but bs_count is 3"):
        irs.load_problem(
            tmp_path / "all.mat", {"bs_to_dl": {"variable": "H", "axes": axes}, "bs_count": 3}
        )

    irs.save_problem(tmp_path / "cells.npz", cells(dl_serving=SERVING))
    assert irsfd("inspect", tmp_path / "cells.npz") == 0
    assert "1 to 2 of the stations for each user" in capsys.readouterr().out
