"""Two textbook methods in NumPy, which share no code with the solvers.

Both search the IRS element by element, and judge each trial with the precoders designed again.
They count white errors, phase noise, distortion and an active surface's noise as white noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from irsfd_jax.model.design import Design
from irsfd_jax.model.problem import Problem

Channel = Complex[np.ndarray, "*trial drop rx tx"]
Precoders = Complex[np.ndarray, "*trial drop tx stream"]
Theta = Complex[np.ndarray, "drop element"]
Rates = Float[np.ndarray, "*trial drop"]

_PHASES = 16
_MOST_SWEEPS = 10
_STALLED = 1e-4
_WMMSE_STEPS = 20
_BISECTIONS = 40


class _User(NamedTuple):
    rx: slice
    tx: slice
    streams: slice


@dataclass(frozen=True)
class _System:
    """All antennas of all nodes as one link, in units where each power limit and noise is 1."""

    direct: Channel
    from_irs: Complex[np.ndarray, "drop rx element"]
    to_irs: Complex[np.ndarray, "drop element tx"]
    variances: list[np.ndarray]  # of each entry of those three
    amplitudes: Float[np.ndarray, "drop tx"]  # of the power limits
    weights: Float[np.ndarray, "drop user"]
    users: list[_User]
    transmitters: list[_User]  # each with all its streams
    hardware: dict[str, np.ndarray]
    noise: Float[np.ndarray, "drop rx"] | float = 1.0
    scatter: Float[np.ndarray, "drop rx tx"] | None = None  # of the channel, around its mean


class _Aims(NamedTuple):
    """What the precoders keep while the channel changes."""

    listening: Complex[np.ndarray, "drop rx stream"]  # each stream's weighted receive beam
    powers: Float[np.ndarray, "drop stream"]
    loadings: list[Float[np.ndarray, " drop"]]  # each transmitter's regularisation


Redesign = Callable[[_System, Channel, Precoders | None], tuple[_Aims, Precoders]]


def zero_forcing(problem: Problem) -> Design:
    """Regularised zero forcing at equal powers. Streams are switched off while that gains."""
    return _alternate(problem, _zero_forcing)


def wmmse(problem: Problem) -> Design:
    """The weighted MMSE precoders of Shi, Razaviyayn, Luo and He (2011), from zero forcing."""
    return _alternate(problem, _wmmse)


def _alternate(problem: Problem, redesign: Redesign) -> Design:
    system, values = _system_of(problem), _allowed_values(problem)
    drops, elements, _ = system.to_irs.shape
    theta = values[np.random.default_rng(0).integers(len(values), size=(drops, elements))]
    precoders, best = None, np.full(drops, -1.0)
    for sweep in range(_MOST_SWEEPS + 1):
        gain = _gain(system, theta, precoders)
        seen, channel = _as_seen(system, gain * theta)
        aims, precoders = redesign(seen, channel, precoders)
        allowed = precoders * _back_off(system, gain * theta, precoders)[:, None, None]
        rates = _rates(seen, channel, allowed)
        if sweep == 0:
            best_precoders, best_theta = allowed, gain * theta
        best_precoders = np.where((rates > best)[:, None, None], allowed, best_precoders)
        best_theta = np.where((rates > best)[:, None], gain * theta, best_theta)
        if sweep == _MOST_SWEEPS or np.mean(rates - best) < _STALLED * rates.mean():
            break
        best = np.maximum(rates, best)
        for element in range(elements):
            from_element = gain[..., None] * seen.from_irs[:, :, element, None]
            path = from_element * seen.to_irs[:, None, element]
            trials = channel + (values[:, None] - theta[:, element])[..., None, None] * path
            choice = _rates(seen, trials, _precoders(seen, trials, aims)).argmax(axis=0)
            channel, theta[:, element] = trials[choice, np.arange(drops)], values[choice]
        precoders = _precoders(seen, channel, aims)
    return _design_of(problem, system, best_precoders, best_theta)


def _rates(system: _System, channel: Channel, precoders: Precoders) -> Rates:
    signals, noise, total = channel @ precoders, _noise(system, precoders), 0
    for weight, user in zip(system.weights.T, system.users, strict=True):
        heard = signals[..., user.rx, :] / np.sqrt(noise[..., user.rx, None])
        others = np.delete(heard, user.streams, axis=-1)
        total += weight * (_log2_det_of_unit_plus(heard) - _log2_det_of_unit_plus(others))
    return np.asarray(total)


def _log2_det_of_unit_plus(rows: Complex[np.ndarray, "*batch m n"]) -> Float[np.ndarray, "*batch"]:
    if rows.shape[-2] == 1:
        return np.log2(1 + np.sum(np.abs(rows) ** 2, axis=(-2, -1)))
    return np.linalg.slogdet(np.eye(rows.shape[-2]) + rows @ rows.conj().mT)[1] / np.log(2)


def _noise(system: _System, precoders: Precoders) -> Float[np.ndarray, "*trial drop rx"]:
    sent = np.sum(np.abs(precoders) ** 2, axis=-1, keepdims=True)
    return system.noise + (system.scatter @ sent)[..., 0]


def _precoders(system: _System, channel: Channel, aims: _Aims) -> Precoders:
    """`(V Vᴴ + λ I)⁻¹ V` at each transmitter, where `V = Hᴴ A`, scaled to the streams' powers."""
    towards = channel.conj().mT @ aims.listening
    precoders = np.zeros_like(towards)
    for (_, tx, own), loading in zip(system.transmitters, aims.loadings, strict=True):
        v = towards[..., tx, :]
        if v.shape[-2] > 1:
            gram = v.conj().mT @ v + loading[:, None, None] * np.eye(v.shape[-1])
            v = np.linalg.solve(gram.mT, v.mT).mT
        length = np.maximum(np.linalg.norm(v[..., own], axis=-2, keepdims=True), 1e-150)
        precoders[..., tx, own] = v[..., own] / length * np.sqrt(aims.powers[:, None, own])
    return precoders


