"""Each link of a drop as a `Channel`: a line of sight and Gaussian fading, and then its models."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.core.linalg import EXACT
from irsfd_jax.core.normals import past_dead_ends
from irsfd_jax.model.layout import LINK_AXES, ends
from irsfd_jax.model.randomness import complex_normals, key_of_model, uniform_pairs
from irsfd_jax.scenario.channel_model import Channel, Places, length
from irsfd_jax.scenario.distribution import LinkSet, MeanLink, Wavefronts
from irsfd_jax.scenario.geometry import spans

Keys = Callable[[str], PRNGKeyArray]  # from a purpose
Arrays = dict[str, Array]  # by link, or by node

_TAPS = 64


def draw_channels(links: LinkSet, moves: Arrays, keys: Keys) -> dict[str, tuple[Channel, Array]]:
    """With the axes of a link's pairs of nodes, after any subcarriers. And their distances."""
    shapes, scattered = links.shapes, _scattered(links, keys)
    angles = uniform_pairs(keys("angles"), {name: x[:-2] for name, x in shapes.items()})
    of_models = keys("models"), keys("fading of models")

    def of(name: str, mean: MeanLink) -> tuple[Channel, Array]:
        (start, end), shape, own = ends(name), shapes[name], angles[name] * links.spread
        shift, at_random = spans(moves[start], moves[end]), random_line_of_sight(own, *shape[-2:])
        sight, detours = at_random
        if links.wavefronts and mean.models.path_loss:
            sight, detours = geometric_line_of_sight(links.wavefronts, mean, shift)
        moved = mean.places.start + jnp.broadcast_to(moves[start], shift.shape)
        places = replace(mean.places, start=moved, span=mean.places.span + shift, detours=detours)
        white = scattered.get(name, jnp.zeros((1, *shape), complex))
        plain = Channel(
            jnp.zeros(shape[:-2]), jnp.full(shape[:-2], mean.rician), sight[None], white
        )
        channel = _modelled(links, mean, places, plain, *of_models)
        if mean.si_gain_db is not None:
            si = near_field(*links.near_field, *shape[-2:]) if links.near_field else at_random[0]
            si = jnp.broadcast_to(si, (1, *shape))
            channel = _with_si(channel, plain._replace(gain_db=mean.si_gain_db, line_of_sight=si))
        return channel, places.distance

    return {name: of(name, mean) for name, mean in links.means.items()}


def _modelled(
    links: LinkSet, mean: MeanLink, places: Places, channel: Channel, key: Array, fading: Array
) -> Channel:
    """A link and its way back, between the BS and an IRS or two stations, share one `key`."""
    name, pairs = places.link, mean.shape[:-2]
    numbers = np.arange(math.prod(pairs), dtype=np.uint32).reshape(pairs)
    both_ways = np.minimum(numbers, numbers.T) if name == "bs_to_bs" else numbers
    there = "bs_to_irs" if name == "irs_to_bs" else name
    shared = replace(places, offsets_ghz=_offsets_ghz(links))

    def of_one_pair(own: dict[str, Any], number: Array, either: Array, now: Channel) -> Channel:
        for n, model in enumerate(mean.models):
            if model is not None:
                keys = key_of_model(key, there, n, either), key_of_model(fading, name, n, number)
                now = model(replace(shared, **own, key=keys[0], fading_key=keys[1]), now)
        return now

    each: Callable[..., Channel] = of_one_pair
    for _ in pairs:
        each = jax.vmap(each, (0, 0, 0, axes := Channel(0, 0, 1, 1)), axes)  # type: ignore[arg-type]
    own = {"start": places.start, "span": places.span, "detours": places.detours}
    return each(own, jnp.asarray(numbers), jnp.asarray(both_ways), channel)


def _with_si(between: Channel, si: Channel) -> Channel:
    """A station's link to itself has no length, and no model changes it."""
    pairs = np.shape(between.rician)
    is_si = np.eye(math.isqrt(math.prod(pairs)), dtype=bool).reshape(pairs)
    of_gains = is_si.reshape(pairs + (1,) * (np.ndim(between.gain_db) - len(pairs)))
    masks = of_gains, is_si, *[is_si[None, ..., None, None]] * 2
    return Channel(*map(jnp.where, masks, si, between))


def _scattered(links: LinkSet, keys: Keys) -> Arrays:
    """With a first axis of subcarriers. A link with few paths has no use for one."""
    shapes = {k: x.shape for k, x in links.means.items() if not x.paths or k == "bs_to_bs"}
    scattered = complex_normals(keys("fading"), shapes) if shapes else {}
    for name, shape in shapes.items():
        if links.live is not None and "element" in LINK_AXES[name]:
            axis = LINK_AXES[name].index("element")
            rows, elements = math.prod(shape[:axis]), shape[axis]
            numbers = scattered[name].reshape(rows * elements, -1)
            numbers = past_dead_ends(numbers, 0, rows, elements, elements - links.live)
            scattered[name] = numbers.reshape(shape)
    if links.subcarriers and scattered:
        return _over_band(links, scattered, keys)
    return {name: x[None] for name, x in scattered.items()}


