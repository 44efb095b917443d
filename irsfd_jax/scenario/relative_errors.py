"""Errors that follow the norms of each drop's own estimates, as robust designs often assume."""

import math
from dataclasses import replace
from typing import Any

from irsfd_jax.core.link import Link
from irsfd_jax.model.layout import HOPS_OF, OWN_LINK
from irsfd_jax.model.problem import Problem
from irsfd_jax.scenario.settings import Scenario, has_relative_errors


def with_relative_errors(s: Scenario, drawn: Problem, has_others: bool) -> Problem:
    """Unless it `has_others`, the variances of 0 go, on which draws would spend their time."""
    if not has_relative_errors(s):
        return drawn
    problem, elements = drawn if has_others else drawn.without_errors(), drawn.sizes.get("element")
    if s.relative_cascade_error is not None and elements:
        share = s.relative_cascade_error**2

        def with_error(name: str, link: Link) -> Link:
            if name not in OWN_LINK.values():
                return link
            return replace(link, cascaded_error_var=share * _cascade_energy(drawn, name))

        problem = problem.map_links(with_error)
    if s.relative_error_radius is None:
        return problem
    direct = s.relative_error_radius if s.direct_error_radius is None else s.direct_error_radius
    link = drawn.links["bs_to_dl"]
    radius = direct * _over_band(drawn, (abs(link.estimate) ** 2).sum(axis=(-2, -1))) ** 0.5
    if elements:
        bound = s.relative_error_radius * _cascade_energy(drawn, "bs_to_dl") ** 0.5
        radius += bound * math.sqrt(elements)
    return replace(problem, error_radius_dl=radius)


def _cascade_energy(problem: Problem, name: str) -> Any:
    """`‖C‖²_F` of each drop and user."""
    g, b = (abs(problem.links[hop].estimate) ** 2 for hop in HOPS_OF[name])
    g, b = g.sum(axis=-2), b.sum(axis=-1)
    shared, own = (g, b) if g.ndim < b.ndim else (b, g)
    return _over_band(problem, (shared[..., None, :] * own).sum(axis=-1))


def _over_band(problem: Problem, energies: Any) -> Any:
    return energies.mean(axis=-2) if problem.subcarriers else energies
