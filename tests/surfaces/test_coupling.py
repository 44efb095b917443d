"""Paths between elements: double reflection, and mutual coupling."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from scipy.optimize import minimize
from scipy.stats import unitary_group

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.core import linalg
from irsfd_jax.model import evaluation
from irsfd_jax.model.translation import Translation
from tests.command import irsfd, run_of
from tests.helpers import drop, gaussian, random_arrays, random_design, true_channels
from tests.toy_solvers import fixed

SIZES = {"ul_antenna": 2, "dl_antenna": 2, "bs_tx": 3, "bs_rx": 2, "element": 8, "streams": (1, 2)}
DOWNLINK = {
    "ul_user": 0,
    "dl_user": 2,
    "dl_antenna": 1,
    "bs_tx": 2,
    "element": 8,
    "streams": (1, 1),
}
SINGLE = {"power_bs": 1, "noise_dl": 1, "streams_dl": 1}
TWO = {"irs_positions": [[60, 10, 0], [5, 5, 0]], "irs_sizes": [4, 2], "double_reflection": True}


def matrix(kind, drops=4, norm=0.8, elements=8):
    s = gaussian(np.random.default_rng(1), drops, elements, elements)
    surface = np.arange(elements) // {"one way": elements // 2, "chain": 3}.get(kind, 1)
    s *= surface[:, None] > surface if kind != "coupling" else 1
    return norm * s / np.linalg.norm(s, 2, axis=(1, 2))[:, None, None]


def problem_with(kind, sizes=SIZES, errors="white", norm=0.8, **more):
    arrays = random_arrays(errors=errors, **sizes)
    return irs.make_problem(**arrays | more, irs_to_irs=matrix(kind, norm=norm))


def dense(problem, design, index=0):
    return reference.combiners_and_bound(drop(problem, index), drop(design, index))[1]


@pytest.mark.parametrize(
    ("kind", "errors", "more"),
    [
        ("one way", "white", {"irs_count": 2, "bs_to_irs_error_profile": [0.5, 3], "norm": 5}),
        ("chain", "mixed", {"tx_distortion_db": -10, "norm": 3}),
        ("coupling", "white", {"norm": 0.99}),
        ("coupling", "kronecker", {"min_amplitude": 0.2}),
        ("coupling", "white", {"most_reflections": 2, "norm": 3}),
        ("one way", "white", {"group_size": 2, "reciprocal": False}),
        ("one way", "white", {"group_size": "all", "irs_sizes": [3, 5], "reciprocal": False}),
    ],
)
def test_the_bound_is_the_dense_one(kind, errors, more, double):
    problem = problem_with(kind, errors=errors, **more)
    design = random_design(problem)
    if (size := problem.group_size) > 1:
        blocks = unitary_group.rvs(size, 4 * problem.block_sizes["group"], 0).reshape(
            4, -1, size, size
        )
        if problem.irs_sizes:
            blocks[:, 0, 3:], blocks[:, 0, :, 3:] = 0, 0
        design = replace(design, theta=None, theta_blocks=blocks)
    bounds = irs.rate_bound(problem, design)
    np.testing.assert_allclose(bounds, [dense(problem, design, n) for n in range(4)], rtol=1e-9)
    assert abs(bounds[0] - dense(problem.without_coupling(), design)) > 1e-3
    if more.get("norm") in (0.99, 5):  # the gradient of the inverse, and of the series

        def turned(x):
            return replace(design, theta=design.theta * jnp.exp(1j * x * np.arange(8)[None]))

        slope = jax.jit(jax.grad(lambda x: irs.rate_bound(problem, turned(x))[0]))(0.0)
        steps = [dense(problem, turned(x)) for x in (1e-6, -1e-6)]
        assert slope.item() == pytest.approx((steps[0] - steps[1]) / 2e-6, 1e-5)


@pytest.mark.parametrize("size", [5, 50])
def test_the_inverse_is_right_near_a_resonance_or_is_nan(size):
    loop = np.eye(size) - 0.999 * unitary_group.rvs(size, random_state=0)
    inverse, expected = jax.jit(linalg.inverse), np.linalg.inv(loop)
    assert np.linalg.norm(inverse(loop) - expected) < 1e-3 * np.linalg.norm(expected)
    assert np.isnan(inverse(np.eye(size)[::-1] + 1e-9j * loop)).all()


def test_the_draws_and_the_bound_are_those_of_sampled_channels():
    problem = problem_with("coupling", DOWNLINK, bs_to_irs_error_var=0.1, irs_to_dl_error_var=0.1)
    design = random_design(problem)
    one, own = drop(problem, 0), drop(design, 0)
    true = true_channels(one, 100_000)
    theta = np.linalg.solve(np.eye(8) - own.theta[:, None] * one.irs_to_irs, np.diag(own.theta))
    h = (true["bs_to_dl"] + true["irs_to_dl"] @ theta @ true["bs_to_irs"][:, None])[:, :, 0]
    gains = h @ own.dl_precoders[..., 0].T
    whole, wanted = (np.abs(gains) ** 2).sum(axis=2) + one.noise_dl, np.linalg.diagonal(gains)
    ideal = -np.log2(1 - np.abs(wanted) ** 2 / whole).mean(axis=0) @ one.weight_dl
    bound = -np.log2(1 - np.abs(wanted.mean(axis=0)) ** 2 / whole.mean(axis=0)) @ one.weight_dl
    found = irs.evaluate(problem, design, 20_000)
    np.testing.assert_allclose([found.bound[0], found.ideal_receiver[0]], [bound, ideal], rtol=0.02)


def test_double_reflection_inverts_nothing_and_a_stale_order_is_no_silent_number():
    def inverts(problem):
        return "linear_solve" in str(jax.make_jaxpr(evaluation.bound)(*drop((problem, design), 0)))

    problem = problem_with("one way", DOWNLINK)
    design, looped = random_design(problem), problem_with("coupling", DOWNLINK)
    duplex = irs.draw_problem(irs.Scenario(**TWO), 1)
    assert inverts(looped) and not inverts(problem)
    traced = jax.jit(lambda s: irs.rate_bound(replace(problem, irs_to_irs=s), design))
    assert np.isnan(traced(looped.irs_to_irs)).all()
    assert traced(problem.irs_to_irs)[0].item() == pytest.approx(dense(problem, design), 1e-4)
    changed = irs.rate_bound(replace(problem, irs_to_irs=looped.irs_to_irs), design)
    assert changed[0].item() == pytest.approx(dense(looped, design), 1e-4)
    design = random_design(duplex)
    assert not inverts(duplex)


@pytest.mark.parametrize("direct", [0, 1])
def test_three_lines_of_sight_give_the_product_of_the_sizes(direct):
    b, g, leaving, arriving = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 4, 24)))
    is_first = np.arange(24) < 10
    b[0] = g[0] = leaving[0] = arriving[0] = 1  # θ = 1 is then the optimum, and next a null
    b[1], leaving[1] = 1, (-1) ** np.arange(24)
    hops = {"bs_to_irs": (b * is_first)[..., None], "irs_to_dl": (g * ~is_first)[:, None, None]}
    s = (arriving * ~is_first)[:, :, None] * (leaving * is_first)[:, None]
    line = np.full((4, 1, 1, 1), 30j * direct)
    problem = irs.make_problem(**hops, bs_to_dl=line, irs_to_irs=s, **SINGLE)
    amplitudes = np.sqrt(2 ** np.asarray(irs.rate_bound(problem, irs.solve(problem))) - 1)
    np.testing.assert_allclose(amplitudes, 10 * 14 + 30 * direct, rtol=1e-3)


def best_by_scipy(problem, index, starts=6):
    """Quasi-Newton steps on the dense equations, for two users of one antenna."""
    one, rng = drop(problem, index), np.random.default_rng(index)
    (d, g, b), s = (
        (x.estimate for x in (one.bs_to_dl, one.irs_to_dl, one.bs_to_irs)),
        one.irs_to_irs,
    )

    def loss(x):
        theta, p = np.exp(1j * x[:8]), (x[8:12] + 1j * x[12:]).reshape(2, 2)
        h = d[:, 0] + g[:, 0] @ np.linalg.solve(np.eye(8) - theta[:, None] * s, theta[:, None] * b)
        powers = np.abs(h @ p) ** 2 * one.power_bs / np.sum(np.abs(p) ** 2)
        return np.log2(1 - np.diag(powers) / (powers.sum(axis=1) + one.noise_dl)) @ one.weight_dl

    with np.errstate(all="ignore"):
        return -min(minimize(loss, rng.uniform(-3, 3, 16)).fun for _ in range(starts))


@pytest.mark.parametrize(("kind", "norm"), [("one way", 3), ("coupling", 0.9)])
def test_the_solver_designs_for_them_and_beats_the_unaware_design(kind, norm, double):
    problem = problem_with(kind, DOWNLINK, "none", norm)
    results = irs.simulate(problem, {"aware": [True, False]}, schemes="IRS", progress=False)
    aware, unaware = results.drops.bound.values.squeeze()[
        np.argsort(results.drops["hardware_aware"].values)[::-1]
    ]
    best = np.array([best_by_scipy(problem, n) for n in range(4)])
    assert np.all(aware > 0.985 * best) and aware.mean() > 0.995 * best.mean()
    assert np.all(aware > unaware) and aware.mean() > 1.03 * unaware.mean()


@pytest.mark.parametrize("kind", ["one way", "coupling"])
def test_each_slot_of_half_duplex_has_its_own_paths(kind):
    slots = [drop(problem_with(kind).only(name), 0) for name in ("ul", "dl")]
    designs = [random_design(slot, n) for n, slot in enumerate(slots)]
    together = jax.jit(lambda x, y: evaluation.slots_outcome(Translation(x), y, False).rates)
    weights = np.concatenate([slots[0].weight_ul, slots[1].weight_dl])
    expected = [reference.combiners_and_bound(*x)[1] for x in zip(slots, designs, strict=True)]
    np.testing.assert_allclose(weights * together(slots, designs), expected, rtol=1e-4)


def test_with_errors_and_one_bit_in_a_band_no_other_phases_are_better():
    arrays = random_arrays(**DOWNLINK | {"dl_user": 1, "bs_tx": 1})
    links = {k: np.stack([x, 1j * x], 1) for k, x in arrays.items() if np.iscomplexobj(x)}
    more = {"subcarriers": 2, "phase_bits": 1, "irs_to_irs": matrix("coupling")}
    problem = irs.make_problem(**arrays | links | more)
    found, every = (
        irs.rate_bound(problem, irs.solve(problem)),
        1 - 2 * np.array([*np.ndindex(8 * (2,))]),
    )
    for n, value in enumerate(found):
        each = [drop(problem, n).at_subcarrier(k) for k in range(2)]
        designs = [irs.Design(dl_precoders=np.full((1, 1, 1), 2**0.5), theta=x) for x in every]
        bounds = [[reference.combiners_and_bound(x, y)[1] for x in each] for y in designs]
        assert value > 0.99 * np.mean(bounds, axis=1).max()


def test_a_scenario_leads_waves_from_the_bs_to_the_users_and_back():
    sizes = {"bs_tx_antennas": 2, "bs_rx_antennas": 2, "ul_antennas": 2, "dl_antennas": 2}
    sight = {"line_of_sight": "spherical", "carrier_ghz": 1, "rician": {"irs_to_irs": "inf"}}
    duplex = irs.Scenario(**TWO | sizes | sight)
    down, up, both, apart = (
        jax.device_get(irs.draw_problem(replace(duplex, **x), 2))
        for x in ({"ul_users": 0}, {"dl_users": 0}, {}, {"double_reflection": False})
    )
    half = 0.299792458 / 2
    far = np.add([60, 10, 0], half * np.array([[0, y - 0.5, z - 0.5] for y, z in np.ndindex(2, 2)]))
    metres = np.linalg.norm(far[:, None] - [[5, 5, -half / 2], [5, 5, half / 2]], axis=-1)
    expected = np.zeros((2, 6, 6), complex)
    expected[:, :4, 4:] = (
        np.exp(-1j * np.pi * metres / half) * (1e-3 * np.hypot(55, 5) ** -2.2) ** 0.5
    )
    for drawn, s in ((down, expected), (up, expected.mT), (both, expected + expected.mT)):
        np.testing.assert_allclose(drawn.irs_to_irs, s, rtol=2e-4)
        assert (
            drawn.reflection_order
            == irs.make_problem(**random_arrays(drops=2, element=6), irs_to_irs=s).reflection_order
        )
    assert (down.most_reflections, both.most_reflections) == (None, 2) and apart.irs_to_irs is None
    jax.tree.map(np.testing.assert_array_equal, both.links, apart.links)


def test_the_budget_has_the_double_path(tmp_path, capsys):
    both = "scenario.irs_positions=[[5,5],[9,9]]", "scenario.double_reflection=[false,true]"
    assert irsfd("describe", *both, f"output={tmp_path}") == 0
    assert capsys.readouterr().out.count("irs_to_irs") == 1
    sight = {"rician": "inf", "line_of_sight": "plane_wave", "dl_users": 1, "disc_radius": 0}
    scenario = irs.Scenario.downlink(**TWO, **sight, bs_tx_antennas=1)
    drawn, described = jax.device_get(irs.draw_problem(scenario, 1)), irs.describe(scenario)
    g, s, b = (
        np.abs(x[0]) for x in (drawn.irs_to_dl.estimate, drawn.irs_to_irs, drawn.bs_to_irs.estimate)
    )
    expected = 20 * np.log10(g @ s @ b).item() + 30 + 94
    assert described.paths.double_irs_snr_db[0] == pytest.approx(expected, abs=1e-3)
    assert "irs_to_irs" in str(described) and "nan" not in str(described)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_holds_them_and_a_sweep_cuts_them(suffix, tmp_path, capsys):
    problem = problem_with("one way", DOWNLINK, irs_count=2, most_reflections=2)
    irs.save_problem(path := tmp_path / f"two.{suffix}", problem)
    loaded = irs.load_problem(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(problem)
    np.testing.assert_array_equal(loaded.irs_to_irs, problem.irs_to_irs)
    assert (np.load if suffix == "npz" else scipy.io.loadmat)(path)["format_version"] == 11
    (point,) = run_of("channels=file", f"channels.path={path}", "irs_size=3").sweep.points
    cut, kept = point.draw(np.arange(4)), [0, 1, 2, 4, 5, 6]
    np.testing.assert_array_equal(
        cut.irs_to_irs, np.asarray(problem.irs_to_irs)[:, kept][..., kept]
    )
    assert cut.reflection_order == (0, 0, 0, 1, 1, 1)
    assert irsfd("inspect", path) == 0 and "2 reflections at most" in capsys.readouterr().out


def test_a_mapping_names_its_axes_and_one_matrix_serves_all_drops(tmp_path):
    arrays, s = random_arrays(**DOWNLINK), matrix("coupling")
    scipy.io.savemat(path := tmp_path / "own.mat", arrays | {"S": s.transpose(2, 1, 0), "S0": s[0]})
    twice = {"variable": "S", "axes": ["element", "element", "drop"]}
    np.testing.assert_allclose(irs.load_problem(path, {"irs_to_irs": twice}).irs_to_irs, s.mT, 1e-6)
    entry = {"variable": "S", "axes": ["tx_element", "element", "drop"]}
    np.testing.assert_allclose(irs.load_problem(path, {"irs_to_irs": entry}).irs_to_irs, s, 1e-6)
    np.testing.assert_allclose(
        irs.load_problem(path, {"irs_to_irs": "S0"}).irs_to_irs[3], s[0], 1e-6
    )


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"norm": 1.2}, "spectral norm 1.2 in drop 1"),
        ({"star": "split"}, "star cannot go with"),
        ({"power_irs": 1, "noise_irs": 0}, "power_irs cannot go with"),
        ({"phase_noise_deg": 5}, "phase_noise_deg cannot go with"),
        ({"bs_to_dl_cascaded_error_var": 0.1}, "Cascaded channels or errors cannot"),
        ({"most_reflections": 1}, "from 2 to 8"),
        ({"sizes": DOWNLINK | {"element": 6}}, r"irs_to_irs has shape \(4, 8, 8\)"),
        ({"sizes": DOWNLINK | {"element": 0}}, "but no IRS"),
    ],
)
def test_what_has_no_model_with_them_is_refused(more, words):
    with pytest.raises(irs.InputError, match=words):
        problem_with("coupling", **{"sizes": DOWNLINK} | more)


def test_scenarios_sweeps_solvers_and_truths_refuse_too():
    problem, scenario = problem_with("coupling", DOWNLINK), irs.Scenario.downlink(**TWO)
    truth, design = problem.without_errors(), random_design(problem)
    for words, call in {
        "pilot_frames cannot go": lambda: replace(scenario, pilot_frames=4),
        "has no delay": lambda: replace(scenario, subcarriers=4),
        "4096 elements in all": lambda: replace(scenario, irs_sizes=[4000, 400]),
        "phase_noise_deg cannot": lambda: irs.simulate(
            scenario, {"phase_noise_deg": 5}, solver=fixed
        ),
        "EWMMSE has no step for paths": lambda: irs.solve(problem, irs.EWMMSE()),
        "or hardware.aware=false": lambda: irs.simulate(scenario, solver="ewmmse"),
        "another irs_to_irs": lambda: irs.evaluate(problem.without_coupling(), design, truth=truth),
    }.items():
        with pytest.raises(irs.InputError, match=words):
            call()
