"""Subcarriers in files and mappings."""

import numpy as np
import pytest
import scipy.io

import irsfd_jax as irs
from tests.command import irsfd, run_of
from tests.files.reading import SCALARS, WITH_IRS, H, assert_same, load_quietly, with_notes
from tests.knowledge.test_cascades import as_cascades, estimated
from tests.wideband.bands import COUNT, band_design, narrow, one_of, widened

pytestmark = pytest.mark.usefixtures("double")
BAND = widened(WITH_IRS, 7)
CASES = {
    "kronecker": narrow(errors="kronecker", ul_user=2, dl_user=2),
    "cascades": estimated(drops=COUNT),
    "truth": WITH_IRS | {f"true_{k}": 2 * x for k, x in WITH_IRS.items() if "_to_" in k},
    "single antennas": SCALARS | {"bs_to_dl": H[:, :1, :1, :1]},
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_as_matlab(path, arrays):
    """Which drops the last axes of length 1."""

    def cut(x):
        x = np.asarray(x)
        return cut(x[..., 0]) if x.ndim > 2 and x.shape[-1] == 1 else x

    scipy.io.savemat(path, {key: cut(x) for key, x in arrays.items()})


@pytest.mark.parametrize("case", CASES)
def test_problems_and_designs_come_back_whole(case):
    problem = irs.make_problem(**widened(CASES[case]))
    design = band_design(problem)[0]
    irs.save_problem("problem.npz", problem)
    irs.save_design("design.npz", design)
    for kind, saved in {"problem": problem, "design": design}.items():
        assert np.load(f"{kind}.npz")["format_version"] == 7
        save_as_matlab(f"{kind}.mat", np.load(f"{kind}.npz"))
        assert_same(getattr(irs, f"load_{kind}")(f"{kind}.npz"), saved)
        found, notes = with_notes(getattr(irs, f"load_{kind}"), f"{kind}.mat")
        assert_same(found, saved)
        assert all("is a guess" in line for line in notes.splitlines())


@pytest.mark.parametrize("form", [dict, as_cascades])
def test_errors_and_sweeps_take_each_users_mean_gain_over_the_band(form):
    arrays = widened(form(narrow(errors="none", ul_user=2, dl_user=2)) | {"error_fraction": 0.1})
    np.savez("band.npz", **arrays)
    each = [one_of(arrays, n) | {"cascades": "as_given"} for n in range(COUNT)]
    for n, own in enumerate(each):
        np.savez(f"{n}.npz", **{key: x for key, x in own.items() if x is not None})

    for cut in ([], ["rho=0.3", "snr_db=10", "irs_size=2", "scenario.users=1"]):
        runs = (
            run_of("channels=file", f"channels.path={x}.npz", "experiment=one_point", *cut)
            for x in ("band", 0, 1)
        )
        band, *apart = (x.sweep.points[0].source.draw(0, np.arange(COUNT)) for x in runs)
        for name, link in band.links.items():
            for part in ("estimate", "cascade", "error_var", "cascaded_error_var"):
                if (found := getattr(link, part)) is not None:
                    own = np.stack([getattr(x.links[name], part) for x in apart], 1)
                    np.testing.assert_allclose(found, own.mean(1) if "var" in part else own)


def test_a_hop_and_a_cascade_give_the_other_hop():
    arrays = {k: x for k, x in BAND.items() if k != "irs_to_dl"}
    cascade = BAND["irs_to_dl"][..., None] * BAND["bs_to_irs"][:, :, None, None]
    problem, notes = with_notes(irs.make_problem, **arrays, bs_to_dl_cascaded=cascade)
    assert problem.bs_to_dl.cascade is None and not notes
    np.testing.assert_allclose(problem.irs_to_dl.estimate, BAND["irs_to_dl"])


@pytest.mark.parametrize(
    ("select", "kept"), [(None, slice(7)), ("1:2:end", slice(0, 7, 2)), (3, 2)]
)
def test_a_mapping_reads_the_band_a_part_of_it_or_one_subcarrier(select, kept):
    np.save("h.npy", np.moveaxis(BAND["bs_to_dl"], 1, -1))
    entry = {"axes": "drop user rx tx subcarrier", "gain": [1, 4, 9]}
    entry |= {"select": {"subcarrier": select}} if select else {}
    h = BAND["bs_to_dl"][:, kept] * np.array([1, 2, 3])[:, None, None]
    expected = irs.make_problem(
        bs_to_dl=h, **SCALARS, subcarriers=h.shape[1] if h.ndim == 5 else None
    )
    assert_same(load_quietly("h.npy", {"bs_to_dl": entry} | SCALARS), expected)


@pytest.mark.parametrize("value", [3, [1, 2], "all"])
def test_a_narrowband_file_with_a_variable_of_that_name_opens_as_before(value):
    np.savez("old.npz", **WITH_IRS, subcarriers=value, n_subcarriers=3)
    assert_same(load_quietly("old.npz"), irs.make_problem(**WITH_IRS))
    scipy.io.savemat("old.mat", WITH_IRS | {"subcarriers": value})
    problem, notes = with_notes(irs.load_problem, "old.mat")
    assert problem.subcarriers is None and "give format_version = 7" in notes


def test_a_flat_link_is_announced_and_other_counts_are_refused():
    problem, notes = with_notes(irs.make_problem, **BAND | {"bs_to_dl": H[:, None]})
    assert problem.bs_to_dl.estimate.shape[1] == 7 and "serves for all 7" in notes
    with pytest.raises(irs.InputError, match="subcarrier=7, but the key subcarriers has"):
        irs.make_problem(**BAND | {"subcarriers": 8})
    with pytest.raises(irs.InputError, match="give subcarriers too"):
        irs.make_problem(**BAND | {"subcarriers": None})
    with pytest.raises(irs.InputError, match="truth has subcarrier=7"):
        irs.measure_errors(irs.make_problem(**WITH_IRS), problem)


def test_inspect_shows_the_subcarriers(capsys):
    np.savez("band.npz", **BAND)
    assert irsfd("inspect", "band.npz") == 0
    assert "subcarrier=7" in capsys.readouterr().out


def test_a_design_from_matlab_needs_only_the_count():
    design = band_design(irs.make_problem(**BAND))[0]
    save_as_matlab("design.mat", {"dl_precoders": design.dl_precoders, "subcarriers": 7})
    assert irs.load_design("design.mat").dl_precoders.shape == (5, 7, 3, 4, 1)
    save_as_matlab("design.mat", {"dl_precoders": design.dl_precoders[:, 0], "subcarriers": 7})
    assert irs.load_design("design.mat").dl_precoders.shape == (5, 3, 4, 1)
