"""One random drop of a scenario, which depends on the seed and the drop's index alone."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.channels.fading import (
    line_of_sight,
    near_field,
    rician,
    sinc_correlation_root,
)
from irsfd_jax.channels.geometry import from_db, link_gains
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.model.problem import LINK_AXES, Link, Problem
from irsfd_jax.model.randomness import complex_normals, drop_key, uniform_pairs
from irsfd_jax.model.small import EXACT

# A Rician factor that leaves no scattering in either precision, and overflows in neither.
_PURE_LINE_OF_SIGHT = 1e36


def draw_drop(scenario: Scenario, seed: ArrayLike, index: ArrayLike) -> Problem:
    """With white errors: `channels.correlation` adds a scenario's correlation."""
    gains = link_gains(scenario, drop_key(seed, index, "positions"))
    fadings = _fadings(scenario, seed, index)
    links = {name: _link(scenario, gains[name], fading) for name, fading in fadings.items()}
    noise = from_db(-scenario.snr_db)
    ul, dl = jnp.ones(scenario.sizes["ul_user"]), jnp.ones(scenario.sizes["dl_user"])
    ul_tilt, dl_tilt = (weight_tilt(name, scenario.ul_share) for name in ("ul", "dl"))
    problem = Problem(
        **links,  # type: ignore[arg-type]
        power_ul=ul,
        noise_bs=noise,
        weight_ul=ul_tilt * ul * jnp.array(scenario.weight_ul if scenario.ul_users else 1),
        streams_ul=scenario.streams_ul,
        power_bs=jnp.ones(()),
        noise_dl=dl * noise,
        weight_dl=dl_tilt * dl * jnp.array(scenario.weight_dl if scenario.dl_users else 1),
        streams_dl=scenario.streams_dl,
    )
    return problem.only(*problem.directions)


def error_variance(rho: Any, alpha: Any, snr_db: Any) -> Any:
    """`σ² = ρ / SNR^α`, of numbers or of traced scalars."""
    return rho * 10 ** (-alpha * snr_db / 10)


def weight_tilt(direction: str, ul_share: Any) -> Any:
    """The factor on a direction's weights."""
    return 1 if ul_share is None else 2 * (ul_share if direction == "ul" else 1 - ul_share)


def _fadings(scenario: Scenario, seed: ArrayLike, index: ArrayLike) -> dict[str, Array]:
    shapes = {name: tuple(scenario.sizes[x] for x in axes) for name, axes in LINK_AXES.items()}
    shapes = {name: shape for name, shape in shapes.items() if all(shape)}
    users = {name: shape[:-2] for name, shape in shapes.items()}
    turns = uniform_pairs(drop_key(seed, index, "angles"), users)
    scattered = complex_normals(drop_key(seed, index, "fading"), shapes)
    spread = jnp.deg2rad(scenario.los_spread_deg)
    direct = {name: line_of_sight(spread * turns[name], *x[-2:]) for name, x in shapes.items()}
    if scenario.si_model == "near_field" and "bs_to_bs" in shapes:
        direct["bs_to_bs"] = near_field(scenario.si_gap, scenario.si_angle_deg, *shapes["bs_to_bs"])
    if scenario.irs_spacing is not None:
        root = jnp.asarray(sinc_correlation_root(scenario.irs_spacing, scenario.irs_size))
        for name in shapes:
            if "element" in LINK_AXES[name]:
                product = "lk,...kt->...lt" if name.endswith("_to_irs") else "lk,...rk->...rl"
                scattered[name] = jnp.einsum(product, root, scattered[name], precision=EXACT)
    factors = {x: jnp.minimum(getattr(scenario.rician, x), _PURE_LINE_OF_SIGHT) for x in shapes}
    return {x: rician(factors[x], direct[x], scattered[x]) for x in shapes}


def random_phases(seed: ArrayLike, index: ArrayLike, like: Problem) -> Complex[Array, " element"]:
    """Phases uniform on the circle, for the IRS of a drop."""
    shapes = {"bs_to_irs": (like.sizes["element"],)}
    return jnp.exp(
        2j * jnp.pi * uniform_pairs(drop_key(seed, index, "phases"), shapes)["bs_to_irs"][0]
    )


def _link(
    scenario: Scenario,
    gain: Float[Array, "*users"],
    fading: Complex[Array, "*users r t"],
) -> Link:
    variance = error_variance(scenario.rho, scenario.alpha, scenario.snr_db)
    variance *= gain if scenario.error_scale == "relative" else jnp.ones_like(gain)
    # Shrinking both by one factor leaves the true channel's mean power at `gain`.
    shrink = gain / (gain + variance) if scenario.error_model == "fixed_power" else 1
    estimate, variance = jnp.sqrt(shrink * gain)[..., None, None] * fading, shrink * variance
    return Link(estimate, variance)
