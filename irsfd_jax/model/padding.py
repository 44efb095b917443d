"""Dead elements, which no signal reaches, let an IRS use the compiled programs of a larger one."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from irsfd_jax.core.link import Link
from irsfd_jax.model.layout import LINK_AXES, element_axis_of, ends
from irsfd_jax.model.problem import Problem


def resized(values: Any, elements: int, axis: int = -1, fill: float = 0) -> np.ndarray:
    """Cut or filled up at the end of an axis."""
    kept = np.moveaxis(np.asarray(values), axis, 0)[:elements]
    widths = [(0, elements - len(kept))] + [(0, 0)] * (kept.ndim - 1)
    return np.moveaxis(np.pad(kept, widths, constant_values=fill), 0, axis)


def with_elements(problem: Problem, elements: int) -> Problem:
    """For white errors. New elements come last, and change nothing where their θ is 0."""

    def of(name: str, link: Link) -> Link:
        if "element" not in LINK_AXES[name]:
            return link
        estimate: Any = resized(link.estimate, elements, element_axis_of(name))
        return replace(link, estimate=estimate)

    theta: Any = problem.fixed_theta
    theta = theta if theta is None else resized(theta, elements, fill=1)
    return replace(_with_hops(problem).map_links(of), fixed_theta=theta)


def _with_hops(problem: Problem) -> Problem:
    """No IRS is one of no elements."""
    if "element" in problem.sizes:
        return problem
    sizes, kind = problem.sizes | {"element": 0}, next(iter(problem.links.values())).estimate.dtype
    hops: dict[str, Any] = {}
    for name, axes in LINK_AXES.items():
        if "element" in axes and sizes.keys() >= {*axes}:
            estimate: Any = np.zeros((*problem.drop_shape, *(sizes[x] for x in axes)), kind)
            hops[name] = Link(estimate, estimate.real.sum(axis=(-2, -1)))
    return replace(problem, **hops)


def with_dead_elements(problem: Problem, elements: int) -> Problem:
    """`with_elements` for a solver: the objective is the same where every |θ| is 1."""
    problem = _with_hops(problem)
    added = elements - problem.sizes["element"]
    variances = {ends(name): np.asarray(link.error_var) for name, link in problem.links.items()}

    def corrected(name: str, link: Link) -> Link:
        start, end = ends(name)
        if "irs" in (start, end):
            return link
        # A dead element still passes the product of its two hops' errors, as a white error would.
        own, of_b, of_g = (variances[x] for x in ((start, end), (start, "irs"), ("irs", end)))
        both = np.einsum("dr,dt->drt", *(x.reshape(len(x), -1) for x in (of_g, of_b)))
        return replace(link, error_var=own - added * both.reshape(own.shape))

    if "element_power" in problem.objective.given:
        shared_out = problem.objective.element_power * (1 - added / elements)
        problem = replace(
            problem, objective=problem.objective.changed({"element_power": shared_out})
        )
    return with_elements(problem.map_links(corrected), elements)


def live_elements(problem: Problem) -> Int[Array, ""]:
    """How many there are, up to the last that any signal reaches. If none is, all count."""
    hops = [x.estimate for name, x in problem.links.items() if ends(name)[1] == "irs"]
    count = problem.sizes.get("element", 0)
    hops += [] if problem.irs_to_irs is None else [problem.irs_to_irs]
    is_reached = sum(jnp.any(x != 0, axis=-1).reshape(-1, count).any(axis=0) for x in hops)
    return count - jnp.argmax(jnp.flip(jnp.atleast_1d(is_reached) > 0))
