"""One random drop of a scenario, which depends on the seed and the drop's index alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.core import irs_rows
from irsfd_jax.core.linalg import EXACT
from irsfd_jax.core.link import Link
from irsfd_jax.core.normals import past_dead_ends
from irsfd_jax.model.correlation import block_diagonal
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import (
    HOPS,
    HOPS_OF,
    LINK_AXES,
    LISTENER,
    NODE_AXIS,
    OWN_LINK,
    SERVING,
    SIDES,
    SUBCARRIER,
    element_axis_of,
    ends,
    station_axes,
    subcarrier_axis_of,
)
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.randomness import complex_normals, drop_key, uniform_pairs
from irsfd_jax.model.translation import Translation
from irsfd_jax.scenario.distribution import Distribution, LinkSet, MeanLink, Wavefronts
from irsfd_jax.scenario.geometry import Area, by_user, serving_of, spans
from irsfd_jax.scenario.link_budget import with_intercell_gain
from irsfd_jax.scenario.settings import Scenario, each_irs
from irsfd_jax.units import LIGHT_SPEED, from_db

Keys = Callable[[str], PRNGKeyArray]  # from a purpose
Mix = Callable[[ArrayLike, Array, Array], Array]  # as `rician`
Arrays = dict[str, Array]  # by link, or by node

_TAPS = 64


def draw_drop(
    dist: Distribution,
    seed: ArrayLike,
    index: ArrayLike,
    again: ArrayLike | None = None,
    mix: Mix | None = None,
) -> Problem:
    """With white errors: `model.correlation` adds a scenario's correlation.

    Each value of `again` gives another fading at the drop's places, and none the drop's own.
    """

    def keys(irs: ArrayLike | None, purpose: str) -> PRNGKeyArray:
        if purpose not in ("fading", "taps") or again is None:
            return drop_key(seed, index, purpose, irs)
        own = "statistics" if purpose == "fading" else purpose
        return jax.random.fold_in(drop_key(seed, index, own, irs), again)

    def drawn(links: LinkSet) -> dict[str, Link]:
        return _draw_links(links, moves, serving, partial(keys, links.irs), mix or rician)

    moves = moves_in_drop(dist, seed, index)
    serving = _serving(dist, moves)
    fields: dict[str, Any] = dist.numbers | dict(dist.counts) | drawn(dist.links)
    fields |= {
        SERVING[x]: serving[OWN_LINK[x]].astype(float) for x in SERVING if OWN_LINK[x] in serving
    }
    runs = [jax.vmap(drawn)(run) for run in dist.hops]
    for name in runs[0] if runs else ():
        fields[name] = _joined(name, [run[name] for run in runs], fields["irs_sizes"])
    for name, centres in dist.depths.items():
        depths = centres + jnp.sum(moves[name][:, None] * dist.normals[None], axis=-1)
        fields[SIDES[name]] = ((depths if runs else depths[:, 0]) > 0).astype(float)
    return Problem(**fields)


def mean_drop(dist: Distribution, seed: ArrayLike, index: ArrayLike) -> Problem:
    """The mean over fading: the lines of sight."""
    return draw_drop(dist, seed, index, mix=lambda k, x, y: rician(k, x, jnp.zeros_like(y)))


def spread_of_drop(dist: Distribution, seed: ArrayLike, index: ArrayLike) -> Problem:
    """In place of each entry, its standard deviation over fading."""
    return draw_drop(dist, seed, index, mix=lambda k, x, y: rician(k, 0 * x, jnp.ones_like(y)))


def random_phases(seed: ArrayLike, index: ArrayLike, like: Problem) -> Design:
    """Phases uniform on the circle, or the allowed ones next to them, for the IRS of a drop."""
    translation = Translation([like])
    shapes = {"bs_to_irs": (translation.ports,)}
    turns = uniform_pairs(drop_key(seed, index, "phases"), shapes)["bs_to_irs"][0]
    phases = irs_rows.from_complex(jnp.exp(2j * jnp.pi * turns))
    return Design(**translation.surfaces(translation.surface.wiring.at_phases(phases))[0])


def moves_in_drop(dist: Distribution, seed: ArrayLike, index: ArrayLike) -> Arrays:
    """Of each node, from its centre. A place takes the random numbers of two of its links."""
    sources = {name: (OWN_LINK[name], HOPS[name][1]) for name in OWN_LINK}
    sources |= {"bs": HOPS_OF["bs_to_bs"], LISTENER: ("bs_to_listener", "irs_to_listener")}
    sizes = dict(dist.links.sizes)
    counts = {x: sizes[NODE_AXIS[x]] if x in NODE_AXIS else dist.links.stations for x in dist.areas}
    shapes = {x: (n,) for name, n in counts.items() for x in sources[name]}
    uniform = uniform_pairs(drop_key(seed, index, "positions"), shapes)
    moves = {"irs": jnp.zeros(3), "bs": jnp.zeros((dist.links.stations, 3))}
    for name, area in dist.areas.items():
        moves[name] = _within(area, jnp.concatenate([uniform[x] for x in sources[name]]))
    return moves | ({"bs": moves["bs"][0]} if dist.links.stations == 1 else {})


def _shift(moves: Arrays, link: str) -> Float[Array, "*users 3"]:
    return spans(*(moves[node] for node in ends(link)))  # type: ignore[no-any-return]


def _serving(dist: Distribution, moves: Arrays) -> Arrays:
    """By direct link, if there are cells: (user, station)."""
    own = {x: mean for x, mean in dist.links.means.items() if x in OWN_LINK.values()}
    each = {
        x: by_user(x, length(mean.span + _shift(moves, x)))
        for x, mean in own.items()
        if dist.serving
    }
    return {name: serving_of(str(dist.serving), metres) for name, metres in each.items()}


def _within(area: Area, uniform: Float[Array, "4 user"]) -> Float[Array, "user 3"]:
    """Uniform in a disc, or in a box."""
    angle = 2 * jnp.pi * uniform[1]
    along, across = jnp.eye(3)[0], jnp.asarray(area.across)
    direction = jnp.outer(jnp.cos(angle), along) + jnp.outer(jnp.sin(angle), across)
    in_disc = area.radius * jnp.sqrt(uniform[0])[:, None] * direction
    return in_disc + area.box[None] * (uniform[:3].T - 0.5)


def _draw_links(
    links: LinkSet, moves: Arrays, serving: Arrays, keys: Keys, mix: Mix
) -> dict[str, Link]:
    shapes, scattered = links.shapes, _scattered(links, keys)
    angles = uniform_pairs(keys("angles"), {name: x[:-2] for name, x in shapes.items()})

    def link(name: str, mean: MeanLink) -> Link:
        shift, antennas = _shift(moves, name), shapes[name][-2:]
        sight = at_random = line_of_sight(angles[name] * links.spread, *antennas)
        if links.wavefronts and (name != "bs_to_bs" or links.stations > 1):
            sight = geometric_line_of_sight(links.wavefronts, name, mean, shift)
        if name == "bs_to_bs":
            si = near_field(*links.near_field, *antennas) if links.near_field else at_random
            is_si = np.eye(links.stations, dtype=bool).reshape(*shapes[name][:-2], 1, 1)
            sight = jnp.where(is_si, jnp.broadcast_to(si, sight.shape), sight)
        known = mean.known * scattered[name] if LISTENER in ends(name) else scattered[name]
        fading = mix(mean.rician, sight[None] if links.subcarriers else sight, known)
        gain_db = mean.path_loss.gain_db(metres := length(mean.span + shift))
        if links.intercell_gain_db is not None and name in serving:
            gain_db = with_intercell_gain(name, gain_db, serving[name], links.intercell_gain_db)
        gain = from_db(gain_db)
        variance = mean.errors.relative * gain + mean.errors.absolute
        # Shrinking both by one factor leaves the true channel's mean power at `gain`.
        shrinks = links.keeps_power & (variance > 0) & (mean.known > 0)
        shrink = jnp.where(shrinks, gain / (gain + variance), 1)
        factor, axis = jnp.sqrt(shrink * gain), None
        if links.subcarriers:
            factor = factor[None] * _delayed(links, metres / LIGHT_SPEED)
            axis = subcarrier_axis_of(name, [SUBCARRIER])
        estimate, variance = factor[..., None, None] * fading, shrink * variance
        if links.stations == 1 or "bs" not in ends(name):
            return Link(estimate, variance, subcarrier_axis=axis)
        return _of_all_stations(name, estimate, variance, axis)

    return {name: link(name, mean) for name, mean in links.means.items()}


def _of_all_stations(name: str, estimate: Array, variances: Array, axis: int | None) -> Link:
    """From a link with an axis of stations. Its variance is the mean over them."""
    start, end = ends(name)
    if start == "ul":
        estimate, variances = estimate.swapaxes(-4, -3), variances.T
    if start == "bs":
        estimate = lax.collapse(estimate.swapaxes(-3, -2), -2)
    if end == "bs":
        estimate = lax.collapse(estimate, -3, -1)
    axes = station_axes(name)
    factors = variances[:, None] if "irs" in axes else variances
    mean = factors.mean(tuple(range(-len(axes), 0)), keepdims=True)
    factors = jnp.where(mean > 0, factors / mean, 1)
    return Link(
        estimate,
        mean.reshape(mean.shape[: -len(axes)]),
        subcarrier_axis=axis,
        error_by_station=factors,
    )


def _joined(name: str, runs: list[Link], sizes: Sequence[int] | None) -> Link:
    """One hop to all IRSs, from one to each. Its variance is the mean over all their elements."""
    estimate = jnp.concatenate([x for run in runs for x in run.estimate], element_axis_of(name))
    variances = jnp.moveaxis(jnp.concatenate([cast(Array, run.error_var) for run in runs]), 0, -1)
    weights = None if sizes is None else jnp.array(sizes)
    mean = jnp.average(variances, axis=-1, weights=weights, keepdims=True)
    profile = jnp.where(mean > 0, variances / mean, 1)
    link = replace(runs[0], estimate=estimate, error_var=mean[..., 0], error_profile=profile)
    if link.error_by_station is None:
        return link
    each = jnp.concatenate([cast(Array, run.error_by_station) for run in runs])
    return replace(link, error_by_station=each[..., 0].T)


def _scattered(links: LinkSet, keys: Keys) -> Arrays:
    scattered = complex_normals(keys("fading"), links.shapes)
    for name, shape in links.shapes.items():
        if links.live is not None and "element" in LINK_AXES[name]:
            axis = LINK_AXES[name].index("element")
            rows, elements = math.prod(shape[:axis]), shape[axis]
            numbers = scattered[name].reshape(rows * elements, -1)
            numbers = past_dead_ends(numbers, 0, rows, elements, elements - links.live)
            scattered[name] = numbers.reshape(shape)
    scattered = {name: _correlated(links, name, x) for name, x in scattered.items()}
    return _over_band(links, scattered, keys) if links.subcarriers else scattered


def _correlated(links: LinkSet, hop: str, white: Complex[Array, "*n"]) -> Complex[Array, "*n"]:
    if links.irs_grid is None or "element" not in LINK_AXES[hop]:
        return white
    root = jnp.asarray(sinc_correlation_root(*links.irs_grid))
    product = "lk,...kt->...lt" if ends(hop)[1] == "irs" else "lk,...rk->...rl"
    return jnp.einsum(product, root, white, precision=EXACT)


def _over_band(links: LinkSet, at_carrier: Arrays, keys: Keys) -> Arrays:
    """`Σ a exp(−j2π f t)` over taps of equal power, whose sum is the narrowband drop's fading.

    Each tap's delay t is drawn in its own quantile of the exponential profile.
    """
    places = uniform_pairs(keys("delays"), dict.fromkeys(at_carrier, (_TAPS,)))
    taps = complex_normals(keys("taps"), {k: (_TAPS, *x) for k, x in links.shapes.items()})

    def of(name: str) -> Array:
        later = (jnp.arange(_TAPS, 0, -1) - places[name][0]) / _TAPS
        turns = _delayed(links, -links.means[name].delay_spread_ns * jnp.log(later))
        mean = turns.mean(axis=1, keepdims=True)
        weights = jnp.concatenate([mean, (turns - mean) / math.sqrt(_TAPS)], axis=1)
        values = jnp.concatenate([at_carrier[name][None], _correlated(links, name, taps[name])])
        return jnp.tensordot(weights, values, 1, precision=EXACT)

    return {name: of(name) for name in at_carrier}


def _delayed(links: LinkSet, delays_ns: Float[Array, "*n"]) -> Complex[Array, "_subcarrier *n"]:
    """`exp(−j2π f t)`, where f is a subcarrier's distance from the carrier."""
    count = links.subcarriers or 1
    frequencies = links.bandwidth_ghz * (jnp.arange(count) - (count - 1) / 2) / count
    return jnp.exp(-2j * jnp.pi * jnp.tensordot(frequencies, delays_ns, 0, precision=EXACT))


