import numpy as np
import pytest

import irsfd_jax as irs
from tests.helpers import random_arrays


@pytest.fixture
def load(tmp_path):
    def save_and_load(arrays):
        np.savez(tmp_path / "drops.npz", **{k: v for k, v in arrays.items() if v is not None})
        return irs.load_problem(tmp_path / "drops.npz")

    return save_and_load


def test_shared_values_spread_over_drops_and_users(load):
    changes = {"ul_to_bs_error_var": 0.25, "bs_to_dl_error_tx": 2 * np.eye(6), "power_ul": [1, 3]}
    changes |= {"bs_to_dl_error_var": None, "bs_to_bs_error_var": None, "weight_dl": None}
    arrays = random_arrays(ul_user=2) | changes | {"notes": np.array([{}], dtype=object)}
    problem = load(arrays)
    np.testing.assert_allclose(problem.ul_to_dl.estimate, arrays["ul_to_dl"], rtol=1e-6)
    np.testing.assert_array_equal(problem.ul_to_bs.error_var, np.full((4, 2), 0.25))
    np.testing.assert_array_equal(problem.bs_to_dl.error_tx[3, 0], 2 * np.eye(6))
    np.testing.assert_array_equal(problem.bs_to_dl.error_var, np.ones((4, 1)))
    np.testing.assert_array_equal(problem.power_ul, [[1, 3]] * 4)
    np.testing.assert_array_equal(problem.weight_dl, np.ones((4, 1)))
    assert problem.bs_to_bs.error_var is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bs_to_bs": np.ones((4, 6, 5))}, r"bs_to_bs has shape \(4, 6, 5\).*Order the axes"),
        ({"ul_to_bs": np.ones((4, 5, 4))}, r"ul_to_bs.*axes \(4, 5, 4\) is not known"),
        ({"bs_to_bs": np.full((4, 5, 6), np.nan)}, r"bs_to_bs holds nan at index \(0, 0, 0\)"),
        ({"noise_bs": -90}, "noise_bs holds -90.*not in dB"),
        ({"noise_bs": None}, "no noise_bs"),
        ({"power_ul": [1, 2, 3]}, r"power_ul has shape \(3,\)"),
        ({"streams_dl": 5}, "streams_dl=5 is more than dl_antennas=4"),
        ({"streams_dl": 1.5}, "streams_dl=1.5.*whole number"),
        ({"bs_to_bs_error_rx": np.triu(np.ones((5, 5)))}, "bs_to_bs_error_rx is not Hermitian"),
        ({"bs_to_bs_error_rx": -np.eye(5)}, "not positive semidefinite"),
        ({"bs_to_bs_error_var": -1}, "bs_to_bs_error_var holds -1"),
        ({"bs_to_bs": np.array([{}], dtype=object)}, "pickle"),
    ],
)
def test_bad_arrays_are_named_with_the_file(load, change, message):
    with pytest.raises(irs.InputError, match=f"drops.npz.*{message}"):
        load(random_arrays() | change)


def test_missing_and_truncated_files(load, tmp_path):
    path = tmp_path / "drops.npz"
    with pytest.raises(irs.InputError, match=r"drops\.npz.*Check the path"):
        irs.load_problem(path)
    load(random_arrays())
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(irs.InputError, match=r"drops\.npz.*cannot be read"):
        irs.load_problem(path)
