"""The four rates by which a design is judged, for each user, in bit/s/Hz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.model.covariance import Covariance
from irsfd_jax.model.network import beams_of, network_of
from irsfd_jax.model.problem import Design, Problem
from irsfd_jax.model.propagation import Arrival, illuminate, propagate
from irsfd_jax.model.rates import heard_by_users, user_rates, with_combiners
from irsfd_jax.model.sampling import Signals, signal_sampler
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


jax.export.register_namedtuple_serialization(Metrics, serialized_name=f"{__name__}.Metrics")


def user_metrics(
    problem: Problem, design: Design, key: PRNGKeyArray, error_draws: ArrayLike
) -> Metrics:
    """Each user's unweighted rates, uplink users first."""
    design, network = with_combiners(problem, design), network_of(problem)
    beams, theta = beams_of(problem, design)
    combiners = [getattr(design, f"{name}_combiners") for name in problem.directions]
    expected = propagate(network, beams, illuminate(network, beams), theta)
    draw_signals = signal_sampler(network, beams, theta)

    def heard_exactly(signals: Signals) -> tuple[Arrival, ...]:
        arrivals = (Arrival(x, Covariance.scaled(jnp.zeros(len(x)))) for x in signals)
        return heard_by_users(network, beams, tuple(arrivals))

    def add_draw(draw: Array, totals: Array) -> Array:
        """Draw −1 is the estimate itself: one loop for all compiles the rates once."""
        drawn = draw_signals(jax.random.fold_in(key, draw))
        pairs = zip(expected, drawn, strict=True)
        true = heard_exactly(tuple(jnp.where(draw < 0, at.signals, x) for at, x in pairs))
        fixed = jnp.concatenate(list(map(_rate_with_combiners, true, combiners)))
        ideal = user_rates(true, beams)
        wanted = jnp.stack([draw >= 0, draw >= 0, draw < 0])[:, None]
        return totals + jnp.where(wanted, jnp.stack([fixed, ideal, ideal]), 0)

    bound = user_rates(heard_by_users(network, beams, expected), beams)
    totals = lax.fori_loop(-1, error_draws, add_draw, jnp.zeros((3, len(bound)), bound.dtype))
    return Metrics(bound, totals[0] / error_draws, totals[1] / error_draws, totals[2])


def _rate_with_combiners(
    true: Arrival, combiners: Complex[Array, "user stream antenna"]
) -> Float[Array, " user"]:
    """`max(0, −log2 det E)`, where `E = (F S − [0 I])(F S − [0 I])ᴴ + noise · F Fᴴ`."""
    own, streams = combiners.shape[1], true.signals.shape[1]
    wanted = jnp.eye(own, streams, streams - own, dtype=combiners.dtype)[None]
    noise = combiners * jnp.sqrt(true.scatter.diagonal)[..., None]
    factor = jnp.concatenate([product(combiners, true.signals.mT) - wanted, noise], axis=-1)
    return jnp.maximum(0, -log2_det_of_square(orthonormalise(factor)[1]))
