"""What could be misread gets a note that names the cause, and a sound file gets none."""

import h5py
import numpy as np
import pytest

import irsfd_jax as irs
from tests.files.reading import SCALARS, WITH_IRS, B, G, H, downlink, load_quietly, with_notes
from tests.files.writers import WRITERS, write_mat5, write_npz
from tests.helpers import KINDS, random_arrays


@pytest.fixture
def notes_on(tmp_path):
    def write_and_read(variables, mapping=None, writer="npz"):
        WRITERS[writer](tmp_path / "h", variables)
        return with_notes(irs.load_problem, tmp_path / "h", mapping)[1]

    return write_and_read


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_file_gets_no_note(notes_on, kind, writer):
    others = ("theta", "snr_db", "seed", "positions", "check_bound", "H", "rate", "num_drops")
    assert not notes_on(random_arrays(**KINDS[kind]) | dict.fromkeys(others, 1), writer=writer)


NEAR_MISSES = {
    "bs_to_irs": "bs_to_ris BS_to_IRS bs2irs BS2RIS bsToIrs H_bs_irs bs-to-irs bs_irs ap_to_ris",
    "irs_to_dl": "ris_to_dl irs_to_ue RIS_to_UE irs_to_user irs_to_downlink irs_to_dll",
    "bs_to_dl_error_var": "bs_to_dl_err_var bs_to_dl_error_variance bs_to_dl_errvar "
    "bs_to_dl_error bs_to_dl_var BS_TO_DL_ERROR_VAR bs_to_dl_errorvar bs2dl_err_var",
    "bs_to_dl_error_fraction": "bs_to_dl_error_frac bs_to_dl_err_fraction",
    "bs_to_dl_cascaded": "bs_to_dl_cascade cascaded_bs_to_dl bs_to_dl_casc",
    "error_fraction": "err_fraction Error_Fraction error_frac errorFraction",
    "weight_dl": "weights_dl dl_weight Weight_DL dl_weights",
    "fixed_theta": "theta_fixed Fixed_Theta",
    "bs_to_bs": "BS_to_BS bs2bs",
}


@pytest.mark.parametrize(
    ("name", "key"), [(name, key) for key, names in NEAR_MISSES.items() for name in names.split()]
)
def test_a_near_miss_is_named(notes_on, name, key):
    assert f"{name} is not read, but looks like {key}." in notes_on(
        {"bs_to_dl": H, name: 1} | SCALARS
    )


@pytest.mark.parametrize("writer", ["mat5", "mat73"])
def test_a_near_miss_in_a_struct(notes_on, writer):
    variables = {"run": {"bs_to_dl": H, "bs_to_ris": B} | SCALARS}
    assert "run.bs_to_ris is not read" in notes_on(variables, writer=writer)


def test_a_near_miss_that_the_mapping_settles_is_not_named(notes_on):
    variables = {"bs_to_dl": H, "bs_to_dl_err_var": 0.1, "weights_dl": 2} | SCALARS
    assert not notes_on(variables, {"bs_to_dl_error_var": "bs_to_dl_err_var", "weight_dl": None})


def test_a_near_miss_in_a_design(tmp_path):
    write_npz(tmp_path / "d", {"dl_precoders": H, "Theta": G})
    assert (
        "Theta is not read, but looks like theta" in with_notes(irs.load_design, tmp_path / "d")[1]
    )


@pytest.mark.parametrize("hop", ["bs_to_irs", "irs_to_dl", "ul_to_irs", "irs_to_bs"])
def test_one_hop_without_the_other(notes_on, hop):
    arrays = random_arrays(errors="none")
    assert f"{hop} is all zero, so no path" in notes_on(arrays | {hop: 0 * arrays[hop]})
    del arrays[hop]
    assert f"{hop} is missing, so no path" in notes_on(arrays)
    assert f"{hop} is missing" in with_notes(irs.make_problem, **arrays)[1]


@pytest.mark.parametrize(
    "names",
    [
        *("H_real H_imag", "H_re H_im", "Hr Hi", "Hre Him", "realH imagH", "real_H imag_H"),
        *("H_I H_Q", "H H_imag", "H_abs H_phase", "HReal HImag", "H_imag H_real", "H/real H/imag"),
    ],
)
def test_a_forgotten_imaginary_part(notes_on, names):
    real, imag = names.split()
    variables = {real: H.real, imag: H.imag}
    entry = {"variable": real.replace("/", "."), "axes": "drop user rx tx"}
    notes = notes_on(variables, {"bs_to_dl": entry} | SCALARS, "hdf5")
    assert f"no imaginary part, but {imag.replace('/', '.')} beside it" in notes
    assert not notes_on(variables, {"bs_to_dl": entry | {"imag": None}} | SCALARS, "hdf5")


