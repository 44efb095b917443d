"""Correlated errors: a matrix for each drop and hop for users, and one for all for kernels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from irsfd_jax.core.covariance import SharedCorrelation
from irsfd_jax.core.link import Link
from irsfd_jax.limits import check_memory
from irsfd_jax.model.layout import LINK_AXES, ends
from irsfd_jax.model.problem import Problem

# Up to here one product with the whole matrix is faster than two with its factors.
_MOST_UNFACTORED_ELEMENTS = 256


def exponential_correlation(neighbours: float, size: int) -> Float[np.ndarray, "size size"]:
    index = np.arange(size)
    return neighbours ** np.abs(index[:, None] - index).astype(float)


def correlation_across_irs(
    neighbours: float, grids: Sequence[tuple[int, int]]
) -> SharedCorrelation:
    """`neighbours ** distance`, counted along the rows and the columns of each IRS."""
    elements = sum(map(math.prod, grids))
    is_factored = len({columns for _, columns in grids}) == 1  # they then form one taller grid
    side = max(sum(rows for rows, _ in grids), grids[0][1]) if is_factored else elements
    check_memory(32 * side**2, "error_correlation", "Lower irs_size, or give a squarer grid.")
    each = [[exponential_correlation(neighbours, side) for side in grid] for grid in grids]
    if is_factored and elements > _MOST_UNFACTORED_ELEMENTS:
        return _shared([block_diagonal([rows for rows, _ in each]), each[0][1]])
    return _shared([block_diagonal([np.kron(*factors) for factors in each])])


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """SciPy's takes longer to import than a few drops take to draw."""
    owner = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    whole = np.zeros((len(owner),) * 2)
    whole[owner[:, None] == owner] = np.concatenate([block.ravel() for block in blocks])
    return whole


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
        has_errors = _irs_side(name) and link.error_var is not None
        return replace(link, **{_irs_side(name): _for_each(link, dense)}) if has_errors else link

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
    given: Any = {
        k: replace(problem.links[k], cascaded_error_cov=x) for k, x in covariances.items()
    }
    return replace(problem, **given) if given else problem


def _shared(factors: list[np.ndarray]) -> SharedCorrelation:
    # Entries this small change nothing, and their products would be denormal, which is slow.
    kept = (np.where(np.abs(x) > 1e-17 * np.abs(x).max(), x, 0) for x in factors)
    return SharedCorrelation(tuple(jnp.asarray(x, float) for x in kept))


def _irs_side(name: str) -> str:
    return dict(zip(ends(name), ("error_tx", "error_rx"), strict=True)).get("irs", "")


def _for_each(link: Link, matrix: Any) -> Any:
    xp = matrix.__array_namespace__()  # NumPy gives a view, and copies nothing
    return xp.broadcast_to(matrix.astype(link.estimate.dtype), (*link.users_shape, *matrix.shape))
