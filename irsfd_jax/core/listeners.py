"""What reaches the receivers that have no data: their power, and each user's rate that leaks.

    received_e = Tr R_e − noise
    leak_ie    = log2 det R_e − log2 det (R_e with P_i = 0)

A listener cancels a common stream as the users do. Each user's share of that leaks too.

Both are means over any subcarriers and time slots. A listener's receiver is ideal.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.core.band import band_mean, mean_over_band
from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.flows import BandBeams, Beams, for_users
from irsfd_jax.core.folding import arrivals
from irsfd_jax.core.linalg import abs2, product
from irsfd_jax.core.mmse import basis_with_identity
from irsfd_jax.core.network import Network
from irsfd_jax.core.surfaces.elements import Phases

ForEachListener = Float[Array, " listener"]
Leaks = Float[Array, "user listener"]
Arrivals = tuple[Arrival, ...]  # at each group of receivers
Sends = Float[Array, " message"]  # 1 or 0, for each user and then for each common stream


def received_powers(network: Network, beams: BandBeams, theta: Phases) -> ForEachListener:
    def at_one(network: Network, beams: Beams) -> ForEachListener:
        return _powers(network, arrivals(network, beams, theta))

    return mean_over_band(at_one, network, beams)  # type: ignore[no-any-return]


def leaked_rates(network: Network, beams: BandBeams, theta: Phases) -> Leaks:
    """A listener is credited with the mean power that reaches it over the errors."""

    def at_one(network: Network, beams: Beams) -> Leaks:
        def arriving(sends: Sends) -> Arrivals:
            each = jnp.split(sends, np.cumsum([x.users for x in network.flows + network.commons]))
            own = [rows * x[:, None, None] for rows, x in zip(beams, each[:-1], strict=False)]
            return arrivals(network, (*own, *beams[len(own) :]), theta)

        return _leaks(network, arriving)

    return mean_over_band(at_one, network, beams)  # type: ignore[no-any-return]


def on_a_draw(network: Network, beams: Beams, true: Arrivals) -> tuple[ForEachListener, Leaks]:
    """Both, where each listener knows its channel. It is for one subcarrier, as a draw is."""

    def arriving(sends: Sends) -> Arrivals:
        messages = beams[: len(network.flows + network.commons)]
        own = jnp.repeat(sends, np.concatenate([[x.shape[1]] * len(x) for x in messages]))
        kept = jnp.pad(own, (0, true[0].signals.shape[1] - len(own)), constant_values=1)
        return tuple(Arrival(at.signals * kept[None, :, None], at.scattered) for at in true)

    return band_mean(_powers(network, true)), band_mean(_leaks(network, arriving))


def secrecy_rates(rates: Float[Array, " user"], leaks: Leaks) -> Float[Array, " user"]:
    """Listeners do not cooperate, so the best one counts."""
    return jnp.maximum(0, rates - leaks.max(axis=1))


def _powers(network: Network, arriving: Arrivals) -> ForEachListener:
    def of(at: Arrival) -> ForEachListener:
        return (abs2(at.signals).sum(axis=1) + at.scattered.powers()).sum(axis=1)

    each = jnp.stack([of(arriving[group]) for group in network.listeners])
    return jnp.sum(each * network.slots.shares[:, None] if network.slots else each, axis=0)


def _leaks(network: Network, arriving: Callable[[Sends], Arrivals]) -> Leaks:
    def log2_dets(sends: Sends) -> Float[Array, "slot listener"]:
        heard = arriving(sends)
        return jnp.stack([_over_noise(heard[x], network.noise[x]) for x in network.listeners])

    slots = for_users(network.flows, "slot")
    users, commons = len(slots), sum(flow.users for flow in network.commons)
    silent = jnp.eye(users + commons + 1, users + commons)  # each message, and at last none
    if commons:
        cells, shares = network.common_shares()
        silent += jnp.pad(cells, [(0, commons + 1), (users, 0)])
    each = jax.vmap(log2_dets)(1 - silent)
    leaks = each[-1][slots] - each[np.arange(users), slots]
    if commons:
        of_common = jnp.sum(cells.T[..., None] * (each[-1:] - each[users:-1])[:, slots], axis=0)
        leaks -= (1 - shares[:, None]) * of_common
    return network.over_time(jnp.maximum(0, leaks).T).T


def _over_noise(arrival: Arrival, noise: ForEachListener) -> ForEachListener:
    """`log2 det(R / noise)`."""
    scale = jax.lax.rsqrt(noise)[:, None, None]
    diagonal, dense = arrival.scattered.diagonal, arrival.scattered.dense
    dense = None if dense is None else dense * scale * scale
    rest = Covariance(1 + diagonal * scale[:, 0] * scale[:, 0], dense)
    return _log2_det(arrival.signals * scale, rest)


@jax.custom_jvp
def _log2_det(
    signals: Complex[Array, "listener stream antenna"], rest: Covariance
) -> ForEachListener:
    """Of `R = S Sᴴ + Δ`, which is not formed: a weak stream would be lost beside a strong one."""
    return _factored(signals, rest)[0]


def _factored(signals: Array, rest: Covariance) -> tuple[Array, Array, Array]:
    """With the triangle W for which `W R Wᴴ = I`, and `W S`."""
    whitener = rest.whitener()
    white, root = basis_with_identity(whitener.whiten(signals).mT, passes=2)
    root = whitener.precede(root)
    return -2 * jnp.log2(jnp.linalg.diagonal(root).real).sum(axis=-1), root, white


@_log2_det.defjvp
def _log2_det_change(
    point: tuple[Array, Covariance], change: tuple[Array, Covariance]
) -> tuple[Array, Array]:
    """`Tr(R⁻¹ dR) / ln 2`."""
    value, root, white = _factored(*point)
    slope = product(white.mT.conj(), root)
    trace = 2 * jnp.sum((slope * change[0]).real, axis=(-2, -1)) + change[1].power_through(root)
    return value, trace / math.log(2)
