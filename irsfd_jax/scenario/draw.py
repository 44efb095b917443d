"""One random drop of a scenario, which depends on the seed and the drop's index alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.model import irs_rows
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import HOPS, LINK_AXES, OWN_LINK, SIDES, element_axis_of, ends
from irsfd_jax.model.linalg import EXACT
from irsfd_jax.model.link import Link
from irsfd_jax.model.padding import past_dead_ends
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.randomness import complex_normals, drop_key, uniform_pairs
from irsfd_jax.model.surfaces import surface_of
from irsfd_jax.scenario.distribution import Area, Band, Distribution, Wavefronts
from irsfd_jax.scenario.link_budget import spans
from irsfd_jax.units import LIGHT_SPEED, from_db

Keys = Callable[[str], PRNGKeyArray]  # from a purpose
Mix = Callable[[ArrayLike, Array, Array], Array]  # as `rician`

_TAPS = 64


def draw_drop(
    law: Distribution,
    seed: ArrayLike,
    index: ArrayLike,
    again: ArrayLike | None = None,
    mix: Mix | None = None,
) -> Problem:
    """With white errors: `model.correlation` adds a scenario's correlation.

    Each value of `again` gives another fading at the drop's places, and none the drop's own.
    """

    def keys(purpose: str, irs: ArrayLike | None = None) -> PRNGKeyArray:
        if purpose not in ("fading", "taps") or again is None:
            return drop_key(seed, index, purpose, irs)
        own = "statistics" if purpose == "fading" else purpose
        return jax.random.fold_in(drop_key(seed, index, own, irs), again)

    links = partial(_links, mix or rician)
    shifts = random_shifts(law, keys("positions"))
    fields: dict[str, Any] = law.numbers | dict(law.streams) | _sides(law, shifts)
    if (several := law.each_irs) is None:
        return Problem(**fields, **links(law, shifts, keys))  # type: ignore[arg-type]
    count = len(several.spread)  # type: ignore[arg-type]
    each = jax.vmap(lambda own, n: links(own, shifts, partial(keys, irs=n)))(
        several, jnp.arange(count)
    )
    fields |= {name: _joined(name, hops) for name, hops in each.items()}
    fields |= links(law.only(law.links.keys() - each.keys()), shifts, keys)
    return Problem(**fields, irs_count=count)


def mean_drop(law: Distribution, seed: ArrayLike, index: ArrayLike) -> Problem:
    """The mean over fading: the lines of sight."""
    return draw_drop(law, seed, index, mix=lambda k, x, y: rician(k, x, jnp.zeros_like(y)))


def spread_of_drop(law: Distribution, seed: ArrayLike, index: ArrayLike) -> Problem:
    """In place of each entry, its standard deviation over fading."""
    return draw_drop(law, seed, index, mix=lambda k, x, y: rician(k, 0 * x, jnp.ones_like(y)))


def _links(mix: Mix, law: Distribution, shifts: dict[str, Array], keys: Keys) -> dict[str, Link]:
    direct, scattered = _lines_of_sight(law, shifts, keys), _scattered(law, keys)
    if law.band:
        direct = {name: x[None] for name, x in direct.items()}
        scattered = _scattered_over_band(law, law.band, scattered, keys)
    fading = {k: mix(x.rician, direct[k], scattered[k]) for k, x in law.links.items()}
    return {k: _link(law, k, shifts[k], fading[k]) for k in law.links}


def _joined(name: str, hops: Link) -> Link:
    """One hop to all IRSs, from one to each."""
    assert hops.error_var is not None
    estimate = jnp.concatenate(list(hops.estimate), axis=element_axis_of(name))
    variances = jnp.moveaxis(hops.error_var, 0, -1)
    mean = variances.mean(axis=-1, keepdims=True)
    profile = jnp.where(mean > 0, variances / mean, 1)
    return replace(hops, estimate=estimate, error_var=mean[..., 0], error_profile=profile)


def _sides(law: Distribution, shifts: dict[str, Array]) -> dict[str, Array]:
    sides = {}
    for name, key in ((name, key) for name, key in SIDES.items() if key in law.depths):
        moves = shifts[HOPS[name][1]] * (1 if name == "dl" else -1)
        depth = law.depths[key] + jnp.sum(moves * jnp.asarray(law.normal)[None], axis=-1)
        sides[key] = (depth > 0).astype(float)
    return sides


def random_phases(seed: ArrayLike, index: ArrayLike, like: Problem) -> Design:
    """Phases uniform on the circle, or the allowed ones next to them, for the IRS of a drop."""
    surface = surface_of(like)
    shapes = {"bs_to_irs": (like.sizes["element"] * surface.ports_an_element,)}
    turns = uniform_pairs(drop_key(seed, index, "phases"), shapes)["bs_to_irs"][0]
    phases = irs_rows.from_complex(jnp.exp(2j * jnp.pi * turns))
    return Design(**surface.to_design(surface.at_phases(phases)))


def _lines_of_sight(law: Distribution, shifts: dict[str, Array], keys: Keys) -> dict[str, Array]:
    shapes = dict(law.shapes)
    turns = uniform_pairs(keys("angles"), {x: y[:-2] for x, y in shapes.items()})

    def of(name: str) -> Array:
        if name == "bs_to_bs" and law.near_field:
            return near_field(*law.near_field, *shapes[name])
        if name == "bs_to_bs" or law.wavefronts is None:
            return line_of_sight(turns[name] * law.spread, *shapes[name][-2:])
        return geometric_line_of_sight(law.wavefronts, name, law.links[name].span, shifts[name])

    return {name: of(name) for name in shapes}


def _scattered(law: Distribution, keys: Keys) -> dict[str, Array]:
    scattered = complex_normals(keys("fading"), dict(law.shapes))
    for name, shape in law.shapes:
        if law.live is not None and "element" in LINK_AXES[name]:
            axis = LINK_AXES[name].index("element")
            rows, elements = math.prod(shape[:axis]), shape[axis]
            numbers = scattered[name].reshape(rows * elements, -1)
            numbers = past_dead_ends(numbers, 0, rows, elements, elements - law.live)
            scattered[name] = numbers.reshape(shape)
    return {name: _correlated(law, name, x) for name, x in scattered.items()}


def _correlated(
    law: Distribution, name: str, white: Complex[Array, "*each"]
) -> Complex[Array, "*each"]:
    if law.irs_grid is None or "element" not in LINK_AXES[name]:
        return white
    root = jnp.asarray(sinc_correlation_root(*law.irs_grid))
    product = "lk,...kt->...lt" if ends(name)[1] == "irs" else "lk,...rk->...rl"
    return jnp.einsum(product, root, white, precision=EXACT)


def _scattered_over_band(
    law: Distribution, band: Band, at_carrier: dict[str, Array], keys: Keys
) -> dict[str, Array]:
    """`Σ a exp(−j2π f t)` over taps of equal power, whose sum is the narrowband drop's fading.

    Each tap's delay t is drawn in its own quantile of the exponential profile.
    """
    places = uniform_pairs(keys("delays"), dict.fromkeys(at_carrier, (_TAPS,)))
    taps = complex_normals(keys("taps"), {name: (_TAPS, *shape) for name, shape in law.shapes})

    def of(name: str) -> Array:
        later = (jnp.arange(_TAPS, 0, -1) - places[name][0]) / _TAPS
        turns = _delayed(band, -band.delay_spreads_ns[name] * jnp.log(later))
        mean = turns.mean(axis=1, keepdims=True)
        weights = jnp.concatenate([mean, (turns - mean) / math.sqrt(_TAPS)], axis=1)
        values = jnp.concatenate([at_carrier[name][None], _correlated(law, name, taps[name])])
        return jnp.tensordot(weights, values, 1, precision=EXACT)

    return {name: of(name) for name in at_carrier}


def _delayed(band: Band, delays_ns: Float[Array, "*each"]) -> Complex[Array, "_subcarrier *each"]:
    """`exp(−j2π f t)`, where f is a subcarrier's distance from the carrier."""
    count = band.subcarriers
    frequencies = band.width_ghz * (jnp.arange(count) - (count - 1) / 2) / count
    return jnp.exp(-2j * jnp.pi * jnp.tensordot(frequencies, delays_ns, 0, precision=EXACT))


