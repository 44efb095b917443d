"""The beyond-diagonal surface: Θ has a unitary block for each group, symmetric if it is reciprocal.

θ holds the blocks' transposes, as in `block_rows.py`.
"""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Shaped

from irsfd_jax.model import block_rows, irs_rows
from irsfd_jax.model.block_rows import Blocks
from irsfd_jax.model.design import Design
from irsfd_jax.model.factorisations import qr_basis
from irsfd_jax.model.linalg import EXACT, hermitian
from irsfd_jax.model.surfaces.elements import Ideal
from irsfd_jax.model.surfaces.passive import AtPorts, Incident, Surface, SurfaceParts
from irsfd_jax.pytree import STATIC, frozen_pytree

_COUPLING = 0.05  # of a start. Between elements that each reach one end only, there is no gradient.


@frozen_pytree
class Groups(Surface):
    size: int = field(metadata=STATIC)
    is_symmetric: bool = field(metadata=STATIC)
    is_transposed: bool = field(default=False, metadata=STATIC)

    is_diagonal: ClassVar[bool] = False

    def from_design(self, design: Design) -> Blocks:
        """Also from smaller blocks, or from a diagonal."""
        given: Any = design.theta_blocks
        given = jnp.asarray(design.theta)[:, None, None] if given is None else given
        side = given.shape[-1]
        nested = given.reshape(-1, self.size // side, side, 1, side)
        blocks = nested * jnp.eye(self.size // side)[None, :, None, :, None]
        return block_rows.from_complex(blocks.reshape(-1, self.size, self.size).mT)

    def to_design(self, theta: Blocks) -> dict[str, Any]:
        return {"theta_blocks": block_rows.to_complex(theta).mT}

    def to_ports(self, values: Shaped[Array, "*each element"]) -> Shaped[Array, "*each element"]:
        return values.reshape(*values.shape[:-1], -1, self.size).mT.reshape(values.shape)

    def _applied(self, theta: Blocks) -> Blocks:
        return block_rows.transposed(theta) if self.is_transposed else theta

    def on_rows(
        self, theta: Blocks, rows: Float[Array, "*rows 2 port"]
    ) -> Float[Array, "*rows 2 port"]:
        flat = rows.reshape(-1, *rows.shape[-2:])
        return block_rows.times(flat, self._applied(theta)).reshape(rows.shape)

    def on_powers(self, theta: Blocks, powers: Float[Array, " _port"]) -> Float[Array, " _port"]:
        gains = irs_rows.abs2(self._applied(theta)).reshape(self.size, self.size, -1)
        arriving = jnp.broadcast_to(powers, theta.shape[-1]).reshape(self.size, 1, -1)
        return jnp.sum(gains * arriving, axis=0).ravel()

    def white_sources(
        self, theta: Blocks, rows: Array, arriving: Array, leaving: Array
    ) -> tuple[Array, Array]:
        """What leaves a group's elements is correlated, so it is followed from before them."""
        return self.reciprocal().on_rows(theta, rows), arriving

    def reciprocal(self, price: Float[Array, ""] | None = None) -> Surface:
        return replace(self, is_transposed=not self.is_transposed)

    def excess(self, theta: Blocks, incident: Incident) -> dict[str, Float[Array, ""]]:
        """To first order, how far a column lies from that of the nearest allowed block."""
        gram = block_rows.times(theta, block_rows.hermitian(theta))
        gaps = [gram - block_rows.identity(self.size, theta.shape[-1] // self.size)]
        gaps += [theta - block_rows.transposed(theta)] if self.is_symmetric else []
        squares = [irs_rows.abs2(x).reshape(self.size, self.size, -1).sum(axis=1) for x in gaps]
        return {"theta": jnp.sqrt(jnp.stack(squares).max()) / 2}

    def at_phases(self, phases: AtPorts) -> Blocks:
        return block_rows.diagonal(Ideal().nearest(phases), self.size)

    def aligned(self, paths: AtPorts) -> Blocks:
        return _coupled(self.at_phases(irs_rows.conjugate(paths)))

    def turned(self, theta: Blocks, turns: Complex[Array, " _port"]) -> Blocks:
        return irs_rows.multiply(theta, irs_rows.from_complex(turns)[None])

    def _free_parts(self, theta: Blocks) -> SurfaceParts:
        """Every start is nearly diagonal. A symmetric block is `Uᵀ U`, for any unitary U."""
        phases = jnp.linalg.diagonal(block_rows.to_complex(theta)).T.ravel()
        phases = jnp.sqrt(phases) if self.is_symmetric else phases
        return {
            "entries": _coupled(self.at_phases(irs_rows.from_complex(phases)))[None]
            / self._entry_unit
        }

    @property
    def _entry_unit(self) -> Float[Array, ""]:
        return self._control_unit / (2 if self.is_symmetric else 1)

    @property
    def radian(self) -> Float[Array, ""]:
        return 1 / (self._entry_unit * 2 * self.size**0.5)  # a whole row of entries moves

    def _response(self, parts: SurfaceParts) -> Blocks:
        unitary = block_rows.orthonormalised(parts["entries"][0])
        if not self.is_symmetric:
            return unitary
        return block_rows.times(block_rows.transposed(unitary), unitary)

    def finished(self, theta: Blocks) -> Blocks:
        """Newton-Schulz steps, which keep a symmetry. An ascent may leave X ill-conditioned."""
        for _ in range(2 if self.fixed is None else 0):
            gram = block_rows.times(theta, block_rows.hermitian(theta))
            theta = (3 * theta - block_rows.times(gram, theta)) / 2
        return theta

    def on_span(
        self, rows: Float[Array, "antenna 2 _port"]
    ) -> tuple[Surface, Float[Array, "antenna 2 _port"], Callable[[Blocks], Blocks]] | None:
        """With `B = W B̃` and `G = G̃ Wᵀ`, only `Wᵀ Θ W` counts, and any such block will do."""
        size, groups = len(rows), rows.shape[-1] // self.size
        if size >= self.size:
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

        smaller = replace(self, size=size, live=jnp.asarray(size * groups))
        return smaller, block_rows.from_complex(_matmul(hops, span.conj())), lifted


def _coupled(blocks: Blocks) -> Blocks:
    generic = np.random.RandomState(0).standard_normal(blocks.shape)
    return blocks + jnp.asarray(_COUPLING / len(blocks) * generic, blocks.dtype)


def _matmul(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=EXACT)