def length(vectors: Float[Array, "*each 3"]) -> Float[Array, "*each"]:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def geometric_line_of_sight(
    waves: Wavefronts, name: str, mean: MeanLink, shift: Float[Array, "*users 3"]
) -> Complex[Array, "*users rx tx"]:
    """`exp(−j2π r / λ)`. Single precision cannot hold r / λ, so it is summed from small parts."""
    (rx, tx), span = (waves.offsets[axis] for axis in LINK_AXES[name][-2:]), jnp.asarray(mean.span)
    offsets = spans(tx, rx).reshape(*[1] * (span.ndim - 1), len(rx), len(tx), 3)
    centre = mean.turns + waves.waves_per_metre * _growth(span, shift, 1.0) % 1
    antennas = _growth((span + shift)[..., None, None, :], offsets, waves.wavelength)
    return jnp.exp(-2j * jnp.pi * (centre[..., None, None] + antennas))


def _growth(
    span: Float[Array, "*#each 3"], step: Float[Array, "*#each 3"], unit: ArrayLike
) -> Float[Array, "*each"]:
    """`(‖span + unit · step‖ − ‖span‖) / unit`. At a unit of 0, it is the step along the span."""
    both = length(span + unit * step) + length(span)
    return jnp.sum((2 * span + unit * step) * step, axis=-1) / jnp.where(both > 0, both, 1)


