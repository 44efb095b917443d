"""One random drop of a scenario, which depends on the seed and the drop's index alone."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.channels.fading import exponential_correlation, line_of_sight, rician
from irsfd_jax.channels.geometry import from_db, link_gains
from irsfd_jax.channels.scenario import Scenario
from irsfd_jax.model.problem import LINK_AXES, Link, Problem
from irsfd_jax.model.randomness import complex_normals, drop_key, uniform_pairs


def draw_drop(scenario: Scenario, seed: ArrayLike, index: ArrayLike) -> Problem:
    gains = link_gains(scenario, drop_key(seed, index, "positions"))
    fadings = _fadings(scenario, seed, index)
    links = {name: _link(scenario, name, gains[name], fading) for name, fading in fadings.items()}
    noise = from_db(-scenario.snr_db)
    ul, dl = jnp.ones(scenario.ul_users), jnp.ones(scenario.dl_users)
    problem = Problem(
        **links,  # type: ignore[arg-type]
        power_ul=ul,
        noise_bs=noise,
        weight_ul=ul * jnp.array(scenario.weight_ul if scenario.ul_users else 1),
        streams_ul=scenario.streams_ul,
        power_bs=jnp.ones(()),
        noise_dl=dl * noise,
        weight_dl=dl * jnp.array(scenario.weight_dl if scenario.dl_users else 1),
        streams_dl=scenario.streams_dl,
    )
    return problem.only(*problem.directions)


def _fadings(scenario: Scenario, seed: ArrayLike, index: ArrayLike) -> dict[str, Array]:
    shapes = {name: tuple(scenario.sizes[x] for x in axes) for name, axes in LINK_AXES.items()}
    shapes = {name: shape for name, shape in shapes.items() if all(shape)}
    users = {name: shape[:-2] for name, shape in shapes.items()}
    turns = uniform_pairs(drop_key(seed, index, "angles"), users)
    scattered = complex_normals(drop_key(seed, index, "fading"), shapes)
    spread = jnp.deg2rad(scenario.los_spread_deg)
    return {
        name: rician(
            getattr(scenario.rician, name),
            line_of_sight(spread * turns[name], *shape[-2:]),
            scattered[name],
        )
        for name, shape in shapes.items()
    }


def _link(
    scenario: Scenario,
    name: str,
    gain: Float[Array, "*users"],
    fading: Complex[Array, "*users r t"],
) -> Link:
    axes = LINK_AXES[name]
    estimate = jnp.sqrt(gain)[..., None, None] * fading
    variance = scenario.rho * from_db(-scenario.alpha * scenario.snr_db)  # ρ / SNR^α
    variance *= gain if scenario.error_scale == "relative" else jnp.ones_like(gain)
    if not scenario.error_correlation:
        return Link(estimate, variance)

    def correlation(axis: str) -> Array:
        grid = scenario.irs_size if axis == "element" else (1, scenario.sizes[axis])
        matrix = exponential_correlation(scenario.error_correlation, grid)
        return jnp.broadcast_to(matrix, gain.shape + matrix.shape)

    return Link(estimate, variance, correlation(axes[-1]), correlation(axes[-2]))
