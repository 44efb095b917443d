"""The bound and the metrics on real hardware, against dense equations and sampled signals."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.simulation.schemes import moved_chunk
from tests.helpers import (
    KINDS,
    drop,
    gaussian,
    random_arrays,
    random_design,
    random_problem,
    true_channels,
)

RADIOS = {"tx_distortion_db": -12, "rx_distortion_db": -15, "cancel_si": True}
ACTIVE = {"power_irs": 3.0, "noise_irs": 0.1}
ALL = RADIOS | ACTIVE | {"phase_noise_deg": 35}
CASES = [
    *(("paper_like", {key: value}) for key, value in (RADIOS | {"phase_noise_deg": 35}).items()),
    *((kind, ALL) for kind in ("paper_like", "kronecker", "crowded", "mixed_downlink")),
    ("uplink_no_irs", ALL),
]


def case(kind, hardware, **options):
    problem = random_problem(**KINDS[kind] | options)
    design = random_design(problem)
    if design.theta is not None:
        design = design.updated(theta=design.theta * np.linspace(0.2, 2, design.theta.shape[1]))
    return replace(problem, hardware=irs.Hardware(**hardware)), design


def with_shared_correlation(problem):
    index = np.arange(problem.sizes["element"])
    matrix = 0.6 ** np.abs(index[:, None] - index) * np.sqrt(np.outer(1 + index, 1 + index)) / 5
    side = {True: "error_rx", False: "error_tx"}
    return problem.map_links(
        lambda name, link: (
            replace(
                link,
                **{
                    side[name.endswith("irs")]: np.broadcast_to(
                        matrix + 0j, (*link.error_var.shape, *matrix.shape)
                    )
                },
            )
            if "irs" in name
            else link
        )
    )


def dense_bounds(problem, design):
    pairs = ((drop(problem, n), drop(design, n)) for n in range(problem.drop_shape[0]))
    return [reference.combiners_and_bound(*pair)[1] for pair in pairs]


@pytest.mark.parametrize(("kind", "hardware"), CASES)
def test_the_bound_is_the_dense_one(double, kind, hardware):
    problem, design = case(kind, hardware)
    np.testing.assert_allclose(irs.rate_bound(problem, design), dense_bounds(problem, design), 1e-9)


def test_the_bound_and_the_budget_with_one_correlation_for_all_drops(double):
    problem, design = case("paper_like", ALL)
    problem = with_shared_correlation(problem)
    np.testing.assert_allclose(irs.rate_bound(problem, design), dense_bounds(problem, design), 1e-9)
    one, own = drop(problem, 0), drop(design, 0)
    _, T = reference.sent(reference.system_of(one), [*own.ul_precoders, *own.dl_precoders])
    used = np.sum(np.abs(own.theta) ** 2 * np.diag(T).real)
    assert irs.constraint_excess(problem, design)["power_irs"][0] == pytest.approx(used / 3 - 1)


def true_paths(problem, design, draws):
    """On each draw: the channel of each receiver from both transmitters, and from the elements."""
    h, rng = true_channels(problem, draws), np.random.default_rng(5)
    jitter = np.deg2rad(ALL["phase_noise_deg"]) * rng.standard_normal((draws, 1, len(design.theta)))
    from_irs = [
        x * design.theta * np.exp(1j * jitter) for x in (h["irs_to_bs"], h["irs_to_dl"][:, 0])
    ]
    to_irs = np.concatenate([h["ul_to_irs"][:, 0], h["bs_to_irs"]], axis=-1)
    direct = [(h["ul_to_bs"][:, 0], h["bs_to_bs"]), (h["ul_to_dl"][:, 0, 0], h["bs_to_dl"][:, 0])]
    return [(np.concatenate(d, -1) + g @ to_irs, g) for d, g in zip(direct, from_irs, strict=True)]


def transmitters(problem, design):
    """Both precoders as one, each antenna's distortion, and the streams that the BS subtracts."""
    P = np.asarray(jax.scipy.linalg.block_diag(design.ul_precoders[0], design.dl_precoders[0]))
    mean = np.exp(-(np.deg2rad(ALL["phase_noise_deg"]) ** 2) / 2) * design.theta
    si = problem.bs_to_bs.estimate + problem.irs_to_bs.estimate * mean @ problem.bs_to_irs.estimate
    known = np.concatenate([np.zeros((len(si), 2)), si @ design.dl_precoders[0]], axis=1)
    return P, 10**-1.2 * np.sum(np.abs(P) ** 2, axis=1), [known, np.zeros((4, 4))]


