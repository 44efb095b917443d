"""Paths between elements. With their matrix S, the surface acts as `Θ_S = (I − Θ S)⁻¹ Θ`.

Where a wave takes only so many of these paths, `Θ_S = Θ + Θ S Θ + …` ends, and needs no inverse.

In reference.py: `with_paths_between_elements`.
"""

from dataclasses import field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core import irs_rows
from irsfd_jax.core.linalg import EXACT, inverse
from irsfd_jax.core.surfaces.elements import Entries
from irsfd_jax.core.surfaces.wiring import Powers, Rows, Wiring
from irsfd_jax.pytree import STATIC, frozen_pytree

Square = Complex[Array, "_port _port"]
Range = tuple[int, int]  # of ports: the first, and the one after the last


@frozen_pytree
class Coupling(Wiring):
    """Θ_S as an operator. Which θ are allowed is still for the `inner` wiring to say."""

    inner: Wiring
    block: Float[Array, "_reached 2 _sending"]  # of S. The rest is zero.
    block_columns: Float[Array, "_sending _part"]
    block_gains: Float[Array, "_reached _sending"]  # stored, since no loop should make them again
    ranges: tuple[Range, Range] = field(metadata=STATIC)  # of its rows, and of its columns
    reflections: int | None = field(metadata=STATIC)  # the most that count. None is all.
    is_transposed: bool = field(default=False, metadata=STATIC)
    factored: tuple[Square, Square] | None = None  # `I − Θ S` at one θ, and its inverse

    mixes_elements: ClassVar[bool] = True

    @staticmethod
    def around(
        inner: Wiring, s: Square, reflections: int | None, ranges: tuple[Range, Range] | None
    ) -> "Coupling":
        ranges = ranges or ((0, len(s)),) * 2
        block = irs_rows.from_complex(s[slice(*ranges[0]), slice(*ranges[1])])
        parts = block, irs_rows.columns(block), irs_rows.abs2(block), ranges, reflections
        return Coupling(inner.element, inner.live, inner, *parts)

    def transposed(self) -> "Coupling":
        return replace(self, is_transposed=not self.is_transposed)

    def at(self, theta: Entries) -> "Coupling":
        """For this θ alone. All its uses then share one inverse."""
        if self.reflections or self.factored:
            return self
        columns = irs_rows.from_complex(irs_rows.to_complex(self.block).T)
        loop = jnp.eye(len(columns)) - irs_rows.to_complex(self.inner.on_rows(theta, columns)).T
        return replace(self, factored=(loop, _inverse(loop)))

    @property
    def _ranges(self) -> tuple[Range, Range]:
        return self.ranges[::-1] if self.is_transposed else self.ranges

    def _across(self, rows: Rows) -> Rows:
        """`S x` for each row x."""
        reached, sending = self._ranges
        leaving = rows.reshape(-1, *rows.shape[-2:])[..., slice(*sending)]
        if self.is_transposed:
            weights = irs_rows.to_complex(leaving)[None]
            arriving = irs_rows.combine(weights, self.block[None], self.block_columns)[0]
        else:
            arriving = irs_rows.from_complex(
                irs_rows.inner(leaving, self.block_columns, self.block)
            )
        around = reached[0], rows.shape[-1] - reached[1]
        return jnp.pad(arriving, [(0, 0), (0, 0), around]).reshape(rows.shape)

    def on_rows(self, theta: Entries, rows: Rows) -> Rows:
        inner = self.inner.transposed() if self.is_transposed else self.inner
        if self.reflections:
            leaving = inner.on_rows(theta, rows)
            for _ in range(self.reflections - 1):
                leaving = inner.on_rows(theta, rows + self._across(leaving))
            return leaving
        factored = self.at(theta).factored
        assert factored
        if self.is_transposed:
            return inner.on_rows(theta, _over(rows, *factored))
        return _over(inner.on_rows(theta, rows), *(x.T for x in factored))

    def on_powers(self, theta: Entries, powers: Powers) -> Powers:
        ports = theta.shape[-1]
        powers = jnp.broadcast_to(powers, ports)
        if factored := self.at(theta).factored:
            whole = self.inner.transposed().on_rows(theta, irs_rows.from_complex(factored[1]))
            gains = irs_rows.abs2(whole)
            return (
                jnp.sum(powers[:, None] * gains, 0)
                if self.is_transposed
                else jnp.sum(gains * powers[None], 1)
            )
        if self.reflections != 2 or not self.inner.is_diagonal:
            each = self.on_rows(theta, irs_rows.from_complex(jnp.eye(ports, dtype=complex)))
            return jnp.matmul(powers, irs_rows.abs2(each), precision=EXACT)
        # `|Θ + Θ S Θ|²`, entry by entry, with no product of two matrices.
        (first, end), sending = self._ranges
        leaving = self.inner.on_powers(theta, powers)[slice(*sending)]
        gains = self.block_gains if self.is_transposed else self.block_gains.T
        arriving = powers + jnp.pad(
            jnp.matmul(leaving, gains, precision=EXACT), (first, ports - end)
        )
        if sending == (first, end) == (0, ports):  # only then may S lead back to an element
            back = irs_rows.multiply(jnp.diagonal(self.block, axis1=0, axis2=2), theta)
            arriving += 2 * back[0] * powers
        return self.inner.on_powers(theta, arriving)


@jax.custom_jvp
def _inverse(matrix: Square) -> Square:
    return inverse(matrix)


@_inverse.defjvp
def _change_of_inverse(point: tuple[Square], change: tuple[Square]) -> tuple[Square, Square]:
    """`−A⁻¹ dA A⁻¹`, in real products, which are several times as fast."""
    found = _inverse(*point)
    left = irs_rows.to_complex(irs_rows.combine(found, irs_rows.from_complex(*change)))
    return found, -irs_rows.to_complex(irs_rows.combine(found.T, irs_rows.from_complex(left.T))).T


def _over(rows: Rows, matrix: Square, inverted: Square) -> Rows:
    """`rows · matrix⁻¹`. Its gradient multiplies no two matrices."""

    def times(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision=EXACT)

    inverted = lax.stop_gradient(inverted)
    solved = lax.custom_linear_solve(
        lambda x: times(x, matrix),
        irs_rows.to_complex(rows),
        lambda _, x: times(x, inverted),
        lambda _, x: times(x, inverted.T),
    )
    return irs_rows.from_complex(solved)
