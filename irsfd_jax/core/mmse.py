"""The MMSE filter of some streams among others, in square-root form.

With `R = S Sᴴ + Δ`, the wanted streams have `F = S_ownᴴ R⁻¹` and `E = I − F S_own`. Forming
either loses a high SNR to round-off. Instead, whiten with Δ and orthonormalise the columns
of `[S; I]`, wanted streams last. The last block C of the triangle gives `E⁻¹ = Cᴴ C`, and
the last columns of the basis give `C F`. Nothing is squared or subtracted from I.

In reference.py: `combining`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from irsfd_jax.core.covariance import Arrival, Covariance, Whitener
from irsfd_jax.core.factorisations import svd
from irsfd_jax.core.linalg import (
    apart,
    hermitian,
    identity_like,
    log2_det_of_square,
    orthonormalise,
    product,
    product_apart,
)
from irsfd_jax.pytree import frozen_pytree

_ROUND_OFF = 32  # of a channel that is a sum over the IRS, in units of the last place
_FAINT = 0.1  # an amplitude over the noise's


@frozen_pytree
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
        whitener, signals = whitener.then(basis_with_identity(others, 1)[1]), signals[:, -own:]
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
    if listeners == 1:
        return Arrival(jnp.roll(arrival.signals, -(first + own), axis=1), arrival.scattered)
    # Cut into rows that are `own` longer, each row starts `own` later. A gather is much slower.
    _, streams, antennas = arrival.signals.shape
    twice = jnp.tile(arrival.signals, (1, 2, 1)).reshape(-1, antennas)
    skewed = jnp.pad(twice, ((0, listeners * own), (0, 0))).reshape(listeners, -1, antennas)
    return Arrival(apart(skewed[:, first + own : first + own + streams]), arrival.scattered)


def combiners(
    signals: Complex[Array, "listener stream antenna"], noise: Covariance, own: int
) -> Complex[Array, "listener own antenna"]:
    """`F`, exact enough to be applied at a very high SNR.

    Where several streams arrive from one direction, the round-off of `Mmse.filter` outweighs the
    noise. That of singular values does not, once those that are only round-off are left out.
    """
    whitener = noise.whitener()
    return whitener.precede(_ridge_by_singular_values(whitener.whiten(signals))[:, -own:].conj())


@jax.custom_jvp
def _ridge_by_singular_values(a: Array) -> Array:
    """`(I + A Aᴴ)⁻¹ A`."""
    u, values, vh = svd(a)
    round_off = _ROUND_OFF * jnp.finfo(values.dtype).eps * values[:, :1]
    gains = jnp.where(values > jnp.minimum(round_off, _FAINT), 1 / (values + 1 / values), 0)
    return product(u * gains[:, None], vh) + 0 * a


@_ridge_by_singular_values.defjvp
def _ridge_change(point: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    """`dX = (I − X Aᴴ) dA (I − Aᴴ X) − X dAᴴ X`. Equal singular values would have no derivative."""
    (a,), (moved,), x = point, change, _ridge_by_singular_values(*point)
    left = moved - product(x, product(hermitian(a), moved))
    return x, left - product(product(left, hermitian(a)) + product(x, hermitian(moved)), x)


def mmse_filter(
    signals: Complex[Array, "listener stream antenna"], noise: Covariance, own: int, passes: int = 1
) -> Complex[Array, "listener own antenna"]:
    """`F = S_ownᴴ R⁻¹`, with a gradient that does not go through the factorisation.

    `passes` is as in `basis_with_identity`.
    """
    return _filter(signals, noise, own, passes)


def basis_with_identity(
    rows: Complex[Array, "listener m n"], passes: int
) -> list[Complex[Array, "listener m _part"]]:
    """The two parts of the orthonormal rows of `[rows I]`.

    Beside strong rows, one pass of Gram-Schmidt leaves round-off in the directions that are weak.
    No rate feels that, but a listener's power does. A second pass removes it.
    """
    basis = jnp.concatenate([rows, identity_like(rows)], axis=-1)
    for _ in range(passes):
        basis = orthonormalise(basis)[0]
    return jnp.split(basis, [rows.shape[2]], axis=-1)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _filter(signals: Array, noise: Covariance, own: int, passes: int) -> Array:
    return _filter_and_factors(signals, noise, own, passes)[0]


def _filter_and_factors(
    signals: Array, noise: Covariance, own: int, passes: int
) -> tuple[Array, tuple]:
    whitener = noise.whitener()
    inverse = _RidgeInverse.of(whitener.whiten(signals), passes)
    filters = whitener.precede(inverse.rows[:, -own:].conj())
    return filters, (filters, noise, whitener, inverse)


def _filter_gradient(own: int, _: int, factors: tuple, slope: Array) -> tuple[Array, Covariance]:
    """The transpose of `dF = (I − F S) dSᴴ R⁻¹ − F dS F − F dΔ R⁻¹`."""
    filters, noise, whitener, inverse = factors
    whitened = apart(whitener.whiten(slope))
    divided = inverse.over_antennas(whitened)
    overlaps = product_apart(inverse.rows, hermitian(whitened))
    left = jnp.concatenate([hermitian(inverse.errors(own)), -overlaps], axis=-1)
    moved = product_apart(left, jnp.concatenate([divided, inverse.rows[:, -own:]], axis=-2))
    (of_noise,) = jax.vjp(lambda x: x.after(filters), noise)[1](
        -whitener.precede(divided.conj()).conj()
    )
    return whitener.precede(moved.conj()), of_noise


_filter.defvjp(_filter_and_factors, _filter_gradient)


class _RidgeInverse(NamedTuple):
    """`rows = (I + A Aᴴ)⁻¹ A`, from the basis of `[A I]` or `[Aᴴ I]`, whichever has fewer rows."""

    rows: Complex[Array, "listener stream antenna"]
    long: Complex[Array, "listener short long"]
    square: Complex[Array, "listener short short"]

    @staticmethod
    def of(a: Complex[Array, "listener stream antenna"], passes: int) -> "_RidgeInverse":
        is_tall = a.shape[1] > a.shape[2]
        long, square = basis_with_identity(hermitian(a) if is_tall else a, passes)
        rows = product_apart(hermitian(square), long)
        return _RidgeInverse(hermitian(rows) if is_tall else rows, long, square)

    @property
    def _is_tall(self) -> bool:
        return self.rows.shape[1] > self.rows.shape[2]

    def errors(self, own: int) -> Complex[Array, "listener own stream"]:
        """The last rows of `(I + A Aᴴ)⁻¹`."""
        factor = self.long if self._is_tall else self.square
        part = product_apart(hermitian(factor[..., -own:]), factor)
        return identity_like(factor.mT)[:, -own:] - part if self._is_tall else part

    def over_antennas(
        self, rows: Complex[Array, "listener own antenna"]
    ) -> Complex[Array, "listener own antenna"]:
        """`rows (I + Aᴴ A)⁻¹`."""
        factor = self.square if self._is_tall else self.long
        part = product_apart(product_apart(rows, hermitian(factor)), factor)
        return part if self._is_tall else rows - part
