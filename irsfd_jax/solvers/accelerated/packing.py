"""A design's parts as one vector, in blocks that each get their own scale in the ascent."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from irsfd_jax.core.linalg import EXACT
from irsfd_jax.solvers.accelerated import one_kernel

Vector = Float[Array, " coordinate"]
Parts = dict[str, Any]
BEAMS = "beams"  # the part that each subcarrier has for itself
_POOLED = 0.1  # the share that a subcarrier's scales take from those of the whole band


class Packing:
    """Each row of each part is a block."""

    def __init__(self, parts: Any) -> None:
        vector, self._parts_at = ravel_pytree(parts)
        sizes = [x.size // len(x) for x in jax.tree.leaves(parts) for _ in range(len(x))]
        self._members: Bool[np.ndarray, "block coordinate"]
        self._members = np.repeat(np.eye(len(sizes), dtype=bool), sizes, 1)
        self.blocks, self.size = len(sizes), len(vector)

    def vector_of(self, parts: Any) -> Vector:
        return ravel_pytree(parts)[0]

    def parts_at(self, vector: Vector) -> Any:
        return self._parts_at(vector)

    def sums(self, rows: Float[Array, "*row coordinate"]) -> Float[Array, "*row block"]:
        if rows.ndim == 2 and one_kernel.is_wanted():  # there, long rows are fast only one by one
            return jnp.stack([self.sums(row) for row in rows])
        return jnp.matmul(rows, self._members.T, precision=EXACT)

    def spread(self, values: Float[Array, "*row block"]) -> Float[Array, "*row coordinate"]:
        return jnp.matmul(values, self._members, precision=EXACT)


class BandPacking(Packing):
    """Over √N, so that a step of one length changes each of N subcarriers as it would one alone."""

    def __init__(self, parts: Parts, subcarriers: int) -> None:
        self._own = Packing(jax.tree.map(lambda x: x[0], parts[BEAMS]))
        self._shared, self._count = Packing(_but_beams(parts)), subcarriers
        self.blocks = self._count * self._own.blocks + self._shared.blocks

    def vector_of(self, parts: Parts) -> Vector:
        own = jax.vmap(self._own.vector_of)(parts[BEAMS]) / math.sqrt(self._count)
        return jnp.concatenate([own.ravel(), self._shared.vector_of(_but_beams(parts))])

    def parts_at(self, vector: Vector) -> Any:
        own, shared = self._split(vector, self._own.size)
        beams = jax.vmap(self._own.parts_at)(own * math.sqrt(self._count))
        return self._shared.parts_at(shared) | {BEAMS: beams}

    def sums(self, rows: Float[Array, "*row coordinate"]) -> Float[Array, "*row block"]:
        own, shared = self._split(rows, self._own.size)
        sums = self._own.sums(own)
        sums += _POOLED * (sums.mean(axis=-2, keepdims=True) - sums)
        return _joined(sums, self._shared.sums(shared))

    def spread(self, values: Float[Array, "*row block"]) -> Float[Array, "*row coordinate"]:
        own, shared = self._split(values, self._own.blocks)
        return _joined(self._own.spread(own), self._shared.spread(shared))

    def _split(self, values: Array, each: int) -> tuple[Array, Array]:
        own, shared = jnp.split(values, [self._count * each], axis=-1)
        return own.reshape(*values.shape[:-1], self._count, each), shared


def _joined(own: Array, shared: Array) -> Array:
    return jnp.concatenate([own.reshape(*shared.shape[:-1], -1), shared], axis=-1)


def _but_beams(parts: Parts) -> Parts:
    return {key: part for key, part in parts.items() if key != BEAMS}
