"""The same channels give the same problem, and so the same rates, in every format and form."""

import pickle

import h5py
import jax
import numpy as np
import pytest
import scipy.io

import irsfd_jax as irs
from tests.files.reading import SCALARS, H, assert_same, downlink
from tests.files.writers import WRITERS, write_mat5, write_npz
from tests.helpers import KINDS, random_arrays, random_design

pytestmark = pytest.mark.usefixtures("double")


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "options",
    [
        KINDS["kronecker"],
        {"drops": 1, "ul_antenna": 1, "bs_tx": 1, "streams": (1, 1), "dl_user": 2},
    ],
    ids=["kronecker", "trailing_ones"],
)
def test_the_layout_is_read_unaided(tmp_path, writer, options):
    arrays = random_arrays(**options)
    WRITERS[writer](tmp_path / "données d'été.bin", arrays)
    assert_same(irs.load_problem(tmp_path / "données d'été.bin"), irs.make_problem(**arrays))


FORMS = {
    "drop_last": ({"H": H.transpose(2, 3, 1, 0)}, {"axes": ["rx", "tx", "user", "drop"]}),
    "hermitian": ({"H": H.conj().mT}, {"axes": "drop user tx rx", "conjugate": True}),
    "two_parts": (
        {"A": H.real, "B": H.imag},
        {"variable": "A", "imag": "B", "axes": "drop user rx tx"},
    ),
    "part_axis": ({"H": np.stack([H.real, H.imag], -1)}, {"axes": "drop user rx tx part"}),
    "extra_axis": (
        {"H": np.stack([0 * H, H], 1)},
        {"axes": "drop band user rx tx", "select": {"band": 2}},
    ),
}
MATLAB_FORMS = {
    "cell_of_users": ({"H": list(H.transpose(1, 2, 3, 0))}, {"axes": "user rx tx drop"}),
    "struct": ({"s": {"H": H, "other": 1}}, {"variable": "s.H", "axes": "drop user rx tx"}),
    "one_cell": ({"c": [np.ones(2), H]}, {"variable": "c{2}", "axes": "drop user rx tx"}),
    "cell_of_structs": (
        {"c": [{"H": x} for x in H]},
        {"variable": "c.H", "axes": "drop user rx tx"},
    ),
}


@pytest.mark.parametrize(
    ("writer", "form"),
    [(writer, form) for writer in WRITERS for form in FORMS]
    + [(writer, form) for writer in ("mat5", "mat73") for form in MATLAB_FORMS],
)
def test_a_mapping_reads_other_forms(tmp_path, writer, form):
    variables, entry = (FORMS | MATLAB_FORMS)[form]
    WRITERS[writer](tmp_path / "h", variables)
    assert_same(irs.load_problem(tmp_path / "h", {"bs_to_dl": entry} | SCALARS), downlink())


def test_a_struct_array_of_drops(tmp_path):
    drops = np.array([[(x,) for x in H]], [("H", object)])
    scipy.io.savemat(tmp_path / "h.mat", {"s": drops})
    mapping = {"bs_to_dl": {"variable": "s.H", "axes": "drop user rx tx"}} | SCALARS
    assert_same(irs.load_problem(tmp_path / "h.mat", mapping), downlink())


def test_parts_and_one_struct_need_no_mapping(tmp_path):
    write_mat5(
        tmp_path / "h.mat", {"run": {"bs_to_dl_re": H.real, "bs_to_dl_im": H.imag} | SCALARS}
    )
    assert_same(irs.load_problem(tmp_path / "h.mat"), downlink())


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("/", "\\").encode("utf-16"),
    ],
    ids=["plain", "bom_crlf", "utf16_backslash"],
)
def test_a_yaml_mapping_joins_files_with_a_fixed_integer_link_and_dbm(tmp_path, save):
    (tmp_path / "mes canaux é").mkdir()
    fixed = np.arange(8, dtype=np.int16).reshape(4, 2) + 300
    np.save(tmp_path / "mes canaux é" / "b.npy", fixed)
    np.save(tmp_path / "g.npy", H)
    text = (
        "bs_to_irs: {file: mes canaux é/b.npy, axes: [element, tx]}\n"
        "irs_to_dl: {file: g.npy, axes: [drop, user, rx, element]}\n"
        "power_bs_dbm: 33\nnoise_dl: 1e-3\nstreams_dl: 2.0\nerror_fraction: 1e-2\n"
    )
    (tmp_path / "map.yaml").write_bytes(save(text))
    expected = irs.make_problem(
        bs_to_irs=np.stack([fixed] * 5),
        irs_to_dl=H,
        bs_to_irs_error_var=0.01 * np.mean(fixed.astype(float) ** 2),
        irs_to_dl_error_var=np.tile(0.01 * np.mean(np.abs(H) ** 2, axis=(0, 2, 3)), (5, 1)),
        bs_to_dl_error_var=0,
        power_bs=10**0.3,
        noise_dl=1e-3,
        streams_dl=2,
    )
    assert_same(irs.load_problem(tmp_path / "map.yaml"), expected)


