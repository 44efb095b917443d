"""One real covariance across the IRS that all drops, users and hops share.

It is then one matrix, or two small ones, outside the batch. A whole chunk's rows cross it in one
product, and no drop holds or forms anything L × L.
"""

from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from irsfd_jax.model.small import EXACT
from irsfd_jax.pytree import pytree


@pytree
@dataclass(frozen=True)
class SharedCorrelation:
    """The Kronecker product of `factors`: the matrix itself, or the rows' and the columns'."""

    factors: tuple[Float[Array, "_side _side"], ...]

    has_many_short_sums: ClassVar[bool] = True

    def times(self, rows: Float[Array, "*rows element"]) -> Float[Array, "*rows element"]:
        """`K x` for each row x."""
        sides = [len(factor) for factor in self.factors]
        grid = jnp.matmul(rows.reshape(-1, sides[-1]), self.factors[-1].T, precision=EXACT)
        if len(sides) == 2:
            grid = jnp.einsum(
                "ab,nbc->nac", self.factors[0], grid.reshape(-1, *sides), precision=EXACT
            )
        return grid.reshape(rows.shape)

    def squared(self) -> "SharedCorrelation":
        """`K ⊙ K`."""
        return SharedCorrelation(tuple(factor**2 for factor in self.factors))

    def diagonal(self) -> Float[Array, " element"]:
        return reduce(jnp.kron, map(jnp.diagonal, self.factors))

    def dense(self) -> Float[Array, "element element"]:
        return jnp.kron(*self.factors) if len(self.factors) == 2 else self.factors[0]