def test_the_dense_covariances_are_those_of_sampled_signals(double):
    problem, design = (drop(x, 0) for x in case("paper_like", ALL))
    draws, rng = 100_000, np.random.default_rng(1)
    P, distortion, known = transmitters(problem, design)
    data = gaussian(rng, draws, 4, 1)
    sent = P @ data + np.sqrt(distortion)[:, None] * gaussian(rng, draws, len(P), 1)
    hiss = np.sqrt(ALL["noise_irs"]) * gaussian(rng, draws, len(design.theta), 1)
    s, precoders = reference.system_of(problem), [design.ul_precoders[0], design.dl_precoders[0]]
    paths = reference.reflected_paths(s, design.theta)
    R = reference.received(s, *reference.sent(s, precoders), design.theta, paths)
    R = reference.digitised(s, precoders, R, paths)
    for r, (H, G), own in zip(R, true_paths(problem, design, draws), known, strict=True):
        y = H @ sent + G @ hiss + np.sqrt(s.noise[r]) * gaussian(rng, draws, H.shape[1], 1)
        y += np.sqrt(10**-1.5 * np.mean(np.abs(y) ** 2, axis=0)) * gaussian(rng, *y.shape)
        y = (y - own @ data)[..., 0]
        np.testing.assert_allclose(y.T @ y.conj() / draws, R[r], atol=0.015 * np.abs(R[r]).max())


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("noise_irs", [0.1, None])
def test_the_sampled_metrics_are_those_of_full_draws(double, shared, noise_irs):
    hardware = ALL | {"noise_irs": noise_irs, "power_irs": noise_irs}
    problem, design = case("paper_like", hardware, drops=1)
    problem = with_shared_correlation(problem) if shared else problem
    problem, design = drop(problem, 0), drop(design, 0)
    found = irs.evaluate(problem, design, error_draws=4000)
    for ours, known in ((found.bound, problem), (found.perfect_csi, problem.without_errors())):
        assert ours == pytest.approx(reference.combiners_and_bound(known, design)[1], 1e-9)

    P, distortion, known = transmitters(problem, design)
    combiners, s = reference.combiners_and_bound(problem, design)[0], reference.system_of(problem)
    fixed = ideal = 0
    for n, (H, G) in enumerate(true_paths(problem, design, 20_000)):
        S, eye = H @ P, np.eye(H.shape[1])
        rest = H * distortion @ H.conj().mT + (noise_irs or 0) * G @ G.conj().mT
        rest += s.noise[s.flows[n].r] * eye
        rest += 10**-1.5 * eye * (rest + S @ S.conj().mT)
        S, wanted, F = S - known[n], np.eye(2, 4, 2 * n), combiners[n]
        error, others = F @ S - wanted, np.delete(S, [2 * n, 2 * n + 1], -1)
        E = error @ error.conj().mT + F @ rest @ F.conj().T
        heard, disturbing = (np.linalg.slogdet(rest + x @ x.conj().mT)[1] for x in (S, others))
        fixed += s.flows[n].weight * np.maximum(0, -np.linalg.slogdet(E)[1]) / np.log(2)
        ideal += s.flows[n].weight * (heard - disturbing) / np.log(2)
    for ours, full in ((found.simulated, fixed), (found.ideal_receiver, ideal)):
        assert float(ours) == pytest.approx(full.mean(), abs=4 * full.std() / 3300**0.5)


@pytest.mark.parametrize("si_db", [60, 100])
def test_single_precision_holds_under_strong_cancelled_self_interference(si_db):
    arrays = random_arrays(noise=1e-3) | {"bs_to_bs_error_var": 1e-3}
    arrays["bs_to_bs"] = arrays["bs_to_bs"] * 10 ** (si_db / 20)
    radios = {"tx_distortion_db": -si_db - 20, "rx_distortion_db": -si_db - 20, "cancel_si": True}
    problem = irs.make_problem(**arrays, **radios)
    design = random_design(problem)
    found = irs.evaluate(problem, design)
    np.testing.assert_allclose(found.bound, dense_bounds(problem, design), 1e-4)
    if si_db == 60:  # a draw subtracts amplitudes, so it has less range than the bound
        with jax.enable_x64(True):
            np.testing.assert_allclose(found, irs.evaluate(problem, design), 1e-3)


def mean_gain(elements, hardware):
    """Of aligned phases between single antennas, at an SNR so low that the rate is linear in it."""
    rng = np.random.default_rng(0)
    g, b = gaussian(rng, 2000, 1, 1, elements), gaussian(rng, 2000, elements, 1)
    levels = {"power_bs": 1, "noise_dl": 1e9, "streams_dl": 1}
    problem = irs.make_problem(irs_to_dl=g, bs_to_irs=b, **levels, **hardware)
    theta = np.exp(-1j * np.angle(g[:, 0, 0] * b[..., 0]))
    design = irs.Design(dl_precoders=np.ones((2000, 1, 1, 1), complex), theta=theta)
    design = design.updated(theta=moved_chunk(None, problem, design)[0].fixed_theta)
    assert irs.constraint_excess(problem, design)["theta"].max() < 1e-9
    return 1e9 * np.log(2) * float(irs.evaluate(problem, design).ideal_receiver.mean())