@pytest.mark.parametrize(
    ("variables", "entry", "message"),
    [
        ({"H": H}, "H", r"h\.mat: H, read as bs_to_dl.*not known.*axes"),
        ({"H_bs_to_dl": H[0]}, "H_bs_to_dl", "not known"),
        ({"H": list(H[:, 0])}, {"axes": "user drop rx tx"}, "a name for each axis"),
        ({"bs_to_dl": list(H)}, "bs_to_dl", "not known"),
        ({"H": H}, {"axes": "rx tx drop"}, r"H, read as.*\(5, 3, 2, 4\).*a name for each axis"),
        ({"H": H}, {"axes": "drop rx rx tx"}, "twice"),
        ({"H": H}, {"axes": "drop band rx tx"}, "band is no axis.*select"),
        ({"H": H}, {"axes": "drop band rx tx", "select": {"band": 0}}, "from 1 to 3"),
        ({"H": H, "G": H}, {"axes": "drop user rx tx"}, "which is bs_to_dl.*It holds"),
        ({"Hd": H}, "Hdd", "no variable Hdd. Did you mean Hd"),
        ({"H": H}, {"axis": "drop"}, r"Did you mean bs_to_dl\.axes"),
        ({"H": H * np.nan}, {"axes": "drop user rx tx"}, r"h\.mat: bs_to_dl holds.*nan.*is H in"),
    ],
)
def test_nothing_is_guessed(tmp_path, variables, entry, message):
    write_mat5(tmp_path / "h.mat", variables)
    with pytest.raises(irs.InputError, match=message):
        irs.load_problem(tmp_path / "h.mat", {"bs_to_dl": entry} | SCALARS)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"bs_to_dl": H.real, "bs_to_dl_imag": H.imag}, "could be bs_to_dl_imag or bs_to_dl"),
        ({"bs_to_dl_im": H.imag}, "no variable bs_to_dl_re"),
        ({"a": {"bs_to_dl": H}, "b": {"bs_to_dl": H}}, "could be a.bs_to_dl or b.bs_to_dl"),
        ({"bs_to_dl": H[:3], "noise_dl": np.ones((3, 1))}, "fits the drops as well as the users"),
    ],
)
def test_no_part_of_the_layout_is_passed_over(tmp_path, variables, message):
    write_mat5(tmp_path / "h.mat", SCALARS | variables)
    with pytest.raises(irs.InputError, match=message):
        irs.load_problem(tmp_path / "h.mat")


def test_soft_links_several_groups_and_a_variable_named_j(tmp_path):
    variables = {"raw/H": H, "bs_to_dl": h5py.SoftLink("/raw/H"), "errors/bs_to_dl_error_var": 0.1}
    WRITERS["hdf5"](tmp_path / "h.h5", variables | SCALARS | {"J": 2 * np.eye(4)})
    errors = {"bs_to_dl_error_var": 0.1, "bs_to_dl_error_tx": 2 * np.eye(4)}
    expected = irs.make_problem(bs_to_dl=H, **errors, **SCALARS)
    assert_same(irs.load_problem(tmp_path / "h.h5", {"bs_to_dl_error_tx": "J"}), expected)


def test_a_file_with_no_links_lists_what_it_holds(tmp_path):
    write_mat5(tmp_path / "h.mat", {"c": [np.ones((2, 3)), np.ones((4, 5))]})
    with pytest.raises(
        irs.InputError, match=r"none of the links.*c\{2\} \(4 x 5 float64\).*mapping"
    ):
        irs.load_problem(tmp_path / "h.mat")


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kept", [0.3, 0.98])
def test_a_truncated_file_is_named(tmp_path, writer, kept):
    path = tmp_path / "cut"
    WRITERS[writer](path, random_arrays())
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(irs.InputError, match=r"cut cannot be read.*truncated.*again"):
        irs.load_problem(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", "git lfs pull"),
        (pickle.dumps({"bs_to_dl": H}), "not a .npz"),
        (b"", "empty"),
    ],
    ids=["git_lfs", "pickle", "empty"],
)
def test_what_is_no_data_file(tmp_path, content, message):
    (tmp_path / "h.mat").write_bytes(content)
    with pytest.raises(irs.InputError, match=rf"h\.mat.*{message}"):
        irs.load_problem(tmp_path / "h.mat")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"power_bs: 1\npower_bs: 2", "twice"), (b"# caf\xe9", "UTF-8"), (b"a:\n\tb: 1", "line 2")],
)
def test_a_bad_mapping_file_is_named(tmp_path, content, message):
    write_npz(tmp_path / "h.npz", {"bs_to_dl": H})
    (tmp_path / "map.yaml").write_bytes(content)
    with pytest.raises(irs.InputError, match=rf"map\.yaml.*{message}"):
        irs.load_problem(tmp_path / "h.npz", tmp_path / "map.yaml")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("kind", KINDS)
def test_saved_problems_and_designs_come_back_whole(tmp_path, suffix, kind):
    problem = irs.make_problem(**random_arrays(**KINDS[kind]))
    design = jax.device_put(random_design(problem))
    irs.save_problem(tmp_path / f"p{suffix}", problem)
    irs.save_design(tmp_path / f"d{suffix}", design)
    assert_same(irs.load_problem(tmp_path / f"p{suffix}"), problem)
    assert_same(irs.load_design(tmp_path / f"d{suffix}"), design)
