"""Channel estimates from pilots. docs/knowledge.md has the equations.

A pair of antennas has the paths `a = [d, c_1 … c_L]`, and is seen as `y = a V + n`.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.core.folding import channel_between
from irsfd_jax.core.linalg import EXACT, abs2
from irsfd_jax.core.link import Link
from irsfd_jax.model.layout import HOPS_OF, LINK_AXES, OWN_LINK, PILOT_ANTENNAS, element_axis_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.randomness import complex_normals, drop_key, is_fresh
from irsfd_jax.model.translation import network_of
from irsfd_jax.scenario import link_budget
from irsfd_jax.scenario.distribution import Distribution
from irsfd_jax.scenario.draw import draw_drop, mean_drop, scattered_part
from irsfd_jax.scenario.fading import Arrays
from irsfd_jax.scenario.settings import Scenario, pilot_symbols
from irsfd_jax.units import from_db

_FADINGS = 64  # from which a drop's own variance is taken
# Where a covariance is measured: the least batches of those, and the fadings for each dimension.
_LEAST_BATCHES, _FADINGS_A_DIMENSION = 4, 8


class Prior(NamedTuple):
    mean: Complex[np.ndarray, "*each rx tx path"]
    covariance: Complex[np.ndarray, "*each path path"]

    def of_direct_path(self) -> "Prior":
        return Prior(self.mean[..., :1], self.covariance[..., :1, :1])


class Estimator(NamedTuple):
    """`â = μ + (a − μ) gain + z noise`, with z i.i.d. CN(0, 1). No shape depends on the frames."""

    mean: Complex[ArrayLike, "*users rx tx path"]
    gain: Complex[ArrayLike, "*users path path"]
    noise: Complex[ArrayLike, "*users path path"]
    error_cov: Complex[ArrayLike, "*users path path"]


def measured_scattering(dist: Distribution, seed: ArrayLike, index: ArrayLike) -> dict[str, Array]:
    """For the links that have no Gaussian closed form: the covariance over a drop's fadings.

    It is across a hop's elements, and a mean over the antennas. A direct link's is 1 × 1.
    """
    own = [x for x in dist.means if x.paths or x.has_users_fading]
    if not own:
        return {}

    def moments(again: Array) -> dict[str, Array]:
        drawn = jax.vmap(partial(scattered_part, dist, seed, index))(again).links
        each = {
            x.places.link: _by_element(x.places.link, drawn[x.places.link].estimate) for x in own
        }
        product = partial(jnp.einsum, "f...ak,f...al->...kl", precision=EXACT)
        return {name: product(x.conj(), x) / (len(x) * x.shape[-2]) for name, x in each.items()}

    shapes = jax.eval_shape(moments, first := jnp.arange(_FADINGS))
    rank = max(shapes[x.places.link].shape[-1] if x.has_users_fading else x.paths or 0 for x in own)
    batches = max(_LEAST_BATCHES, -(-_FADINGS_A_DIMENSION * rank // _FADINGS))

    def add(n: Array, sums: dict[str, Array]) -> dict[str, Array]:
        return {k: sums[k] + x / batches for k, x in moments(first + n * _FADINGS).items()}

    return lax.fori_loop(0, batches, add, jax.tree.map(jnp.zeros_like, shapes))  # type: ignore[no-any-return]


def _by_element(name: str, estimate: Any) -> Any:
    """(…, antenna, element). A direct link has all its entries as antennas."""
    if name in HOPS_OF:
        return estimate.reshape(*estimate.shape[:-2], -1, 1)
    return estimate.swapaxes(element_axis_of(name), -1)


def prior_at_places(
    name: str,
    mean: Problem,
    spread: Problem,
    correlation: Float[np.ndarray, "_element _element"],
    measured: dict[str, np.ndarray],
) -> Prior:
    """Over fading alone, for each drop. `correlation` is that of the elements' Gaussian fading.

    The hops are independent, so `E[c_k* c_l] = E[g_k* g_l] E[b_k* b_l]`.
    """
    paths = mean.paths(name)
    covariance = np.zeros((*paths.shape[:-3], *paths.shape[-1:] * 2), complex)

    def moments(link: str) -> list[np.ndarray]:
        """Of its line of sight and its scattered part, with an axis for each user of `name`."""
        each = (
            _by_element(link, np.asarray(x.links[link].estimate, complex)) for x in (mean, spread)
        )
        sight, rest = (x.conj().mT @ x / x.shape[-2] for x in each)
        rest = measured.get(link, rest if link in HOPS_OF else rest * correlation)
        users = [n + 1 for n, x in enumerate(LINK_AXES[name][:-2]) if x not in LINK_AXES[link]]
        return [np.expand_dims(x, users) for x in (sight, rest)]

    covariance[..., :1, :1] = moments(name)[1]
    if "element" not in mean.sizes:
        return Prior(paths, covariance)
    (g_sight, g_rest), (b_sight, b_rest) = map(moments, HOPS_OF[name])
    covariance[..., 1:, 1:] = g_sight * b_rest + g_rest * (b_sight + b_rest)
    return Prior(paths, covariance)


def noise_of(s: Scenario, name: str, is_duplex: bool) -> float:
    """`s = pilot noise / (S p)`, in the unit of a drop's direct gains."""
    power = from_db(link_budget.pilot_snr_db(s)) / s.sizes[PILOT_ANTENNAS[name]]
    return float(1 / (pilot_symbols(s, is_duplex) * power))


