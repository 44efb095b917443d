"""One whole draw of a drop's true channels. `sampling.py` draws only what the streams see."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from irsfd_jax.core.covariance import SharedCorrelation
from irsfd_jax.core.linalg import EXACT, cholesky, hermitian
from irsfd_jax.core.link import Link
from irsfd_jax.core.stations import within_stations
from irsfd_jax.model.correlation import with_matrices
from irsfd_jax.model.layout import element_axis_of, ends
from irsfd_jax.model.problem import Problem
from irsfd_jax.model.randomness import complex_normals, drop_key


def true_drop(
    seed: ArrayLike, shared: SharedCorrelation | None, problem: Problem, index: ArrayLike
) -> dict[str, Link]:
    """The estimates plus errors, as `Link` describes them. Each subcarrier has its own."""
    links, elements = with_matrices(problem, shared).links, problem.sizes.get("element", 0)
    irs_of_element = np.repeat(np.arange(problem.irs_count), problem.elements_of_each_irs)

    def normals(part: int, shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
        key = jax.random.fold_in(drop_key(seed, index, "truth"), part)
        return complex_normals(key, shapes) if shapes else {}

    direct = normals(0, {name: x.estimate.shape for name, x in links.items()})
    over_irs = {
        k: (*x.estimate.shape, 1 + elements) for k, x in links.items() if x.depends_on_theta
    }
    white, correlated = normals(1, over_irs), normals(2, over_irs)

    def independent(name: str, link: Link) -> Link:
        sides = [x for x, y in zip(("error_tx", "error_rx"), ends(name), strict=True) if y == "bs"]
        blocks: Any = {
            side: jnp.where(within_stations(problem.bs_count, *x.shape[-2:]), x, 0)
            for side in sides
            if link.error_by_station is not None and (x := getattr(link, side)) is not None
        }
        return replace(link, **blocks)

    def true(name: str, link: Link) -> Link:
        errors = _kronecker_errors(independent(name, link), _off_guards(link, direct[name]))
        if link.error_var is not None and link.error_by_station is not None:
            factors = _station_factors(problem, name)
            errors *= jnp.sqrt(factors if link.subcarrier_axis is None else factors[None])
        if link.error_var is not None and link.error_profile is not None:
            errors = jnp.moveaxis(errors, element_axis_of(name), -2)
            errors = _scaled(link.error_profile[..., irs_of_element], errors, 1)
            errors = jnp.moveaxis(errors, -2, element_axis_of(name))
        estimate = link.estimate + errors
        if name not in over_irs:
            return replace(link.exact(), estimate=estimate)
        paths = jnp.zeros_like(white[name])
        if link.cascaded_error_var is not None:
            paths += _scaled(link.cascaded_error_var, white[name], 3).at[..., 0].set(0)
        if link.cascaded_error_cov is not None:
            root = hermitian(cholesky(link.cascaded_error_cov))
            paths += jnp.einsum("...rtk,...kl->...rtl", correlated[name], root, precision=EXACT)
        paths = _off_guards(link, paths)
        cascade = paths[..., 1:].mT + (0 if link.cascade is None else link.cascade)
        return replace(link.exact(), estimate=estimate + paths[..., 0], cascade=cascade)

    return {name: true(name, link) for name, link in links.items()}


def _station_factors(problem: Problem, name: str) -> Float[Array, "*users #rx #tx"]:
    """A link's `error_by_station`, for each entry of one drop's estimate."""
    (start, end), link = ends(name), problem.links[name]
    factors, (rx, tx) = jnp.asarray(link.error_by_station), link.estimate.shape[-2:]
    if "irs" in (start, end):
        factors = jnp.repeat(factors, np.array(problem.elements_of_each_irs), axis=1)
        factors = factors.T if end == "irs" else factors
    elif start != end:
        factors = factors[:, None] if start == "bs" else factors[..., None]
    factors = jnp.repeat(factors, rx // problem.bs_count, -2) if end == "bs" else factors
    return jnp.repeat(factors, tx // problem.bs_count, -1) if start == "bs" else factors


def _off_guards(link: Link, errors: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """A subcarrier on which a link is zero, unlike the others, has no channel to be unsure of."""
    if link.subcarrier_axis is None:
        return errors
    parts = jax.tree.leaves((link.estimate, link.cascade))
    is_used = jnp.concatenate([x.reshape(len(x), -1) != 0 for x in parts], axis=1).any(axis=1)
    return errors * (is_used | ~is_used.any()).reshape(-1, *[1] * (errors.ndim - 1))


def _kronecker_errors(link: Link, normals: Complex[Array, "..."]) -> ArrayLike:
    if link.error_var is None:
        return 0
    errors = _scaled(link.error_var, normals, 2)
    if link.error_rx is not None:
        errors = jnp.einsum("...ar,...rt->...at", cholesky(link.error_rx), errors, precision=EXACT)
    if link.error_tx is not None:
        errors = jnp.einsum("...rt,...at->...ra", errors, cholesky(link.error_tx), precision=EXACT)
    return errors


def _scaled(variances: Array, normals: Complex[Array, "..."], axes: int) -> Complex[Array, "..."]:
    """One variance serves the last `axes`, and all subcarriers."""
    shape = (*variances.shape, *[1] * axes)
    return normals * jnp.sqrt(variances).reshape((1,) * (normals.ndim - len(shape)) + shape)
