"""Octave's HDF5 files, and the spans and stacks in which its users think."""

import h5py
import numpy as np
import pytest

import irsfd_jax as irs
from tests.files.reading import SCALARS, B, G, H, assert_same, downlink

AXES = ["drop", "user", "rx", "tx"]


def put(group, name, value):
    """As `save -hdf5` writes a variable."""
    variable = group.create_group(name)
    variable.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, dict | list):
        is_cell = isinstance(value, list)
        variable["type"] = np.bytes_("cell" if is_cell else "scalar struct")
        inner = variable.create_group("value")
        for key, each in enumerate(value) if is_cell else value.items():
            put(inner, f"_{key}" if is_cell else key, each)
        if is_cell:
            inner["dims"] = [len(value), 1]
    else:
        variable["type"] = np.bytes_("complex matrix")
        variable["value"] = np.ascontiguousarray(value.T).view([("real", "f8"), ("imag", "f8")])


@pytest.mark.parametrize("variable", ["H", "H.value", "s.H", "s.value.H.value", "drops"])
def test_an_array_keeps_octaves_order_of_axes(tmp_path, variable):
    with h5py.File(path := tmp_path / "a.mat", "w") as file:
        for name, value in {"H": H, "s": {"H": H}, "drops": list(H)}.items():
            put(file, name, value)
    mapping = {"bs_to_dl": {"variable": variable, "axes": AXES}} | SCALARS
    assert_same(irs.load_problem(path, mapping), downlink())


def test_an_empty_matrix_is_absent_and_a_range_is_its_values(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w") as file:
        for name, value in {"bs_to_dl": H, "weight_dl": H, "noise_dl": H}.items():
            put(file, name, value)
        del file["weight_dl/value"], file["noise_dl/value"], file["noise_dl/type"]
        file["weight_dl/value"] = [0, 0]
        file["weight_dl"].attrs["OCTAVE_EMPTY_MATRIX"] = np.uint8(1)
        file["noise_dl/type"] = np.bytes_("double_range")
        file["noise_dl/value"] = np.array((1, 5, 2), "f8,f8,f8")
        file["noise_dl/value"].attrs["OCTAVE_RANGE_NELEM"] = 3
    problem = irs.load_problem(path, {"power_bs": 1, "streams_dl": 1})
    assert np.all(problem.weight_dl == 1) and problem.noise_dl[0].tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    ("span", "kept"),
    [("2:end", [1, 2, 3, 4]), ("1:2:end", [0, 2, 4]), ("end", [4]), ("2:end-2", [1, 2])],
)
def test_a_span_may_have_an_end_and_a_step(tmp_path, span, kept):
    np.savez(path := tmp_path / "a.npz", H=H)
    mapping = {"bs_to_dl": {"variable": "H", "axes": AXES, "select": {"drop": span}}} | SCALARS
    assert_same(irs.load_problem(path, mapping), downlink(H[kept]))


def test_users_stacked_along_one_axis_are_parted(tmp_path):
    cascades = np.einsum("dkrl,dlt->dklrt", G[:, :, :1], B)[:, :, :, 0]
    np.savez(path := tmp_path / "a.npz", parted=cascades, stacked=cascades.reshape(5, 18, 4))

    def load(variable, *axes):
        entry = {"variable": variable, "axes": ["drop", *axes, "tx"]}
        return irs.load_problem(path, {"bs_to_dl_cascaded": entry} | SCALARS)

    for stack in ("user=3*element", "user*element=6"):
        assert_same(load("stacked", stack), load("parted", "user", "element"))
    with pytest.raises(irs.InputError, match="18 entries"):
        load("stacked", "user=4*element")
