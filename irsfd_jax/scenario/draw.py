"""One random drop of a scenario, which depends on the seed and the drop's index alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.core import irs_rows
from irsfd_jax.core.link import Link
from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import (
    BETWEEN_IRSS,
    HOPS,
    HOPS_OF,
    LISTENER,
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
from irsfd_jax.model.randomness import drop_key, uniform_pairs
from irsfd_jax.model.translation import Translation
from irsfd_jax.scenario.channel_model import Channel
from irsfd_jax.scenario.distribution import PURE_LINE_OF_SIGHT, Distribution, LinkSet
from irsfd_jax.scenario.fading import Arrays, Keys, delayed, draw_channels
from irsfd_jax.scenario.geometry import Area, by_user, serving_of
from irsfd_jax.scenario.link_budget import with_intercell_gain
from irsfd_jax.units import LIGHT_SPEED, from_db

Mix = Callable[[Array, Array, Array], Array]  # as `rician`

_TIE_DB = 1e-3  # of stations this close, the nearest serves. Round-off could beat an exact test.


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
        if purpose not in ("fading", "taps", "fading of models") or again is None:
            return drop_key(seed, index, purpose, irs)
        own = "statistics" if purpose == "fading" else purpose
        return jax.random.fold_in(drop_key(seed, index, own, irs), again)

    def drawn(links: LinkSet) -> dict[str, Any]:
        return _draw_links(links, moves, dist.serving, partial(keys, links.irs), mix or rician)

    moves = moves_in_drop(dist, seed, index)
    fields: dict[str, Any] = dist.numbers | dict(dist.counts) | drawn(dist.links)
    runs = [jax.vmap(drawn)(run) for run in dist.hops]
    for name in runs[0] if runs else ():
        fields[name] = _joined(name, [run[name] for run in runs], fields["irs_sizes"])
    for name, centres in dist.depths.items():
        depths = centres + jnp.sum(moves[name][:, None] * dist.normals[None], axis=-1)
        fields[SIDES[name]] = ((depths if runs else depths[:, 0]) > 0).astype(float)
    if between := [jax.vmap(drawn)(run)[BETWEEN_IRSS] for run in dist.between]:
        fields[BETWEEN_IRSS] = _between_irss(dist, between, Problem(**fields))
    return Problem(**fields)


def mean_drop(dist: Distribution, seed: ArrayLike, index: ArrayLike) -> Problem:
    """The mean over fading: the lines of sight."""
    return draw_drop(dist, seed, index, mix=lambda k, x, y: rician(k, x, jnp.zeros_like(y)))


def spread_of_drop(dist: Distribution, seed: ArrayLike, index: ArrayLike) -> Problem:
    """In place of each entry, its standard deviation over fading."""
    return draw_drop(dist, seed, index, mix=lambda k, x, y: rician(k, 0 * x, jnp.ones_like(y)))


def scattered_part(
    dist: Distribution, seed: ArrayLike, index: ArrayLike, again: ArrayLike
) -> Problem:
    """One fading, less the mean."""
    return draw_drop(dist, seed, index, again, lambda k, x, y: rician(k, 0 * x, y))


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
    shapes = {x: (n,) for name, n in dist.nodes for x in sources[name]}
    uniform = uniform_pairs(drop_key(seed, index, "positions"), shapes)
    moves = {"irs": jnp.zeros(3), "bs": jnp.zeros((dist.links.stations, 3))}
    for name, area in dist.areas.items():
        moves[name] = _within(area, jnp.concatenate([uniform[x] for x in sources[name]]))
    return moves | ({"bs": moves["bs"][0]} if dist.links.stations == 1 else {})


def _within(area: Area, uniform: Float[Array, "4 user"]) -> Float[Array, "user 3"]:
    """Uniform in a disc, or in a box."""
    angle = 2 * jnp.pi * uniform[1]
    along, across = jnp.eye(3)[0], jnp.asarray(area.across)
    direction = jnp.outer(jnp.cos(angle), along) + jnp.outer(jnp.sin(angle), across)
    in_disc = area.radius * jnp.sqrt(uniform[0])[:, None] * direction
    return in_disc + area.box[None] * (uniform[:3].T - 0.5)


def _draw_links(
    links: LinkSet, moves: Arrays, rule: str | None, keys: Keys, mix: Mix
) -> dict[str, Any]:
    """A problem's fields: the links and, with a `rule`, which station serves each user."""
    fields: dict[str, Any] = {}
    for name, (channel, metres) in draw_channels(links, moves, keys).items():
        gain_db, shape = _mean_and_shape(jnp.asarray(channel.gain_db), metres.ndim)
        for direction in (x for x in SERVING if rule and OWN_LINK[x] == name):
            strength = by_user(name, gain_db)
            is_strongest = strength >= strength.max(axis=1, keepdims=True) - _TIE_DB
            serving = serving_of(str(rule), jnp.where(is_strongest, by_user(name, metres), jnp.inf))
            fields[SERVING[direction]] = serving.astype(float)
            if links.intercell_gain_db is not None:
                gain_db = with_intercell_gain(name, gain_db, serving, links.intercell_gain_db)
        fields[name] = _link(links, name, channel._replace(gain_db=gain_db), shape, metres, mix)
    return fields