def test_a_real_part_in_a_file_of_its_own(tmp_path):
    np.save(tmp_path / "h_real.npy", H.real)
    entry = {"file": tmp_path / "h_real.npy", "axes": "drop user rx tx"}
    assert "no imaginary" in with_notes(irs.load_problem, None, {"bs_to_dl": entry} | SCALARS)[1]


@pytest.mark.parametrize("writer", ["mat5", "mat73"])
def test_a_guessed_axis(notes_on, writer):
    miso = {"bs_to_dl": H[:, :, 0]} | SCALARS
    assert "guess which axis has length 1" in notes_on(miso, writer=writer)
    assert "dl_antenna=4, bs_tx=1" in notes_on(
        miso, {"bs_to_dl": {"axes": "drop user rx tx"}}, writer
    )
    assert not notes_on(miso, {"bs_to_dl": {"axes": "drop user tx"}}, writer)


@pytest.mark.parametrize(
    ("links", "rows", "words"),
    [
        ("bs_to_dl irs_to_dl", np.s_[:], "all zero in every drop"),
        ("bs_to_dl irs_to_dl", np.s_[3:], "2 of 5 drops (4, 5, counted from 1)"),
        ("bs_to_dl irs_to_dl", np.s_[:, 1], "dl user 2 are all zero in every drop"),
        ("bs_to_irs", np.s_[0], "bs_to_irs is all zero in 1 of 5 drops"),
    ],
)
def test_zeros(notes_on, links, rows, words):
    arrays = {key: np.copy(value) for key, value in WITH_IRS.items()}
    for link in links.split():
        arrays[link][rows] = 0
    assert words in notes_on(arrays)


def test_a_blocked_direct_link_is_no_fault(notes_on):
    assert not notes_on(WITH_IRS | {"bs_to_dl": 0 * H})


def test_errors_of_a_link_that_is_not_there(notes_on):
    assert "there is no IRS" in notes_on(
        {"bs_to_dl": H, "bs_to_dl_cascaded_error_var": 1} | SCALARS
    )


def test_angles_in_place_of_fixed_theta(notes_on):
    assert "not of modulus 1" in notes_on(WITH_IRS | {"fixed_theta": np.arange(6.0)})


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("load", [irs.load_problem, irs.load_design])
def test_a_newer_format_is_refused(tmp_path, writer, load):
    WRITERS[writer](tmp_path / "h", WITH_IRS | {"theta": G[:, 0, 0], "format_version": 12})
    with pytest.raises(irs.InputError, match=r"format_version 12.*up to 11\. Upgrade"):
        load(tmp_path / "h")


def test_a_newer_format_in_a_struct_an_attribute_or_a_mapped_file(tmp_path):
    write_mat5(tmp_path / "struct", {"run": WITH_IRS | {"format_version": 12}})
    with h5py.File(tmp_path / "attribute", "w") as file:
        file.update(WITH_IRS)
        file.attrs["format_version"] = 12
    mapping = {"bs_to_dl": {"file": tmp_path / "attribute"}} | SCALARS
    for arguments in ([tmp_path / "struct"], [tmp_path / "attribute"], [None, mapping]):
        with pytest.raises(irs.InputError, match="format_version 12"):
            irs.load_problem(*arguments)


def test_a_version_in_words_is_noted(tmp_path):
    with h5py.File(tmp_path / "h", "w") as file:
        file.update(WITH_IRS)
        file.attrs["format_version"] = "3.1"
    assert "format_version is not one number" in with_notes(irs.load_problem, tmp_path / "h")[1]


def test_another_programs_version_is_not_ours(tmp_path):
    write_npz(tmp_path / "h", {"H": H, "format_version": 12})
    mapping = {"bs_to_dl": {"variable": "H", "axes": "drop user rx tx"}} | SCALARS
    assert load_quietly(tmp_path / "h", mapping).drop_shape == (5,)


def test_a_power_may_have_an_imaginary_round_off_and_no_more():
    np.testing.assert_array_equal(downlink(power_bs=2 + 1e-17j).power_bs, [2] * 5)
    with pytest.raises(irs.InputError, match=r"power_bs holds \(2\+1j\)"):
        downlink(power_bs=2 + 1j)