def _zero_forcing(
    system: _System, channel: Channel, last: Precoders | None
) -> tuple[_Aims, Precoders]:
    drops, count = len(channel), system.users[-1].streams.stop
    modes = np.zeros((drops, channel.shape[1], count), complex)
    for rx, tx, own in system.users:
        modes[:, rx, own] = np.linalg.svd(channel[:, rx, tx])[0][..., : own.stop - own.start]

    def serving(is_on: np.ndarray) -> tuple[_Aims, Precoders]:
        listening, powers, loadings = modes * is_on[:, None], np.zeros((drops, count)), []
        for _, tx, own in system.transmitters:
            served = np.maximum(is_on[:, own].sum(axis=1), 1)
            powers[:, own] = is_on[:, own] / served[:, None]
            loadings.append(served * np.mean(system.noise) + _leak(system, listening, tx))
        aims = _Aims(listening, powers, loadings)
        return aims, _precoders(system, channel, aims)

    is_on = np.ones((drops, count), bool)
    if last is None and all(
        x.streams.stop - x.streams.start <= x.tx.stop - x.tx.start for x in system.transmitters
    ):
        return serving(is_on)  # the first phases are random, and no reason to give up a stream
    changes = np.eye(count + 1, count, -1, dtype=bool)
    for _ in range(count):
        rates = [_rates(system, channel, serving(is_on & ~each)[1]) for each in changes]
        if not (best := np.argmax(rates, axis=0)).any():
            break
        is_on &= ~changes[best]
    return serving(is_on)


def _wmmse(system: _System, channel: Channel, last: Precoders | None) -> tuple[_Aims, Precoders]:
    precoders = _zero_forcing(system, channel, None)[1] if last is None else last.copy()
    for _ in range(_WMMSE_STEPS):
        signals, noise = channel @ precoders, _noise(system, precoders)
        listening, roots = np.zeros_like(signals), np.zeros(signals.shape[::2])
        for weight, (rx, _, own) in zip(system.weights.T, system.users, strict=True):
            wanted, others = signals[:, rx, own], np.delete(signals[:, rx], own, axis=-1)
            rest = others @ others.conj().mT + noise[:, rx, None] * np.eye(wanted.shape[1])
            filters = np.linalg.solve(rest, wanted)
            sinr, turn = np.linalg.eigh(wanted.conj().mT @ filters)  # so that W is diagonal
            roots[:, own] = np.sqrt(weight[:, None] * (1 + sinr))
            listening[:, rx, own] = filters @ turn * (roots[:, own] / (1 + sinr))[:, None]
        towards, loadings = channel.conj().mT @ listening, []
        for _, tx, own in system.transmitters:
            u, gains, vh = np.linalg.svd(towards[:, tx], full_matrices=False)
            pull = gains[..., None] * vh[..., own] * roots[:, None, own]
            leak, pulls = _leak(system, listening, tx), np.sum(np.abs(pull) ** 2, -1)
            loadings.append(leak + _least_loading(gains**2 + leak[:, None], pulls))
            precoders[:, tx, own] = u @ (pull / (gains**2 + loadings[-1][:, None])[..., None])
    return _Aims(listening, np.sum(np.abs(precoders) ** 2, axis=1), loadings), precoders


