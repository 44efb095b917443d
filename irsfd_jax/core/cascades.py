"""What a direct link gains with θ: `Σ_l θ_l C_l`, and errors of variance `vᴴ Σ v`, v = [1; θ].

Each array has the axes of a pair of groups: receiving nodes, then transmitting nodes.

In reference.py: `at_theta`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.covariance import Covariance
from irsfd_jax.core.linalg import EXACT
from irsfd_jax.core.link import Link
from irsfd_jax.core.surfaces.elements import Entries, Theta
from irsfd_jax.core.surfaces.surface import Surface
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
    error_cov: Float[Array, "path 2 r t path"] | None  # all pairs side by side, for one product
    reach: Float[Array, "r t _port"] | None  # 1 where a pair meets the surface's `diagonal`

    @staticmethod
    def of(
        link: Link, to_ports: Callable[[Array], Array], reach: Float[Array, "r t _port"] | None
    ) -> "Cascade":
        def reached(values: Array) -> Array:
            """The last axis has the elements."""
            values = to_ports(values)
            return (
                values
                if reach is None
                else values * jnp.expand_dims(reach, range(2, values.ndim - 1))
            )

        def on_paths(matrix: Array) -> Array:
            return jnp.concatenate([matrix[..., :1], reached(matrix[..., 1:])], axis=-1).mT

        rows = covariance = None
        if link.cascade is not None:
            rows = irs_rows.from_complex(reached(jnp.asarray(link.cascade).mT))
        if link.cascaded_error_cov is not None:
            matrix = jnp.asarray(link.cascaded_error_cov)
            matrix = matrix if reach is None else on_paths(on_paths(matrix))
            covariance = irs_rows.from_complex(matrix).transpose(2, 3, 0, 1, 4)
        return Cascade(rows, link.cascaded_error_var, covariance, reach)

    def transposed(self) -> "Cascade":
        variance = None if self.error_var is None else self.error_var.T
        covariance = None if self.error_cov is None else self.error_cov.swapaxes(2, 3)
        reach = None if self.reach is None else self.reach.swapaxes(0, 1)
        return Cascade(_transposed(self.rows), variance, covariance, reach)

    def at(self, surface: Surface, entries: Entries) -> tuple[Complex[Array, "..."], Residue]:
        """What it adds to the mean channel, and the rest."""
        theta = surface.wiring.diagonal(entries)
        spread = surface.diffuse(theta, irs_rows.abs2)
        added, variance = self._with(theta, surface.mean(theta), spread)
        rest = Residue(variance, None if spread is None else self.rows, spread)
        return jnp.zeros((), complex) if added is None else added, rest

    def _with(
        self, theta: Theta, mean: Theta, spread: Float[Array, " _element"] | None
    ) -> tuple[Array | None, Array | None]:
        power = jnp.sum(theta**2)
        if self.reach is not None:
            power = jnp.sum(self.reach * irs_rows.abs2(theta)[None, None], axis=-1)
        terms = [] if self.error_var is None else [self.error_var * power]
        if self.error_cov is not None:
            v = jnp.concatenate([jnp.array([[1], [0]], mean.dtype), mean], axis=-1)
            terms.append(jnp.maximum(_quadratic_form(self.error_cov, v), 0))
            if spread is not None:
                diagonal = jnp.diagonal(self.error_cov[:, 0], axis1=0, axis2=-1)[..., 1:]
                terms.append(jnp.sum(diagonal * spread[None, None], axis=-1))
        variance = sum(terms[1:], terms[0]) if terms else None
        if self.rows is None:
            return None, variance
        # Two products with a vector take half the time of one with two columns.
        flat, pair = self.rows.reshape(-1, mean.size), (irs_rows.conjugate(mean), mean[::-1])
        parts = (jnp.matmul(flat, x.ravel(), precision=EXACT) for x in pair)
        return lax.complex(*parts).reshape(self.rows.shape[:4]), variance


def _image(matrix: Array, v: Theta) -> Float[Array, "2 r t path"]:
    """`Σ v`, as the conjugate of `vᴴ Σ`."""
    flat = matrix.reshape(len(matrix), 2, -1)
    row = irs_rows.combine(irs_rows.to_complex(v).conj()[None], flat)[0]
    return irs_rows.conjugate(row).reshape(matrix.shape[1:])


def _along(v: Theta, image: Float[Array, "2 r t path"]) -> Float[Array, "r t"]:
    return jnp.sum(v[:, None, None] * image, axis=(0, -1))


@jax.custom_jvp
def _quadratic_form(matrix: Array, v: Theta) -> Float[Array, "r t"]:
    """`vᴴ Σ v`."""
    return _along(v, _image(matrix, v))


def _quadratic_change(point: tuple[Array, Array], change: tuple[Any, Any]) -> tuple[Array, Array]:
    """Σ is Hermitian, so `Σ v` is also the gradient, and Σ is read once."""
    (matrix, v), (new_matrix, new_v) = point, change
    image, moved = _image(matrix, v), jnp.zeros(matrix.shape[2:4], v.dtype)
    if not isinstance(new_v, SymbolicZero):
        moved += 2 * _along(new_v, image)
    if not isinstance(new_matrix, SymbolicZero):
        moved += _along(v, _image(new_matrix, v))
    return _along(v, image), moved


_quadratic_form.defjvp(_quadratic_change, symbolic_zeros=True)


def _transposed(rows: Rows | None) -> Rows | None:
    return None if rows is None else rows.transpose(1, 0, 3, 2, 4, 5)