def _over_band(links: LinkSet, at_carrier: Arrays, keys: Keys) -> Arrays:
    """`Σ a exp(−j2π f t)` over taps of equal power, whose sum is the narrowband drop's fading.

    Each tap's delay t is drawn in its own quantile of the exponential profile.
    """
    places = uniform_pairs(keys("delays"), dict.fromkeys(at_carrier, (_TAPS,)))
    taps = complex_normals(keys("taps"), {k: (_TAPS, *x.shape) for k, x in at_carrier.items()})

    def of(name: str) -> Array:
        later = (jnp.arange(_TAPS, 0, -1) - places[name][0]) / _TAPS
        turns = delayed(links, -links.means[name].delay_spread_ns * jnp.log(later))
        mean = turns.mean(axis=1, keepdims=True)
        weights = jnp.concatenate([mean, (turns - mean) / math.sqrt(_TAPS)], axis=1)
        values = jnp.concatenate([at_carrier[name][None], taps[name]])
        return jnp.tensordot(weights, values, 1, precision=EXACT)

    return {name: of(name) for name in at_carrier}


def _offsets_ghz(links: LinkSet) -> Float[Array, " _subcarrier"]:
    count = links.subcarriers or 1
    return links.bandwidth_ghz * (jnp.arange(count) - (count - 1) / 2) / count


def delayed(links: LinkSet, delays_ns: Float[Array, "*n"]) -> Complex[Array, "_subcarrier *n"]:
    """`exp(−j2π f t)`, where f is a subcarrier's distance from the carrier."""
    return jnp.exp(-2j * jnp.pi * jnp.tensordot(_offsets_ghz(links), delays_ns, 0, precision=EXACT))


def geometric_line_of_sight(
    waves: Wavefronts, mean: MeanLink, shift: Float[Array, "*users 3"]
) -> tuple[Complex[Array, "*users rx tx"], Float[Array, "*users rx tx"]]:
    """`exp(−j2π r / λ)`, and `Places.detours`.

    Single precision cannot hold r / λ, so it is summed from small parts.
    """
    span = jnp.asarray(mean.places.span)
    offsets = spans(mean.places.tx_antennas, mean.places.rx_antennas)[(None,) * (span.ndim - 1)]
    centre = mean.turns + waves.waves_per_metre * _growth(span, shift, 1.0) % 1
    detours = _growth((span + shift)[..., None, None, :], offsets, waves.wavelength)
    return jnp.exp(-2j * jnp.pi * (centre[..., None, None] + detours)), detours


def _growth(
    span: Float[Array, "*#each 3"], step: Float[Array, "*#each 3"], unit: ArrayLike
) -> Float[Array, "*each"]:
    """`(‖span + unit · step‖ − ‖span‖) / unit`. At a unit of 0, it is the step along the span."""
    both = length(span + unit * step) + length(span)
    return jnp.sum((2 * span + unit * step) * step, axis=-1) / jnp.where(both > 0, both, 1)


def random_line_of_sight(
    angles: Float[Array, "2 *users"], rx: int, tx: int
) -> tuple[Complex[Array, "*users rx tx"], Float[Array, "*users rx tx"]]:
    """`a_rx a_txᴴ` with `a_n = exp(jπ n sin φ)` for linear arrays, and `Places.detours`."""

    def line(angle: Array, size: int) -> tuple[Array, Array]:
        index = jnp.broadcast_to(jnp.arange(size, dtype=float), (*angle.shape, size))
        sine = jnp.sin(angle)[..., None]
        return jnp.exp(1j * jnp.pi * index * sine), index * sine / 2

    (a, arriving), (b, leaving) = line(angles[0], rx), line(angles[1], tx)
    return a[..., :, None] * b.conj()[..., None, :], leaving[..., None, :] - arriving[..., :, None]


def near_field(gap: ArrayLike, angle_deg: ArrayLike, rx: int, tx: int) -> Complex[Array, "rx tx"]:
    """Spherical waves `exp(−j2πr) / r` between two linear arrays, with r in wavelengths.

    The receive array starts `gap` past the transmit array's end, at an angle to its line.
    """
    receive = gap + jnp.arange(rx) / 2 * jnp.exp(1j * jnp.deg2rad(angle_deg))
    distance = jnp.abs(receive[:, None] + jnp.arange(tx)[None] / 2)
    return jnp.exp(-2j * jnp.pi * distance) / (distance * jnp.sqrt(jnp.mean(distance**-2)))
