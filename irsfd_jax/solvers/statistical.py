"""θ for the mean over fading, by a stochastic ascent. The precoders follow each fading.

On each fading, a short ascent finds the precoders' dual coordinates. With these held, the
objective's slope in θ is that of its optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from irsfd_jax.model.design import Design
from irsfd_jax.model.layout import ends
from irsfd_jax.model.link import Link
from irsfd_jax.model.network import network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.surfaces.elements import Entries
from irsfd_jax.model.surfaces.passive import Surface, SurfaceParts
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.dual import Dual
from irsfd_jax.solvers.accelerated.merit import Merit, weighing_all_served
from irsfd_jax.solvers.start import aligned_phases

_STEPS, _PRECODER_STEPS = 32, 4
_FIRST_TURN = 0.6  # radians, of an element in one step
_MOMENTUM = 0.6
# One draw gives four fadings, with these signs on the scattered parts of the hops to the IRS, of
# those from it, and of the direct links. Over them, every product of two such parts cancels.
_SIGNS = (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)


def statistical_phases(mean: Problem, fading: Callable[[Int[Array, ""]], Problem]) -> Design:
    """`mean` has the lines of sight alone, and `fading(n)` the links of a new draw."""
    import optax  # it takes half a second to load

    network = network_of(mean, allowed_theta=True)
    surface = network.surface
    rate = optax.cosine_decay_schedule(1.0, _STEPS)
    adam = optax.adam(rate, b1=_MOMENTUM, b2=0.9, eps=1e-18)

    def step(n: Array, carry: tuple[SurfaceParts, Any]) -> tuple[SurfaceParts, Any]:
        (parts, state), drawn = carry, fading(n)
        theta, pull_back = jax.vjp(partial(_theta_at, surface), parts)
        slopes = lax.map(
            lambda x: _slope(_mirrored(mean, drawn, x), theta), jnp.array(_SIGNS, float)
        )
        (slope,) = pull_back(jnp.nan_to_num(slopes).sum(axis=0))
        downhill, state = adam.update(slope, state)
        return jax.tree.map(
            lambda x, y: x - _FIRST_TURN * surface.radian * y, parts, downhill
        ), state

    first = surface.coordinates(aligned_phases(network))
    parts, _ = lax.fori_loop(0, _STEPS, step, (first, adam.init(first)))
    return Design(**surface.to_design(surface.finished(_theta_at(surface, parts, True))))


def _theta_at(surface: Surface, parts: SurfaceParts, is_last: bool = False) -> Entries:
    response: Any = surface.response(parts)
    if is_last and surface.element.is_discrete:
        response = surface.element.nearest(response)
    return jnp.asarray(surface.shaped(parts, response))


def _mirrored(mean: Problem, drawn: Problem, signs: Float[Array, " 3"]) -> Problem:
    def of(name: str, link: Link) -> Link:
        sign = signs[(*ends(name)[::-1], "irs").index("irs")]
        return replace(
            link, estimate=link.estimate + sign * (drawn.links[name].estimate - link.estimate)
        )

    return mean.map_links(of)


def _slope(problem: Problem, theta: Entries) -> Entries:
    network = network_of(problem, allowed_theta=True)
    network = replace(network, surface=replace(network.surface, fixed=theta))
    merit = None if problem.objective.is_sum_rate else Merit.of(problem)
    dual = Dual(weighing_all_served(network, merit), merit, problem.streams, theta)
    prices = merit.first_prices(dual.first_usage) if merit and dual.first_usage else None
    position, _ = dual.start(theta, jnp.ones(len(problem.streams)), jnp.int32(0), jnp.int32(0))
    advance = partial(lbfgs.step, partial(dual.evaluate, None, prices), dual.packing, 0.0)
    ascent = lbfgs.init(position, dual.packing.blocks, dual.no_details())
    parts = dual.parts_at(
        lax.fori_loop(0, _PRECODER_STEPS, lambda _, x: advance(x), ascent).position
    )
    slope = jax.grad(lambda theta: dual.value_of(prices, parts, theta)[0])(theta)
    return slope if prices is None else slope / prices.scale  # or the worst fading would decide
