"""A square block for each group of elements, stored as `irs_rows` are.

Row i holds the i-th row of every block. Along a row come the first entries of all groups, then the
second, and so on, so that the arithmetic of small groups runs along contiguous memory.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.linalg import apart, over_pivots

Blocks = Float[Array, "_size 2 _port"]
Rows = Float[Array, "_row 2 _port"]

_LARGEST_FUSED = 8


def from_complex(matrices: Complex[Array, "group row size"]) -> Rows:
    return irs_rows.from_complex(jnp.moveaxis(matrices, 0, -1).reshape(matrices.shape[1], -1))


def to_complex(rows: Rows, size: int | None = None) -> Complex[Array, "group row size"]:
    """With no `size`, the rows are those of square blocks."""
    return jnp.moveaxis(irs_rows.to_complex(rows).reshape(len(rows), size or len(rows), -1), -1, 0)


def diagonal(values: Float[Array, "2 port"], size: int) -> Blocks:
    return values[None] * jnp.repeat(jnp.eye(size), values.shape[-1] // size, axis=1)[:, None]


def identity(size: int, groups: int) -> Blocks:
    return diagonal(irs_rows.from_complex(jnp.ones(size * groups, complex)), size)


def transposed(blocks: Blocks) -> Blocks:
    return _by_group(blocks, len(blocks)).swapaxes(0, 2).reshape(blocks.shape)


def hermitian(blocks: Blocks) -> Blocks:
    return irs_rows.conjugate(transposed(blocks))


@jax.custom_vjp
def times(rows: Rows, blocks: Blocks) -> Rows:
    """`rows @ blocks`, group by group."""
    return _product(_by_group(rows, len(blocks)), _by_group(blocks, len(blocks))).reshape(
        rows.shape
    )


def _times_gradient(factors: tuple[Rows, Blocks], slope: Rows) -> tuple[Rows, Blocks]:
    """Two products of the same kind. XLA's own would sum over axes that are not contiguous."""
    rows, blocks = factors
    adjoint = _by_group(irs_rows.conjugate(rows), len(blocks)).swapaxes(0, 2)
    of_blocks = _product(adjoint, _by_group(slope, len(blocks)))
    return times(slope, hermitian(blocks)), of_blocks.reshape(blocks.shape)


times.defvjp(lambda *factors: (times(*factors), factors), _times_gradient)


def _product(
    left: Float[Array, "m 2 k group"], right: Float[Array, "k 2 n group"]
) -> Float[Array, "m 2 n group"]:
    left, right = apart(left), apart(right)
    if right.shape[2] > _LARGEST_FUSED or len(right) > 4 * _LARGEST_FUSED:
        weights = irs_rows.to_complex(jnp.moveaxis(left, -1, 0))
        return jnp.moveaxis(irs_rows.combine(weights, jnp.moveaxis(right, -1, 0)), 0, -1)
    real = imaginary = jnp.zeros(())
    for k in range(len(right)):  # on blocks this small, a `dot` takes eight times as long
        a, b, c, d = left[:, 0, k, None], left[:, 1, k, None], right[None, k, 0], right[None, k, 1]
        real, imaginary = real + a * c - b * d, imaginary + a * d + b * c
    return jnp.stack([apart(real), apart(imaginary)], axis=1)


def _by_group(rows: Rows, size: int) -> Float[Array, "_row 2 _size _group"]:
    return rows.reshape(len(rows), 2, size, -1)


@jax.custom_vjp
def orthonormalised(blocks: Blocks) -> Blocks:
    """The unitary Q of Gram-Schmidt on each block's rows."""
    return _gram_schmidt(blocks)[0]


def _gram_schmidt(blocks: Blocks) -> tuple[Blocks, Blocks]:
    """Q, and the triangle W with `Q = W X`."""
    size = len(blocks)
    index = np.arange(size)[:, None, None]
    real, imaginary = jnp.moveaxis(_by_group(blocks, size), 1, 0)
    identity = jnp.broadcast_to(jnp.eye(size)[..., None], real.shape)

    def step(rest: tuple[Array, Array], pivot: Array) -> tuple[tuple[Array, Array], None]:
        (re, im), (a, b) = rest, (lax.dynamic_slice_in_dim(x, pivot, 1) for x in rest)
        along = jnp.sum((re * a + im * b)[:, :size], axis=1, keepdims=True)
        across = jnp.sum((im * a - re * b)[:, :size], axis=1, keepdims=True)
        scale = lax.rsqrt(lax.dynamic_slice_in_dim(along, pivot, 1))
        along = jnp.where(index > pivot, along * scale**2, jnp.where(index == pivot, 1 - scale, 0))
        across = jnp.where(index > pivot, across * scale**2, 0)
        along, across = apart(along), apart(across)
        return (re - along * a + across * b, im - along * b - across * a), None

    start = jnp.concatenate([real, identity], 1), jnp.concatenate([imaginary, 0 * identity], 1)
    both = jnp.stack(over_pivots(step, start, size)[0], axis=1)
    unitary, triangle = (x.reshape(blocks.shape) for x in jnp.split(both, 2, axis=2))
    return unitary, triangle


def _orthonormalised_gradient(factors: tuple[Blocks, Blocks], slope: Blocks) -> tuple[Blocks]:
    """The transpose of `dQ = Ω Q`, where Ω is skew, with the upper triangle of `W dX Qᴴ`."""
    unitary, triangle = factors
    size = len(unitary)
    pull = times(slope, hermitian(unitary))
    upper = np.triu(np.ones((size, size))) - np.eye(size) / 2
    skew = _by_group(pull - hermitian(pull), size) * upper[:, None, :, None].astype(slope.dtype)
    return (times(hermitian(triangle), times(skew.reshape(slope.shape), unitary)),)


orthonormalised.defvjp(lambda x: ((pair := _gram_schmidt(x))[0], pair), _orthonormalised_gradient)
