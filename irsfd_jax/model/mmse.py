"""The MMSE filter of some streams among others, in square-root form.

With `R = S Sᴴ + Δ`, the wanted streams have `F = S_ownᴴ R⁻¹` and `E = I − F S_own`. Forming
either loses a high SNR to round-off. Instead, whiten with Δ and orthonormalise the columns
of `[S; I]`, wanted streams last. The last block C of the triangle gives `E⁻¹ = Cᴴ C`, and
the last columns of the basis give `C F`. Nothing is squared or subtracted from I.

In reference.py: `combining`.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.model.covariance import Arrival, Covariance, Whitener
from irsfd_jax.model.small import (
    hermitian,
    identity_like,
    log2_det_of_square,
    orthonormalise,
    product,
)
from irsfd_jax.pytree import pytree


@pytree
@dataclass(frozen=True)
class Mmse:
    """The factors of one MMSE problem for each listener."""

    whitener: Whitener
    basis: Complex[Array, "listener stream antenna_and_stream"]
    root: Complex[Array, "listener own own"]  # C

    @property
    def _own_basis(self) -> tuple[Array, Array]:
        own, streams = self.root.shape[-1], self.basis.shape[-2]
        return self.basis[:, -own:, :-streams], self.basis[:, -own:, -own:]

    def rate(self) -> Float[Array, " listener"]:
        """`−log2 det E`."""
        return log2_det_of_square(self.root)

    def root_times_filter(self) -> Complex[Array, "listener own antenna"]:
        """`C F`."""
        return self.whitener.precede(self._own_basis[0].conj())

    def filter(self) -> Complex[Array, "listener own antenna"]:
        """`F`."""
        return product(self._own_basis[1].mT, self.root_times_filter())

    def weighted_error(
        self, signals: Complex[Array, "listener stream antenna"]
    ) -> Complex[Array, "listener own stream"]:
        """`C (F S − [0 I])`. The basis holds it for its own streams, with no subtraction."""
        own, factored = self.root.shape[-1], self.basis.shape[-2]
        error = -self.basis[:, -own:, -factored:].conj()
        if factored == signals.shape[1]:
            return error
        leaks = product(self.root_times_filter(), signals[:, :-factored].mT)
        return jnp.concatenate([leaks, error], axis=-1)

    def divide(
        self, filters: Complex[Array, "listener m antenna"]
    ) -> Complex[Array, "listener m antenna"]:
        """`filters R⁻¹`."""
        whitened = self.whitener.whiten(filters.conj())
        top = self.basis[..., : filters.shape[-1]]
        residual = whitened - product(product(whitened, hermitian(top)), top)
        return self.whitener.precede(residual.conj())


def mmse(signals: Complex[Array, "listener stream antenna"], noise: Covariance, own: int) -> Mmse:
    """Factor the problem whose wanted streams are the last `own` rows of `signals`."""
    _, streams, antennas = signals.shape
    whitener = noise.whitener()
    if streams > max(antennas, own):
        # Past one stream an antenna, it is cheaper and more exact to whiten the others away.
        others = whitener.whiten(signals[:, :-own]).mT
        basis, _ = orthonormalise(jnp.concatenate([others, identity_like(others)], axis=-1))
        whitener, signals = whitener.then(basis[..., -antennas:]), signals[:, -own:]
    whitened = whitener.whiten(signals)
    basis, triangle = orthonormalise(jnp.concatenate([whitened, identity_like(whitened)], axis=-1))
    return Mmse(whitener, basis, triangle[:, -own:, -own:])


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def mmse_rate(
    signals: Complex[Array, "listener stream antenna"], noise: Covariance, own: int
) -> Float[Array, " listener"]:
    """`−log2 det E`, with a derivative that does not go through the factorisation."""
    return mmse(signals, noise, own).rate()


@mmse_rate.defjvp
def _rate_change(
    own: int, point: tuple[Array, Covariance], change: tuple[Array, Covariance]
) -> tuple[Array, Array]:
    """F and W are optimal, so the rate changes as `−Tr(W E) / ln 2` does with both held."""
    solved = mmse(*point, own)
    filters, error = solved.root_times_filter(), solved.weighted_error(point[0])
    slope = product(error.mT.conj(), filters)
    mse = 2 * jnp.sum((slope * change[0]).real, axis=(-2, -1)) + change[1].power_through(filters)
    return solved.rate(), -mse / math.log(2)


def listen(arrival: Arrival, first: int, listeners: int, own: int) -> Arrival:
    """The arrival at each listener, with its own streams moved last.

    Listener i wants the `own` streams from `first + i · own`. Listeners have a node each or
    share one.
    """
    arrival = jax.tree.map(lambda x: jnp.broadcast_to(x, (listeners, *x.shape[1:])), arrival)
    if listeners == 1:  # slices are much cheaper than a gather
        return Arrival(jnp.roll(arrival.signals, -(first + own), axis=1), arrival.scatter)
    streams = np.arange(arrival.signals.shape[1])
    order = np.stack([np.roll(streams, -(first + (i + 1) * own)) for i in range(listeners)])
    return Arrival(arrival.signals[np.arange(listeners)[:, None], order], arrival.scatter)
