"""What real transmitters and receivers do to the signals: distortion, and cancellation.

In reference.py: `sent` and `digitised`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.core.covariance import Arrival, Covariance
from irsfd_jax.core.flows import Beams, Flows, interferers, streams_where
from irsfd_jax.core.linalg import abs2
from irsfd_jax.pytree import frozen_pytree


@frozen_pytree
class Radios:
    """What is ideal is None."""

    tx_distortion: Float[Array, ""] | None = None  # κ
    rx_distortion: Float[Array, ""] | None = None  # η
    # Only in a solver's search: the amplitude at which one flow's receivers hear another flow,
    # or its own other cells.
    cross: Float[Array, "flow flow"] | None = None

    def reciprocal(self) -> "Radios":
        cross = None if self.cross is None else self.cross.T
        return Radios(self.rx_distortion, self.tx_distortion, cross)

    def distortion(self, by_sender: Beams) -> Beams:
        """`κ diag(Q)`, as one more stream from each antenna, which nobody wants."""
        if self.tx_distortion is None:
            return ()
        streams = []
        for rows in by_sender:
            power = self.tx_distortion * abs2(rows).sum(axis=1)
            amplitude = jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)
            streams.append(amplitude[..., None] * jnp.eye(rows.shape[-1], dtype=rows.dtype)[None])
        return tuple(streams)

    def digitised(
        self,
        flows: Flows,
        beams: Beams,
        arrivals: tuple[Arrival, ...],
        expected: tuple[Arrival, ...] | None,
        n: int,
    ) -> Arrival:
        """At the receivers of flow n: `R + η diag(R)`, less the streams that they `expected`."""
        r = flows[n].receiver
        signals, scattered = arrivals[r].signals, arrivals[r].scattered
        if self.rx_distortion is not None:
            power = abs2(signals).sum(axis=1) + scattered.powers()
            scattered += Covariance(self.rx_distortion * power)
        is_known = streams_where(lambda x: x.cancelled_at == r, flows, beams, signals.shape[1])
        if is_known.any():
            left = signals - expected[r].signals if expected else 0
            if (uncancelled := (expected or arrivals)[r].uncancelled) is not None:
                left += uncancelled
            signals = jnp.where(is_known, left, signals)
        if self.cross is None:
            return Arrival(signals, scattered)
        for k in interferers(flows[: len(self.cross)], n):
            is_other = streams_where(flows[k].shares_sender, flows, beams, signals.shape[1])
            signals *= jnp.where(is_other, self.cross[n, k], 1)
        return Arrival(signals, scattered)
