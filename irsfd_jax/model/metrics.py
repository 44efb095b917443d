"""The four rates by which a design is judged, for each user, in bit/s/Hz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.model.network import beams_of, network_of
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.model.propagation import Arrival, illuminate
from irsfd_jax.model.rates import heard_by_users, user_rates, with_combiners
from irsfd_jax.model.sampling import true_channel_sampler
from irsfd_jax.model.small import log2_det_of_square, orthonormalise, product


class Metrics(NamedTuple):
    """Rates of one design.

    `bound` is the closed form under the error statistics, and `perfect_csi` the same with
    zero errors. `simulated` keeps the design's combiners while true channels are drawn.
    `ideal_receiver` lets the receivers know each true channel.
    """

    bound: Float[Array, "*each"]
    simulated: Float[Array, "*each"]
    ideal_receiver: Float[Array, "*each"]
    perfect_csi: Float[Array, "*each"]


def user_metrics(
    problem: Problem, design: Design, key: PRNGKeyArray, error_draws: ArrayLike
) -> Metrics:
    """Each user's unweighted rates, uplink users first."""
    design = with_combiners(problem, design)
    beams, theta = beams_of(problem, design)
    combiners = [getattr(design, f"{name}_combiners") for name in problem.directions]
    draw_true_channels = true_channel_sampler(problem, None if theta is None else design.theta)

    def heard(channels: Problem) -> tuple[Arrival, ...]:
        network = network_of(channels)
        return heard_by_users(network, beams, illuminate(network, beams), theta)

    def add_draw(draw: Array, totals: Array) -> Array:
        true = heard(draw_true_channels(jax.random.fold_in(key, draw)))
        fixed = jnp.concatenate(list(map(_rate_with_combiners, true, combiners)))
        return totals + jnp.stack([fixed, user_rates(true, beams)])

    bound = user_rates(heard(problem), beams)
    perfect_csi = user_rates(heard(problem.without_errors()), beams)
    totals = lax.fori_loop(0, error_draws, add_draw, jnp.zeros((2, len(bound)), bound.dtype))
    return Metrics(bound, totals[0] / error_draws, totals[1] / error_draws, perfect_csi)


def _rate_with_combiners(
    true: Arrival, combiners: Complex[Array, "user stream antenna"]
) -> Float[Array, " user"]:
    """`max(0, −log2 det E)`, where `E = (F S − [0 I])(F S − [0 I])ᴴ + noise · F Fᴴ`."""
    own, streams = combiners.shape[1], true.signals.shape[1]
    wanted = jnp.eye(own, streams, streams - own, dtype=combiners.dtype)[None]
    noise = combiners * jnp.sqrt(true.scatter.diagonal)[..., None]
    factor = jnp.concatenate([product(combiners, true.signals.mT) - wanted, noise], axis=-1)
    return jnp.maximum(0, -log2_det_of_square(orthonormalise(factor)[1]))
