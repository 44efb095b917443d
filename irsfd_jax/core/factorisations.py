"""Eigenvalues, singular values and QR, for use outside the loops. None is differentiable.

On a GPU, jaxlib would take the matrices of a QR, and those of a large SVD, one by one from the
host. So there they are written out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from irsfd_jax.core.linalg import abs2, by_platform, hermitian, identity_like, rsqrt_or_zero

Svd = tuple[Complex[Array, "*batch m k"], Float[Array, "*batch k"], Complex[Array, "*batch k n"]]

_LONGEST_BATCHED_SVD = 32  # of cuSOLVER
_MOST_SWEEPS = 30


def eigh(
    matrices: Complex[Array, "*batch n n"],
) -> tuple[Float[Array, "*batch n"], Complex[Array, "*batch n n"]]:
    """Ascending eigenvalues and eigenvectors."""
    values, vectors = _by_lapack(jnp.linalg.eigh, matrices)
    return values, vectors


def svd(matrices: Complex[Array, "*batch m n"]) -> Svd:
    """U, descending singular values, and Vᴴ."""

    def by_library(each: Array) -> Svd:
        u, values, vh = _by_lapack(partial(jnp.linalg.svd, full_matrices=False), each)
        return u, values, vh

    finite = jnp.where(jnp.isfinite(matrices), matrices, 0)  # LAPACK might never return
    if max(matrices.shape[-2:]) <= _LONGEST_BATCHED_SVD:
        return by_library(finite)
    return by_platform(by_library, jacobi_svd, lax.stop_gradient(finite))  # type: ignore[no-any-return]


def qr_basis(
    columns: Inexact[Array, "*batch m n"], mode: str = "reduced"
) -> Inexact[Array, "*batch m _k"]:
    """Orthonormal columns, of which the first n span these."""
    return by_platform(  # type: ignore[no-any-return]
        lambda x: _by_lapack(partial(jnp.linalg.qr, mode=mode), x)[0],
        partial(householder_basis, mode=mode),
        lax.stop_gradient(columns),
    )


def _by_lapack(factorise: Callable[[Array], Any], matrices: Array) -> list[Array]:
    """A CPU takes the matrices one at a time, even under `vmap`: that cannot deadlock."""

    def batched(stack: Array) -> list[Array]:
        return list(factorise(stack))

    def one_at_a_time(stack: Array) -> list[Array]:
        return jax.vmap(jax.custom_batching.sequential_vmap(batched))(stack)

    stack = lax.stop_gradient(matrices).reshape(-1, *matrices.shape[-2:])
    factors = lax.platform_dependent(stack, cpu=one_at_a_time, default=batched)
    return [x.reshape(*matrices.shape[:-2], *x.shape[1:]) for x in factors]


def jacobi_svd(matrices: Complex[Array, "*batch m n"]) -> Svd:
    """One-sided Jacobi: rotate pairs of rows until all are orthogonal.

    The right vector of a singular value 0 is 0.
    """
    m, n = matrices.shape[-2:]
    if m > n:
        v, values, uh = jacobi_svd(hermitian(matrices))
        return hermitian(uh), values, hermitian(v)
    unit, eps = _largest(matrices), jnp.finfo(matrices.dtype).eps
    # The rotations of [A I] give [S Vᴴ, Uᴴ]. A row of zeros makes their count even.
    rows = jnp.concatenate([matrices / unit, identity_like(matrices)], axis=-1)
    rows = jnp.pad(rows, [(0, 0)] * (rows.ndim - 2) + [(0, m % 2), (0, 0)])
    count = rows.shape[-2]
    # As in a round-robin tournament: after `count − 1` rounds all have met, and are back in place.
    seats = np.r_[0 : count // 2, count - 1 : count // 2 - 1 : -1]
    next_round = np.r_[0, count - 1, 1 : count - 1]
    order = np.argsort(seats)[next_round[seats]]

    def one_round(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = jnp.split(now[0], 2, axis=-2)
        a, b = (abs2(each[..., :n]).sum(axis=-1, keepdims=True) for each in (x, y))
        overlap = jnp.sum((x * y.conj())[..., :n], axis=-1, keepdims=True)
        size = jnp.abs(overlap)
        turns = (size > eps * jnp.sqrt(n * a) * jnp.sqrt(b)) & (jnp.minimum(a, b) > eps**3)
        tangent = 2 * jnp.where(a > b, -1, 1) / (jnp.abs(b - a) + jnp.hypot(b - a, 2 * size))
        tangent = jnp.where(turns, tangent * overlap, 0)
        cosine = lax.rsqrt(1 + abs2(tangent))
        pairs = cosine * (x - tangent * y), cosine * (y + tangent.conj() * x)
        return jnp.concatenate(pairs, axis=-2)[..., order, :], now[1] | turns.any()

    def sweep(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turned, has_turned = lax.fori_loop(0, count - 1, one_round, (now[0], jnp.array(False)))
        return turned, has_turned, now[2] + 1

    start = rows, jnp.array(True), jnp.int32(0)
    rows = lax.while_loop(lambda x: x[1] & (x[2] < _MOST_SWEEPS), sweep, start)[0][..., :m, :]
    descending = jnp.argsort(-abs2(rows[..., :n]).sum(axis=-1, keepdims=True), axis=-2)
    scaled, uh = jnp.split(jnp.take_along_axis(rows, descending, axis=-2), [n], axis=-1)
    squares = abs2(scaled).sum(axis=-1, keepdims=True)
    return hermitian(uh), (unit * jnp.sqrt(squares))[..., 0], scaled * rsqrt_or_zero(squares, 0.0)


def householder_basis(
    columns: Inexact[Array, "*batch m n"], mode: str
) -> Inexact[Array, "*batch m _k"]:
    """Q of the QR, with LAPACK's signs, so that all devices get the same basis."""
    m, n = columns.shape[-2:]
    index = np.arange(m).reshape(*[1] * (columns.ndim - 2), m, 1)

    def reflected(matrix: Array, v: Array, tau: Array) -> Array:
        return matrix - tau * v * jnp.sum(v.conj() * matrix, axis=-2, keepdims=True)

    def eliminate(rest: Array, pivot: Array) -> tuple[Array, tuple[Array, Array]]:
        column = jnp.where(index >= pivot, lax.dynamic_slice_in_dim(rest, pivot, 1, axis=-1), 0)
        column /= _largest(column)
        first, below = lax.dynamic_slice_in_dim(column, pivot, 1, axis=-2), (index > pivot) * column
        is_done = jnp.all(below == 0, axis=-2, keepdims=True) & (first.imag == 0)
        length = jnp.sqrt(abs2(column).sum(axis=-2, keepdims=True))
        beta = jnp.where(is_done, 2, jnp.where(first.real < 0, length, -length))
        v, tau = (index == pivot) + below / (first - beta), jnp.where(is_done, 0, 1 - first / beta)
        return reflected(rest, v, tau.conj()), (v, tau)

    _, reflections = lax.scan(eliminate, columns, jnp.arange(min(m, n)))
    start = identity_like(columns)[..., : m if mode == "complete" else n]
    return lax.scan(lambda q, x: (reflected(q, *x), None), start, reflections, reverse=True)[0]


def _largest(matrices: Inexact[Array, "*batch m n"]) -> Float[Array, "*batch 1 1"]:
    """A unit in which the squares stay in range."""
    largest = jnp.abs(matrices).max(axis=(-2, -1), keepdims=True)
    return jnp.where(largest > 0, largest, 1)
