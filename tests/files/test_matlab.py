"""MATLAB's older and rarer forms, and files that only look like data."""

import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import irsfd_jax as irs
from tests.files.reading import SCALARS, H, assert_same, downlink, load_quietly
from tests.files.writers import write_mat5, write_mat73

pytestmark = pytest.mark.usefixtures("double")
MATRIX, EXPECTED = H[0, :, 0], H[:1, :, :1]
MAPPING = {"bs_to_dl": {"variable": "H", "axes": "user tx"}}


@pytest.mark.parametrize("version", ["4", "5"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_dense_and_sparse_matrices(tmp_path, version, form):
    variables = {"label": "run 1", "H": form(MATRIX)} | SCALARS
    scipy.io.savemat(tmp_path / "h.mat", variables, format=version)
    assert_same(load_quietly(tmp_path / "h.mat", MAPPING), downlink(EXPECTED))


def test_a_sparse_matrix_in_v73(tmp_path):
    write_mat73(tmp_path / "h.mat", SCALARS)
    matrix = scipy.sparse.csc_array(np.triu(MATRIX.real))
    with h5py.File(tmp_path / "h.mat", "a") as file:
        group = file.create_group("H")
        group.update({"data": matrix.data, "ir": matrix.indices, "jc": matrix.indptr})
        group.attrs.update({"MATLAB_class": np.bytes_("double"), "MATLAB_sparse": 3})
    expected = downlink(matrix.toarray()[None, :, None])
    assert_same(load_quietly(tmp_path / "h.mat", MAPPING), expected)


def test_an_early_v73_file_calls_itself_7_0(tmp_path):
    write_mat73(tmp_path / "h.mat", {"bs_to_dl": H} | SCALARS)
    with open(tmp_path / "h.mat", "r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file")
    assert_same(load_quietly(tmp_path / "h.mat"), downlink())


def test_a_damaged_neighbour_matters_only_if_it_is_used(tmp_path):
    path = tmp_path / "h.mat"
    noise = np.random.default_rng(0).random(50_000)
    write_mat5(path, {"other": noise, "bs_to_dl": H} | SCALARS)
    content = bytearray(path.read_bytes())
    content[300_000:300_100] = bytes(100)
    path.write_bytes(content)
    assert_same(load_quietly(path), downlink())
    with pytest.raises(irs.InputError, match=r"cannot be read at other.*damaged"):
        irs.load_problem(path, {"bs_to_dl": {"variable": "other", "axes": "drop"}})


def test_a_pytorch_file_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.pt", "w") as archive:
        archive.writestr("h/data.pkl", b"")
    with pytest.raises(irs.InputError, match=r"PyTorch.*numpy\.save"):
        irs.load_problem(tmp_path / "h.pt")
