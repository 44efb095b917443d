"""Draws of the true channels around their estimates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from irsfd_jax.model.problem import Link, Problem
from irsfd_jax.model.randomness import complex_normals
from irsfd_jax.model.small import EXACT, eigh, hermitian


def true_channel_sampler(problem: Problem) -> Callable[[PRNGKeyArray], Problem]:
    """A function that draws `Ĥ + K^½ N (J^½)ᵀ` for each link, as a problem with no errors."""
    roots = {
        name: jax.tree.map(_square_root, (link.error_rx, link.error_tx))
        for name, link in problem.links.items()
    }

    def draw(key: PRNGKeyArray) -> Problem:
        shapes = {name: link.estimate.shape for name, link in problem.links.items()}
        normals = complex_normals(key, shapes)

        def add_error(name: str, link: Link) -> Link:
            if link.error_var is None:
                return Link(link.estimate)
            error = normals[name]
            at_rx, at_tx = roots[name]
            if at_rx is not None:
                error = jnp.matmul(at_rx, error, precision=EXACT)
            if at_tx is not None:
                error = jnp.matmul(error, at_tx.mT, precision=EXACT)
            return Link(link.estimate + jnp.sqrt(link.error_var)[..., None, None] * error)

        return problem.map_links(add_error)

    return draw


def _square_root(matrix: Complex[Array, "*users n n"]) -> Complex[Array, "*users n n"]:
    values, vectors = eigh(matrix)
    scaled = vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]
    return jnp.matmul(scaled, hermitian(vectors), precision=EXACT)
