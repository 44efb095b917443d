"""The four rates by which a design is judged, for each user, in bit/s/Hz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.model.covariance import Arrival
from irsfd_jax.model.network import beams_of, network_of
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.model.propagation import illuminate, propagate
from irsfd_jax.model.rates import heard_by_users, user_bounds, user_rates, with_combiners
from irsfd_jax.model.sampling import arrival_sampler
from irsfd_jax.model.small import cholesky, log2_det_of_square, orthonormalise, product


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


jax.export.register_namedtuple_serialization(Metrics, serialized_name=f"{__name__}.Metrics")


def user_metrics(
    problem: Problem, design: Design, key: PRNGKeyArray, error_draws: ArrayLike
) -> Metrics:
    """Each user's unweighted rates, uplink users first."""
    design, network = with_combiners(problem, design), network_of(problem)
    beams, theta = beams_of(problem, design)
    combiners = [getattr(design, f"{name}_combiners") for name in problem.directions]
    expected = propagate(network, beams, illuminate(network, beams), theta)
    draw_arrivals = arrival_sampler(network, beams, theta)
    # Unless the IRS itself is noisy, the estimate is a draw like any other.
    is_quiet = network.phase_noise is None and network.irs_noise is None

    def add_draw(draw: Array, totals: Array) -> Array:
        """Draw −1 is the estimate itself: one loop for all compiles the rates once."""
        pairs = zip(expected, draw_arrivals(jax.random.fold_in(key, draw)), strict=True)
        drawn = (Arrival(jnp.where(draw < 0, at.signals, x.signals), x.scatter) for at, x in pairs)
        true = heard_by_users(network, beams, tuple(drawn), expected)
        fixed = jnp.concatenate(list(map(_rate_with_combiners, true, combiners)))
        ideal = user_rates(true, beams)
        wanted = jnp.stack([draw >= 0, draw >= 0, draw < 0])[:, None]
        return totals + jnp.where(wanted, jnp.stack([fixed, ideal, ideal]), 0)

    bound = user_rates(heard_by_users(network, beams, expected), beams)
    nothing = jnp.zeros((3, len(bound)), bound.dtype)
    fixed, ideal, perfect = lax.fori_loop(-1 if is_quiet else 0, error_draws, add_draw, nothing)
    if not is_quiet:
        perfect = user_bounds(network_of(problem.without_errors()), beams, theta)
    return Metrics(bound, fixed / error_draws, ideal / error_draws, perfect)


def _rate_with_combiners(
    true: Arrival, combiners: Complex[Array, "user stream antenna"]
) -> Float[Array, " user"]:
    """`max(0, −log2 det E)`, where `E = (F S − [0 I])(F S − [0 I])ᴴ + F Δ Fᴴ`."""
    own, streams = combiners.shape[1], true.signals.shape[1]
    wanted = jnp.eye(own, streams, streams - own, dtype=combiners.dtype)[None]
    noise = [combiners * jnp.sqrt(true.scatter.diagonal)[:, None]]
    if true.scatter.dense is not None:
        noise.append(product(combiners, cholesky(true.scatter.dense)))
    factor = jnp.concatenate([product(combiners, true.signals.mT) - wanted, *noise], axis=-1)
    return jnp.maximum(0, -log2_det_of_square(orthonormalise(factor)[1]))
