"""Starting points: the paper's, and generic ones that no symmetry of a problem can hold."""

from collections.abc import Iterable
from itertools import starmap

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.band import over_band
from irsfd_jax.core.factorisations import eigh
from irsfd_jax.core.flows import Beams, Flow, by_flow
from irsfd_jax.core.folding import channel_between
from irsfd_jax.core.linalg import EXACT, abs2, hermitian, phase_of, product, repeated, rsqrt_or_zero
from irsfd_jax.core.network import Network
from irsfd_jax.core.surfaces.elements import Phases

PERTURBATION = 0.1  # of a beam: enough to break a symmetry, and it costs only 1 % of the power
_BAND_STEPS = 8  # they only have to find the right local optimum


def unit_phases(network: Network) -> Phases:
    """θ = 1, unless it is fixed."""
    if not network.ports or network.surface.fixed is not None:
        return network.surface.fixed
    ones = jnp.ones(network.ports, complex)
    return network.wiring.aligned(irs_rows.from_complex(ones))


def aligned_phases(
    network: Network, flows: Iterable[int] | None = None, users: Bool[Array, " user"] | None = None
) -> Phases:
    """θ that adds up all paths between generic beams: the optimum for single antennas.

    Turning an element's phase in the channels turns it back here. For some of the `flows`, it is
    that of the network which has no others.
    """
    if not network.ports or network.surface.fixed is not None:
        return network.surface.fixed
    by_slot: dict[int, list[int]] = {}
    for n in flows or range(len(network.flows)):
        by_slot.setdefault(network.flows[n].slot, []).append(n)

    def paths(own: list[int]) -> tuple[Complex[Array, " 1"], Float[Array, "2 port"]]:
        direct, cascade = over_band(lambda x: _generic_paths(x, own, users), network)
        if network.subcarriers:
            direct, cascade = _common_to_band(direct, cascade)
        return phase_of(direct[None]), cascade

    each = list(map(paths, by_slot.values()))
    if len(each) == 1:
        return network.wiring.turned(network.wiring.aligned(each[0][1]), each[0][0])
    # Each slot has its own ports, and a direct path of its own phase.
    turned = [irs_rows.multiply(x, irs_rows.from_complex(turn.conj())) for turn, x in each]
    return network.wiring.aligned(jnp.stack(turned).sum(axis=0))


