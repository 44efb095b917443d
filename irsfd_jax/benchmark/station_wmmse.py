"""The weighted MMSE method for a downlink of several stations, in NumPy. It shares no solver code.

It follows Pan et al. (IEEE Transactions on Wireless Communications, 2020): the precoders have a
multiplier for each station, and the phases take turns. All errors count as white noise.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from irsfd_jax.model.design import Design
from irsfd_jax.model.problem import Problem

Precoders = Complex[np.ndarray, "drop user tx stream"]
Multipliers = Float[np.ndarray, "drop station"]

_STEPS, _NEWTON_STEPS = 300, 4
_LEAST_MULTIPLIER = 1e-9


class _System(NamedTuple):
    """In units where each station's limit and each noise is 1."""

    direct: Complex[np.ndarray, "drop user rx tx"]
    from_irs: Complex[np.ndarray, "drop user rx element"]
    to_irs: Complex[np.ndarray, "drop element tx"]
    scatter: Float[np.ndarray, "drop user tx"]
    serving: Float[np.ndarray, "drop user tx"]
    weights: Float[np.ndarray, "drop user"]
    stations: Float[np.ndarray, "tx station"]  # 1 where the antenna is the station's


def station_wmmse(problem: Problem) -> Design:
    """From regularised zero forcing, at θ = 1."""
    s, amplitudes = _system_of(problem)
    theta, multipliers = (
        np.ones(s.to_irs.shape[:2], complex),
        np.ones((len(amplitudes), problem.bs_count)),
    )
    channels = s.direct + s.from_irs @ s.to_irs[:, None]
    modes = np.linalg.svd(channels * s.serving[:, :, None])[0][..., : problem.streams_dl]
    towards = channels.conj().mT @ modes
    precoders = _inverses(s, (towards @ towards.conj().mT).sum(1), multipliers) @ (
        towards * s.serving[..., None]
    )
    precoders /= np.linalg.norm(precoders, axis=-2, keepdims=True) + 1e-150
    loads = (s.serving * (_loads(s, precoders) @ s.stations.T)[:, None]).max(axis=-1)
    precoders /= np.sqrt(loads + 1e-150)[..., None, None]
    for _ in range(_STEPS):
        channels = s.direct + (s.from_irs * theta[:, None, None]) @ s.to_irs[:, None]
        filters, weights = _receivers(s, channels, precoders)
        heard = filters @ weights @ filters.conj().mT
        leak = np.einsum("dkt,dkrr->dt", s.scatter, heard).real
        costs = (channels.conj().mT @ heard @ channels).sum(1) + leak[:, None] * np.eye(
            leak.shape[1]
        )
        wanted = channels.conj().mT @ filters @ weights * s.serving[..., None]
        precoders, multipliers = _precoders(s, costs, wanted, multipliers)
        theta = _phases(s, theta, precoders, heard, filters @ weights)
    return Design(None, amplitudes[:, None, :, None] * precoders, theta if theta.size else None)  # type: ignore[arg-type]


def _receivers(s: _System, channels: np.ndarray, precoders: Precoders) -> tuple[Any, Any]:
    """The MMSE filters as columns, and the weights."""
    signals, users = channels[:, :, None] @ precoders[:, None], np.arange(channels.shape[1])
    others = signals * (users[:, None] != users)[..., None, None]
    noise = 1 + np.einsum("dkt,djts->dk", s.scatter, np.abs(precoders) ** 2)
    rest = (others @ others.conj().mT).sum(2) + noise[..., None, None] * np.eye(channels.shape[2])
    whitened = np.linalg.solve(rest, own := signals[:, users, users])
    gains = np.eye(own.shape[-1]) + own.conj().mT @ whitened
    gains = (gains + gains.conj().mT) / 2
    return whitened @ np.linalg.inv(gains), s.weights[..., None, None] * gains


def _inverses(s: _System, costs: np.ndarray, multipliers: Multipliers) -> np.ndarray:
    own = costs[:, None] * s.serving[..., None] * s.serving[..., None, :]
    return np.linalg.inv(own + (multipliers @ s.stations.T)[:, None, None] * np.eye(own.shape[-1]))


def _loads(s: _System, precoders: Precoders) -> Multipliers:
    return np.asarray((np.abs(precoders) ** 2).sum(axis=(1, 3)) @ s.stations)


