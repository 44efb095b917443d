"""Channel models that follow the places of the antennas and the elements."""

import math
from dataclasses import field
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.linalg import EXACT, apart
from irsfd_jax.core.normals import Normals, uniform
from irsfd_jax.pytree import STATIC, frozen_pytree
from irsfd_jax.scenario.channel_model import Channel, Places, length

Grid = tuple[int, int]
# A planar array's response to plane waves is that of its first column times that of a row.
Response = tuple[
    Complex[Array, "_subcarrier _row _path"], Complex[Array, "_subcarrier _column _path"]
]


@frozen_pytree
class Paths:
    """`Σ α a_rx a_txᵀ exp(−j2π f t)` over a few plane waves (Saleh and Valenzuela).

    Their directions and delays stay in a drop, and their Gaussian gains α are the fading.
    """

    count: int = field(metadata=STATIC)
    delay_spread_ns: Any
    rows: tuple[int, int] = field(metadata=STATIC)  # of the arrays at the start, and at the end

    def __call__(self, places: Places, channel: Channel) -> Channel:
        numbers = uniform(places.key, 5 * self.count, 0.0).reshape(5, -1)
        leaving, arriving = _on_sphere(numbers[:2]), _on_sphere(numbers[2:4])
        if places.tx_front is not None:  # so that the way back over an IRS takes the same paths
            leaving, arriving = arriving, leaving
        delays_ns = -self.delay_spread_ns * jnp.log1p(-numbers[4])
        gains = Normals(places.fading_key, self.count).take(1, self.count) / math.sqrt(self.count)
        gains *= _turned(-jnp.outer(places.offsets_ghz, delays_ns))
        # Beam squint: at a higher frequency, an array is more wavelengths long.
        longer = (places.offsets_ghz / (places.carrier_ghz if len(gains) > 1 else 1))[:, None, None]
        tx = _response(places.tx_antennas, self.rows[0], (1 + longer) * leaving[None])
        rx = _response(places.rx_antennas, self.rows[1], (1 + longer) * arriving[None])
        scattered = _sum_of_paths(gains, rx, tx)
        squint = _turned(-longer * places.detours[None]) if len(gains) > 1 else 1
        return channel._replace(line_of_sight=squint * channel.line_of_sight, scattered=scattered)


def _response(
    antennas: Float[Array, "antenna 3"], rows: int, waves: Float[Array, "subcarrier 3 path"]
) -> Response:
    grid = antennas.reshape(rows, -1, 3)
    column, row = (
        apart(_turned(jnp.einsum("ax,sxp->sap", line, waves, precision=EXACT)))
        for line in (grid[:, 0], grid[0] - grid[0, :1])
    )
    return column, row


def _sum_of_paths(
    gains: Complex[Array, "subcarrier path"], rx: Response, tx: Response
) -> Complex[Array, "subcarrier _rx _tx"]:
    """As one product of both ends' columns with their rows. No array has elements × paths."""
    columns, rows = (
        lax.collapse(a[:, :, None] * b[:, None], 1, 3) for a, b in zip(rx, tx, strict=True)
    )
    sums = irs_rows.combine(gains[:, None] * columns, irs_rows.from_complex(rows.mT))
    (a, b), (c, d) = ([x.shape[1] for x in end] for end in (rx, tx))
    return (
        irs_rows.to_complex(sums).reshape(-1, a, c, b, d).swapaxes(2, 3).reshape(-1, a * b, c * d)
    )


def _on_sphere(numbers: Float[Array, "2 path"]) -> Float[Array, "3 path"]:
    """Uniform, from numbers that are uniform between 0 and 1."""
    z, around = 2 * numbers[0] - 1, _turned(numbers[1])
    return jnp.stack([jnp.sqrt(1 - z**2) * around.real, jnp.sqrt(1 - z**2) * around.imag, z])


def _turned(turns: Float[Array, "*each"]) -> Complex[Array, "*each"]:
    return jnp.exp(2j * jnp.pi * turns)


@frozen_pytree
class Isotropic:
    """Waves from all directions correlate the elements, by one matrix that all drops share."""

    spacing: float = field(metadata=STATIC)
    grids: tuple[Grid | None, Grid | None] = field(metadata=STATIC)  # at the start, and the end

    def __call__(self, places: Places, channel: Channel) -> Channel:
        scattered = channel.scattered
        for grid in self.grids:
            if grid is not None:
                root = jnp.asarray(sinc_correlation_root(self.spacing, grid))
                rows = jnp.matmul(irs_rows.from_complex(scattered), root, precision=EXACT)
                scattered = irs_rows.to_complex(rows)
            scattered = scattered.mT
        return channel._replace(scattered=scattered)


@cache
def sinc_correlation_root(spacing: float, grid: Grid) -> Float[np.ndarray, "n n"]:
    """`R^½`, where `R = sinc(2 · distance)` in wavelengths."""
    row, column = np.divmod(np.arange(grid[0] * grid[1]), grid[1])
    distance = spacing * np.hypot(row[:, None] - row, column[:, None] - column)
    values, vectors = np.linalg.eigh(np.sinc(2 * distance))
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


@frozen_pytree
class Aperture:
    """An element of area A has the gain `4π A cos ψ / λ²`, at the angle ψ from its front."""

    area: Any  # in square wavelengths
    back: Any  # 1 if its back is like its front, and 0 if that is dead
    near_field: tuple[Any, Any] | None  # the wavelength and the least distance, in metres

    def gain_db(self, places: Places, span: Any) -> Any:
        """In NumPy or JAX."""
        xp, metres = span.__array_namespace__(), length(span)
        gain = xp.ones_like(metres)
        for front, sign in ((places.tx_front, 1), (places.rx_front, -1)):
            if front is not None:
                ahead = sign * (span * xp.broadcast_to(front, span.shape)).sum(axis=-1)
                cosine = xp.maximum(ahead, -self.back * ahead) / xp.where(metres > 0, metres, 1)
                gain = gain * 4 * math.pi * self.area * cosine
        return xp.where(gain > 0, 10 * xp.log10(xp.where(gain > 0, gain, 1)), -math.inf)

    def __call__(self, places: Places, channel: Channel) -> Channel:
        if self.near_field is None:
            return channel._replace(gain_db=channel.gain_db + self.gain_db(places, places.span))
        # Each pair has its own angle, and its own distance over which the wave spreads.
        wavelength, least = self.near_field
        offsets = places.rx_antennas[:, None] - places.tx_antennas[None]
        spans = places.span[None, None] + wavelength * offsets
        nearer = jnp.maximum(places.distance, least) / jnp.maximum(length(spans), least)
        own_db = self.gain_db(places, spans) + 20 * jnp.log10(nearer)
        return channel._replace(gain_db=channel.gain_db + own_db)
