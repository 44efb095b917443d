"""Where a drop's users stand, and the line of sight that follows."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from irsfd_jax.channels.budget import ends, spans
from irsfd_jax.channels.keys import HOPS, OWN_LINK
from irsfd_jax.channels.scene import Area, Scene, Wavefronts
from irsfd_jax.model.problem import LINK_AXES
from irsfd_jax.model.randomness import uniform_pairs


def random_shifts(scene: Scene, key: PRNGKeyArray) -> dict[str, Float[Array, "..."]]:
    """What the users' places add to the mean span of each link."""
    shapes = dict(scene.shapes)
    sources = {name: (OWN_LINK[name], HOPS[name][1]) for name in scene.areas}
    uniform = uniform_pairs(
        key, {x: shapes[pair[0]][:1] for pair in sources.values() for x in pair}
    )
    moves = dict.fromkeys(("bs", "irs"), jnp.zeros(3))
    for name, area in scene.areas.items():
        moves[name] = _within(area, jnp.concatenate([uniform[x] for x in sources[name]]))
    return {link: spans(*(moves[node] for node in ends(link))) for link in scene.links}


def _within(area: Area, uniform: Float[Array, "4 user"]) -> Float[Array, "user 3"]:
    """Uniform in a disc, or in a box."""
    angle = 2 * jnp.pi * uniform[1]
    direction = jnp.outer(jnp.cos(angle), jnp.eye(3)[0]) + jnp.outer(jnp.sin(angle), area.across)
    in_disc = area.radius * jnp.sqrt(uniform[0])[:, None] * direction
    return in_disc + area.box[None] * (uniform[:3].T - 0.5)


def length(vectors: Float[Array, "*each 3"]) -> Float[Array, "*each"]:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def geometric_line_of_sight(
    waves: Wavefronts, link: str, span: Float[Array, "*users 3"], shift: Float[Array, "*users 3"]
) -> Complex[Array, "*users rx tx"]:
    """`exp(−j2π r / λ)`. Single precision cannot hold r / λ, so it is summed from small parts."""
    rx, tx = (waves.offsets[axis] for axis in LINK_AXES[link][-2:])
    offsets = spans(tx, rx).reshape(*[1] * (span.ndim - 1), len(rx), len(tx), 3)
    centre = waves.turns[link] + waves.waves_per_metre * _growth(span, shift, 1.0) % 1
    antennas = _growth((span + shift)[..., None, None, :], offsets, waves.wavelength)
    return jnp.exp(-2j * jnp.pi * (centre[..., None, None] + antennas))


def _growth(
    span: Float[Array, "*#each 3"], step: Float[Array, "*#each 3"], unit: ArrayLike
) -> Float[Array, "*each"]:
    """`(‖span + unit · step‖ − ‖span‖) / unit`. At a unit of 0, it is the step along the span."""
    both = length(span + unit * step) + length(span)
    return jnp.sum((2 * span + unit * step) * step, axis=-1) / jnp.where(both > 0, both, 1)
