"""Beyond-diagonal surfaces: Θ has a block for each group, symmetric if the surface is reciprocal.

A block is `V D U`: two lossless networks around a diagonal surface D, with `V = Uᵀ` if it is
reciprocal. By the singular value and cosine-sine decompositions, that gives all blocks that a
passive, active or two-sided surface allows. A passive one with one side needs no D.

θ holds the blocks' transposes, as in `block_rows.py`, for each side if there are two.
"""

from collections.abc import Callable
from dataclasses import field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Shaped

from irsfd_jax.core import block_rows, irs_rows
from irsfd_jax.core.block_rows import Blocks
from irsfd_jax.core.factorisations import qr_basis
from irsfd_jax.core.linalg import EXACT, hermitian
from irsfd_jax.core.surfaces.elements import Entries, Ideal
from irsfd_jax.core.surfaces.star import Assigned, Coupled
from irsfd_jax.core.surfaces.wiring import (
    AtPorts,
    Coefficients,
    Gains,
    Powers,
    Rows,
    Span,
    SurfaceParts,
    Wiring,
)
from irsfd_jax.pytree import STATIC, frozen_pytree

_COUPLING = 0.05  # of a start. Between elements that each reach one end only, there is no gradient.


@frozen_pytree
class Groups(Wiring):
    inner: Wiring  # D, with its elements in the order of the ports
    sizes: tuple[int, ...] = field(metadata=STATIC)  # smaller groups are filled up with dead ports
    is_symmetric: bool = field(metadata=STATIC)
    has_gains: bool = field(metadata=STATIC)
    is_transposed: bool = field(default=False, metadata=STATIC)

    mixes_elements: ClassVar[bool] = True

    @staticmethod
    def around(
        inner: Wiring, sizes: tuple[int, ...], is_symmetric: bool, has_gains: bool
    ) -> Wiring:
        groups = Groups(inner.element, inner.live, inner, sizes, is_symmetric, has_gains)
        if isinstance(inner, Assigned):
            return replace(groups, inner=replace(inner, reflects=groups._in_order(inner.reflects)))
        return groups

    @property
    def size(self) -> int:
        return max(self.sizes)

    @property
    def sides(self) -> int:
        return self.inner.sides

    @property
    def _is_even(self) -> bool:
        return min(self.sizes) == self.size

    @property
    def is_unitary(self) -> bool:
        return self.sides == 1 and self._is_even

    @property
    def _needs_inner(self) -> bool:
        return self.sides > 1 or self.has_gains

    def _filled_up(self, values: Shaped[Array, "*each element"]) -> Shaped[Array, "*each _port"]:
        if self._is_even:
            return values
        places = np.flatnonzero(np.arange(self.size) < np.array(self.sizes)[:, None])
        zeros = jnp.zeros((*values.shape[:-1], len(self.sizes) * self.size), values.dtype)
        return zeros.at[..., places].set(values)

    def _in_order(self, values: Shaped[Array, "*each element"]) -> Shaped[Array, "*each _port"]:
        values = self._filled_up(values)
        return values.reshape(*values.shape[:-1], -1, self.size).mT.reshape(values.shape)

    @property
    def _is_alive(self) -> Bool[Array, " _port"]:
        return self._in_order(jnp.ones(sum(self.sizes), bool))

    def _connected(self, blocks: Entries) -> Entries:
        """Without the entries that lead to a dead port, or to an element built for another side."""
        kinds = self._is_alive.astype(int)
        if isinstance(self.inner, Assigned):
            kinds += self.inner.reflects
        elif self._is_even:
            return blocks
        kinds = kinds.reshape(self.size, -1)
        alike = (kinds[:, None] == kinds[None]).reshape(self.size, 1, -1)
        return blocks * alike[(None,) * (blocks.ndim - 3)]

    def _alive(self, blocks: Entries) -> Entries:
        return blocks if self._is_even else blocks * self._is_alive[(None,) * (blocks.ndim - 1)]

    def _by_side(self, theta: Entries) -> list[Entries]:
        return [theta] if self.sides == 1 else list(theta)

    def _joined(self, sides: list[Array]) -> Array:
        return sides[0] if self.sides == 1 else jnp.stack(sides)

    def from_coefficients(self, given: Coefficients) -> Entries:
        return self._joined([self._blocks_of(x) for x in given])

    def _blocks_of(self, given: Complex[Array, "..."]) -> Blocks:
        """Also from smaller blocks, or from a diagonal."""
        side = given.shape[-1] if given.ndim > 1 else 1
        if side < self.size:
            given = self._filled_up(given.reshape(-1, side).T).T
        nested = given.reshape(-1, self.size // side, side, 1, side)
        blocks = nested * jnp.eye(self.size // side)[None, :, None, :, None]
        theta = block_rows.from_complex(blocks.reshape(-1, self.size, self.size).mT)
        return self._alive(block_rows.transposed(self._alive(block_rows.transposed(theta))))

    def coefficients(self, theta: Entries) -> Coefficients:
        return tuple(block_rows.to_complex(x).mT for x in self._by_side(theta))

    def to_ports(self, values: Shaped[Array, "*each element"]) -> Shaped[Array, "*each _port"]:
        return self.inner.to_ports(self._in_order(values))

    def reach(self, behind: Float[Array, "*node element"]) -> Float[Array, "*node _port"] | None:
        return self.inner.reach(self._in_order(behind))

    def transposed(self) -> Wiring:
        return replace(self, is_transposed=not self.is_transposed)

    def _on_sides(self, times: Callable[[Array, Blocks], Array], theta: Entries, x: Array) -> Array:
        """`[[Θ, Θ_through], [Θ_through, Θ]]`, given the product with one of them."""
        sides = self._by_side(theta)
        same, *across = map(block_rows.transposed, sides) if self.is_transposed else sides
        if not across:
            return times(x, same)
        front, back = jnp.split(x, 2, axis=-1)
        each = [times(a, same) + times(b, across[0]) for a, b in ((front, back), (back, front))]
        return jnp.concatenate(each, axis=-1)

    def on_rows(self, theta: Entries, rows: Rows) -> Rows:
        flat = rows.reshape(-1, *rows.shape[-2:])
        return self._on_sides(block_rows.times, theta, flat).reshape(rows.shape)

    def on_powers(self, theta: Entries, powers: Powers) -> Powers:
        def times(arriving: Powers, blocks: Blocks) -> Powers:
            gains = irs_rows.abs2(blocks).reshape(self.size, self.size, -1)
            return jnp.sum(gains * arriving.reshape(self.size, 1, -1), axis=0).ravel()

        return self._on_sides(times, theta, jnp.broadcast_to(powers, self.sides * theta.shape[-1]))

    def distance(self, theta: Entries, has_gains: bool) -> Float[Array, ""]:
        """To first order, how far a column lies from that of the nearest allowed block."""
        if has_gains:
            theta /= jnp.maximum(jnp.abs(theta).max(), 1e-30)
        sides, gaps = self._by_side(theta), []
        if not has_gains:
            gram = sum(block_rows.times(x, block_rows.hermitian(x)) for x in sides)
            gaps.append(gram - self._alive(block_rows.identity(self.size, len(self.sizes))))
        if self.is_symmetric:
            gaps += [x - block_rows.transposed(x) for x in sides]
        if isinstance(self.inner, Coupled):
            crossed = block_rows.times(sides[0], block_rows.hermitian(sides[1]))
            gaps.append(crossed + block_rows.hermitian(crossed))
        if isinstance(self.inner, Assigned):
            is_used = jnp.stack([self.inner.reflects, ~self.inner.reflects])[:, None, None]
            gaps += list(2 * (theta - self._connected(theta) * is_used))
        squares = [irs_rows.abs2(x).reshape(self.size, self.size, -1).sum(axis=1) for x in gaps]
        return jnp.sqrt(jnp.stack(squares).max()) / 2 if gaps else jnp.zeros(())

    def _as_blocks(self, diagonal: Entries) -> Entries:
        each = [block_rows.diagonal(x, self.size) for x in self._by_side(diagonal)]
        return self._alive(self._joined(each))

    def realised(self, ideal: Entries) -> Entries:
        return ideal

    def at_phases(self, phases: AtPorts) -> Entries:
        return self._as_blocks(self.inner.at_phases(phases))

    def paths(self, leaving: AtPorts, arriving: AtPorts) -> AtPorts:
        return self.inner.paths(leaving, arriving)

    def aligned(self, paths: AtPorts) -> Entries:
        if self._needs_inner:
            return self._as_blocks(self.inner.aligned(paths))
        return self._alive(self._coupled(self.at_phases(irs_rows.conjugate(paths))))

    def turned(self, theta: Entries, turns: Complex[Array, " _port"]) -> Entries:
        return jax.vmap(self.inner.turned, (-3, None), -3)(theta, turns)

    def _coupled(self, blocks: Blocks, seed: int = 0) -> Blocks:
        generic = np.random.RandomState(seed).standard_normal(blocks.shape)
        return self._connected(blocks + jnp.asarray(_COUPLING / self.size * generic, blocks.dtype))

    @property
    def _entry_unit(self) -> Float[Array, ""]:
        return self.control_unit / (2 if self.is_symmetric else 1)

    @property
    def radian(self) -> Float[Array, ""]:
        return 1 / (self._entry_unit * 2 * self.size**0.5)  # a whole row of entries moves

    def coordinates(self, theta: Entries) -> SurfaceParts:
        """Every start is nearly diagonal. The part "networks" has U, and then each V."""
        each = [
            jnp.linalg.diagonal(block_rows.to_complex(x)).T.ravel() for x in self._by_side(theta)
        ]
        parts, count, phases = {}, 1, jnp.sqrt(each[0]) if self.is_symmetric else each[0]
        if self._needs_inner:
            parts = self.inner.coordinates(irs_rows.from_complex(self._joined(each)))
            phases = jnp.ones_like(phases)
            if not self.is_symmetric:  # coupled sides are lossless together only with one V
                count += 1 if isinstance(self.inner, Coupled) else self.sides
        first = block_rows.diagonal(Ideal().nearest(irs_rows.from_complex(phases)), self.size)
        networks = jnp.stack([self._coupled(first, seed) for seed in range(count)])
        return parts | {"networks": networks / self._entry_unit}

    def _networks(self, parts: SurfaceParts) -> list[Blocks]:
        return [block_rows.orthonormalised(self._connected(x)) for x in parts["networks"]]

    def response(self, parts: SurfaceParts) -> Entries:
        if self._needs_inner:
            return self.inner.response(parts)
        (u,) = self._networks(parts)
        return block_rows.times(block_rows.transposed(u), u) if self.is_symmetric else u

    def shaped(self, parts: SurfaceParts, response: Entries, gains: Gains) -> Entries:
        if not self._needs_inner:
            return self._alive(response)
        u, *others = self._networks(parts)
        diagonals = self._by_side(self.inner.shaped(parts, response, gains))
        each = [
            block_rows.times(irs_rows.multiply(block_rows.transposed(u), diagonal[None]), v)
            for diagonal, v in zip(diagonals, 2 * (others or [u]), strict=False)
        ]
        return self._alive(self._joined(each))

    def tidied(self, parts: SurfaceParts) -> SurfaceParts:
        """An ascent may leave a matrix ill-conditioned. Gram-Schmidt twice is then exact."""
        return (
            parts | {"networks": jnp.stack(self._networks(parts))} if "networks" in parts else parts
        )

    def on_span(self, rows: Float[Array, "antenna 2 _port"]) -> Span | None:
        """With `B = W B̃` and `G = G̃ Wᵀ`, only `Wᵀ Θ W` counts, and any such block will do."""
        size, groups = len(rows), len(self.sizes)
        if size >= self.size or not self.is_unitary:
            return None
        hops = block_rows.to_complex(rows, self.size)
        # Beyond a real basis of the span Θ may be I, so the large block is a low-rank change of I.
        real = qr_basis(jnp.concatenate([hops.real, hops.imag], axis=1).mT)
        hops = _matmul(hops, real)
        basis = qr_basis(hops.mT, mode="complete")
        # In the factorisation's own basis the hops are triangular, and a diagonal start is poor.
        mixing = jnp.asarray(np.fft.fft(np.eye(size), norm="ortho")[None], basis.dtype)
        span = _matmul(basis[..., :size], mixing)
        adjoint = hermitian(jnp.concatenate([span, basis[..., size:]], axis=-1))

        def lifted(theta: Blocks) -> Blocks:
            inner = _matmul(block_rows.to_complex(theta), adjoint[:, :size])
            whole = _matmul(adjoint.mT, jnp.concatenate([inner, adjoint[:, size:]], axis=1))
            change = irs_rows.from_complex(whole - jnp.eye(whole.shape[-1])[None])
            blocks = jnp.einsum("gia,gapb,gjb->ipjg", real, change, real, precision=EXACT)
            return blocks.reshape(self.size, 2, -1) + block_rows.identity(self.size, groups)

        smaller = replace(self, sizes=(size,) * groups, live=jnp.asarray(size * groups))
        return Span(smaller, block_rows.from_complex(_matmul(hops, span.conj())), lifted)


def _matmul(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=EXACT)
