"""Covariances that stay diagonal for as long as the errors are white."""

from functools import reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from irsfd_jax.core.linalg import EXACT, abs2, inverse_root, product
from irsfd_jax.pytree import frozen_pytree


@frozen_pytree
class Whitener:
    """The matrix `W = dense · diag(scale)`, which turns a covariance Δ into `W Δ Wᴴ = I`."""

    scale: Float[Array, "*node #n"]
    dense: Complex[Array, "*node n n"] | None = None

    def whiten(self, signals: Complex[Array, "*node m n"]) -> Complex[Array, "*node m n"]:
        """`W s` for each row s."""
        scaled = signals * self.scale[..., None, :]
        return scaled if self.dense is None else product(scaled, self.dense.mT)

    def precede(self, filters: Complex[Array, "*node m n"]) -> Complex[Array, "*node m n"]:
        """`f W` for each row f: the filter that whitens first."""
        mixed = filters if self.dense is None else product(filters, self.dense)
        return mixed * self.scale[..., None, :]

    def then(self, second: Complex[Array, "*node n n"]) -> "Whitener":
        return Whitener(self.scale, second if self.dense is None else product(second, self.dense))


@frozen_pytree
class Covariance:
    """The matrix `diag(diagonal) + dense`. A diagonal of length 1 is a multiple of I."""

    diagonal: Float[Array, "*node #n"]
    dense: Complex[Array, "*node n n"] | None = None

    @staticmethod
    def of(dense: Complex[Array, "*node n n"]) -> "Covariance":
        return Covariance(jnp.zeros((*dense.shape[:-2], 1), dense.real.dtype), dense)

    @staticmethod
    def scaled(
        power: Float[Array, "*node"], shape: Complex[Array, "*node n n"] | None = None
    ) -> "Covariance":
        """`power · shape`, where None is the identity."""
        if shape is None:
            return Covariance(power[..., None])
        return Covariance.of(power[..., None, None] * shape)

    def __add__(self, other: "Covariance") -> "Covariance":
        dense = self.dense if other.dense is None else other.dense
        if self.dense is not None and other.dense is not None:
            dense = self.dense + other.dense
        return Covariance(self.diagonal + other.diagonal, dense)

    def __mul__(self, factor: Float[Array, ""]) -> "Covariance":
        dense = None if self.dense is None else factor * self.dense
        return Covariance(factor * self.diagonal, dense)

    def sum(self, axis: int) -> "Covariance":
        """The sum over a node axis, counted from the front."""
        dense = None if self.dense is None else self.dense.sum(axis)
        return Covariance(self.diagonal.sum(axis), dense)

    def joined(self, nodes: int, antennas: int) -> "Covariance":
        """Of these nodes, where it has one for each station of a node, as `by_station` does."""
        if (count := len(self.diagonal)) == nodes:
            return self
        diagonal = jnp.broadcast_to(self.diagonal, (count, antennas // count)).reshape(1, -1)
        if self.dense is None:
            return Covariance(diagonal)
        blocks = jnp.eye(count)[:, None, :, None] * self.dense[:, :, None]
        return Covariance(diagonal, blocks.reshape(1, antennas, antennas))

    def powers(self) -> Float[Array, "*node #n"]:
        """The whole diagonal."""
        if self.dense is None:
            return self.diagonal
        return self.diagonal + jnp.linalg.diagonal(self.dense).real

    def after(self, filters: Complex[Array, "*node m n"]) -> Complex[Array, "*node m n"]:
        """`F Δ`."""
        scaled = filters * self.diagonal[..., None, :]
        return scaled if self.dense is None else scaled + product(filters, self.dense)

    def power_through(self, filters: Complex[Array, "*node m n"]) -> Float[Array, "*node"]:
        """`Tr(F Δ Fᴴ)`."""
        power = jnp.sum(abs2(filters).sum(axis=-2) * self.diagonal, axis=-1)
        if self.dense is None:
            return power
        return power + jnp.sum((product(filters.mT, filters.conj()) * self.dense).real, (-2, -1))

    def whitener(self) -> Whitener:
        if self.dense is None:
            return Whitener(lax.rsqrt(self.diagonal))
        # A unit diagonal keeps the factorisation in range at any physical scale.
        total = self.powers()
        scale = lax.rsqrt(total)
        on_diagonal = jnp.eye(total.shape[-1], dtype=bool)
        unit = jnp.where(on_diagonal, 1, self.dense * scale[..., :, None] * scale[..., None, :])
        least = jnp.maximum((self.diagonal / total).min(axis=-1), jnp.finfo(total.dtype).eps)
        return Whitener(scale, inverse_root(unit, least))


@frozen_pytree
class Arrival:
    """`S Sᴴ + Δ` at each node of a receiving group: S, with a row per stream, and Δ."""

    signals: Complex[Array, "node stream antenna"]
    scattered: Covariance
    # Where stations cancel their own signal: what is left of those streams, from the others.
    uncancelled: Complex[Array, "node stream antenna"] | None = None


def power_into(
    beams: Complex[Array, "*#node stream n"], shape: Complex[Array, "*#node n n"] | None
) -> Float[Array, "*node"]:
    """`Tr(Q shapeᵀ)`, where `Q = Σ p pᴴ` over the rows p and None is the identity."""
    if shape is None:
        return abs2(beams).sum(axis=(-2, -1))
    return (product(beams, shape) * beams.conj()).real.sum(axis=(-2, -1))


@frozen_pytree
class SharedCorrelation:
    """One real covariance across the IRS that all drops, users and hops share.

    It is the Kronecker product of `factors`: the matrix itself, or the rows' and the columns'.
    These stay outside the batch, so no drop holds or forms anything L × L.
    """

    factors: tuple[Float[Array, "_side _side"], ...]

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
