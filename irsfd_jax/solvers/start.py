"""Starting points: the paper's, and generic ones that no symmetry of a problem can hold."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from irsfd_jax.model import irs_rows
from irsfd_jax.model.band import over_band
from irsfd_jax.model.factorisations import eigh
from irsfd_jax.model.folding import channel_between
from irsfd_jax.model.linalg import (
    EXACT,
    abs2,
    hermitian,
    phase_of,
    product,
    repeated,
    rsqrt_or_zero,
)
from irsfd_jax.model.network import Network, by_direction
from irsfd_jax.model.radios import Beams
from irsfd_jax.model.surfaces.elements import Phases

PERTURBATION = 0.1
_BAND_STEPS = 8


def unit_phases(network: Network) -> Phases:
    """θ = 1, unless it is fixed."""
    if not network.ports or network.surface.fixed is not None:
        return network.surface.fixed
    ones = jnp.ones(network.ports, complex)
    return network.surface.aligned(irs_rows.from_complex(ones))


def aligned_phases(
    network: Network,
    directions: Iterable[int] | None = None,
    users: Bool[Array, " user"] | None = None,
) -> Phases:
    """θ that adds up all paths between generic beams: the optimum for single antennas.

    Turning an element's phase in the channels turns it back here. For one of the `directions`, it
    is that of the problem which has no other.
    """
    if not network.ports or network.surface.fixed is not None:
        return network.surface.fixed
    direct, cascade = over_band(lambda x: _generic_paths(x, directions, users), network)
    if network.subcarriers:
        direct, cascade = _common_to_band(direct, cascade)
    return network.surface.turned(network.surface.aligned(cascade), phase_of(direct[None]))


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
    network: Network, directions: Iterable[int] | None, users: Bool[Array, " user"] | None
) -> tuple[Complex[Array, ""], Float[Array, "2 port"]]:
    direct, cascade = jnp.zeros((), complex), jnp.zeros((2, network.ports))
    for seed, index in enumerate(directions or range(len(network.weight))):
        link = network.direct[index][index].estimate
        u, v = generic(link.shape[::2], 2 * seed), generic(link.shape[1::2], 2 * seed + 1)
        if users is not None:
            own = by_direction(network, users)[index][:, None]
            u, v = (u * own, v) if len(u) == len(own) else (u, v * own)
        direct += jnp.sum(u[:, None, :, None] * link * v[None, :, None, :])
        if network.to_irs:
            g, b = network.from_irs[index].rows, network.to_irs[index].rows
            cascade += network.surface.paths(_mixed(u, g), _mixed(v, b))
        if (
            own_cascade := network.own_cascades.get((index, index))
        ) and own_cascade.rows is not None:
            each = jnp.einsum(
                "ra,rtabl,tb->rtl", u, irs_rows.to_complex(own_cascade.rows), v, precision=EXACT
            )
            each = network.surface.to_ports(each.reshape(-1, each.shape[-1]))
            reach = network.surface.reach(own_cascade.crosses.ravel().astype(float), network.ports)
            cascade += irs_rows.from_complex(
                jnp.sum(each if reach is None else each * reach, axis=0)
            )
    return direct, cascade


def eigenmodes(
    network: Network,
    streams: tuple[int, ...],
    theta: Phases,
    perturbation: ArrayLike,
    variant: ArrayLike = 0,
) -> Beams:
    """Each user's strongest eigenmodes at equal power, plus `perturbation` times generic beams."""
    modes = [_strongest_modes(own_channels(network, i, theta), n) for i, n in enumerate(streams)]
    pairs = zip(
        _at_equal_power(network, tuple(modes)),
        generic_beams(network, streams, variant),
        strict=True,
    )
    return _at_equal_power(network, tuple(mode + perturbation * other for mode, other in pairs))


def receive_modes(
    network: Network, streams: tuple[int, ...], theta: Phases, variant: ArrayLike
) -> Beams:
    """Each user's strongest eigenmodes in the reciprocal network, perturbed, and of length 1."""
    beams = []
    for index, count in enumerate(streams):
        channels = own_channels(network, index, theta).mT
        if channels.shape[-1] == 1:
            beams.append(jnp.ones((len(channels), count, 1), channels.dtype))
            continue
        modes = _of_length_one(_strongest_modes(channels, count))
        other = generic(modes.shape, 4) * generic_turns(modes.shape, 6, variant)
        beams.append(_of_length_one(modes + PERTURBATION * _of_length_one(other)))
    return tuple(beams)


def generic_beams(network: Network, streams: tuple[int, ...], variant: ArrayLike = 0) -> Beams:
    shapes = [
        (len(weight), count, network.direct[0][index].estimate.shape[-1])
        for index, (weight, count) in enumerate(zip(network.weight, streams, strict=True))
    ]
    beams = (
        generic(shape, 4 + i) * generic_turns(shape, 6 + i, variant)
        for i, shape in enumerate(shapes)
    )
    return _at_equal_power(network, tuple(beams))


def _at_equal_power(network: Network, beams: Beams) -> Beams:
    """The same directions, with each node's power split equally over its streams."""
    scaled = []
    for rows, power in zip(beams, network.power, strict=True):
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
    return jnp.arctan2(values[network.surface.live + np.arange(count)], values[:count])


def own_channels(network: Network, direction: int, theta: Phases) -> Complex[Array, "user rx tx"]:
    """`D̂ + Ĝ Θ B̂` from each user's transmitter to its receiver."""
    channel = channel_between(network, direction, direction, theta)
    return channel.reshape(-1, *channel.shape[2:])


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
