"""Random numbers that are the same in both precisions, and whatever JAX's settings are."""

import math
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray, Shaped

ABOVE_MINUS_ONE = -1 + 2**-24  # erf⁻¹(−1) is not finite


class Normals:
    """`count` CN(0, 1) values from one kernel, handed out in turn."""

    def __init__(self, key: PRNGKeyArray, count: int) -> None:
        self.pairs = lax.erf_inv(uniform(key, 2 * count, ABOVE_MINUS_ONE)).reshape(count, 2)

    def take(self, *shape: int) -> Complex[Array, "..."]:
        pairs, self.pairs = jnp.split(self.pairs, [math.prod(shape)])
        return lax.complex(pairs[:, 0], pairs[:, 1]).reshape(shape)


def uniform(key: Array, count: int, low: float) -> Float[Array, " value"]:
    # The other value of this setting gives other numbers. JAX means to remove that one.
    with getattr(jax, "threefry_partitionable", nullcontext)(True):
        return jax.random.uniform(key, (count,), jnp.float32, low, 1).astype(float)


def past_dead_ends(
    numbers: Shaped[Array, "count *each"], first: int, rows: int, length: int, dead: ArrayLike
) -> Shaped[Array, "count *each"]:
    """Random numbers, placed so that dead elements use up none of them.

    From `first` on there are `rows` of one `length`, and each ends in `dead` places.
    """
    place = np.arange(len(numbers))
    return numbers[place - dead * jnp.asarray(np.clip((place - first) // length, 0, rows))]
