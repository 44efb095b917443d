"""Other surfaces in scenarios, files, sweeps and commands."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.io

import irsfd_jax as irs
from irsfd_jax.config.sweeps import points_of_arguments
from irsfd_jax.scenario.settings import each_irs
from irsfd_jax.simulation.runs import points_of
from tests.command import TINY, irsfd, run_of
from tests.files.reading import with_notes
from tests.helpers import gaussian, random_arrays, random_design, read_table
from tests.surfaces.test_rates import SURFACES, case

ONE = {"bs_tx_antennas": 2, "dl_users": 2, "irs_size": 4, "nmse_db": -10}
WAVES = ONE | {"line_of_sight": "plane_wave", "rician": 3}
PLACES = [[100, 10], [20, -5, 3]]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_irs_has_its_own_place_direction_gain_and_errors():
    axes = [[0, 1, 0], [1, 1, 0]]
    settings = WAVES | {"rician": np.inf}
    both = irs.draw_problem(
        irs.Scenario.downlink(**settings, irs_positions=PLACES, irs_row_axes=axes), 3
    )
    assert both.irs_count == 2 and both.sizes["element"] == 8
    for n, (place, axis) in enumerate(zip(PLACES, axes, strict=True)):
        alone = irs.draw_problem(
            irs.Scenario.downlink(**settings, irs_position=place, irs_row_axis=axis), 3
        )
        for name, at in (("bs_to_irs", 1), ("irs_to_dl", 3)):
            whole, own = both.links[name], alone.links[name]
            np.testing.assert_allclose(np.split(whole.estimate, 2, at)[n], own.estimate, 1e-4)
            np.testing.assert_allclose(
                whole.error_var * whole.error_profile[..., n], own.error_var, 1e-4
            )


def test_a_further_irs_fades_on_its_own_and_changes_no_other_link():
    alone = irs.draw_problem(irs.Scenario.downlink(**WAVES), 400)
    twice = irs.draw_problem(irs.Scenario.downlink(**WAVES, irs_positions=PLACES[:1] * 2), 400)
    np.testing.assert_allclose(twice.bs_to_dl.estimate, alone.bs_to_dl.estimate, 1e-5)
    first, second = np.split(np.asarray(twice.bs_to_irs.estimate), 2, 1)
    np.testing.assert_allclose(first, alone.bs_to_irs.estimate, 1e-4)
    first, second = (x - x.mean(0) for x in (first, second))
    assert abs(np.vdot(first, second)) < 0.06 * np.vdot(first, first).real


def test_errors_are_correlated_within_an_irs_and_not_across():
    scenario = irs.Scenario.downlink(**WAVES, irs_positions=PLACES, error_correlation=0.5)
    matrix = irs.draw_problem(scenario, 1).bs_to_irs.error_rx[0].real
    np.testing.assert_allclose(matrix[:, 0], [1, 0.5, 0.5, 0.25, 0, 0, 0, 0])


@pytest.mark.parametrize("bs", [[0, 0], [150, 0]])
def test_a_user_is_behind_if_the_plane_parts_it_from_the_bs(bs):
    # On this line of sight, the distance to the IRS tells where a user stands.
    area = {"dl_box": [30, 0, 0], "dl_centre": [100, 0], "irs_position": [95, 0], "rician": np.inf}
    scenario = irs.Scenario.downlink(**WAVES | area, bs_position=bs, exponent={"bs_to_dl": 2})
    problem = irs.draw_problem(scenario, 64)
    distance = 10**-1.5 / np.abs(np.asarray(problem.bs_to_dl.estimate)[..., 0, 0])
    np.testing.assert_array_equal(problem.dl_behind, distance > abs(95 - bs[0]))
    assert 0 < problem.dl_behind.mean() < 1


def test_an_uplink_users_side_follows_its_own_place():
    scenario = irs.Scenario.uplink(
        ul_box=[30, 0, 0], irs_position=[95, 0], irs_size=1, rician=np.inf
    )
    problem = irs.draw_problem(scenario, 16)
    distance = (1e-3 / np.abs(np.asarray(problem.ul_to_bs.estimate)[..., 0, 0]) ** 2) ** (1 / 3.75)
    np.testing.assert_array_equal(problem.ul_behind, distance > 95)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("surface", SURFACES)
def test_files_hold_the_surface_whole_and_no_earlier_release_reads_them(surface, suffix):
    problem, design = case(surface)
    problem = replace(problem, hardware=replace(problem.hardware, reciprocal=False))
    problem = problem.with_fixed_surface(design)
    irs.save_problem(f"p.{suffix}", problem)
    irs.save_design(f"d.{suffix}", design)
    again = with_notes(irs.load_problem, f"p.{suffix}")[0]
    assert vars(again.hardware) == vars(problem.hardware) and again.irs_count == problem.irs_count
    for mine, theirs in ((again.fixed_surface, design), (irs.load_design(f"d.{suffix}"), design)):
        assert mine.surface.keys() == theirs.surface.keys()
        assert all(np.allclose(x, theirs.surface[key]) for key, x in mine.surface.items())
    np.testing.assert_array_equal(again.dl_behind, problem.dl_behind)
    np.testing.assert_array_equal(again.irs_to_dl.error_profile, problem.irs_to_dl.error_profile)
    read = np.load if suffix == "npz" else scipy.io.loadmat
    is_composed = surface in ("star of groups", "two stars", "unequal groups", "time")
    assert read(f"p.{suffix}")["format_version"] == (8 if is_composed else 5)
    later = {"two": 1, "star of groups": 8, "time": 8}
    assert read(f"d.{suffix}")["format_version"] == later.get(surface, 5)


def test_sides_that_nothing_uses_change_no_file_and_no_key():
    drawn = irs.draw_problem(irs.Scenario.downlink(**WAVES), 4)
    irs.save_problem("p.npz", drawn)
    assert np.load("p.npz")["format_version"] == 1 and "dl_behind" not in np.load("p.npz")
    irs.save_problem("star.npz", replace(drawn, hardware=irs.Hardware(star="split")))
    np.testing.assert_array_equal(irs.load_problem("star.npz").dl_behind, drawn.dl_behind)

    def keys(**hardware):
        options = {
            "hardware": hardware,
            "objective": None,
            "by": None,
            "experiment": {},
            "drops": 1,
        }
        options |= {"error_draws": 1, "seed": 0, "precision": "single", "outage_threshold": None}
        both = {"a": drawn, "b": replace(drawn, dl_behind=1 - drawn.dl_behind)}
        points = points_of(points_of_arguments(both, {}, None, options)[0], {})
        scheme = run_of().sweep.schemes[0]
        return {repr(x.identity(scheme) | {"channels.path": ""}) for x in points}

    assert len(keys()) == 1 and len(keys(star="split")) == 2


def test_a_drawn_problem_may_lose_users_whose_sides_nothing_uses():
    drawn = irs.draw_problem(irs.Scenario.downlink(**WAVES), 4)
    parts = {key: getattr(drawn, key) for key in ("bs_to_dl", "irs_to_dl", "noise_dl", "weight_dl")}
    irs.save_problem("p.npz", replace(drawn, **jax.tree.map(lambda x: x[:, :1], parts)))
    assert irs.load_problem("p.npz").sizes["dl_user"] == 1
    irs.save_problem("p.npz", doubled := jax.tree.map(lambda x: 2 * x, drawn))
    with pytest.raises(irs.InputError, match="dl_behind holds 2"):
        irs.save_problem("p.npz", replace(doubled, hardware=irs.Hardware(star="split")))


def test_a_file_of_an_earlier_version_keeps_its_meaning():
    np.savez("p.npz", **random_arrays(), group_size=2, irs_count=5, format_version=1)
    problem, notes = with_notes(irs.load_problem, "p.npz")
    assert not problem.hardware.given and "group_size is not read" in notes


@pytest.mark.parametrize(("grid", "each"), [([1, 32], (1, 16)), ([6, 3], (3, 3))])
def test_irss_that_share_a_grid_keep_its_form(grid, each):
    scenario = irs.Scenario(irs_size=grid, irs_positions=PLACES, split_irs_size=True)
    assert [x.irs_size for x in each_irs(scenario)] == [each] * 2


def test_a_mapping_names_the_surface():
    np.savez("p.npz", **random_arrays(dl_user=2), size=4, side=[[1, 0]] * 4)
    star = irs.load_problem("p.npz", {"star": "Coupled", "dl_behind": [[False, True]] * 4})
    assert star.hardware.star == "coupled" and star.dl_behind.tolist() == [[0, 1]] * 4
    assert irs.load_problem("p.npz", {"star": "split", "dl_behind": "side"}).dl_behind[0, 0] == 1
    sizes = [irs.load_problem("p.npz", {"group_size": x}).group_size for x in (2, "size", "all")]
    assert sizes == [2, 4, 12]
    assert not irs.load_problem("p.npz", {"group_size": 2, "reciprocal": False}).hardware.reciprocal
    assert "all users are in front" in with_notes(irs.load_problem, "p.npz", {"star": "split"})[1]


def test_a_fraction_and_a_sweep_follow_each_irs_of_a_file():
    b = np.repeat([1, 10], 3)[None, :, None] * np.exp(1j * np.arange(6))[None, :, None]
    links = {"bs_to_irs": b, "irs_to_dl": np.ones((1, 1, 1, 6)), "irs_count": 2}
    arrays = links | {"power_bs": 1, "noise_dl": 1, "streams_dl": 1, "error_fraction": 0.1}
    hop = irs.make_problem(**arrays).bs_to_irs
    np.testing.assert_allclose(hop.error_var[:, None] * hop.error_profile, [[0.1, 10]], 1e-6)
    np.savez("p.npz", **arrays)
    settings = ["channels=file", "channels.path=p.npz", "irs_size=2", "rho=0.2", "channels.alpha=0"]
    hop = run_of(*settings).sweep.points[0].draw(np.arange(1)).bs_to_irs
    np.testing.assert_allclose(hop.estimate, b[:, [0, 1, 3, 4]], 1e-6)
    np.testing.assert_allclose(hop.error_var[:, None] * hop.error_profile, [[0.2, 20]], 1e-6)
    assert "element" not in run_of(*settings, "irs_size=0").sweep.points[0].draw(np.arange(1)).sizes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"group_size": 5}, "group_size=5 does not divide the 12 elements.*4 or 6"),
        ({"group_size": 4, "irs_count": 2}, "does not divide the 6 elements"),
        ({"group_size": 0}, "group_size=0.*or all"),
        ({"group_size": "full"}, "group_size=full.*or all"),
        ({"group_size": 2, "phase_bits": 2}, "phase_bits has no meaning with group_size=2"),
        ({"star": "coupled", "surface_states": [1, -0.5]}, "coupled has no meaning with"),
        (
            {"group_size": 2, "bs_to_dl_cascaded_error_var": 0.1},
            "group_size cannot go with cascaded",
        ),
        ({"group_size": 2, "star": "switch"}, "star=switch has no meaning with group_size"),
        ({"group_size": 2, "fixed_theta_blocks": np.ones((4, 3, 3))}, "blocks of size 3"),
        ({"fixed_theta_blocks": np.ones((4, 3, 3))}, "fixed_theta_blocks.*a group_size"),
        ({"star": "split", "fixed_theta": np.ones(12)}, "needs fixed_theta_through"),
        ({"star": "both"}, "star=both is unknown"),
        ({"dl_behind": 2}, "dl_behind holds 2"),
        ({"dl_behind": [1, 0]}, "dl_behind has shape"),
        ({"irs_count": 2, "bs_to_dl_cascaded_error_var": 0.1}, "irs_count cannot go with cascaded"),
        ({"irs_count": 5}, "irs_count=5 does not divide"),
        ({"irs_count": 2, "bs_to_irs_error_profile": [1, 2, 3]}, "error_profile has shape"),
    ],
)
def test_what_has_no_model_is_refused_by_name(keys, message):
    with pytest.raises(irs.InputError, match=message):
        irs.make_problem(**random_arrays() | keys)


def test_a_design_for_another_surface_is_refused():
    (groups, blocks), (star, pair) = case("groups"), case("star")
    plain = replace(groups, hardware=None)
    for problem, design, message in [
        (plain, blocks, "theta_blocks is that of a beyond-diagonal"),
        (plain, pair, "theta_through is that of a STAR"),
        (star, random_design(star), "theta_through is missing"),
        (groups, blocks.updated(theta=pair.theta), "both give"),
        (replace(groups, hardware=irs.Hardware(group_size=2)), blocks, r"shape \(2, 6, 2, 2\)"),
    ]:
        with pytest.raises(irs.InputError, match=message):
            irs.rate_bound(problem, design)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("hardware.group_size=[2,3]", "hardware.group_size=3 does not divide the 100"),
        ("solver=ewmmse hardware.star=split", "EWMMSE has no step for hardware.star"),
        ("scenario.irs_row_axes=[[1,0],[0,1]]", "2 directions, for 1 IRS"),
        (
            "scenario.irs_positions=[[1,2],[3,4]] scenario.irs_row_axes=[[1,0],[0,1,1]]",
            "right angle",
        ),
        (
            "scenario.irs_positions=[[1,2],[3,4]] irs_size=9 scenario.split_irs_size=true",
            "multiple of 2",
        ),
        ("scenario.irs_positions=[[1,2],[3,4]] irs_size=40000", "80000 elements in all"),
        ("hardware.group_size=all irs_size=8192", "past the limit of 4096"),
    ],
)
def test_the_command_refuses_before_it_writes(settings, words, capsys, tmp_path):
    assert irsfd(*settings.split()) == 2
    assert words in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_every_scheme_sees_the_surface_and_random_phases_are_allowed():
    seen = []

    @irs.NumpySolver
    def solver(problem):
        seen.append(problem)
        parts = {"dl_precoders": np.full((2, 2, 1), 0.4)}
        if "element" in problem.sizes and problem.fixed_surface is None:
            parts |= {"theta": np.array([1, 1, 0, 0]), "theta_through": np.array([0, 0, 1, 1])}
        return irs.Design(**parts)

    sweep = {"star": ["coupled", "switch"]}
    options = {"hardware": {"aware": False}, "drops": 4, "progress": False, "solver": solver}
    schemes = ["FD-IRS-Non-RB", "HD-Random-IRS-RB"]
    results = irs.simulate(irs.Scenario.downlink(**WAVES), sweep, schemes=schemes, **options)
    assert not results.summary.failed.any()
    assert {x.hardware.star for x in seen} == {"coupled", "switch"}
    assert {float(side) for x in seen for side in x.dl_behind} == {0, 1}
    shares = {round(abs(x) ** 2, 3) for p in seen if p.fixed_surface for x in p.fixed_theta_through}
    assert shares == {0, 0.5, 1}


def test_export_and_score_take_groups_of_two_irss(capsys):
    surface = ["scenario.irs_positions=[[20,10],[25,5]]", "hardware.group_size=all"]
    one_way = ["scenario.ul_users=0", "solver=tests.toy_solvers.fixed", "drops=2"]
    assert irsfd("export", "p.mat", "--design", "d.mat", *TINY, *surface, *one_way) == 0
    assert irsfd("inspect", "p.mat") == 0
    assert all(x in capsys.readouterr().out for x in ["irs_count"])
    blocks = np.linalg.qr(gaussian(np.random.default_rng(0), 2, 2, 4, 4))[0]
    irs.save_design("d.mat", irs.load_design("d.mat").updated(theta=None, theta_blocks=blocks))
    assert irsfd("score", "p.mat", "d.mat", "--solver", "tests.toy_solvers.fixed") == 1
    assert "2 drops break theta" in (text := capsys.readouterr().out) and "symmetric" in text


def test_a_sweep_of_places_keeps_the_total_of_elements():
    places = "scenario.irs_positions=[[[20,10]],[[20,10],[25,5]]]"
    settings = [*TINY, places, "scenario.split_irs_size=true", "scenario.ul_users=0", "snr_db=10"]
    assert [x.elements for x in run_of(*settings).sweep.points] == [4, 4]
    assert irsfd(*settings, "schemes=random-phases", "solver=ewmmse", "drops=4", "output=out") == 0
    rows = [x for x in read_table("out/summary.csv") if x["metric"] == "bound"]
    assert [x["scenario.irs_positions"] for x in rows] == ["[20,10,0]", "[[20,10,0],[25,5,0]]"]
    assert rows[0]["mean"] != rows[1]["mean"] and {x["failed"] for x in rows} == {"0"}


@pytest.mark.parametrize(("size", "factor"), [(1, 0), (4, 0), ("all", 2.0)])
def test_describe_gives_the_aligned_gain_of_groups_on_two_irss(size, factor):
    scenario = irs.Scenario.downlink(irs_size=8, irs_positions=PLACES, dl_users=1, rician=factor)
    described, rng = irs.describe(scenario, irs.Hardware(group_size=size)), np.random.default_rng(0)
    hops = (factor**0.5 + gaussian(rng, 2, 100_000, 2, 8)) / (1 + factor) ** 0.5
    norms = np.linalg.norm(
        hops.reshape(2, -1, 2, 1 if size == "all" else 8 // size, 8 if size == "all" else size),
        axis=-1,
    )
    elements = described.links.query("link == 'irs_to_dl'")
    assert elements.irs.tolist() == ["irs0", "irs1"]
    amplitude = norms.prod(0).sum(-1) @ 10 ** (elements.snr_db.to_numpy() / 20)
    expected = 10 * np.log10(np.mean(amplitude**2))
    assert described.paths.aligned_irs_snr_db[0] == pytest.approx(expected, abs=0.03)
    assert "2 IRSs of 8 elements" in repr(described)
    assert "2 IRSs" in [x.get_label() for x in described.plot().lines]


@pytest.mark.parametrize("factor", [0.1, 1, np.inf])
def test_a_large_fully_connected_surface_gains_the_square_of_its_elements(factor):
    scenario = irs.Scenario.downlink(irs_size=256, rician=factor)
    paths = irs.describe(scenario, irs.Hardware(group_size="all")).paths
    np.testing.assert_allclose(paths.aligned_irs_snr_db - paths.random_irs_snr_db, 24.0824, 1e-5)


def test_describe_shows_the_sides_and_the_plane(capsys):
    scenario = irs.Scenario(ul_centre=[5, 0, 30], irs_row_axis=[0, -1, 0])
    with warnings.catch_warnings(action="error"):
        described = irs.describe(scenario, irs.Hardware(star="split"))
    assert described.paths.side.tolist() == ["in front", "behind"]
    assert "STAR plane" in [x.get_label() for x in described.plot().lines]
    for place, words in (
        ("[50,0]", "no user is behind"),
        ("[0,9]", "BS lies in"),
        ("[20,9]", "either"),
    ):
        assert irsfd("describe", "hardware.star=split", f"scenario.irs_position={place}") == 0
        assert words in capsys.readouterr().out