def _link(
    law: Distribution, name: str, shift: Float[Array, "*users 3"], fading: Complex[Array, "... r t"]
) -> Link:
    mean = law.links[name]
    gain = from_db(mean.path_loss.gain_db(metres := length(mean.span + shift)))
    variance = mean.errors.relative * gain + mean.errors.absolute
    # Shrinking both by one factor leaves the true channel's mean power at `gain`.
    shrink = jnp.where(law.keeps_power & (variance > 0), gain / (gain + variance), 1)
    factor, axis = jnp.sqrt(shrink * gain), None
    if law.band:
        factor, axis = factor[None] * _delayed(law.band, metres / LIGHT_SPEED), -fading.ndim
    return Link(factor[..., None, None] * fading, shrink * variance, subcarrier_axis=axis)


def random_shifts(law: Distribution, key: PRNGKeyArray) -> dict[str, Float[Array, "..."]]:
    """What the users' places add to the mean span of each link."""
    shapes = dict(law.shapes)
    sources = {name: (OWN_LINK[name], HOPS[name][1]) for name in law.areas}
    uniform = uniform_pairs(
        key, {x: shapes[pair[0]][:1] for pair in sources.values() for x in pair}
    )
    moves = dict.fromkeys(("bs", "irs"), jnp.zeros(3))
    for name, area in law.areas.items():
        moves[name] = _within(area, jnp.concatenate([uniform[x] for x in sources[name]]))
    return {link: spans(*(moves[node] for node in ends(link))) for link in law.links}