def _precoders(
    s: _System, costs: np.ndarray, wanted: Precoders, multipliers: Multipliers
) -> tuple[Precoders, Multipliers]:
    """By projected Newton steps on the dual problem."""
    eye = np.eye(multipliers.shape[1])
    for _ in range(_NEWTON_STEPS):
        precoders = (inverses := _inverses(s, costs, multipliers)) @ wanted
        excess = _loads(s, precoders) - 1
        terms = (inverses * (precoders.conj() @ precoders.mT)).real.sum(axis=1)
        is_free = (excess > 0) | (multipliers > _LEAST_MULTIPLIER)
        curvature = 2 * s.stations.T @ terms @ s.stations * is_free[:, None] * is_free[..., None]
        ridged = curvature * (1 + 1e-9 * eye) + 1e-30 * eye
        step = np.linalg.solve(ridged, (excess * is_free)[..., None])[..., 0]
        multipliers = np.maximum(
            multipliers + step, np.maximum(multipliers / 10, _LEAST_MULTIPLIER)
        )
    precoders = _inverses(s, costs, multipliers) @ wanted
    excess = np.maximum(_loads(s, precoders), 1) @ s.stations.T
    return precoders / np.sqrt(excess)[:, None, :, None], multipliers


def _phases(
    s: _System, theta: np.ndarray, precoders: Precoders, heard: np.ndarray, weighted: np.ndarray
) -> np.ndarray:
    """Each in turn lowers `θᴴ A θ − 2 Re(θᴴ b)`."""
    sent, back = (precoders @ precoders.conj().mT).sum(axis=1), s.from_irs.conj().mT
    a = (back @ heard @ s.from_irs).sum(axis=1) * (s.to_irs @ sent @ s.to_irs.conj().mT).mT
    pull = (back @ (weighted @ precoders.conj().mT - heard @ s.direct @ sent[:, None])).sum(axis=1)
    b, theta = (pull * s.to_irs.conj()).sum(axis=-1), theta.copy()
    for n in range(theta.shape[1]):
        rest = np.sum(a[:, n] * theta, axis=1) - a[:, n, n] * theta[:, n]
        theta[:, n] = np.exp(1j * np.angle(b[:, n] - rest))
    return theta


def _system_of(problem: Problem) -> tuple[_System, Float[np.ndarray, "drop tx"]]:
    """With the amplitudes of the limits."""
    direct = np.asarray(problem.links["bs_to_dl"].estimate, complex)
    drops, users, rx, tx = direct.shape
    stations = np.eye(problem.bs_count).repeat(tx // problem.bs_count, axis=0)
    shapes = {
        "bs_to_dl": direct.shape,
        "irs_to_dl": (drops, users, rx, 0),
        "bs_to_irs": (drops, 0, tx),
    }
    estimates, variances = [], []
    for name, shape in shapes.items():
        link = problem.links.get(name)
        estimates.append(np.asarray(link.estimate, complex) if link else np.zeros(shape, complex))
        variance = np.zeros(shape[:-2]) if not link or link.error_var is None else link.error_var
        variances.append(np.asarray(variance, float)[..., None])
        if link and link.error_by_station is not None:
            factors = np.reshape(link.error_by_station, (*shape[:-2], problem.bs_count))
            variances[-1] = variances[-1] * (factors @ stations.T)
    (_, from_irs, to_irs), (of_d, of_g, of_b) = estimates, variances
    g, b = (np.abs(from_irs) ** 2).mean(axis=2), np.abs(to_irs) ** 2
    scatter = of_d + (g + of_g) @ (b + of_b[:, None]) - g @ b
    sent = np.sqrt(np.asarray(problem.power_bs, float)) @ stations.T
    heard = np.asarray(problem.noise_dl, float)[..., None, None] ** -0.5
    serving = (
        np.ones((drops, users, problem.bs_count))
        if problem.dl_serving is None
        else problem.dl_serving
    )
    return _System(
        heard * direct * sent[:, None, None],
        heard * from_irs,
        to_irs * sent[:, None],
        heard[..., 0] ** 2 * np.maximum(scatter, 0) * sent[:, None] ** 2,
        np.asarray(serving) @ stations.T,
        np.asarray(problem.weight_dl, float),
        stations,
    ), sent
