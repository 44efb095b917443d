"""θ for the mean over fading, by a stochastic ascent. The precoders follow each fading.

On each fading, a short ascent finds the precoders' dual coordinates. With these held, the
objective's gradient in θ is that of its optimum (Danskin's theorem).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from irsfd_jax.core.goal import Goal
from irsfd_jax.core.network import Network
from irsfd_jax.core.surfaces.elements import Entries
from irsfd_jax.core.surfaces.surface import Surface
from irsfd_jax.core.surfaces.wiring import SurfaceParts
from irsfd_jax.solvers.accelerated import lbfgs
from irsfd_jax.solvers.accelerated.lagrangian import Lagrangian
from irsfd_jax.solvers.accelerated.successive import dual_coordinates
from irsfd_jax.solvers.start import aligned_phases

if TYPE_CHECKING:
    from optax import OptState

# From the signs on the scattered parts to the network of one draw.
Fading = Callable[[Float[Array, " 3"]], Network]

_STEPS = 32  # of Adam. Together they can turn an element all round.
_PRECODER_STEPS = 4  # as many as L-BFGS remembers. Adam needs only a rough gradient.
_FIRST_TURN = 0.6  # radians, of an element in one step
_MOMENTUM = 0.6  # lower than usual, since the steps are so few
# One draw gives four fadings, with these signs on the scattered parts of the hops to the IRS, of
# those from it, and of the direct links. Over them, every product of two such parts cancels.
_SIGNS = (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)


def statistical_phases(
    mean: Network, goal: Goal, fading: Callable[[Int[Array, ""]], Fading]
) -> Entries:
    """`mean` has the lines of sight alone, and `fading(n)` gives a new draw."""
    import optax  # it takes half a second to load

    surface = mean.surface
    adam = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS), b1=_MOMENTUM, b2=0.9, eps=1e-18)

    def step(n: Array, carry: tuple[SurfaceParts, "OptState"]) -> tuple[SurfaceParts, "OptState"]:
        (parts, state), drawn = carry, fading(n)
        theta, pull_back = jax.vjp(partial(_theta_at, surface), parts)
        each = lax.map(lambda x: _gradient(drawn(x), goal, theta), jnp.array(_SIGNS, float))
        downhill, state = adam.update(*pull_back(jnp.nan_to_num(each).sum(axis=0)), state)
        size = _FIRST_TURN * surface.wiring.radian
        return jax.tree.map(lambda x, y: x - size * y, parts, downhill), state

    first = surface.coordinates(aligned_phases(mean))
    parts, _ = lax.fori_loop(0, _STEPS, step, (first, adam.init(first)))
    return _theta_at(surface, surface.wiring.tidied(parts), is_last=True)


def _theta_at(surface: Surface, parts: SurfaceParts, is_last: bool = False) -> Entries:
    response, element = surface.wiring.response(parts), surface.wiring.controlled
    if is_last and element.is_discrete:
        response = element.nearest(response)
    return surface.wiring.shaped(parts, response, None)


def _gradient(network: Network, goal: Goal, theta: Entries) -> Entries:
    network = replace(network, surface=replace(network.surface, fixed=theta))
    lagrangian, multipliers = Lagrangian.of(goal, network.flows), None
    dual = dual_coordinates(network)(network, goal.weighing_all_served(), lagrangian, theta)
    if lagrangian and dual.first_outcome:
        multipliers = lagrangian.first_multipliers(dual.first_outcome)
    position, _ = dual.start(theta, jnp.ones(len(network.flows)), jnp.int32(0), jnp.int32(0))
    advance = partial(lbfgs.step, partial(dual.evaluate, None, multipliers), dual.packing, 0.0)
    ascent = lbfgs.init(position, dual.packing.blocks, dual.no_details())
    ascent = lax.fori_loop(0, _PRECODER_STEPS, lambda _, x: advance(x), ascent)
    parts = dual.parts_at(ascent.position)
    gradient: Entries = jax.grad(lambda theta: dual.value_of(multipliers, parts, theta)[0])(theta)
    return gradient / multipliers.scale if multipliers else gradient  # or the worst fading decides
