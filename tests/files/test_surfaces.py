"""IRSs of different sizes, and STAR with all that it goes with, in problems, designs and files."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.io
from scipy.linalg import block_diag

import irsfd_jax as irs
from irsfd_jax.files.checks import consistent_problem
from irsfd_jax.files.drops import ChannelFile
from irsfd_jax.files.surface_checks import fitted_design
from tests.command import irsfd
from tests.files.reading import SCALARS, WITH_IRS, B, G, H, assert_same, load_quietly, with_notes
from tests.files.test_sweeping import ALL, drops_of
from tests.helpers import gaussian, random_design

pytestmark = pytest.mark.usefixtures("double")
RNG = np.random.default_rng(2)
UNEQUAL = WITH_IRS | {"irs_sizes": [2, 4]}
BLOCKS = gaussian(RNG, 5, 2, 4, 4)
BLOCKS[:, 0, 2:], BLOCKS[:, 0, :, 2:] = 0, 0
PAIRS = gaussian(RNG, 5, 3, 2, 2)
SIDES = RNG.random((5, 3, 2)) < 0.5
STAR = {"star": "split", "dl_behind": [1, 0, 0]}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def version(path):
    return (np.load if path.endswith("npz") else scipy.io.loadmat)(path)["format_version"]


def test_equal_sizes_are_a_count():
    equal, unequal = irs.make_problem(**WITH_IRS, irs_count=2), irs.make_problem(**UNEQUAL)
    assert_same(irs.make_problem(**WITH_IRS, irs_sizes=[3, 3]), equal)
    assert_same(consistent_problem(replace(equal, irs_count=1, irs_sizes=[2, 4])), unequal)
    assert (unequal.irs_count, unequal.irs_sizes, equal.irs_sizes) == (2, (2, 4), None)
    assert irs.make_problem(bs_to_dl=H, **SCALARS, irs_sizes=[2, 4]).irs_sizes is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"irs_sizes": [2, 3]}, "adds up to 5, but the links have 6"),
        ({"irs_sizes": [0, 6]}, "irs_sizes=0.0 is not allowed"),
        ({"irs_sizes": [2.5, 3.5]}, "whole number"),
        ({"irs_sizes": [[1, 2], [1, 2]]}, "one number for each IRS"),
        ({"irs_count": 3}, r"irs_count=3, but irs_sizes is \[2, 4\]"),
        ({"irs_sizes": None, "irs_count": 4}, "does not divide the 6 elements.*give irs_sizes"),
        ({"group_size": 4}, "does not divide the 2 elements.*1 or 2"),
        ({"group_size": "all", "fixed_theta_blocks": BLOCKS + 1}, "top left"),
        ({"group_size": "all", "fixed_theta_blocks": np.ones((2, 3, 3))}, r"\(2, 4, 4\)"),
        (STAR | {"dl_behind": np.ones((5, 3, 3))}, r"dl_behind has shape.*\(5, 3, 2\)"),
        (STAR | {"dl_behind": np.ones((3, 2))}, "dl_behind has shape"),
    ],
)
def test_what_does_not_fit_the_irss_is_refused(keys, message):
    with pytest.raises(irs.InputError, match=message):
        irs.make_problem(**UNEQUAL | keys)


def test_errors_follow_each_irs():
    def on_each_irs(hop):
        return hop.error_var[:, None] * hop.error_profile

    b = np.repeat([1, 10], [2, 4])[:, None] * np.exp(1j * np.angle(B))
    problem = irs.make_problem(**UNEQUAL | {"bs_to_irs": b}, error_fraction=0.1)
    np.testing.assert_allclose(on_each_irs(problem.bs_to_irs), [[0.1, 10]] * 5)
    truth = irs.make_problem(**WITH_IRS | {"bs_to_irs": 1.1 * b})
    measured = irs.measure_errors(problem, truth)
    np.testing.assert_allclose(on_each_irs(measured.bs_to_irs), [[0.01, 1]] * 5)
    drawn = drops_of(problem, rho=2, snr_db=20, elements=3).draw(0, ALL)
    np.testing.assert_allclose(on_each_irs(drawn.bs_to_irs), [[0.2, 20]] * 5)


@pytest.mark.parametrize(
    ("elements", "kept", "sizes"),
    [(None, range(6), [2, 4]), (3, range(5), [2, 3]), (1, [0, 2], [1, 1])],
)
def test_a_sweep_keeps_the_first_elements_of_each_irs(elements, kept, sizes):
    def made(kept, sizes, users):
        hops = {"bs_to_irs": B[:, kept], "irs_to_dl": G[:, :users][..., kept]}
        links = hops | {"bs_to_dl": H[:, :users]}
        true = {f"true_{key}": 2 * x for key, x in links.items()}
        star = {"star": "split", "dl_behind": SIDES[:, :users], "start_theta": B[:, kept, 0]}
        return irs.make_problem(**links | true | star | SCALARS, irs_sizes=sizes)

    drops = drops_of(made(range(6), [2, 4], 3), elements=elements, users=2)
    assert_same(drops.draw(0, ALL), made(kept, sizes, 2))
    assert drops.all_elements == len(kept) and drops.settings["irs_size"] == [1, max(sizes)]


def test_a_sweep_cuts_between_fixed_blocks():
    problem = irs.make_problem(**UNEQUAL, group_size=2, fixed_theta_blocks=PAIRS)
    drawn = drops_of(problem, elements=2).draw(0, ALL)
    np.testing.assert_array_equal(drawn.fixed_theta_blocks, PAIRS[:, :2])
    whole = irs.make_problem(**UNEQUAL, group_size="all", fixed_theta_blocks=BLOCKS)
    assert_same(drops_of(whole, elements=4).draw(0, ALL), whole)
    for source, elements, words in ((whole, 2, "cuts through"), (problem, 6, "more than the 4")):
        with pytest.raises(irs.InputError, match=words):
            drops_of(source, elements=elements)


def test_the_stores_key_follows_the_sizes(capsys):
    def mapping(cut):
        parts = {"first": B[:, :cut], "second": B[:, cut:]}
        np.savez("p.npz", irs_to_dl=G, irs_count=2, **parts | SCALARS)
        return {"bs_to_irs": {"variable": [*parts], "join": "element", "axes": "drop element tx"}}

    files = [ChannelFile.read("p", "p.npz", mapping(cut)) for cut in (2, 3, 4)]
    assert [x.problem.irs_sizes for x in files] == [(2, 4), None, (4, 2)]
    assert len({x.digest for x in files}) == 3
    assert len({ChannelFile("p", x.problem).digest for x in files}) == 3
    irs.save_problem("q.npz", files[0].problem)
    assert irsfd("inspect", "q.npz") == 0 and "2, 4" in capsys.readouterr().out


def test_the_size_of_one_irs_is_no_misspelt_key():
    np.savez("p.npz", **WITH_IRS, irs_size=6)
    assert load_quietly("p.npz").irs_count == 1
    assert "looks like irs_sizes" in with_notes(irs.load_problem, "p.npz", {"irs_count": 2})[1]


def test_a_mapping_gives_a_side_for_each_irs():
    np.savez("p.npz", **UNEQUAL, star="split", sides=SIDES.T, one=SIDES[..., 0])
    for entry, expected in (
        ({"variable": "sides", "axes": "irs user drop"}, SIDES),
        ({"variable": "one", "axes": "drop user"}, SIDES[..., 0]),
        (SIDES[:1].tolist(), SIDES[[0] * 5]),
    ):
        found = load_quietly("p.npz", {"dl_behind": entry}).dl_behind
        np.testing.assert_array_equal(found, expected.astype(float), strict=True)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"irs_sizes": [3, 3], "group_size": "all"}, 5),
        (STAR | {"tx_distortion_db": -30}, 5),
        ({"irs_sizes": [2, 4], "error_fraction": 0.1}, 8),
        ({"irs_sizes": [2, 4], "group_size": "all", "fixed_theta_blocks": BLOCKS}, 8),
        (STAR | {"irs_count": 2}, 8),
        (STAR | {"irs_count": 2, "dl_behind": SIDES}, 8),
        *(
            (keys, 8)
            for keys in (
                STAR | {"star": "time"},
                STAR | {"star": "reflect"},
                STAR | {"phase_bits": 2},
                STAR | {"min_amplitude": 0.5},
                STAR | {"surface_states": [1, -1]},
                STAR | {"phase_noise_deg": 5},
                STAR | {"power_irs": 1, "noise_irs": 0.1},
                STAR | {"group_size": 2},
                STAR
                | {"group_size": 2}
                | {"fixed_theta_blocks": PAIRS, "fixed_theta_through_blocks": PAIRS.mT},
                {"group_size": 2, "phase_noise_deg": 5},
                {"group_size": 2, "power_irs": 1, "noise_irs": 0.1},
            )
        ),
    ],
)
def test_a_file_holds_the_surface_in_the_oldest_version_that_can(keys, expected, suffix):
    problem = irs.make_problem(**WITH_IRS | keys)
    irs.save_problem(path := f"p.{suffix}", problem)
    assert_same(load_quietly(path), problem)
    assert version(path) == expected


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("drops", [1, 5])
@pytest.mark.parametrize("parts", [{"reflect_share": ALL / 4}, {"theta_through_blocks": PAIRS}])
def test_a_file_holds_the_new_parts_of_a_design(parts, drops, suffix):
    design = random_design(irs.make_problem(**WITH_IRS)).updated(**parts)
    design = jax.tree.map(lambda x: x[:drops], design)
    irs.save_design(path := f"d.{suffix}", design)
    assert_same(with_notes(irs.load_design, path)[0], design)
    assert version(path) == 8


def test_blocks_of_unequal_irss_are_padded_with_zeros():
    problem = irs.make_problem(**UNEQUAL, group_size="all")
    beams = random_design(problem).updated(theta=None)
    whole = np.array([block_diag(x[0, :2, :2], x[1]) for x in BLOCKS])
    for given, expected in ((BLOCKS, BLOCKS), (whole, BLOCKS), (PAIRS, PAIRS)):
        found = fitted_design(problem, beams.updated(theta_blocks=given))
        np.testing.assert_array_equal(found.theta_blocks, expected)
    for given, words in (
        (BLOCKS[:, :, ::-1, ::-1], "top left"),
        (whole + 1, "connects more"),
        (np.ones((5, 2, 3, 3)), r"shape \(5, 2, 4, 4\)"),
    ):
        with pytest.raises(irs.InputError, match=words):
            fitted_design(problem, beams.updated(theta_blocks=given))


def test_a_star_with_groups_needs_both_blocks():
    problem = irs.make_problem(**WITH_IRS | STAR, group_size=2)
    design = random_design(problem).updated(theta=None, theta_blocks=PAIRS)
    whole = np.array([block_diag(*x) for x in PAIRS])
    found = fitted_design(problem, design.updated(theta_through=whole))
    np.testing.assert_array_equal(found.theta_through_blocks, PAIRS)
    with pytest.raises(irs.InputError, match="theta_through_blocks is missing"):
        fitted_design(problem, design)
    with pytest.raises(irs.InputError, match="needs fixed_theta_through_blocks"):
        irs.make_problem(**WITH_IRS | STAR, group_size=2, fixed_theta_blocks=PAIRS)


def test_time_switching_alone_has_a_share():
    problem = irs.make_problem(**WITH_IRS | STAR | {"star": "time"})
    design = random_design(problem).updated(theta_through=B[..., 0], reflect_share=ALL / 4)
    np.testing.assert_array_equal(fitted_design(problem, design).reflect_share, ALL / 4)
    assert fitted_design(problem.without_irs(), design).reflect_share is None
    for share, words in ((None, "is missing"), (ALL, "holds 2"), (1j * ALL, "is complex")):
        with pytest.raises(irs.InputError, match=f"reflect_share {words}"):
            fitted_design(problem, design.updated(reflect_share=share))
    with pytest.raises(irs.InputError, match="that of time switching"):
        fitted_design(irs.make_problem(**WITH_IRS | STAR), design)
