"""Small-scale fading of unit mean power, and correlation across an array."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float


def steering(angle: Float[Array, "*users"], size: int) -> Complex[Array, "*users size"]:
    """`a_n = exp(jπ n sin φ)`: a linear array at half-wavelength spacing."""
    index = jnp.broadcast_to(jnp.arange(size, dtype=float), (*angle.shape, size))
    return jnp.exp(1j * jnp.pi * index * jnp.sin(angle)[..., None])


def line_of_sight(
    angles: Float[Array, "2 *users"], rx: int, tx: int
) -> Complex[Array, "*users rx tx"]:
    """`a_rx a_txᴴ`, from the angles of arrival and of departure."""
    return steering(angles[0], rx)[..., :, None] * steering(angles[1], tx).conj()[..., None, :]


def near_field(gap: ArrayLike, angle_deg: ArrayLike, rx: int, tx: int) -> Complex[Array, "rx tx"]:
    """Spherical waves `exp(−j2πr) / r` between two linear arrays, with r in wavelengths.

    The receive array starts `gap` past the transmit array's end, at an angle to its line.
    """
    receive = gap + jnp.arange(rx) / 2 * jnp.exp(1j * jnp.deg2rad(angle_deg))
    distance = jnp.abs(receive[:, None] + jnp.arange(tx)[None] / 2)
    return jnp.exp(-2j * jnp.pi * distance) / (distance * jnp.sqrt(jnp.mean(distance**-2)))


def rician(
    factor: ArrayLike,
    direct: Complex[Array, "*users rx tx"],
    scattered: Complex[Array, "*users rx tx"],
) -> Complex[Array, "*users rx tx"]:
    return (jnp.sqrt(factor) * direct + scattered) / jnp.sqrt(1 + factor)


@cache
def sinc_correlation_root(spacing: float, grid: tuple[int, int]) -> Float[np.ndarray, "n n"]:
    """`R^½`, where `R = sinc(2 · distance)` in wavelengths: isotropic scattering."""
    row, column = np.divmod(np.arange(grid[0] * grid[1]), grid[1])
    distance = spacing * np.hypot(row[:, None] - row, column[:, None] - column)
    values, vectors = np.linalg.eigh(np.sinc(2 * distance))
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
