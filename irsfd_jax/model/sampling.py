"""Draws of the true channels around their estimates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from irsfd_jax.model.problem import Link, Problem
from irsfd_jax.model.randomness import complex_normals
from irsfd_jax.model.small import EXACT, abs2, eigh, hermitian

_CASCADED_STREAM = 2**32 - 1  # no link's block of normals has this number


def true_channel_sampler(
    problem: Problem, theta: Complex[Array, " element"] | None = None
) -> Callable[[PRNGKeyArray], Problem]:
    """A function that draws `Ĥ + K^½ N (J^½)ᵀ` for each link, as a problem with no errors.

    The errors of cascaded estimates, summed over the elements with θ, go into the direct links.
    """
    roots = {
        name: jax.tree.map(_square_root, (link.error_rx, link.error_tx))
        for name, link in problem.links.items()
    }
    shapes = {name: link.estimate.shape for name, link in problem.links.items()}
    cascaded = {
        name: link.cascaded_error_var * abs2(theta).sum()
        for name, link in problem.links.items()
        if link.cascaded_error_var is not None and theta is not None
    }

    def draw(key: PRNGKeyArray) -> Problem:
        normals, further = complex_normals(key, shapes), {}
        if cascaded:
            own_key = jax.random.fold_in(key, _CASCADED_STREAM)
            further = complex_normals(own_key, {name: shapes[name] for name in cascaded})

        def add_error(name: str, link: Link) -> Link:
            channel = link.estimate
            if link.error_var is not None:
                error = normals[name]
                at_rx, at_tx = roots[name]
                if at_rx is not None:
                    error = jnp.matmul(at_rx, error, precision=EXACT)
                if at_tx is not None:
                    error = jnp.matmul(error, at_tx.mT, precision=EXACT)
                channel = channel + jnp.sqrt(link.error_var)[..., None, None] * error
            if name in cascaded:
                channel = channel + jnp.sqrt(cascaded[name])[..., None, None] * further[name]
            return Link(channel)

        return problem.map_links(add_error)

    return draw


def _square_root(matrix: Complex[Array, "*users n n"]) -> Complex[Array, "*users n n"]:
    values, vectors = eigh(matrix)
    scaled = vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]
    return jnp.matmul(scaled, hermitian(vectors), precision=EXACT)
