"""What a direct link gains with θ: `Σ_l θ_l C_l`, and errors of variance `vᴴ Σ v`, v = [1; θ].

Each array has the axes of a pair of groups: receiving nodes, then transmitting nodes.

In reference.py: `at_theta`.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from irsfd_jax.model import irs_rows
from irsfd_jax.model.covariance import Covariance
from irsfd_jax.model.linalg import EXACT
from irsfd_jax.model.problem import Link
from irsfd_jax.model.surfaces.elements import Entries
from irsfd_jax.model.surfaces.passive import Surface
from irsfd_jax.pytree import frozen_pytree

Rows = Float[Array, "_r _t _rx _tx 2 _element"]
Sent = Complex[Array, "1 t stream _tx"]


@frozen_pytree
class Residue:
    """What is left of a `Cascade` at one θ, beside the mean channel."""

    variance: Float[Array, "r t"] | None
    rows: Rows | None  # only with phase noise
    spread: Float[Array, " element"] | None  # the variance of each θ

    def transposed(self) -> "Residue":
        variance = None if self.variance is None else self.variance.T
        return replace(self, variance=variance, rows=_transposed(self.rows))

    def by_element(self, sent: Sent) -> Complex[Array, "r _stream _rx _element"]:
        """What each stream brings over each element, at θ = 1."""
        assert self.rows is not None
        each = jnp.einsum(
            "rtabl,tsb->rtsal", irs_rows.to_complex(self.rows), sent[0], precision=EXACT
        )
        return each.reshape(len(each), -1, *each.shape[-2:])

    def phase_noise(self, sent: Sent) -> Covariance:
        each = self.by_element(sent)
        spread = jnp.asarray(self.spread)[None, None, None]
        return Covariance.of(
            jnp.einsum("rsal,rsbl->rab", each * spread, each.conj(), precision=EXACT)
        )


@frozen_pytree
class Cascade:
    rows: Rows | None
    error_var: Float[Array, "r t"] | None  # Σ is this on the elements' diagonal, plus `error_cov`
    error_cov: Float[Array, "r t path 2 path"] | None
    crosses: Bool[Array, "r t"]  # whether the two nodes are on different sides

    @staticmethod
    def of(link: Link, crosses: Bool[Array, "r t"]) -> "Cascade | None":
        if not link.depends_on_theta:
            return None
        by_element = None if link.cascade is None else jnp.asarray(link.cascade).mT
        parts = by_element, link.cascaded_error_cov
        rows, cov = (x if x is None else irs_rows.from_complex(jnp.asarray(x)) for x in parts)
        return Cascade(rows, link.cascaded_error_var, cov, crosses)

    def transposed(self) -> "Cascade":
        swapped = jax.tree.map(lambda x: x.swapaxes(0, 1), replace(self, rows=None))
        return replace(swapped, rows=_transposed(self.rows))

    def at(self, surface: Surface, theta: Entries) -> tuple[Complex[Array, "..."], Residue]:
        """What it adds to the mean channel, and the rest."""
        own = surface.between(theta, self.crosses)
        mean, spread = surface.mean(own), surface.diffuse(theta, lambda: jnp.ones(own.shape[-1]))
        terms = []
        if self.error_var is not None:
            terms.append(self.error_var * jnp.sum(own**2, axis=(-2, -1)))
        if self.error_cov is not None:
            one = jnp.broadcast_to(jnp.array([[1.0], [0.0]], mean.dtype), (*mean.shape[:-1], 1))
            v = jnp.concatenate([one, mean], axis=-1)
            terms.append(jnp.maximum(_quadratic_form(self.error_cov, v), 0))
            if spread is not None:
                diagonal = jnp.linalg.diagonal(self.error_cov[..., 0, :])[..., 1:]
                terms.append(jnp.sum(diagonal * spread[None, None], axis=-1))
        variance = sum(terms[1:], terms[0]) if terms else None
        if self.rows is None:
            return jnp.zeros((), complex), Residue(variance, None, None)
        flat = self.rows.reshape(*self.rows.shape[:2], -1, *self.rows.shape[-2:])
        added = times(flat, mean).reshape(self.rows.shape[:4])
        return added, Residue(variance, None if spread is None else self.rows, spread)


def times(
    matrix: Float[Array, "r t n 2 m"], vector: Float[Array, "#r #t 2 m"]
) -> Complex[Array, "r t n"]:
    """As two real dot products with each row, which is read once."""
    pair = jnp.stack([irs_rows.conjugate(vector), vector[..., ::-1, :]], axis=-3)
    pair = jnp.broadcast_to(pair, (*matrix.shape[:2], *pair.shape[2:]))
    flat = (x.reshape(*x.shape[:3], -1) for x in (pair, matrix))
    return irs_rows.to_complex(jnp.einsum("rtpk,rtnk->rtpn", *flat, precision=EXACT))


@jax.custom_jvp
def _quadratic_form(matrix: Array, v: Array) -> Float[Array, "r t"]:
    """`vᴴ Σ v`."""
    return jnp.sum(v * irs_rows.from_complex(times(matrix, v)), axis=(-2, -1))


def _quadratic_change(point: tuple[Array, Array], change: tuple[Any, Any]) -> tuple[Array, Array]:
    """Σ is Hermitian, so `Σ v` is also the gradient, and Σ is read once."""
    (matrix, v), (new_matrix, new_v) = point, change
    image = irs_rows.from_complex(times(matrix, v))
    moved = jnp.zeros(matrix.shape[:2], v.dtype)
    if not isinstance(new_v, jax.custom_derivatives.SymbolicZero):
        moved += 2 * jnp.sum(new_v * image, axis=(-2, -1))
    if not isinstance(new_matrix, jax.custom_derivatives.SymbolicZero):
        moved += jnp.sum(v * irs_rows.from_complex(times(new_matrix, v)), axis=(-2, -1))
    return jnp.sum(v * image, axis=(-2, -1)), moved


_quadratic_form.defjvp(_quadratic_change, symbolic_zeros=True)


def _transposed(rows: Rows | None) -> Rows | None:
    return None if rows is None else rows.transpose(1, 0, 3, 2, 4, 5)
