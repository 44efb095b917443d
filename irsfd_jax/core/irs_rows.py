"""Complex matrices with a column per IRS element, stored so that XLA multiplies them fast.

Each complex row is a real row followed by an imaginary row. A complex product is then one
real `dot` along contiguous memory.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core.linalg import EXACT, by_platform, product


def from_complex(matrix: Complex[Array, "*rows element"]) -> Float[Array, "*rows 2 element"]:
    return jnp.stack([matrix.real, matrix.imag], axis=-2)


def to_complex(matrix: Float[Array, "*rows 2 element"]) -> Complex[Array, "*rows element"]:
    return lax.complex(matrix[..., 0, :], matrix[..., 1, :])


def _real_rows(matrix: Float[Array, "*batch rows 2 element"]) -> Float[Array, "*batch _ element"]:
    return matrix.reshape(*matrix.shape[:-3], -1, matrix.shape[-1])


def _dot(left: Array, right: Array, transposed: Array | None = None) -> Array:
    if transposed is None:  # a GPU's library is slow at short sums
        return by_platform(partial(jnp.matmul, precision=EXACT), product, left, right)
    return _dot_in_either_layout(left, right, transposed)


@jax.custom_jvp
def _dot_in_either_layout(left: Array, right: Array, transposed: Array) -> Array:
    return _dot(left, right)


# A gradient transposes the right factor, and a `dot` is much faster with a stored transpose.
_dot_in_either_layout.defjvps(
    lambda change, _, left, right, transposed: jnp.einsum(
        "...mk,...nk->...mn", change, transposed, precision=EXACT
    ),
    lambda change, _, left, right, transposed: _dot(left, change),
    None,
)


def combine(
    weights: Complex[Array, "*batch m n"],
    matrix: Float[Array, "*batch n 2 element"],
    its_columns: Float[Array, "element _part"] | None = None,
) -> Float[Array, "*batch m 2 element"]:
    """`weights @ matrix`. `columns(matrix)` makes the gradient faster."""
    *batch, rows, _ = weights.shape
    re, im = weights.real, weights.imag
    block = jnp.stack([jnp.stack([re, -im], axis=-1), jnp.stack([im, re], axis=-1)], axis=-3)
    transposed = its_columns[None] if its_columns is not None and batch == [1] else None
    result = _dot(block.reshape(*batch, 2 * rows, -1), _real_rows(matrix), transposed)
    return result.reshape(*batch, rows, 2, -1)


def columns(matrix: Float[Array, "*rows 2 element"]) -> Float[Array, "element _part"]:
    """The transpose of all rows, for `inner`. Keep it where a loop reuses it."""
    return matrix.reshape(-1, matrix.shape[-1]).T


def inner(
    left: Float[Array, "m 2 element"],
    right: Float[Array, "element _part"],
    matrix: Float[Array, "*rows 2 element"] | None = None,
) -> Complex[Array, "m n"]:
    """`left @ matrixᵀ`, where `right = columns(matrix)`. The matrix makes the gradient faster."""
    transposed = None if matrix is None else matrix.reshape(-1, matrix.shape[-1])
    parts = _dot(_real_rows(left), right, transposed).reshape(len(left), 2, -1, 2)
    return _joined(parts)


@jax.custom_jvp
def _joined(parts: Float[Array, "m 2 n 2"]) -> Complex[Array, "m n"]:
    return lax.complex(parts[:, 0, :, 0] - parts[:, 1, :, 1], parts[:, 1, :, 0] + parts[:, 0, :, 1])


@_joined.defjvp
def _joined_change(point: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    """The same sum. The gradient of slices would pad each with zeros, which is slow."""
    units = jnp.array([[1, 1j], [1j, -1]])[None, :, None, :]
    return _joined(*point), jnp.sum(change[0] * units, axis=(1, 3))


def gram(
    matrix: Float[Array, "node n 2 element"],
    weighted: Float[Array, "node n 2 element"] | None = None,
) -> Complex[Array, "node n n"]:
    """`matrix @ K @ matrixᴴ`, given `weighted = matrix @ K`. With none, K is I."""
    left = matrix if weighted is None else weighted
    return jax.vmap(inner)(left, jax.vmap(columns)(conjugate(matrix)))


def abs2(matrix: Float[Array, "*rows 2 element"]) -> Float[Array, "*rows element"]:
    return jnp.sum(matrix**2, axis=-2)


def conjugate(matrix: Float[Array, "*rows 2 element"]) -> Float[Array, "*rows 2 element"]:
    return matrix * jnp.array([1, -1], matrix.dtype).reshape((1,) * (matrix.ndim - 2) + (2, 1))


def multiply(
    left: Float[Array, "*#rows 2 element"], right: Float[Array, "*#rows 2 #element"]
) -> Float[Array, "*rows 2 element"]:
    """The elementwise product. With `right` the phases θ, it is `left @ Θ`."""
    return left[..., :1, :] * right - left[..., 1:, :] * conjugate(right[..., ::-1, :])