def _common_to_band(
    direct: Complex[Array, " subcarrier"], cascade: Float[Array, "subcarrier 2 port"]
) -> tuple[Complex[Array, ""], Float[Array, "2 port"]]:
    """Paths whose alignment gives much power over the band: power steps from the centre's."""
    paths = jnp.concatenate([direct[:, None], irs_rows.to_complex(cascade)], axis=1)
    paths *= rsqrt_or_zero(abs2(paths).max(), 0.0)

    def step(common: Array) -> Array:
        sums = jnp.sum(paths * phase_of(common).conj()[None], axis=1)
        return jnp.sum(paths * sums.conj()[:, None], axis=0)

    common = repeated(step, paths[len(paths) // 2], _BAND_STEPS)
    return common[0], irs_rows.from_complex(common[1:])


def _generic_paths(
    network: Network, flows: list[int], users: Bool[Array, " user"] | None
) -> tuple[Complex[Array, ""], Float[Array, "2 port"]]:
    direct, cascade = jnp.zeros((), complex), jnp.zeros((2, network.ports))
    for seed, n in enumerate(flows):
        link, (t, r, *_) = network.link(n, n).estimate, network.flows[n]
        u, v = generic(link.shape[::2], 2 * seed), generic(link.shape[1::2], 2 * seed + 1)
        if users is not None:
            own = by_flow(network.flows, users)[n][:, None]
            u, v = (u * own, v) if len(u) == len(own) else (u, v * own)
            if stations := network.stations.get(n):  # only those that serve these users
                shared = (v if network.flows[n].is_broadcast else u)[None] * own[:, None]
                shared = stations.served(shared).sum(axis=0)
                u, v = (u, shared) if network.flows[n].is_broadcast else (shared, v)
        direct += jnp.sum(u[:, None, :, None] * link * v[None, :, None, :])
        if network.to_irs:
            g, b = network.from_irs[r].rows, network.to_irs[t].rows
            cascade += network.wiring.paths(_mixed(u, g), _mixed(v, b))
        if (given := network.own_cascades.get((r, t))) and given.rows is not None:
            rows = irs_rows.to_complex(given.rows)
            cascade += irs_rows.from_complex(
                jnp.einsum("ra,rtabl,tb->l", u, rows, v, precision=EXACT)
            )
    return direct, cascade


def eigenmodes(
    network: Network, theta: Phases, perturbation: ArrayLike, variant: ArrayLike = 0
) -> Beams:
    """Each user's strongest eigenmodes at equal power, plus `perturbation` times generic beams."""
    flows = enumerate(network.flows)
    modes = tuple(_strongest_modes(own_channels(network, n, theta), x.streams) for n, x in flows)
    pairs = zip(_at_equal_power(network, modes), generic_beams(network, variant), strict=True)
    return _at_equal_power(network, tuple(mode + perturbation * other for mode, other in pairs))


def receive_modes(network: Network, theta: Phases, variant: ArrayLike) -> Beams:
    """Each user's strongest eigenmodes in the reciprocal network, perturbed, and of length 1."""
    beams = []
    for n, flow in enumerate(network.flows):
        channels = own_channels(network, n, theta).mT
        if channels.shape[-1] == 1:
            beams.append(jnp.ones((flow.users, flow.streams, 1), channels.dtype))
            continue
        modes = _of_length_one(_strongest_modes(channels, flow.streams))
        other = generic(modes.shape, 4) * generic_turns(modes.shape, 6, variant)
        beams.append(_of_length_one(modes + PERTURBATION * _of_length_one(other)))
    return tuple(beams)


def generic_beams(network: Network, variant: ArrayLike = 0) -> Beams:
    def of(n: int, flow: Flow) -> Complex[Array, "user stream antenna"]:
        shape = flow.users, flow.streams, network.link(n, n).estimate.shape[-1]
        return generic(shape, 4 + n) * generic_turns(shape, 6 + n, variant)

    return _at_equal_power(network, tuple(starmap(of, enumerate(network.flows))))


def _at_equal_power(network: Network, beams: Beams) -> Beams:
    """The same directions, with each node's power split equally over its streams."""
    scaled = []
    for rows, power in zip(beams, network.limits, strict=True):
        share = power * len(power) / (rows.shape[0] * rows.shape[1])
        scaled.append(jnp.sqrt(share)[:, None, None] * _of_length_one(rows))
    return tuple(scaled)


def _of_length_one(rows: Complex[Array, "user stream n"]) -> Complex[Array, "user stream n"]:
    power = abs2(rows).sum(axis=-1, keepdims=True)
    return rows * jnp.where(power > 0, lax.rsqrt(power), 0)


def generic(shape: tuple[int, ...], seed: int) -> Complex[Array, "..."]:
    """Constants in general position. NumPy never changes the stream of `RandomState`."""
    return jnp.asarray(_generic_on_host(shape, seed), complex)


def _generic_on_host(shape: tuple[int, ...], seed: int) -> Complex[np.ndarray, "..."]:
    real, imaginary = np.random.RandomState(seed).standard_normal((2, *shape))
    return np.asarray(real + 1j * imaginary)


def generic_turns(shape: tuple[int, ...], seed: int, variant: ArrayLike) -> Complex[Array, "..."]:
    """Unit numbers that are unrelated from one whole `variant` to the next, and 1 for 0."""
    return jnp.exp(1j * (variant * jnp.asarray(np.angle(_generic_on_host(shape, seed)), float)))


def generic_angles(network: Network) -> Float[Array, " element"]:
    """The angles of `generic` for the live elements, however many dead ones follow them."""
    count = network.ports
    values = jnp.asarray(np.random.RandomState(8).standard_normal(2 * count), float)
    return jnp.arctan2(values[network.wiring.live + np.arange(count)], values[:count])


def own_channels(network: Network, flow: int, theta: Phases) -> Complex[Array, "user rx tx"]:
    """`D̂ + Ĝ Θ B̂` from each user's transmitter to its receiver."""
    channel = channel_between(network, flow, flow, theta)
    channel = channel.reshape(-1, *channel.shape[2:])
    if not (stations := network.stations.get(flow)):
        return channel
    is_broadcast = network.flows[flow].is_broadcast
    return stations.served(channel) if is_broadcast else stations.served(channel.mT).mT


def _mixed(
    weights: Complex[Array, "node antenna"], rows: Float[Array, "node antenna 2 element"]
) -> Float[Array, "2 element"]:
    return irs_rows.combine(weights.reshape(1, -1), rows.reshape(-1, *rows.shape[2:]))[0]


def _strongest_modes(
    channel: Complex[Array, "user rx tx"], count: int
) -> Complex[Array, "user stream tx"]:
    """Right singular vectors as rows, of any length, from the smaller of the two Gram matrices."""
    _, rx, tx = channel.shape
    if tx <= rx:
        return eigh(product(hermitian(channel), channel))[1].mT[:, ::-1][:, :count]
    return product(_strongest_modes(hermitian(channel), count), channel.conj())