def _mean_and_shape(gain_db: Array, axes: int) -> tuple[Float[Array, "*users"], Array | None]:
    """A gain for each pair of antennas, as their mean and their amplitudes over it."""
    if gain_db.ndim == axes:
        return gain_db, None
    mean = from_db(gain_db).mean(axis=(-2, -1), keepdims=True)
    return 10 * jnp.log10(mean[..., 0, 0]), jnp.sqrt(
        from_db(gain_db) / jnp.where(mean > 0, mean, 1)
    )


def _link(
    links: LinkSet, name: str, channel: Channel, shape: Array | None, metres: Array, mix: Mix
) -> Link:
    mean, gain, scattered = links.means[name], from_db(channel.gain_db), channel.scattered
    factor, relative = jnp.minimum(channel.rician, PURE_LINE_OF_SIGHT), mean.errors.relative
    if LISTENER in ends(name):
        scattered *= mean.known
        relative = jnp.where((mean.known > 0) | (relative == 0), relative, 1 / (1 + factor))
    fading = mix(factor[None, ..., None, None], channel.line_of_sight, scattered)
    fading = fading if shape is None else shape[None] * fading
    variance = relative * gain + mean.errors.absolute
    # Shrinking both by one factor leaves the true channel's mean power at `gain`.
    shrinks = links.keeps_power & (variance > 0) & (mean.known > 0)
    shrink = jnp.where(shrinks, gain / (gain + variance), 1)
    amplitude, axis = jnp.sqrt(shrink * gain), None
    if links.subcarriers:
        amplitude = amplitude[None] * delayed(links, metres / LIGHT_SPEED)
        axis = subcarrier_axis_of(name, [SUBCARRIER])
    estimate = amplitude[..., None, None] * (fading if links.subcarriers else fading[0])
    if links.stations == 1 or "bs" not in ends(name):
        return Link(estimate, shrink * variance, subcarrier_axis=axis)
    return _of_all_stations(name, estimate, shrink * variance, axis)


def _between_irss(
    dist: Distribution, runs: list[Link], problem: Problem
) -> Complex[Array, "_n _n"]:
    """S, from the links in the direction of a downlink. The uplink's are their transposes."""
    sizes, each = problem.elements_of_each_irs, (x for run in runs for x in run.estimate)
    blocks = dict(zip(dist.pairs, each, strict=True))
    down = jnp.block([
        [blocks.get((a, b), jnp.zeros((rows, columns), complex)) for a, columns in enumerate(sizes)]
        for b, rows in enumerate(sizes)
    ])  # fmt: skip
    return (
        down + down.T if problem.directions[1:] else down if "dl" in problem.directions else down.T
    )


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


def rician(
    factor: Float[Array, "*#n"], direct: Complex[Array, "*#n"], scattered: Complex[Array, "*#n"]
) -> Complex[Array, "*n"]:
    return (jnp.sqrt(factor) * direct + scattered) / jnp.sqrt(1 + factor)
