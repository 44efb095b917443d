"""The paper's Algorithm 2: alternate combiners and weights, precoders, and IRS phases."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from irsfd_jax.errors import as_count, as_number
from irsfd_jax.model.network import Beams, Network, Phases, by_node, design_of, network_of
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.propagation import Field, illuminate, propagate, propagate_directly
from irsfd_jax.model.rates import first_streams, receivers, weighted_sum_rate
from irsfd_jax.model.small import product
from irsfd_jax.pytree import check_settings, pytree, setting
from irsfd_jax.solvers.eigenbasis import diagonalise, rotate_back
from irsfd_jax.solvers.loop import Solution, iterate
from irsfd_jax.solvers.phases import update_phases
from irsfd_jax.solvers.precoders import update_precoders
from irsfd_jax.solvers.start import starting_point

# The least λ · power, in units of `_objective_scale`. It makes X + λI invertible when the errors
# are zero, and changes the weighted MSE by no more than itself. Round-off that leaks into
# the null space of X grows as its inverse.
_MULTIPLIER_FLOOR = {"float32": 3e-5, "float64": 1e-10}


@pytree
@dataclass(frozen=True)
class EWMMSE:
    """Expected weighted MMSE, the algorithm of arXiv:2308.08016.

    Each iteration raises the bound. A drop stops after `max_iterations` iterations of
    `mm_steps` phase steps, or when one gains at most `tolerance` times the bound. A tolerance
    of 0 runs them all.
    """

    max_iterations: int = setting(100, as_count, 0)
    mm_steps: int = setting(10, as_count, 0)
    tolerance: float = setting(1e-5, as_number, 0)

    def __post_init__(self) -> None:
        check_settings(self)

    def __call__(self, problem: Problem) -> Solution:
        """Solve one drop."""
        network, rotations = diagonalise(network_of(problem, unit_modulus=True))

        def converged(before: State, after: State) -> Bool[Array, ""]:
            gain = after.bound - before.bound
            return (self.tolerance > 0) & (gain <= self.tolerance * after.bound)

        state, status, iterations = iterate(
            lambda state: step(network, state, self.mm_steps),
            converged,
            init(network, *starting_point(network, problem.streams)),
            self.max_iterations,
        )
        design = design_of(problem, rotate_back(state.beams, rotations), state.theta)
        return Solution(design, status, iterations)


class State(NamedTuple):
    """A design with its bound and, for each user, C and `A = C F`, where `W = Cᴴ C`."""

    beams: Beams
    theta: Phases
    mode: Phases  # where the next power iteration starts
    multipliers: tuple[Float[Array, " _node"], ...]  # where the next search for λ starts
    roots: tuple[Complex[Array, "_user _stream _stream"], ...]
    combiners: Beams
    bound: Float[Array, ""]


def init(network: Network, beams: Beams, theta: Phases) -> State:
    multipliers = tuple(jnp.concatenate(network.weight).max() / power for power in network.power)
    return _update_combiners(network, beams, illuminate(network, beams), theta, theta, multipliers)


def step(network: Network, state: State, mm_steps: ArrayLike) -> State:
    reciprocal = network.reciprocal()
    combined = illuminate(reciprocal, state.combiners)  # Z
    arrivals = propagate(reciprocal, state.combiners, combined, state.theta)  # X_t
    floor = _MULTIPLIER_FLOOR[state.bound.dtype.name] * _objective_scale(network, state.bound)
    updates = [
        update_precoders(arrival, first, roots, power, multiplier, floor / power)
        for arrival, first, roots, power, multiplier in zip(
            arrivals,
            first_streams(state.beams),
            state.roots,
            network.power,
            state.multipliers,
            strict=True,
        )
    ]
    beams, multipliers = zip(*updates, strict=True)

    sent = illuminate(network, beams)  # T
    theta, mode = state.theta, state.mode
    if combined and sent and network.fixed_theta is None:
        assert theta is not None and mode is not None
        offset = _direct_error(network, state, beams)
        theta, mode = update_phases(theta, mode, combined, sent, offset, mm_steps)
    return _update_combiners(network, beams, sent, theta, mode, multipliers)


def _objective_scale(network: Network, bound: Float[Array, ""]) -> Float[Array, ""]:
    """One weighted bit, or the whole bound where that is less."""
    return jnp.maximum(jnp.minimum(jnp.concatenate(network.weight).max(), bound), 1e-12)


def _update_combiners(
    network: Network,
    beams: Beams,
    sent: Field | None,
    theta: Phases,
    mode: Phases,
    multipliers: tuple[Float[Array, " _node"], ...],
) -> State:
    """`F_i = S_iᴴ R_r⁻¹` and `W_i = w_i E_i⁻¹`."""
    filters = receivers(network, beams, sent, theta)
    scales = [jnp.sqrt(weight)[:, None, None] for weight in network.weight]
    return State(
        beams,
        theta,
        mode,
        multipliers,
        roots=tuple(scale * f.root for scale, f in zip(scales, filters, strict=True)),
        combiners=tuple(s * f.root_times_filter() for s, f in zip(scales, filters, strict=True)),
        bound=weighted_sum_rate(network, filters),
    )


def _direct_error(network: Network, state: State, beams: Beams) -> Complex[Array, "stream stream"]:
    """`A D̂ P − C`: the weighted error of each stream's estimate, without the IRS."""
    gains = [
        product(by_node(combiners, len(at.signals)), at.signals.mT).reshape(-1, at.signals.shape[1])
        for combiners, at in zip(state.combiners, propagate_directly(network, beams), strict=True)
    ]
    return jnp.concatenate(gains) - block_diag(*(c for roots in state.roots for c in roots))