def steering(angle: Float[Array, "*users"], size: int) -> Complex[Array, "*users size"]:
    """`a_n = exp(jπ n sin φ)`: a linear array at half-wavelength spacing."""
    index = jnp.broadcast_to(jnp.arange(size, dtype=float), (*angle.shape, size))
    return jnp.exp(1j * jnp.pi * index * jnp.sin(angle)[..., None])


def line_of_sight(
    angles: Float[Array, "2 *users"], rx: int, tx: int
) -> Complex[Array, "*users rx tx"]:
    """`a_rx a_txᴴ`, from the angles of arrival and of departure."""
    return steering(angles[0], rx)[..., :, None] * steering(angles[1], tx).conj()[..., None, :]


def near_field(gap: ArrayLike, angle_deg: ArrayLike, rx: int, tx: int) -> Complex[Array, "rx tx"]:
    """Spherical waves `exp(−j2πr) / r` between two linear arrays, with r in wavelengths.

    The receive array starts `gap` past the transmit array's end, at an angle to its line.
    """
    receive = gap + jnp.arange(rx) / 2 * jnp.exp(1j * jnp.deg2rad(angle_deg))
    distance = jnp.abs(receive[:, None] + jnp.arange(tx)[None] / 2)
    return jnp.exp(-2j * jnp.pi * distance) / (distance * jnp.sqrt(jnp.mean(distance**-2)))


def rician(
    factor: ArrayLike, direct: Complex[Array, "*#n"], scattered: Complex[Array, "*#n"]
) -> Complex[Array, "*n"]:
    return (jnp.sqrt(factor) * direct + scattered) / jnp.sqrt(1 + factor)


@cache
def sinc_correlation_root(spacing: float, grid: tuple[int, int]) -> Float[np.ndarray, "n n"]:
    """`R^½`, where `R = sinc(2 · distance)` in wavelengths: isotropic scattering."""
    row, column = np.divmod(np.arange(grid[0] * grid[1]), grid[1])
    distance = spacing * np.hypot(row[:, None] - row, column[:, None] - column)
    values, vectors = np.linalg.eigh(np.sinc(2 * distance))
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def fading_correlation(s: Scenario) -> Float[np.ndarray, "_n _n"]:
    """Of the scattered paths, across the elements of all IRSs."""
    if s.irs_spacing is None or not s.sizes["element"]:
        return np.eye(s.sizes["element"])
    roots = (sinc_correlation_root(s.irs_spacing, x.irs_size) for x in each_irs(s))
    return block_diagonal([root @ root for root in roots])
