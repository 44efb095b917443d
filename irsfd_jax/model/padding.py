"""A problem with more elements than it had, and the same bound wherever |θ| = 1."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from irsfd_jax.model.layout import LINK_AXES, ends
from irsfd_jax.model.problem import Link, Problem


def with_dead_elements(problem: Problem, elements: int) -> Problem:
    """Of NumPy arrays, with white errors on all links. The new elements come last."""
    added = elements - problem.sizes["element"]
    links: Any = {ends(name): link for name, link in problem.links.items()}

    def padded(name: str, link: Any) -> Link:
        start, end = ends(name)
        if "irs" in (start, end):
            widths = [(0, added * (axis == "element")) for axis in ("drop", *LINK_AXES[name])]
            return replace(link, estimate=np.pad(link.estimate, widths))
        # A dead element still passes the product of its two hops' errors, as a white error would.
        of_b, of_g = (np.asarray(links[x].error_var) for x in ((start, "irs"), ("irs", end)))
        both = np.einsum("dr,dt->drt", *(x.reshape(len(x), -1) for x in (of_g, of_b)))
        return replace(
            link, error_var=link.error_var - added * both.reshape(np.shape(link.error_var))
        )

    theta: Any = problem.fixed_theta
    theta = theta if theta is None else np.pad(theta, [(0, 0), (0, added)], constant_values=1)
    return replace(problem.map_links(padded), fixed_theta=theta)


def live_elements(problem: Problem) -> Int[Array, ""]:
    """How many there are, up to the last that any signal reaches. If none is, all count."""
    hops = [x.estimate for name, x in problem.links.items() if ends(name)[1] == "irs"]
    count = problem.sizes.get("element", 0)
    is_reached = sum(jnp.any(x != 0, axis=-1).reshape(-1, count).any(axis=0) for x in hops)
    return count - jnp.argmax(jnp.flip(jnp.atleast_1d(is_reached) > 0))
