"""What the listeners of one drop get on draws of the errors, where they know their channels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from irsfd_jax.core.band import mean_over_band
from irsfd_jax.core.flows import Beams
from irsfd_jax.core.listeners import on_a_draw, secrecy_rates
from irsfd_jax.core.network import Network
from irsfd_jax.core.rates import rates_of_a_draw, user_bounds
from irsfd_jax.model.design import Design
from irsfd_jax.model.evaluation import with_combiners
from irsfd_jax.model.objectives import min_rates_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.translation import Translation, network_at

# Of the logistic harvester: its most output and its turning point in watts, and its slope.
# They are those of Boshkovska, Ng, Zlatanov and Schober, as IRS papers take them.
_SATURATION, _TURNING_POINT, _STEEPNESS = 0.024, 0.014, 150.0


class Overheard(NamedTuple):
    """Means over the draws. A pair is with the design's combiners, and with ideal ones."""

    secrecy_rates: Float[Array, "*drop 2 user"]
    secrecy_outages: Float[Array, "*drop 2 user"]  # at the user's minimum rate, or at 0
    logistic: Float[Array, "*drop listener"]  # what each harvester stores


jax.export.register_namedtuple_serialization(Overheard, serialized_name=f"{__name__}.Overheard")


def logistic_harvester(received: Float[Array, " listener"]) -> Float[Array, " listener"]:
    """`M (σ(a (P − b)) − σ(−a b)) / σ(a b)`, in a form that subtracts nothing at a low power."""
    rising = jax.nn.sigmoid(_STEEPNESS * (received - _TURNING_POINT))
    return -_SATURATION * jnp.expm1(-_STEEPNESS * received) * rising


def overheard(problem: Problem, design: Design, key: PRNGKeyArray, draws: ArrayLike) -> Overheard:
    """On the draws that `user_metrics` has with this key. A truth takes their place."""
    design, translation = with_combiners(problem, design), Translation([problem])
    network, beams, theta = translation.at([design])
    actual = network if problem.truth is None else network_at(problem.on_true_channels(), design)[0]
    levels = translation.of_users(min_rates_of(translation))
    is_bounded = network.radii and problem.truth is None  # such errors have no draws
    worst = user_bounds(network, beams, theta) if is_bounded else None

    def at_one(network: Network, actual: Network, beams: Beams, filters: Beams) -> Overheard:
        _, draw_of = rates_of_a_draw(network, actual, (beams, theta, filters), key)

        def of_draw(number: Array) -> Overheard:
            draw = draw_of(number)
            received, leaks = on_a_draw(network, beams, draw.arrivals)
            both = draw[:2] if worst is None else (worst, worst)
            secret = translation.of_users(jnp.stack([secrecy_rates(x, leaks) for x in both]))
            return Overheard(secret, 1.0 * (secret <= levels[None]), logistic_harvester(received))

        def add_draw(number: Array, totals: Overheard) -> Overheard:
            return jax.tree.map(jnp.add, totals, of_draw(number))  # type: ignore[no-any-return]

        users = jnp.zeros((2, len(levels)))
        nothing = Overheard(users, users, jnp.zeros(problem.listeners))
        return lax.fori_loop(0, draws, add_draw, nothing)  # type: ignore[no-any-return]

    totals = mean_over_band(at_one, network, actual, beams, translation.combiners([design]))
    return Overheard(*(x / draws for x in totals))
