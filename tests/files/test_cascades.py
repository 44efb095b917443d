"""Cascaded channels `C_l = g_l b_lᵀ`, their errors, and fixed phases."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax.files.readers import read_contents
from tests.files.reading import SCALARS, WITH_IRS, H, assert_same, load_quietly, with_notes
from tests.files.writers import WRITERS, write_mat5
from tests.helpers import gaussian, random_arrays, random_design

pytestmark = pytest.mark.usefixtures("double")
HOPS = {"bs_to_dl": ("irs_to_dl", "bs_to_irs"), "ul_to_bs": ("irs_to_bs", "ul_to_irs")}
THETA = np.exp(1j * np.arange(30.0)).reshape(5, 6)


def cascade(arrays, link="bs_to_dl"):
    subscripts = "dure,det->duret" if link == "bs_to_dl" else "dre,duet->duret"
    return np.einsum(subscripts, *(arrays[hop] for hop in HOPS[link]))


def estimates(problem):
    return {name: np.asarray(link.estimate) for name, link in problem.links.items()}


def without(arrays, *keys):
    return {key: value for key, value in arrays.items() if key not in keys}


C = cascade(WITH_IRS)
CASCADED = {"bs_to_dl": H, "bs_to_dl_cascaded": C} | SCALARS


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("link", HOPS)
@pytest.mark.parametrize("kept", [None, 0, 1], ids=["no_hop", "second_hop", "first_hop"])
def test_the_hops_give_the_cascade_back(tmp_path, writer, link, kept):
    users = {"ul_user": 0, "dl_user": 2} if link == "bs_to_dl" else {"ul_user": 2, "dl_user": 0}
    arrays = random_arrays(errors="none", **users)
    given = cascade(arrays, link)
    given[:, :, :, 3] = 0  # a dead element
    hidden = [hop for index, hop in enumerate(HOPS[link]) if index != kept]
    WRITERS[writer](tmp_path / "h", without(arrays, *hidden) | {f"{link}_cascaded": given})
    found = estimates(load_quietly(tmp_path / "h"))
    np.testing.assert_allclose(cascade(found, link), given, atol=1e-12)


def test_a_mapping_names_a_cascades_axes(tmp_path):
    write_mat5(tmp_path / "h", {"C": C[:, :, 0].transpose(2, 3, 1, 0)})
    mapping = {"bs_to_dl_cascaded": {"axes": "element tx user drop", "scale": 2}} | SCALARS
    found = estimates(load_quietly(tmp_path / "h", mapping))
    np.testing.assert_allclose(cascade(found), 2 * C[:, :, :1], rtol=1e-10)
    with pytest.raises(irs.InputError, match="as bs_to_dl_cascaded"):
        irs.load_problem(tmp_path / "h", {"bs_to_irs": {"axes": "element tx user drop"}})


@pytest.mark.parametrize("arrays", [CASCADED, WITH_IRS], ids=["cascade", "hops"])
def test_cascaded_errors_are_errors_of_the_direct_link(arrays):
    variance = np.arange(1, 16).reshape(5, 3) / 100
    problem = irs.make_problem(**arrays, bs_to_dl_cascaded_error_var=variance)
    same = irs.make_problem(**WITH_IRS, bs_to_dl_error_var=6 * variance)
    design = random_design(same)
    np.testing.assert_allclose(
        irs.rate_bound(problem, design), irs.rate_bound(same, design), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("arrays", "key"),
    [
        (CASCADED, "bs_to_dl_cascaded_error_fraction"),
        (WITH_IRS, "bs_to_dl_cascaded_error_fraction"),
        (CASCADED, "error_fraction"),
    ],
)
def test_a_fraction_is_of_each_users_cascade(arrays, key):
    problem = irs.make_problem(**arrays, **{key: 0.1})
    expected = 0.1 * np.mean(np.abs(C) ** 2, axis=(0, 2, 3, 4))
    np.testing.assert_allclose(problem.bs_to_dl.cascaded_error_var, [expected] * 5, rtol=1e-12)
    assert problem.bs_to_irs.error_var is None
    assert problem.irs_to_dl.error_var is None


def test_a_noisy_estimate_gets_its_best_fit_and_a_verdict():
    noisy = C + 0.1 * gaussian(np.random.default_rng(1), *C.shape)
    arrays = CASCADED | {"bs_to_dl_cascaded": noisy, "cascades": "fit"}
    problem, notes = with_notes(irs.make_problem, **arrays)
    values = np.linalg.svd(np.moveaxis(noisy, 3, 1).reshape(5, 6, 6, 4), compute_uv=False)
    lost = np.abs(cascade(estimates(problem)) - noisy) ** 2
    assert lost.sum() == pytest.approx(np.sum(values[..., 1:] ** 2), rel=1e-9)
    worst = max(lost.sum((0, 2, 3, 4)) / np.sum(np.abs(noisy) ** 2, (0, 2, 3, 4)))
    assert f"but for {100 * worst:.3g} % of its power" in notes
    assert "do not account" in notes
    _, notes = with_notes(irs.make_problem, **arrays, bs_to_dl_cascaded_error_var=0.01)
    assert "%, account for that" in notes


def test_a_cascade_beside_both_hops_is_compared_with_them():
    problem, notes = with_notes(irs.make_problem, **WITH_IRS, bs_to_dl_cascaded=C.conj())
    assert_same(problem, irs.make_problem(**WITH_IRS))
    assert "not used, since both hops are given" in notes


def test_a_fit_in_full_duplex_needs_a_hop_of_each_cascade():
    arrays = random_arrays(errors="none", ul_user=2, dl_user=2)
    both = arrays | {f"{link}_cascaded": cascade(arrays, link) for link in HOPS}
    found = estimates(irs.make_problem(**without(both, "irs_to_dl", "ul_to_irs")))
    for hop in ("irs_to_dl", "ul_to_irs"):
        np.testing.assert_allclose(found[hop], arrays[hop], rtol=1e-10)
    for hidden in (HOPS["bs_to_dl"], HOPS["ul_to_bs"], HOPS["bs_to_dl"] + HOPS["ul_to_bs"]):
        with pytest.raises(irs.InputError, match="from one direction into the other"):
            irs.make_problem(**without(both, *hidden), cascades="fit")


@pytest.mark.parametrize("key", ["bs_to_irs_error_var", "irs_to_dl_error_fraction"])
def test_a_cascade_does_not_determine_a_hops_errors(key):
    with pytest.raises(irs.InputError, match=f"{key}.*Give bs_to_dl_cascaded_error_var"):
        irs.make_problem(**CASCADED, **{key: 0.1})


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("arrays", "version"),
    [
        (WITH_IRS | {"error_fraction": 0.1}, 1),
        (WITH_IRS | {"fixed_theta": THETA}, 2),
        (WITH_IRS | {"fixed_theta": THETA[0]}, 2),
        (WITH_IRS | {"bs_to_dl_cascaded_error_var": 0.1}, 2),
        (CASCADED | {"error_fraction": 0.1}, 2),
        (CASCADED, 2),
        (random_arrays(drops=1, ul_user=2) | {"ul_to_bs_cascaded_error_var": [0.1, 0.2]}, 2),
    ],
)
def test_a_saved_problem_keeps_its_phases_and_cascaded_errors(tmp_path, suffix, arrays, version):
    problem, path = irs.make_problem(**arrays), tmp_path / f"p{suffix}"
    irs.save_problem(path, problem)
    assert_same(load_quietly(path), problem)
    assert read_contents(path).numbers("format_version") == version


def test_one_drop_with_no_drop_axis_is_saved_as_one_drop(tmp_path):
    problem = irs.make_problem(**WITH_IRS, bs_to_dl_cascaded_error_var=0.1)
    problem = replace(problem, fixed_theta=THETA)
    irs.save_problem(tmp_path / "p.mat", jax.tree.map(lambda x: x[2], problem))
    assert_same(load_quietly(tmp_path / "p.mat"), jax.tree.map(lambda x: x[2:3], problem))
