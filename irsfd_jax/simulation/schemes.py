"""What a scheme does to a problem, and the steps of a design that ignores the hardware."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.config.schemes import Scheme, time_shares
from irsfd_jax.engine.kernels import Shared, on_problems
from irsfd_jax.model import irs_rows
from irsfd_jax.model.band import over_band
from irsfd_jax.model.design import Design
from irsfd_jax.model.folding import channel_between
from irsfd_jax.model.hardware import KNOWN_TO_ALL, SURFACE_KEYS
from irsfd_jax.model.layout import HOPS_OF, ends
from irsfd_jax.model.link import Link
from irsfd_jax.model.network import beams_of, network_of
from irsfd_jax.model.objective_settings import MIN_RATES, MOST_MIN_RATE
from irsfd_jax.model.objectives import without_objective
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.propagation import incident_on_irs
from irsfd_jax.model.surfaces import surface_of
from irsfd_jax.solvers.interface import Solution, Status, worst_status


def slots_of(scheme: Scheme, problem: Problem, ul_share: float | None = None) -> list[Problem]:
    """The problem in each time slot, with its true error statistics."""
    if scheme.surface == "No-IRS":
        problem = problem.without_irs()
    if scheme.duplex == "FD":
        return [problem]
    shares = zip(problem.directions, time_shares(scheme, problem.directions, ul_share), strict=True)
    return [in_share_of_time(problem.only(name), x) for name, x in shares]


def in_share_of_time(slot: Problem, share: float) -> Problem:
    """A least rate is a mean over all the time."""
    rates = slot.objective.only(*MIN_RATES.values()).given
    higher = {key: x / max(share, 1 / MOST_MIN_RATE**2) for key, x in rates.items()}
    return replace(slot, objective=slot.objective.changed(higher)) if higher else slot


def belief_of(scheme: Scheme, slot: Problem) -> Problem:
    """The problem for which the scheme designs."""
    slot = slot.without_truth()
    # Zeros, not None: the robust scheme's compiled solver then serves the non-robust one too.
    return slot if scheme.robust else slot.map_links(lambda _, link: with_zero_errors(link))


def with_zero_errors(link: Link) -> Link:
    def zeros(like: Any) -> Any:
        """From NumPy, which compiles nothing, and placed as `like` is, or the solver would."""
        array = np.zeros(like.shape, like.dtype)
        placed = not isinstance(like, jax.core.Tracer) and getattr(like, "committed", False)
        return jax.device_put(array, like.sharding) if placed else array

    keys = ("error_var", "cascaded_error_var", "cascaded_error_cov")
    levels = jax.tree.map(zeros, {key: getattr(link, key) for key in keys})
    return replace(link, **levels, error_tx=None, error_rx=None)


def can_fold(belief: Problem) -> bool:
    """Whether its θ is fixed, and the surface matters only through the channels that it gives."""
    own = belief.objective
    counts_elements = callable(own.kind) or "element_power" in own.given
    return bool(belief.fixed_surface) and not (belief.hardware.given or counts_elements)


def solved_folded(solve: Callable[[Problem], Solution], belief: Problem) -> Solution:
    """For exact channels, with the programs of no IRS."""
    assert belief.fixed_surface is not None
    whole = belief.with_all_direct_links()
    channels = _channels_chunk(None, without_objective(whole), belief.fixed_surface)
    found = solve(whole.without_irs().map_links(lambda k, x: replace(x, estimate=channels[k])))
    return replace(found, design=replace(found.design, **belief.fixed_surface.surface))


@on_problems
def _channels_chunk(problem: Problem, fixed: Design) -> dict[str, Complex[Array, "..."]]:
    network, theta = network_of(problem), surface_of(problem).from_design(fixed)

    def channel(name: str, link: Link) -> Array:
        r, t = problem.pair_of(name)
        each: Array = over_band(lambda x: channel_between(x, r, t, theta), network)
        return each.reshape(link.estimate.shape)

    return {name: channel(name, x) for name, x in problem.links.items() if name in HOPS_OF}


def solved_unaware(
    solve: Callable[[Problem], Solution], shared: Shared, belief: Problem
) -> Solution:
    """For ideal hardware, and then again at the nearest θ that the real surface allows."""
    hardware = belief.hardware
    if belief.fixed_surface is not None and not hardware.is_active:
        return solve(replace(belief, hardware=hardware.only(*SURFACE_KEYS, *KNOWN_TO_ALL)))
    first = solve(replace(belief, hardware=hardware.only(*KNOWN_TO_ALL)))
    if not hardware.is_active and not hardware.only(*SURFACE_KEYS).given:
        return first
    moved, gain = moved_chunk(shared, without_objective(belief), first.design)
    second = solve(replace(moved, objective=belief.objective))
    design = replace(second.design, theta=gain[:, None] * second.design.theta)
    # The least rates that count are those at the real θ.
    is_infeasible = np.equal(first.status, Status.INFEASIBLE)
    status = worst_status([np.where(is_infeasible, Status.CONVERGED, first.status), second.status])
    return Solution(design, status, np.add(first.iterations, second.iterations))  # type: ignore[arg-type]


@on_problems
def moved_chunk(problem: Problem, design: Design) -> tuple[Problem, Float[Array, ""]]:
    """For an ideal surface's design: the problem at the nearest allowed phases, and a gain.

    That problem has no impairments. An active surface's one gain is in its hops to the IRS.
    """
    network, (beams, theta) = network_of(problem), beams_of(problem, design)
    assert theta is not None
    theta, gain = network.surface.element.at_phases(theta), jnp.ones(())
    if network.surface.has_power_limit:
        driven = network.surface.at_limit(theta, incident_on_irs(network, beams))
        gain = jnp.sqrt(irs_rows.abs2(driven).mean())

    def amplified(name: str, link: Link) -> Link:
        if ends(name)[1] != "irs":
            return link
        variance = None if link.error_var is None else gain**2 * link.error_var
        return replace(link, estimate=gain * link.estimate, error_var=variance)

    # The levels lie on the shifter's curve, so one program serves every count of bits.
    hardware = problem.hardware.only(*SURFACE_KEYS, "cancel_si").without("phase_bits")
    moved = replace(
        problem, fixed_theta=irs_rows.to_complex(theta), hardware=hardware, irs_correlation=None
    )
    return moved.map_links(amplified), gain


@on_problems
def nearest_phases_chunk(problem: Problem, design: Design) -> Design:
    surface = surface_of(problem)
    return Design(**surface.to_design(surface.at_phases(surface.from_design(design))))


@on_problems
def within_limit_chunk(problem: Problem, design: Design) -> Design:
    """If an active surface would exceed its power limit, all transmitters back off by one factor.

    That keeps the design's nulls, and its combiners follow.
    """
    network, (beams, theta) = network_of(problem), beams_of(problem, design)
    assert theta is not None
    factor = jnp.clip(network.surface.back_off(theta, incident_on_irs(network, beams)), 1e-6, 1)
    scales = vars(Design(factor, factor, jnp.ones(()), 1 / factor, 1 / factor))
    return Design(**{key: x * scales[key] for key, x in vars(design).items() if x is not None})