def estimator(kind: str, prior: Prior, v: np.ndarray, noise: float) -> Estimator:
    """Only `V Vᴴ` matters, so V gives way to a matrix with at most a column for each path."""
    basis, values, _ = np.linalg.svd(v, full_matrices=False)
    v, c = basis * values, prior.covariance
    if kind == "ls":
        weights = np.broadcast_to((basis / values).conj().T, c.shape)
    else:
        seen = v.conj().T @ c
        weights = np.linalg.solve(seen @ v + noise * np.eye(len(values)), seen)
    gain, passed = v @ weights, math.sqrt(noise) * basis @ weights
    missed = np.eye(len(v)) - gain
    error_cov = missed.conj().mT @ c @ missed + passed.conj().mT @ passed
    return Estimator(prior.mean, gain, passed, error_cov)


def estimate_drop(
    seed: ArrayLike,
    estimators: dict[str, Estimator],
    drawn: Problem,
    index: ArrayLike,
    z: Arrays | None,
) -> dict[str, Link]:
    """The direct links, with their cascades. There are no hops. None is the drop's own z."""
    paths = {name: drawn.paths(name) for name in estimators}
    normals = z or _noise_like(seed, index, paths)

    def link(name: str, own: Any) -> Link:
        a = own.mean + _times(paths[name] - own.mean, own.gain) + _times(normals[name], own.noise)
        if a.shape[-1] == 1:
            return Link(a[..., 0], own.error_cov[..., 0, 0].real)
        return Link(a[..., 0], cascade=a[..., 1:].mT, cascaded_error_cov=own.error_cov)

    return {name: link(name, own) for name, own in estimators.items()}


def received_in_drop(
    seed: ArrayLike,
    v: Complex[ArrayLike, "path frame"],
    bases: tuple[Complex[ArrayLike, "path rank"], Complex[ArrayLike, "rank frame"]],
    noises: dict[str, ArrayLike],
    drawn: Problem,
    index: ArrayLike,
) -> tuple[Arrays, Arrays]:
    """`y = a V + n`, and the z of an `Estimator` that stands for this n.

    `bases` are V's singular vectors. A counted drop has its z already, with or without pilots.
    """
    paths, (left, right) = {name: drawn.paths(name) for name in noises}, map(jnp.asarray, bases)
    clean = {name: _times(a, v) for name, a in paths.items()}
    n = _noise_like(seed, index, clean, "frames")
    if is_fresh(index):  # few frames take far fewer random numbers than the paths
        z = {name: _times(_times(x, right.conj().T), left.conj().T) for name, x in n.items()}
    else:
        z = _noise_like(seed, index, paths)
        seen = {name: _times(z[name], left) - _times(x, right.conj().T) for name, x in n.items()}
        n = {name: x + _times(seen[name], right) for name, x in n.items()}
    return {name: x + jnp.sqrt(noises[name]) * n[name] for name, x in clean.items()}, z


def _noise_like(
    seed: ArrayLike, index: ArrayLike, arrays: Arrays, purpose: str = "pilots"
) -> Arrays:
    return complex_normals(drop_key(seed, index, purpose), {k: x.shape for k, x in arrays.items()})


def _times(rows: Array, matrix: ArrayLike) -> Array:
    return jnp.einsum("...rtk,...kl->...rtl", rows, matrix, precision=EXACT)


def best_pattern(
    tried: Complex[Array, "path pattern"], links: dict[str, Link]
) -> Complex[Array, " element"]:
    """The θ at which the users' channels were strongest.

    With few frames, the errors are small only at a pattern, which no ascent would find.
    """

    def strength(link: Any) -> Float[Array, " pattern"]:
        reflected = jnp.einsum("urlt,lp->urtp", link.cascade, tried[1:], precision=EXACT)
        gains = abs2(link.estimate[..., None] + reflected).sum(axis=(1, 2))
        return jnp.log(jnp.maximum(gains, jnp.finfo(gains.dtype).tiny)).sum(axis=0)

    total = sum(strength(links[name]) for name in OWN_LINK.values() if name in links)
    return tried[1:, jnp.argmax(total)]


def estimate_at_fixed_theta(
    dist: Distribution,
    noises: dict[str, ArrayLike],
    uses_prior: ArrayLike,
    seed: ArrayLike,
    slot: Problem,
    index: ArrayLike,
) -> dict[str, Link]:
    """From one frame at the θ that serves, so only `D + G Θ B` is learnt.

    The prior is that of the drop's own statistics. The hops that are returned are their means.
    """

    def like_slot(drawn: Problem) -> Problem:
        return slot.map_links(lambda name, _: Link(drawn.links[name].estimate))

    def channels(drawn: Problem) -> dict[str, Array]:
        network = network_of(like_slot(drawn))
        each = {x: channel_between(network, *slot.pair_of(x), network.surface.fixed) for x in names}
        return {name: x.reshape(slot.links[name].estimate.shape) for name, x in each.items()}

    def squares(n: Array) -> dict[str, Float[Array, "..."]]:
        other = channels(draw_drop(dist, seed, index, again=-1 - n))
        return {name: abs2(other[name] - means[name]).mean(axis=(-2, -1)) for name in names}

    names, still = [name for name in slot.links if name in HOPS_OF], mean_drop(dist, seed, index)
    means, true, links = channels(still), channels(slot), like_slot(still).links
    variances = jax.tree.map(lambda x: x.mean(axis=0), lax.map(squares, jnp.arange(_FADINGS)))
    normals = _noise_like(seed, index, true)
    for name in names:
        noise, variance = noises[name], variances[name]
        share = jnp.where(uses_prior, variance / (variance + noise), 1)
        seen = true[name] - means[name] + jnp.sqrt(noise) * normals[name]
        estimate = links[name].estimate + share[..., None, None] * seen
        links[name] = replace(links[name], estimate=estimate, error_var=share * noise)
    return links
