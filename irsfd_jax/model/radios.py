"""What real transmitters and receivers do to the signals: distortion, and cancellation.

In reference.py: `sent` and `received`.
"""

from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from irsfd_jax.model.covariance import Arrival, Covariance
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.linalg import abs2
from irsfd_jax.pytree import STATIC, frozen_pytree
from irsfd_jax.units import from_db

Beams = tuple[Complex[Array, "_user _stream _antenna"], ...]
BandBeams = tuple[Complex[Array, "... _user _stream _antenna"], ...]  # subcarriers lead, if any


@frozen_pytree
class Radios:
    """What is ideal is None."""

    tx_distortion: Float[Array, ""] | None  # κ
    rx_distortion: Float[Array, ""] | None  # η
    cancelled: tuple[int, int] | None = field(metadata=STATIC)  # r knows the streams of t
    # Only in a solver's search: the amplitude at which each group hears the other direction.
    cross: Float[Array, " 2"] | None = None

    @staticmethod
    def of(hardware: Hardware) -> "Radios":
        def linear(decibels: ArrayLike | None) -> Array | None:
            return None if decibels is None else from_db(jnp.asarray(decibels))

        distortion = linear(hardware.tx_distortion_db), linear(hardware.rx_distortion_db)
        return Radios(*distortion, (0, 1) if hardware.cancel_si else None)

    def reciprocal(self) -> "Radios":
        cancelled = self.cancelled and self.cancelled[::-1]
        cross = None if self.cross is None else self.cross[::-1]
        return Radios(self.rx_distortion, self.tx_distortion, cancelled, cross)

    def distortion(self, beams: Beams, nodes: list[int]) -> Beams:
        """`κ diag(Q)`, as one more stream from each antenna, which nobody wants."""
        if self.tx_distortion is None:
            return ()
        streams = []
        for rows, count in zip(beams, nodes, strict=True):
            power = self.tx_distortion * abs2(by_node(rows, count)).sum(axis=1)
            amplitude = jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)
            streams.append(amplitude[..., None] * jnp.eye(rows.shape[-1], dtype=rows.dtype)[None])
        return tuple(streams)

    def digitised(
        self,
        beams: Beams,
        arrivals: tuple[Arrival, ...],
        expected: tuple[Arrival, ...] | None = None,
    ) -> tuple[Arrival, ...]:
        """`R + η diag(R)`, less the streams that a node sent itself, as it `expected` them."""
        heard = list(arrivals)
        if self.rx_distortion is not None:
            heard = [_distorted(at, self.rx_distortion) for at in heard]
        if self.cancelled is not None:
            r, t = self.cancelled
            known = (expected or arrivals)[r].signals
            heard[r] = Arrival(_without(heard[r].signals, known, beams, t), heard[r].scatter)
        for r, kept in enumerate(() if self.cross is None else self.cross):
            signals, scatter = heard[r].signals, heard[r].scatter
            heard[r] = Arrival(signals * jnp.where(_is_of(signals, beams, 1 - r), kept, 1), scatter)
        return tuple(heard)


def by_node(
    beams: Complex[Array, "user stream antenna"], nodes: int
) -> Complex[Array, "node node_stream antenna"]:
    """Gather the streams of users who share a node."""
    return beams.reshape(nodes, -1, beams.shape[-1])


def first_streams(beams: Beams) -> list[int]:
    """Where each direction starts among all streams."""
    counts = [rows.shape[0] * rows.shape[1] for rows in beams]
    return [sum(counts[:index]) for index in range(len(counts))]


def _distorted(at: Arrival, share: Float[Array, ""]) -> Arrival:
    power = abs2(at.signals).sum(axis=1) + at.scatter.powers()
    return Arrival(at.signals, at.scatter + Covariance(share * power))


def _without(
    signals: Complex[Array, "node stream antenna"],
    known: Complex[Array, "node stream antenna"],
    beams: Beams,
    t: int,
) -> Complex[Array, "node stream antenna"]:
    return jnp.where(_is_of(signals, beams, t), 0 if known is signals else signals - known, signals)


def _is_of(
    signals: Complex[Array, "node stream antenna"], beams: Beams, t: int
) -> Bool[np.ndarray, "1 stream 1"]:
    stream = np.arange(signals.shape[1])[None, :, None] - first_streams(beams)[t]
    return np.asarray((stream >= 0) & (stream < beams[t].shape[0] * beams[t].shape[1]))
