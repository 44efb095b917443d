"""The steps around a solver that does not know the whole truth about the hardware."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model import wide
from irsfd_jax.model.constraints import at_budget, back_off
from irsfd_jax.model.hardware import SURFACE_KEYS
from irsfd_jax.model.network import beams_of, network_of
from irsfd_jax.model.problem import Design, Link, Problem


def with_phases_moved(problem: Problem, design: Design) -> tuple[Problem, Float[Array, ""]]:
    """For an ideal surface's design: the problem at the nearest allowed phases, and a gain.

    That problem has no impairments. An active surface's one gain is in its hops to the IRS.
    """
    network, (beams, theta) = network_of(problem), beams_of(problem, design)
    assert theta is not None
    theta, gain = network.surface.at_phases(theta), jnp.ones(())
    if network.irs_power is not None:
        gain = jnp.sqrt(wide.abs2(at_budget(network, beams, theta)).mean())

    def amplified(name: str, link: Link) -> Link:
        if not name.endswith("_to_irs"):
            return link
        variance = None if link.error_var is None else gain**2 * link.error_var
        return replace(link, estimate=gain * link.estimate, error_var=variance)

    # The levels lie on the shifter's curve, so one program serves every count of bits.
    hardware = problem.hardware.only(*SURFACE_KEYS, "cancel_si").without("phase_bits")
    moved = replace(problem, fixed_theta=wide.to_complex(theta), hardware=hardware)
    return moved.map_links(amplified), gain


def within_budget(problem: Problem, design: Design) -> Design:
    """If an active surface would exceed its budget, all transmitters back off by one factor.

    That keeps the design's nulls, and its combiners follow.
    """
    network, (beams, theta) = network_of(problem), beams_of(problem, design)
    assert theta is not None
    factor = jnp.clip(back_off(network, beams, theta), 1e-6, 1)
    parts: dict[str, Any] = {
        key: value * (factor if key.endswith("precoders") else 1 / factor)
        for key, value in vars(design).items()
        if value is not None and key != "theta"
    }
    return replace(design, **parts)