def _within(area: Area, uniform: Float[Array, "4 user"]) -> Float[Array, "user 3"]:
    """Uniform in a disc, or in a box."""
    angle = 2 * jnp.pi * uniform[1]
    direction = jnp.outer(jnp.cos(angle), jnp.eye(3)[0]) + jnp.outer(
        jnp.sin(angle), jnp.asarray(area.across)
    )
    in_disc = area.radius * jnp.sqrt(uniform[0])[:, None] * direction
    return in_disc + jnp.asarray(area.box)[None] * (uniform[:3].T - 0.5)


def length(vectors: Float[Array, "*each 3"]) -> Float[Array, "*each"]:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def geometric_line_of_sight(
    waves: Wavefronts, link: str, span: Float[Array, "*users 3"], shift: Float[Array, "*users 3"]
) -> Complex[Array, "*users rx tx"]:
    """`exp(−j2π r / λ)`. Single precision cannot hold r / λ, so it is summed from small parts."""
    rx, tx = (waves.offsets[axis] for axis in LINK_AXES[link][-2:])
    offsets = spans(tx, rx).reshape(*[1] * (span.ndim - 1), len(rx), len(tx), 3)
    centre = waves.turns[link] + waves.waves_per_metre * _growth(span, shift, 1.0) % 1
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
    factor: ArrayLike,
    direct: Complex[Array, "*#users rx tx"],
    scattered: Complex[Array, "*#users rx tx"],
) -> Complex[Array, "*users rx tx"]:
    return (jnp.sqrt(factor) * direct + scattered) / jnp.sqrt(1 + factor)


@cache
def sinc_correlation_root(spacing: float, grid: tuple[int, int]) -> Float[np.ndarray, "n n"]:
    """`R^½`, where `R = sinc(2 · distance)` in wavelengths: isotropic scattering."""
    row, column = np.divmod(np.arange(grid[0] * grid[1]), grid[1])
    distance = spacing * np.hypot(row[:, None] - row, column[:, None] - column)
    values, vectors = np.linalg.eigh(np.sinc(2 * distance))
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def fading_correlation(law: Distribution, elements: int) -> Float[np.ndarray, "_n _n"]:
    """Of the scattered paths, across the elements of all IRSs."""
    if law.irs_grid is None:
        return np.eye(elements)
    root = sinc_correlation_root(*law.irs_grid)
    return np.kron(np.eye(elements // len(root)), root @ root)
