"""Channels, designs and curves as other people's codes save them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import block_diag

import irsfd_jax as irs
from irsfd_jax.config.experiment import experiment_of
from irsfd_jax.files.drops import ChannelFile
from irsfd_jax.files.point_lists import read_points
from tests.files.reading import SCALARS, WITH_IRS, B, G, H, assert_same, load_quietly, with_notes
from tests.helpers import gaussian, random_design
from tests.toy_solvers import fixed

pytestmark = pytest.mark.usefixtures("double")
RNG = np.random.default_rng(1)
BAND = gaussian(RNG, 3, 8, 1, 1, 1)
X, Y, OTHER = (0, 10, 20, 30), (0.4, 1.9, 4.8, 8.1), (0.1, 0.9, 3.1, 6.2)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mapped(array, axes, top=(), **entry):
    np.save("h.npy", array)
    return {"bs_to_dl": {"file": "h.npy", "axes": axes, **entry}, **SCALARS, **dict(top)}


def wideband(link, **others):
    return irs.make_problem(bs_to_dl=link, subcarriers=link.shape[1], **SCALARS, **others)


@pytest.mark.parametrize(("count", "conjugate"), [(16, False), (8, True), (3, False)])
def test_taps_give_their_frequency_response(count, conjugate):
    taps = BAND[..., 0, 0, 0]
    mapping = mapped(taps.T, ["tap", "drop"], {"subcarriers": count}, conjugate=conjugate)
    turns = np.exp(-2j * np.pi * np.outer(range(8), range(count)) / count)
    response = ((taps.conj() if conjugate else taps) @ turns)[..., None, None, None]
    np.testing.assert_allclose(load_quietly(None, mapping).bs_to_dl.estimate, response, atol=1e-12)
    assert ChannelFile.read("taps", None, mapping).centre == 0
    mapping["bs_to_dl"]["select"] = {"subcarrier": "2-3"}
    kept = load_quietly(None, mapping).bs_to_dl.estimate
    np.testing.assert_allclose(kept, response[:, 1:3], atol=1e-12)


def test_taps_that_are_read_otherwise_are_pointed_out():
    taps = BAND[..., 0, 0, 0]
    with pytest.raises(irs.InputError, match=r"FFT.*subcarriers"):
        irs.load_problem(None, mapped(taps, ["drop", "tap"]))
    one = mapped(taps, ["drop", "tap"], select={"tap": 1})
    assert "keeps one tap" in with_notes(irs.load_problem, None, one)[1]
    padded = mapped(np.pad(taps, [(0, 0), (0, 8)]), ["drop", "subcarrier"])
    assert "call that axis tap" in with_notes(irs.load_problem, None, padded)[1]


@pytest.mark.parametrize("spans", ["6-8,2-3", "6:end; 2:3", "[6:8 2:3]", ["6-8, 2", 3]])
def test_one_text_may_hold_several_spans(spans):
    parts = np.stack([BAND.real, BAND.imag], -1).reshape(3, 16)
    mapping = mapped(parts, ["drop", "subcarrier=8*part"], select={"subcarrier": spans})
    assert_same(load_quietly(None, mapping), wideband(BAND[:, [5, 6, 7, 1, 2]]))
    mapping["bs_to_dl"]["select"] = {"subcarrier": "two"}
    with pytest.raises(irs.InputError, match="a span such as"):
        irs.load_problem(None, mapping)


def test_guards_of_nan_are_empty_subcarriers():
    is_guard = np.isin(range(8), (0, 4)).reshape(8, 1, 1, 1)
    expected, notes = with_notes(wideband, np.where(is_guard, 0, BAND))
    assert "2 of 8 subcarriers (1, 5, counted from 1) have no channel" in notes
    holes = np.where(is_guard, np.nan, BAND)
    mapping = mapped(holes[..., 0, 0, 0], ["drop", "subcarrier"])
    for found, notes in (with_notes(wideband, holes), with_notes(irs.load_problem, None, mapping)):
        assert_same(found, expected)
        assert "NaN on 2 subcarriers" in notes
    holes[0, 1] = np.nan
    with pytest.raises(irs.InputError, match="holds"), pytest.warns(irs.InputWarning):
        wideband(holes)


@irs.NumpySolver
def aligning(problem):
    first = problem.at_subcarrier(0)
    theta = np.exp(-1j * np.angle(first.paths("bs_to_dl").ravel()[1:]))
    return irs.Design(dl_precoders=np.ones(problem.bs_to_dl.estimate.shape), theta=theta)


def test_the_centre_is_never_an_empty_subcarrier():
    hop = gaussian(RNG, 3, 5, 4, 1) * (np.arange(5) != 2)[:, None, None]
    arrays = {"bs_to_irs": hop, "irs_to_dl": np.ones((1, 5, 1, 1, 4)), "subcarriers": 5}
    problem = with_notes(irs.make_problem, **arrays | SCALARS)[0]
    results, notes = with_notes(irs.simulate, problem, solver=aligning, schemes="Center-RIS")
    gains = np.abs(np.sum(hop * np.exp(-1j * np.angle(hop[:, 3:4])), axis=(2, 3))) ** 2
    np.testing.assert_allclose(results.drops.bound.squeeze(), np.log2(1 + 1e3 * gains).mean(1))
    assert "takes number 4" in notes


def test_equal_drops_get_a_note():
    same = {"bs_to_dl": np.repeat(H[:1], 4, axis=0), "bs_to_irs": B[:1], "irs_to_dl": G[:1]}
    assert "All 4 drops are equal" in with_notes(irs.make_problem, **same | SCALARS)[1]
    assert not with_notes(irs.make_problem, **same | SCALARS | {"power_bs": [1, 2, 3, 4]})[1]


def joined(*sizes, **top):
    names = [f"part{n}" for n in range(len(sizes))]
    np.savez("hops.npz", **{x: gaussian(RNG, n, 2) for x, n in zip(names, sizes, strict=True)})
    entry = {"variable": names, "join": "element", "axes": ["element", "drop"]}
    return "hops.npz", {"bs_to_irs": entry, "irs_to_dl": entry, **SCALARS, **top}


def test_irss_of_unequal_size_are_never_cut_anew():
    assert load_quietly(*joined(2, 4, 6, irs_count=3)).irs_sizes == (2, 4, 6)
    assert load_quietly(*joined(2, 4, 6, irs_sizes=[2, 10])).irs_sizes == (2, 10)
    for top in ({"irs_count": 4}, {"irs_sizes": [4, 4, 4]}, {"irs_sizes": [6, 4, 2]}):
        with pytest.raises(irs.InputError, match="joins 2, 4, 6 elements, but the IRSs have"):
            irs.load_problem(*joined(2, 4, 6, **top))
    assert "a group spans" in with_notes(irs.load_problem, *joined(4, 4, group_size="all"))[1]
    for sizes in ((4, 4), (1, 3, 2, 2)):
        assert load_quietly(*joined(*sizes, irs_count=2, group_size="all")).group_size == 4


@pytest.mark.parametrize(
    ("key", "value"), [("noise_dl", "-174 dBm/Hz"), ("min_rate_dl", "1 Mbit/s")]
)
def test_a_unit_that_needs_a_bandwidth_says_so(key, value):
    axes = ["drop", "user", "rx", "tx"]
    with pytest.raises(irs.InputError, match=f"{key} is {value}, whose unit needs a bandwidth"):
        irs.load_problem(None, mapped(H, axes, {key: value}))
    problem = load_quietly(None, mapped(H, axes, {"min_rate_dl": "2 bit/s/Hz"}))
    assert np.all(problem.objective.min_rate_dl == 2)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("key", ["theta", "theta_blocks"])
@pytest.mark.parametrize("drop_axis", [0, 2])
def test_theta_may_be_the_whole_matrix(size, key, drop_axis):
    problem = irs.make_problem(**WITH_IRS, group_size=size)
    blocks, design = gaussian(RNG, 5, 6 // size, size, size), random_design(problem)
    own = {"theta": None, "theta_blocks": blocks} if size > 1 else {"theta": blocks[..., 0, 0]}
    whole = np.moveaxis([block_diag(*x) for x in blocks], 0, drop_axis)
    savemat("design.mat", {key: whole, "dl_precoders": design.dl_precoders})
    found = irs.rate_bound(problem, irs.load_design("design.mat"))
    np.testing.assert_allclose(found, irs.rate_bound(problem, design.updated(**own)))
    with pytest.raises(irs.InputError, match="connects more elements"):
        irs.rate_bound(problem, design.updated(**{"theta": None, key: whole + 1}))


def test_with_as_many_drops_as_elements_the_blocks_tell_the_order():
    links = {"bs_to_irs": B[:4, :4], "irs_to_dl": G[:4, ..., :4]}
    problem = irs.make_problem(**links, **SCALARS)
    design = random_design(problem)
    whole = design.updated(theta=np.stack([np.diag(x) for x in design.theta], axis=-1))
    np.testing.assert_allclose(irs.rate_bound(problem, whole), irs.rate_bound(problem, design))
    with pytest.raises(irs.InputError, match="as many drops as elements"):
        irs.rate_bound(irs.make_problem(**links, **SCALARS, group_size="all"), whole)


def test_blocks_of_another_shape_are_told_that_of_the_groups():
    problem = irs.make_problem(**WITH_IRS, group_size=3)
    pages = random_design(problem).updated(theta=None, theta_blocks=np.ones((3, 3, 2, 1)))
    with pytest.raises(irs.InputError, match=r"Give it shape \(5, 2, 3, 3\)"):
        irs.rate_bound(problem, pages)


def test_the_problem_tells_the_subcarriers_of_a_matlab_design():
    problem, precoders = wideband(BAND), gaussian(RNG, 3, 8)
    savemat("design.mat", {"dl_precoders": precoders})
    rates = np.log2(1 + 1e3 * np.abs(BAND.squeeze() * precoders) ** 2).mean(axis=1)
    np.testing.assert_allclose(irs.rate_bound(problem, irs.load_design("design.mat")), rates)
    np.savez("no_count.npz", bs_to_dl=BAND, **SCALARS)
    with pytest.raises(irs.InputError, match="give subcarriers too"):
        irs.load_problem("no_count.npz")


def test_a_power_that_is_summed_over_the_subcarriers_gets_a_note():
    def summing(problem, share=1 / 8):
        return irs.Design(dl_precoders=np.full(problem.bs_to_dl.estimate.shape, share**0.5))

    problem = wideband(BAND)
    for call in (
        lambda: irs.evaluate(problem, summing(problem)),
        lambda: irs.solve(problem, summing),
        lambda: irs.simulate(problem, solver=irs.NumpySolver(summing), schemes="no-IRS"),
    ):
        assert "uses only 1/8 of power_bs" in with_notes(call)[1]
    assert not with_notes(irs.evaluate, problem, summing(problem, 0.5))[1]


def test_hops_with_a_free_factor_are_measured_by_their_product():
    truth, factors = irs.make_problem(**WITH_IRS), np.exp(gaussian(RNG, 5, 6))
    b, g = (x + 0.01 * gaussian(RNG, *x.shape) for x in (B, G))

    def measured(**links):
        return with_notes(irs.measure_errors, irs.make_problem(**WITH_IRS | links), truth)

    plain, notes = measured(bs_to_irs=b, irs_to_dl=g)
    assert not notes and not plain.has_cascades
    free, notes = measured(bs_to_irs=b * factors[..., None], irs_to_dl=g / factors[:, None, None])
    assert "measured on the product" in notes
    design = irs.solve(truth, fixed)
    np.testing.assert_allclose(*(irs.rate_bound(x, design) for x in (free, plain)), 0.02)


@pytest.mark.parametrize(
    ("variables", "choice"),
    [
        ({"P_dBm": X, "rate": Y, "drops": 100}, {}),
        ({"a": Y, "b": X, "c": OTHER}, {"y": "a"}),
        ({"a": Y, "b": X, "c": (1, 2, 3, 4)}, {"x": "b", "y": "a"}),
        ({"snr": X, "all": np.array([OTHER, Y])}, {"curve": 2}),
        ({"result": Y}, {"x": list(X)}),
        ({"table": np.array([X, Y]).T}, {}),
        ({"table": np.array([X, Y])}, {}),
    ],
)
@pytest.mark.parametrize("file", ["curves.mat", "curves.npz"])
def test_curves_come_from_files_of_arrays(variables, choice, file):
    savemat(file, variables) if file.endswith("mat") else np.savez(file, **variables)
    config = {"reference": {"label": "theirs", "file": file} | choice}
    (points,) = with_notes(experiment_of, config, ["snr_db"], [])[0].reference
    assert (points.x, points.y) == (X, Y)


def test_an_unclear_x_and_a_table_that_is_no_text_are_refused():
    savemat("curves.mat", {"b": X, "c": (1, 2, 3, 4), "rate": Y})
    with pytest.raises(irs.InputError, match="which is x"):
        read_points(Path("curves.mat"))
    with pytest.raises(irs.InputError, match="holds arrays, and text is needed"):
        irs.Hardware(surface_states="curves.mat")


def table(*rows):
    Path("table.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return Path("table.csv")


def test_curves_may_lie_in_rows():
    for rows, curve in (((X, Y), None), ((X, Y, OTHER), 1), ((("snr", *X), ("ours", *Y)), "ours")):
        points, notes = with_notes(read_points, table(*rows), curve)
        assert points == (X, Y) and "lie in rows" in notes
    assert with_notes(read_points, table(X, (0, *Y[1:]), OTHER), 2)[0] == (X, OTHER)
    assert with_notes(read_points, table((10, 4, 3), (0, 2, 1), (20, 6, 5)), 1)[0][0] == (10, 0, 20)
    assert "lie in columns" in with_notes(read_points, table((1, 2, 5, 10), Y), 1)[1]
    assert with_notes(read_points, table(X, Y), None, None, "rows") == ((X, Y), "")
    assert read_points(table(X, Y), 1, None, "columns") == ((0, 0.4), (10, 1.9))
    assert with_notes(read_points, table(*zip(X, Y, np.add(Y, 1), strict=True)), 1) == ((X, Y), "")


def test_an_empty_column_is_passed_over_or_named():
    rows = [(x, "", y, "") for x, y in zip(X, Y, strict=True)]
    assert with_notes(read_points, table(("snr", "", "rate", "remark"), *rows)) == ((X, Y), "")
    assert "rate is empty" in with_notes(read_points, table(("snr", "rate", "ci", ""), *rows))[1]
    with pytest.raises(irs.InputError, match="column rate is empty"):
        read_points(table(("snr", "rate"), *(row[:2] for row in rows)))


def test_a_list_of_least_rates_is_never_one_for_each_drop():
    problem = irs.make_problem(**WITH_IRS)
    with pytest.raises(irs.InputError, match=r"each of the 3 users.*shape \(5, 3\)"):
        irs.solve(replace(problem, objective=irs.Objective(min_rate_dl=[1, 2, 3, 4, 5])))
    by_drop = irs.Objective(min_rate_dl=np.arange(1, 6)[:, None])
    assert replace(problem, objective=by_drop).objective.min_rate_dl[:, 2].tolist() == [
        1,
        2,
        3,
        4,
        5,
    ]