@pytest.mark.parametrize(
    ("hardware", "loss_db"),
    [({"phase_bits": 1}, -3.92), ({"phase_bits": 3}, -0.22), ({"min_amplitude": 0.2}, -5.51)],
)
def test_an_unaware_surface_loses_the_published_decibels(double, hardware, loss_db):
    aligned = 512 + 512 * 511 * np.pi**2 / 16
    assert 10 * np.log10(mean_gain(512, hardware) / aligned) == pytest.approx(loss_db, abs=0.05)


def test_phase_noise_gives_the_published_gain(double):
    expected = 16 + 16 * 15 * np.exp(-(np.deg2rad(50) ** 2)) * np.pi**2 / 16
    assert mean_gain(16, {"phase_noise_deg": 50}) == pytest.approx(expected, rel=0.03)


def test_the_excess_is_the_distance_from_what_the_surface_allows():
    problem, design = case("uplink_no_irs", {}, element=2, drops=1)

    def excess(theta, **hardware):
        real = replace(problem, hardware=irs.Hardware(**hardware))
        return float(
            irs.constraint_excess(real, design.updated(theta=np.array([theta])))["theta"][0]
        )

    assert excess([1j, -1], phase_bits=2) < 1e-6 < 0.09 < excess([1j, np.exp(0.1j)], phase_bits=2)
    assert excess([1, 1j], min_amplitude=0.2) == pytest.approx(0.8, abs=0.01)
    assert excess([0, 0], min_amplitude=0) < 1e-6
    assert excess([0.5, 0.1j], surface_states=[0.5, 0]) == pytest.approx(0.1)
    assert excess([0.25, 0.3 + 0.1j], surface_response=[0, 0.5, 1]) == pytest.approx(0.1)
    assert (
        excess([3j, 0], phase_bits=2, **ACTIVE) < 1e-6 < excess([3 + 1j, 0], phase_bits=2, **ACTIVE)
    )


def test_drops_are_taken_and_levels_are_differentiated():
    problem, design = case("paper_like", {"phase_noise_deg": [10, 20, 30, 40], "phase_bits": 2})
    two = jax.tree.map(lambda x: x[:2], pickle.loads(pickle.dumps(problem)))
    assert two.hardware.phase_noise_deg.tolist() == [10, 20] and two.hardware.phase_bits == 2
    assert two.hardware.min_amplitude == 1 and not jax.tree.leaves(irs.Hardware(phase_noise_deg=0))

    def mean_bound(level):
        return irs.rate_bound(
            replace(problem, hardware=irs.Hardware(phase_noise_deg=level)), design
        ).mean()

    slope = jax.jit(jax.grad(mean_bound))(jnp.float32(20))
    assert slope == pytest.approx(float(mean_bound(21) - mean_bound(19)) / 2, rel=0.02)


@pytest.mark.parametrize("hardware", [ALL, {"phase_bits": 2, "min_amplitude": 0.2}])
def test_nothing_grows_with_the_square_of_the_elements(hardware):
    problem = drop(case("paper_like", hardware, element=997, drops=1)[0], 0)

    def rates(problem):
        return irs.evaluate(problem, irs.solve(problem))

    assert "997,997" not in str(jax.make_jaxpr(rates)(problem))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise_irs": 1}, "Give its limit, power_irs"),
        ({"power_irs_dbm": 1}, "power_irs needs noise_irs"),
        (ACTIVE | {"power_irs": 0}, "power_irs=0"),
        (ACTIVE | {"power_irs_dbm": 0}, "both given"),
        (ACTIVE | {"min_amplitude": 0.5}, "min_amplitude and power_irs"),
        ({"phase_bits": 0}, "phase_bits=0"),
        ({"phase_bits": 1.5}, "phase_bits=1.5"),
        ({"phase_bits": 2, "surface_states": [1, -1]}, "surface_states and phase_bits"),
        ({"min_amplitude": 1.2}, "min_amplitude=1.2"),
        ({"phase_noise_deg": -1}, "phase_noise_deg=-1"),
        ({"tx_distortion_db": 40}, "tx_distortion_db=40"),
        ({"cancel_si": "no"}, "true or false"),
        ({"surface_states": [0, 90, 180]}, "modulus 180"),
        ({"surface_states": [1, np.nan]}, "modulus nan"),
        ({"surface_states": [1, 1]}, "one θ alone"),
        ({"surface_response": np.sign}, "jumps"),
        ({"surface_response": lambda x: 1 if x > 0 else 0}, "fails on an array"),
        ({"surface_response": np.cos, "control_range": [1, 0]}, "lowest, highest"),
        ({"control_range": [0, 1]}, "goes with a function"),
        ({"bits": 2}, "phase_bits"),
    ],
)
def test_impossible_hardware_is_refused_by_name(settings, message):
    with pytest.raises(irs.InputError, match=message):
        irs.Hardware(**settings)
