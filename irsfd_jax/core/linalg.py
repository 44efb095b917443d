"""Linear algebra on matrices of a few rows, batched over leading axes.

On these sizes a LAPACK or BLAS call costs more than its arithmetic, and two batched LAPACK
calls at once can deadlock jaxlib's CPU thread pool. So the loops use none.
"""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

# NVIDIA GPUs would otherwise multiply in TF32, with 10 bits of mantissa.
EXACT = lax.Precision.HIGHEST
_LONGEST_FUSED_SUM = 32
_MOST_UNROLLED = 16
_LEAST_APART = 400  # multiplications
_BLOCK = 16  # pivots at once
HAS_GPU_COMPILER = importlib.util.find_spec("jax_plugins") is not None


def hermitian(matrix: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    return matrix.mT.conj()


def abs2(values: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    return values.real**2 + values.imag**2


def phase_of(values: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """`exp(j∠values)`, which is 1 for 0."""
    return jnp.where(jnp.abs(values) > 0, values / jnp.abs(values), 1)


def product(
    left: Inexact[Array, "*#batch m k"], right: Inexact[Array, "*#batch k n"]
) -> Inexact[Array, "*batch m n"]:
    """`left @ right`, as a multiply and a sum that XLA fuses with its neighbours."""
    if left.shape[-1] > _LONGEST_FUSED_SUM:
        return jnp.matmul(left, right, precision=EXACT)
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def apart(values: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """The values, and their gradient, stored. A CPU would compute them again for each use."""
    return by_platform(lax.optimization_barrier, lambda x: x, values)


@jax.custom_vjp
def product_apart(
    left: Complex[Array, "*batch m k"], right: Complex[Array, "*batch k n"]
) -> Complex[Array, "*batch m n"]:
    """`left @ right`, into which XLA does not fuse the factors.

    Fused into a product, its factors would be computed again for each term. The gradient is
    written out because XLA's own would transpose a factor of a `dot`, which takes twice the time.
    """
    (m, k), n = left.shape[-2:], right.shape[-1]
    left, right = apart(left), apart(right)
    if m * k * n < _LEAST_APART:
        return product(left, right)
    rows, columns = (
        jnp.concatenate([x.real, x.imag], axis) for x, axis in ((left, -2), (right, -1))
    )
    parts = jnp.matmul(rows, columns, precision=EXACT)
    real, imaginary = parts[..., :m, :], parts[..., m:, :]
    return lax.complex(real[..., :n] - imaginary[..., n:], real[..., n:] + imaginary[..., :n])


product_apart.defvjp(
    lambda left, right: (product_apart(left, right), (left, right)),
    lambda pair, slope: (product_apart(slope, pair[1].mT), product_apart(pair[0].mT, slope)),
)


def identity_like(matrix: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch m m"]:
    rows = matrix.shape[-2]
    return jnp.broadcast_to(jnp.eye(rows, dtype=matrix.dtype), (*matrix.shape[:-1], rows))


def by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    """One of two forms of the same sum. Without a GPU's compiler, the second is not even traced."""
    if not HAS_GPU_COMPILER:
        return on_cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def over_pivots(step: Callable[[Any, Any], Any], start: Any, count: int) -> Any:
    """`lax.scan` over 0 to `count − 1`."""
    scan: Any = partial(lax.scan, step, xs=np.arange(count, dtype=np.int32))
    return _unrolled_on_a_gpu(scan, start, count)


def repeated(step: Callable[[Any], Any], start: Any, count: ArrayLike) -> Any:
    """`step` applied `count` times."""
    loop = partial(lax.fori_loop, 0, count, lambda _, carry: step(carry))
    return _unrolled_on_a_gpu(loop, start, count)


def _unrolled_on_a_gpu(loop: Callable[..., Any], start: Any, count: ArrayLike) -> Any:
    """Unrolled, a GPU needs fewer kernels, but a CPU repeats its work in each fused one."""
    if not isinstance(count, int) or count > _MOST_UNROLLED:
        return loop(start)
    return by_platform(loop, partial(loop, unroll=True), start)


def orthonormalise(
    rows: Complex[Array, "*batch m n"],
) -> tuple[Complex[Array, "*batch m n"], Complex[Array, "*batch m m"]]:
    """Modified Gram-Schmidt: orthonormal rows Q and an upper triangle R with `rows = Rᵀ Q`."""
    count = rows.shape[-2]
    index = jnp.arange(count)[:, None]

    def step(rest: Array, pivot: Array) -> tuple[Array, Array]:
        row = lax.dynamic_slice_in_dim(rest, pivot, 1, axis=-2)
        overlap = jnp.sum(rest * row.conj(), axis=-1, keepdims=True)
        scale = lax.rsqrt(lax.dynamic_slice_in_dim(overlap, pivot, 1, axis=-2).real)
        along = jnp.where(index >= pivot, overlap * scale, 0)
        unit = row * scale
        return jnp.where(index == pivot, unit, rest - along * unit), along[..., 0]

    basis, triangle = over_pivots(step, rows, count)
    return basis, jnp.moveaxis(triangle, 0, -2)


def log2_det_of_square(triangle: Complex[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """`log2 det(Rᴴ R)` for a triangle R from `orthonormalise`."""
    return 2 * jnp.log2(jnp.diagonal(triangle, axis1=-2, axis2=-1).real).sum(axis=-1)


def inverse_root(
    matrix: Complex[Array, "*batch n n"], least_eigenvalue: Float[Array, "*batch"]
) -> Complex[Array, "*batch n n"]:
    """The inverse W of the Cholesky factor, so `W matrix Wᴴ = I`.

    No pivot lies below the least eigenvalue, so raising one to it only removes round-off.
    """
    size = matrix.shape[-1]
    index = jnp.arange(size)[:, None]

    def eliminate(rest: Array, pivot: Array) -> tuple[Array, None]:
        row = lax.dynamic_slice_in_dim(rest, pivot, 1, axis=-2)
        column = lax.dynamic_slice_in_dim(rest, pivot, 1, axis=-1)
        diagonal = lax.dynamic_slice_in_dim(column, pivot, 1, axis=-2).real
        scale = lax.rsqrt(jnp.maximum(diagonal, least_eigenvalue[..., None, None]))
        below = jnp.where(index > pivot, column * scale, 0)
        return jnp.where(index == pivot, row * scale, rest - below * (row * scale)), None

    augmented = jnp.concatenate([matrix, identity_like(matrix)], axis=-1)
    return over_pivots(eliminate, augmented, size)[0][..., size:]


def cholesky(matrix: Complex[Array, "*batch n n"]) -> Complex[Array, "*batch n n"]:
    """A lower triangle C with `C Cᴴ = matrix`, which may be singular."""
    size = matrix.shape[-1]
    if size == 1:
        return rsqrt_or_zero(matrix.real, 0.0) * matrix
    index = jnp.arange(size)[:, None]
    round_off = 4 * jnp.finfo(matrix.dtype).eps * jnp.linalg.diagonal(matrix).real[..., None]

    def eliminate(rest: Array, pivot: Array) -> tuple[Array, Array]:
        column = lax.dynamic_slice_in_dim(rest, pivot, 1, axis=-1)
        diagonal, least = (
            lax.dynamic_slice_in_dim(x, pivot, 1, axis=-2) for x in (column.real, round_off)
        )
        column = jnp.where(index >= pivot, column * rsqrt_or_zero(diagonal, least), 0)
        return rest - column * hermitian(column), column[..., 0]

    return jnp.moveaxis(over_pivots(eliminate, matrix, size)[1], 0, -1)


def pivots(matrix: Complex[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """Those of Gaussian elimination on a Hermitian matrix. The last is a Schur complement."""

    def eliminate(rest: Array, pivot: Array) -> tuple[Array, Array]:
        column = lax.dynamic_slice_in_dim(rest, pivot, 1, axis=-1)
        diagonal = lax.dynamic_slice_in_dim(column.real, pivot, 1, axis=-2)
        inverse = 1 / jnp.where(diagonal > 1e-12, diagonal, 1e-12)
        return rest - column * (hermitian(column) * inverse), diagonal[..., 0, 0]

    return jnp.moveaxis(over_pivots(eliminate, matrix, matrix.shape[-1])[1], 0, -1)


def inverse(matrix: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    """By Gauss-Jordan on blocks, which is twice as fast as LAPACK at a hundred rows.

    It exchanges no rows, so it suits a positive definite Hermitian part. A wrong result is NaN.
    """

    def eliminated(whole: Array, size: int) -> Array:
        block, one = jnp.arange(len(whole)) // size, jnp.eye(size, dtype=whole.dtype)

        def step(n: Array, rest: Array) -> Array:
            rows, columns = (lax.dynamic_slice_in_dim(rest, n * size, size, x) for x in (0, 1))
            pivot = lax.dynamic_slice_in_dim(columns, n * size, size, 0)
            rows = lax.dynamic_update_slice_in_dim(rows, one, n * size, 1)
            times = product if size == 1 else product_apart
            rows = times(1 / pivot if size == 1 else eliminated(pivot, 1), rows)
            rest = jnp.where(block[None] == n, 0, rest) - times(columns, rows)
            return lax.dynamic_update_slice_in_dim(rest, rows, n * size, 0)

        return lax.fori_loop(0, len(whole) // size, step, whole)  # type: ignore[no-any-return]

    count, size = len(matrix), _BLOCK if len(matrix) > 2 * _BLOCK else 1
    padded = jnp.eye(count + -count % size, dtype=matrix.dtype).at[:count, :count].set(matrix)
    found = eliminated(padded, size)[:count, :count]
    probe = jnp.exp(1j * jnp.arange(count) ** 2)[:, None]
    is_right = abs2(product(matrix, product(found, probe)) - probe).mean() < 1e-4
    return jnp.where(is_right, found, jnp.nan)


def rsqrt_or_zero(pivot: Array, least: Array | float) -> Array:
    """`1 / √pivot`, or 0 with a gradient of 0 where the pivot is round-off."""
    return jnp.where(pivot > least, lax.rsqrt(jnp.where(pivot > least, pivot, 1)), 0)


def of_length_one(rows: Complex[Array, "node stream n"]) -> Complex[Array, "node stream n"]:
    largest = lax.stop_gradient((jnp.abs(rows.real) + jnp.abs(rows.imag)).max(-1, keepdims=True))
    rows *= jnp.where(largest > 1e-30, 1 / largest, 0)  # their squares may be out of range
    return rows * rsqrt_or_zero(abs2(rows).sum(axis=-1, keepdims=True), 0.0)
