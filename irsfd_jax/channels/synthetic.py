"""One random drop of a scenario, which depends on the seed and the drop's index alone."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.channels.fading import line_of_sight, near_field, rician, sinc_correlation_root
from irsfd_jax.channels.geometry import geometric_line_of_sight, length, random_shifts
from irsfd_jax.channels.scene import MeanLink, Scene
from irsfd_jax.model import wide
from irsfd_jax.model.problem import LINK_AXES, Link, Problem
from irsfd_jax.model.randomness import complex_normals, drop_key, uniform_pairs
from irsfd_jax.model.small import EXACT
from irsfd_jax.model.surfaces import surface_of
from irsfd_jax.units import from_db


def draw_drop(scene: Scene, seed: ArrayLike, index: ArrayLike) -> Problem:
    """With white errors: `channels.correlation` adds a scenario's correlation."""
    shifts = random_shifts(scene, drop_key(seed, index, "positions"))
    direct, scattered = _lines_of_sight(scene, shifts, seed, index), _scattered(scene, seed, index)
    links = {
        name: _link(
            mean,
            shifts[name],
            rician(mean.rician, direct[name], scattered[name]),
            scene.keeps_power,
        )
        for name, mean in scene.links.items()
    }
    return Problem(**links, **scene.numbers, **dict(scene.streams))  # type: ignore[arg-type]


def random_phases(seed: ArrayLike, index: ArrayLike, like: Problem) -> Complex[Array, " element"]:
    """Phases uniform on the circle, or the allowed ones next to them, for the IRS of a drop."""
    shapes = {"bs_to_irs": (like.sizes["element"],)}
    turns = uniform_pairs(drop_key(seed, index, "phases"), shapes)["bs_to_irs"][0]
    return wide.to_complex(
        surface_of(like.hardware).at_phases(wide.from_complex(jnp.exp(2j * jnp.pi * turns)))
    )


def _lines_of_sight(
    scene: Scene, shifts: dict[str, Array], seed: ArrayLike, index: ArrayLike
) -> dict[str, Array]:
    shapes = dict(scene.shapes)
    turns = uniform_pairs(drop_key(seed, index, "angles"), {x: y[:-2] for x, y in shapes.items()})

    def of(name: str) -> Array:
        if name == "bs_to_bs" and scene.near_field:
            return near_field(*scene.near_field, *shapes[name])
        if name == "bs_to_bs" or scene.wavefronts is None:
            return line_of_sight(scene.spread * turns[name], *shapes[name][-2:])
        return geometric_line_of_sight(scene.wavefronts, name, scene.links[name].span, shifts[name])

    return {name: of(name) for name in shapes}


def _scattered(scene: Scene, seed: ArrayLike, index: ArrayLike) -> dict[str, Array]:
    scattered = complex_normals(drop_key(seed, index, "fading"), dict(scene.shapes))
    if scene.irs_grid is not None:
        root = jnp.asarray(sinc_correlation_root(*scene.irs_grid))
        for name in scattered:
            if "element" in LINK_AXES[name]:
                product = "lk,...kt->...lt" if name.endswith("_to_irs") else "lk,...rk->...rl"
                scattered[name] = jnp.einsum(product, root, scattered[name], precision=EXACT)
    return scattered


def _link(
    mean: MeanLink,
    shift: Float[Array, "*users 3"],
    fading: Complex[Array, "*users r t"],
    keeps_power: ArrayLike,
) -> Link:
    gain = from_db(mean.path_loss.gain_db(length(mean.span + shift)))
    variance = mean.errors.relative * gain + mean.errors.absolute
    # Shrinking both by one factor leaves the true channel's mean power at `gain`.
    shrink = jnp.where(keeps_power & (variance > 0), gain / (gain + variance), 1)
    return Link(jnp.sqrt(shrink * gain)[..., None, None] * fading, shrink * variance)