def _least_loading(
    eigenvalues: Float[np.ndarray, "drop mode"], pulls: Float[np.ndarray, "drop mode"]
) -> Float[np.ndarray, " drop"]:
    """The least λ with `Σ pull / (eigenvalue + λ)² ≤ 1`."""
    low, high = np.full(len(pulls), 1e-7), np.sqrt(pulls.sum(axis=1)) + 1e-7
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        fits = np.sum(pulls / (eigenvalues + middle[:, None]) ** 2, axis=1) <= 1
        low, high = np.where(fits, low, middle), np.where(fits, middle, high)
    return high


def _leak(system: _System, listening: np.ndarray, tx: slice) -> Float[np.ndarray, " drop"]:
    assert system.scatter is not None
    heard = np.sum(np.abs(listening) ** 2, axis=-1)
    return np.sum(heard * system.scatter[..., tx].mean(axis=-1), axis=-1)


def _as_seen(system: _System, theta: Theta) -> tuple[_System, Channel]:
    """The system with its white noises at this θ, and the mean channel."""
    hardware, (of_d, of_g, of_b) = system.hardware, system.variances
    phase_noise = np.deg2rad(hardware.get("phase_noise_deg", np.zeros(len(theta))))
    coherence = np.exp(-(phase_noise**2) / 2).astype(float)
    g, b = (np.abs(x) ** 2 for x in (system.from_irs, system.to_irs))
    gains, coherence = np.abs(theta[:, None]) ** 2, coherence[:, None, None]
    channel = system.direct + coherence * system.from_irs * theta[:, None] @ system.to_irs
    scatter = of_d + (g + of_g) * gains @ (b + of_b) - coherence**2 * g * gains @ b
    for key in hardware.keys() & {"tx_distortion_db", "rx_distortion_db"}:
        scatter += 10 ** (hardware[key][:, None, None] / 10) * np.abs(channel) ** 2
    noise = 1 + np.reshape(hardware.get("noise_irs", 0), (-1, 1)) * np.sum(g * gains, axis=-1)
    from_irs, scatter = coherence * system.from_irs, np.maximum(scatter, 0)
    return replace(system, from_irs=from_irs, noise=noise, scatter=scatter), channel


def _loads(
    system: _System, theta: Theta, precoders: Precoders | None
) -> Float[np.ndarray, "2 drop"]:
    """The shares of an active surface's power that the signals and its own noise take."""
    if precoders is None:  # equal power on each antenna
        sizes = [x.tx.stop - x.tx.start for x in system.transmitters]
        precoders = np.diag(np.repeat(sizes, sizes) ** -0.5)
    errors = system.variances[2] @ np.sum(np.abs(precoders) ** 2, axis=-1, keepdims=True)
    incident = np.sum(np.abs(system.to_irs @ precoders) ** 2, axis=-1) + errors[..., 0]
    gains = np.abs(theta) ** 2 / system.hardware["power_irs"][:, None]
    return np.stack([np.sum(gains * incident, 1), gains.sum(1) * system.hardware["noise_irs"]])


def _gain(
    system: _System, theta: Theta, precoders: Precoders | None
) -> Float[np.ndarray, "drop 1"]:
    if "power_irs" not in system.hardware:
        return np.ones((len(theta), 1))
    return _loads(system, theta, precoders).sum(axis=0)[:, None] ** -0.5


def _back_off(system: _System, theta: Theta, precoders: Precoders) -> Float[np.ndarray, " drop"]:
    if "power_irs" not in system.hardware:
        return np.ones(len(theta))
    signals, noise = _loads(system, theta, precoders)
    return np.sqrt(np.minimum((1 - noise) / signals, 1))


def _allowed_values(problem: Problem) -> Complex[np.ndarray, " value"]:
    hardware = problem.hardware
    for table in (hardware.surface_states, hardware.surface_response):
        if table is not None:
            return np.asarray(table[0], complex)
    count = 2**hardware.phase_bits if hardware.phase_bits else _PHASES
    phases = 2 * np.pi * np.arange(count) / count
    curve = hardware.min_amplitude, hardware.amplitude_shift_deg, hardware.amplitude_steepness
    least, shift, steepness = (np.ravel(x)[0] for x in curve)
    rise = ((np.sin(phases - np.deg2rad(shift)) + 1) / 2) ** steepness
    return (least + (1 - least) * rise) * np.exp(1j * phases)


