"""HDF5 gives a fill value for whatever it lacks, and NetCDF packs and marks values."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray

import irsfd_jax as irs
from tests.files.reading import SCALARS, H, assert_same, downlink, load_quietly, with_notes
from tests.files.writers import write_hdf5

pytestmark = pytest.mark.usefixtures("double")
AXES = ("drop", "user", "rx", "tx")


@pytest.fixture
def path(tmp_path):
    write_hdf5(tmp_path / "h.h5", SCALARS)
    return tmp_path / "h.h5"


@pytest.mark.parametrize(
    ("options", "written", "message"),
    [
        ({}, 0, "was never written"),
        ({"chunks": (1, 3, 2, 4)}, 3, "2 of 5 chunks that were never written"),
        ({"fillvalue": -999}, 3, "fill value -999.0 in 48 of 120"),
        ({"fillvalue": 9.969209968386869e36, "chunks": H.shape}, 4, "fill value 9.9"),
        ({"fillvalue": np.nan}, 3, "holds nan"),
    ],
)
def test_drops_that_were_never_written(path, options, written, message):
    with h5py.File(path, "a") as file:
        file.create_dataset("bs_to_dl", H.shape, float, **options)[:written] = H.real[:written]
    with pytest.raises(irs.InputError, match=f"bs_to_dl .*{message}"):
        irs.load_problem(path)


def test_unwritten_zeros_leave_no_trace_but_themselves(path):
    with h5py.File(path, "a") as file:
        file.create_dataset("bs_to_dl", H.shape, complex)[:3] = H[:3]
    assert "all zero in 2 of 5 drops" in with_notes(irs.load_problem, path)[1]


@pytest.mark.parametrize("attribute", ["_FillValue", "missing_value"])
def test_values_that_are_marked_as_missing(path, attribute):
    with h5py.File(path, "a") as file:
        file["bs_to_dl"] = np.where(H.real > 1, -99.9, H.real).astype("f4")
        file["bs_to_dl"].attrs[attribute] = -99.9
    with pytest.raises(irs.InputError, match=r"fill value -99\.9"):
        irs.load_problem(path)


def write_packed(path, channel):
    packing = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 0.5, "_FillValue": -32768}
    parts = {"bs_to_dl_re": (AXES, channel.real), "bs_to_dl_im": (AXES, channel.imag)}
    xarray.Dataset(parts | SCALARS).to_netcdf(
        path, engine="h5netcdf", encoding=dict.fromkeys(parts, packing)
    )


def test_packed_values_are_read_as_xarray_reads_them(path):
    write_packed(path, H)
    data = xarray.load_dataset(path, engine="h5netcdf")
    assert_same(load_quietly(path), downlink(data.bs_to_dl_re.data + 1j * data.bs_to_dl_im.data))
    write_packed(path, np.where(H.real > 1, np.nan, H))
    with pytest.raises(irs.InputError, match="fill value -32768"):
        irs.load_problem(path)


def write_joined(path, covered=5):
    layout = h5py.VirtualLayout(H.shape, complex)
    for index in range(covered):
        write_hdf5(path.with_name(f"part{index}.h5"), {"H": H[index]})
        layout[index] = h5py.VirtualSource(f"part{index}.h5", "H", H.shape[1:])
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("bs_to_dl", layout)


def test_a_whole_virtual_data_set(path):
    write_joined(path)
    assert_same(load_quietly(path), downlink())


def write_unfilled(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", H.shape[1:], complex)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda part: part.unlink(), "is missing"),
        (lambda part: write_hdf5(part, {"other": H[1]}), "is missing"),
        (lambda part: write_hdf5(part, {"H": H[1, :2]}), "is too short"),
        (write_unfilled, "was never written"),
    ],
)
def test_a_virtual_data_set_with_a_bad_source(path, spoil, message):
    write_joined(path)
    spoil(path.with_name("part1.h5"))
    with pytest.raises(irs.InputError, match=rf"H in part1\.h5, {message}"):
        irs.load_problem(path)


def test_a_virtual_data_set_with_too_few_sources(path):
    write_joined(path, covered=4)
    with pytest.raises(irs.InputError, match="no source for 24 entries"):
        irs.load_problem(path)


def test_raw_data_outside_the_file(path):
    raw = path.with_name("raw.bin")
    H.tofile(raw)
    with h5py.File(path, "a") as file:
        file.create_dataset("bs_to_dl", H.shape, complex, external=[("raw.bin", 0, H.nbytes)])
    problem, notes = with_notes(irs.load_problem, path)
    assert_same(problem, downlink())
    assert "outside the file" in notes
    H[:4].tofile(raw)
    with pytest.raises(irs.InputError, match=r"raw\.bin, which is missing or too short"):
        irs.load_problem(path)


def test_a_link_to_another_file(path):
    with h5py.File(path, "a") as file:
        file["bs_to_dl"] = h5py.ExternalLink("other.h5", "H")
    with pytest.raises(irs.InputError, match=r"outside the file, in other\.h5"):
        irs.load_problem(path)


@pytest.mark.parametrize("mode", ["r", "a"])
def test_a_file_that_is_still_open(path, mode):
    write_hdf5(path, {"bs_to_dl": H} | SCALARS)
    with h5py.File(path, mode) as file:
        assert_same(load_quietly(path), downlink())
        assert file["power_bs"][()] == 1


def test_a_file_that_another_process_holds_open(path):
    write_hdf5(path, {"bs_to_dl": H} | SCALARS)
    script = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as holder:
        holder.stdout.readline()
        assert_same(load_quietly(path), downlink())


def test_odd_neighbours_do_no_harm(path):
    with h5py.File(path, "a") as file:
        file["bs_to_dl"] = H
        file.create_dataset("huge", (10**6, 10**6), complex, chunks=(10, 10))
        file["dangling"], file["away"] = h5py.SoftLink("/no"), h5py.ExternalLink("no.h5", "x")
        file["empty"], file["words"] = h5py.Empty("f"), ["a", "b"]
        loop = file.create_group("loop")
        loop["again"] = loop
    assert_same(load_quietly(path), downlink())
