"""Correlated errors: a matrix for each drop and hop for users, and one for all for kernels."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from irsfd_jax.limits import check_memory
from irsfd_jax.model.covariance import SharedCorrelation
from irsfd_jax.model.layout import LINK_AXES, ends
from irsfd_jax.model.link import Link
from irsfd_jax.model.problem import Problem

# Up to here one product with the whole matrix is faster than two with its factors.
_MOST_UNFACTORED_ELEMENTS = 256


def exponential_correlation(neighbours: float, size: int) -> Float[np.ndarray, "size size"]:
    index = np.arange(size)
    return neighbours ** np.abs(index[:, None] - index).astype(float)


def correlation_across_irs(
    neighbours: float, grid: tuple[int, int], count: int = 1
) -> SharedCorrelation | None:
    """`neighbours ** distance`, counted along the rows and the columns of each of `count` IRSs."""
    if not neighbours:
        return None
    check_memory(
        32 * max(count * grid[0], grid[1]) ** 2,
        "error_correlation",
        "Lower irs_size, or give a squarer grid.",
    )
    factors = [exponential_correlation(neighbours, side) for side in grid]
    factors[0] = np.kron(np.eye(count), factors[0])
    return _shared(
        [np.kron(*factors)] if count * math.prod(grid) <= _MOST_UNFACTORED_ELEMENTS else factors
    )


def with_correlated_antennas(problem: Problem, neighbours: float) -> Problem:
    def correlated(name: str, link: Link) -> Link:
        sides = zip(("error_rx", "error_tx"), LINK_AXES[name][-2:], strict=True)
        sizes = {part: problem.sizes[axis] for part, axis in sides if axis != "element"}
        parts = {part: exponential_correlation(neighbours, size) for part, size in sizes.items()}
        return replace(link, **{part: _for_each(link, x) for part, x in parts.items()})

    return problem.map_links(correlated) if neighbours else problem


def with_matrices(problem: Problem, shared: SharedCorrelation | None) -> Problem:
    """The form that users see."""
    if shared is None:
        return problem
    dense = shared.dense()

    def expanded(name: str, link: Link) -> Link:
        part = _irs_side(name)
        return (
            replace(link, **{part: _for_each(link, dense)})
            if part and link.error_var is not None
            else link
        )

    return problem.map_links(expanded)


def without_matrices(problem: Problem) -> tuple[Problem, SharedCorrelation | None]:
    """The inverse of `with_matrices`, where all hops with errors have one real matrix."""
    hops = {x: link for x, link in problem.links.items() if _irs_side(x)}
    matrices = [getattr(x, _irs_side(name)) for name, x in hops.items() if x.error_var is not None]
    if not matrices or any(each is None for each in matrices):
        return problem, None
    first = np.asarray(matrices[0])[(0,) * (matrices[0].ndim - 2)]
    if first.imag.any() or not all((np.asarray(each) == first).all() for each in matrices):
        return problem, None
    nothing: Any = None
    plain: Any = {x: replace(link, **{_irs_side(x): nothing}) for x, link in hops.items()}
    return replace(problem, **plain), _shared([first.real])


def without_covariances(chunk: Problem) -> tuple[Problem, dict[str, Any]]:
    """The cascades' error covariances that all drops share, as pilots give them, and the rest."""
    given = {name: link.cascaded_error_cov for name, link in chunk.links.items()}
    each = {name: np.asarray(x) for name, x in given.items() if x is not None}
    common = {name: x[0] for name, x in each.items() if (x == x[:1]).all()}
    return with_covariances(chunk, dict.fromkeys(common)), common


def with_covariances(problem: Problem, covariances: dict[str, Any]) -> Problem:
    if not covariances:
        return problem
    links: Any = {
        k: replace(problem.links[k], cascaded_error_cov=x) for k, x in covariances.items()
    }
    return replace(problem, **links)


def _shared(factors: list[np.ndarray]) -> SharedCorrelation:
    # Entries this small change nothing, and their products would be denormal, which is slow.
    kept = (np.where(np.abs(x) > 1e-17 * np.abs(x).max(), x, 0) for x in factors)
    return SharedCorrelation(tuple(jnp.asarray(x, float) for x in kept))


def _irs_side(name: str) -> str:
    return dict(zip(ends(name), ("error_tx", "error_rx"), strict=True)).get("irs", "")


def _for_each(link: Link, matrix: Any) -> Any:
    shape = (*link.users_shape, *matrix.shape)
    if isinstance(matrix, np.ndarray):  # a view: nothing is copied until a kernel takes it
        return np.broadcast_to(matrix.astype(link.estimate.dtype), shape)
    return jnp.broadcast_to(matrix.astype(link.estimate.dtype), shape)