def _system_of(problem: Problem) -> _System:
    sizes, drops = problem.sizes, problem.drop_shape[0]
    ul, dl, elements = (sizes.get(axis, 0) for axis in ("ul_user", "dl_user", "element"))
    bs_rx, bs_tx = (sizes[x] if users else 0 for x, users in (("bs_rx", ul), ("bs_tx", dl)))
    ul_tx, dl_rx = sizes.get("ul_antenna", 0), sizes.get("dl_antenna", 0)

    def nth(first: int, size: int, index: int, count: int = 1) -> slice:
        return slice(first + index * size, first + (index + count) * size)

    at_bs, from_bs, first = slice(0, bs_rx), nth(ul * ul_tx, bs_tx, 0), ul * problem.streams_ul
    uplink = [_User(at_bs, nth(0, ul_tx, k), nth(0, problem.streams_ul, k)) for k in range(ul)]
    downlink = [
        _User(nth(bs_rx, dl_rx, k), from_bs, nth(first, problem.streams_dl, k)) for k in range(dl)
    ]
    bs = [_User(at_bs, from_bs, nth(first, problem.streams_dl, 0, dl))] if dl else []
    tx, rx, across = ul * ul_tx + bs_tx, bs_rx + dl * dl_rx, slice(None)
    shapes = [(drops, rx, tx), (drops, rx, elements), (drops, elements, tx)]
    estimates, variances = [np.zeros(x, complex) for x in shapes], [np.zeros(x) for x in shapes]
    places: list[tuple[str, tuple[Any, ...], int, slice, slice]] = [
        ("bs_to_bs", (), 0, at_bs, from_bs),
        ("irs_to_bs", (), 1, at_bs, across),
        ("bs_to_irs", (), 2, across, from_bs),
    ]
    amplitudes, deviations = np.ones((drops, tx)), np.ones((drops, rx))
    for k, user in enumerate(uplink):
        places += [("ul_to_bs", (k,), 0, at_bs, user.tx), ("ul_to_irs", (k,), 2, across, user.tx)]
        places += [("ul_to_dl", (j, k), 0, other.rx, user.tx) for j, other in enumerate(downlink)]
        amplitudes[:, user.tx] = np.sqrt(np.asarray(problem.power_ul)[:, k, None])
        deviations[:, at_bs] = np.sqrt(np.asarray(problem.noise_bs)[:, None])
    for j, user in enumerate(downlink):
        places += [("bs_to_dl", (j,), 0, user.rx, from_bs), ("irs_to_dl", (j,), 1, user.rx, across)]
        amplitudes[:, from_bs] = np.sqrt(np.asarray(problem.power_bs)[:, None])
        deviations[:, user.rx] = np.sqrt(np.asarray(problem.noise_dl)[:, j, None])
    for name, index, matrix, rows, columns in places:
        if link := problem.links.get(name):
            own = (across, *index)
            estimates[matrix][:, rows, columns] = np.asarray(link.estimate)[own]
            if link.error_var is not None:
                variances[matrix][:, rows, columns] = np.asarray(link.error_var)[own][:, None, None]
    sent, heard = amplitudes[:, None], deviations[..., None]
    scales = [sent / heard, 1 / heard, sent]
    direct, from_irs, to_irs = (x * scale for x, scale in zip(estimates, scales, strict=True))
    weights = [np.asarray(getattr(problem, f"weight_{name}")) for name in problem.directions]
    return _System(
        direct,
        from_irs,
        to_irs,
        [x * scale**2 for x, scale in zip(variances, scales, strict=True)],
        amplitudes,
        np.concatenate(weights, axis=1),
        uplink + downlink,
        uplink + bs,
        {key: np.asarray(x) for key, x in problem.hardware.given.items()},
    )


def _design_of(problem: Problem, system: _System, precoders: Precoders, theta: Theta) -> Design:
    scaled = system.amplitudes[..., None] * precoders
    each, ul = [scaled[:, x.tx, x.streams] for x in system.users], problem.sizes.get("ul_user", 0)
    uplink, downlink = (np.stack(x, axis=1) if x else None for x in (each[:ul], each[ul:]))
    return Design(uplink, downlink, theta if theta.size else None)  # type: ignore[arg-type]
