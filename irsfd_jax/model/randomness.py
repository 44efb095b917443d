"""Random numbers that depend on the seed, the drop's index and the link, and on nothing else.

Both precisions start from the same single-precision uniform values, so they see the same drops.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray, UInt32

from irsfd_jax.core.normals import ABOVE_MINUS_ONE, uniform
from irsfd_jax.model.layout import BETWEEN_IRSS, LINK_AXES

Shapes = Mapping[str, tuple[int, ...]]


# Append only: a purpose's place fixes its random numbers.
_PURPOSES = (
    "errors",
    "positions",
    "angles",
    "fading",
    "phases",
    "pilots",
    "statistics",
    "taps",
    "delays",
    "truth",
    "targets",
    "models",
    "fading of models",
    "frames",
)
_PLACES = {name: n for n, name in enumerate(LINK_AXES)} | {BETWEEN_IRSS: 63}
_MOST_PURPOSES = 2**10
_BLOCK = 32
_BLOCKS_PER_LINK = 2**29


def drop_key(
    seed: ArrayLike, index: ArrayLike, purpose: str, irs: ArrayLike | None = None
) -> PRNGKeyArray:
    """Of several IRSs, the first gets the numbers that it would get alone."""
    # It is `jax.random.key(seed)`, out of the reach of `jax_random_seed_offset`.
    words = jnp.stack([jnp.uint32(0), jnp.asarray(seed).astype(jnp.uint32)])
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    for word in jnp.asarray(index) if is_fresh(index) else [index]:
        key = jax.random.fold_in(key, word)
    return jax.random.fold_in(
        key, _PURPOSES.index(purpose) + (0 if irs is None else _MOST_PURPOSES * irs)
    )


def fresh_indices(key: PRNGKeyArray, drops: int) -> UInt32[Array, "drop 2"]:
    """Of two words each, so that they do not repeat. No counted drop has such a first word."""
    return jax.random.bits(key, (drops, 2), jnp.uint32) | np.array([[2**31, 0]], np.uint32)


def is_fresh(index: ArrayLike) -> bool:
    return jnp.ndim(index) > 0


def uniform_pairs(key: PRNGKeyArray, shapes: Shapes) -> dict[str, Float[Array, "2 ..."]]:
    """Two U[0, 1) values for each entry of each named link."""
    return _share_out(_uniform_blocks(key, shapes, 0), shapes)


def complex_normals(key: PRNGKeyArray, shapes: Shapes) -> dict[str, Complex[Array, "..."]]:
    """A CN(0, 1) value for each entry of each named link."""
    # erf⁻¹ of U(−1, 1) has the variance ½ of each part.
    parts = lax.erf_inv(_uniform_blocks(key, shapes, ABOVE_MINUS_ONE))
    return {name: lax.complex(*pair) for name, pair in _share_out(parts, shapes).items()}


def key_of_model(key: PRNGKeyArray, link: str, model: int, pair: ArrayLike) -> PRNGKeyArray:
    """For one of a link's models, at one pair of nodes.

    Threefry's keys may be counted like its blocks, and adding compiles sooner than `fold_in`.
    """
    words = jax.random.key_data(key) + jnp.stack([jnp.uint32(8 * _PLACES[link] + model), pair])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _uniform_blocks(key: PRNGKeyArray, shapes: Shapes, low: float) -> Float[Array, "block value"]:
    return jax.vmap(lambda each: uniform(each, 2 * _BLOCK, low))(_block_keys(key, shapes))


def _block_count(shape: tuple[int, ...]) -> int:
    return -(-math.prod(shape) // _BLOCK)


def _block_keys(key: PRNGKeyArray, shapes: Shapes) -> PRNGKeyArray | Array:
    """Each link has its own blocks, so its draws stay when a scheme removes other links.

    Blocks of one size let one kernel draw them all. A kernel a link takes 15 s to compile.
    """
    numbers = np.concatenate([
        _PLACES[name] * _BLOCKS_PER_LINK + np.arange(_block_count(shape), dtype="i8")
        for name, shape in shapes.items()
    ])  # fmt: skip
    high, low = (word.astype(np.uint32) for word in np.divmod(numbers, 2**32))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, low)
    # One word holds eight links. Theirs are not folded again, or a seed's drops would change.
    return (
        jnp.where(high > 0, jax.vmap(jax.random.fold_in)(keys, high), keys) if high.any() else keys
    )


def _share_out(blocks: Float[Array, "block value"], shapes: Shapes) -> dict[str, Array]:
    pairs, start = {}, 0
    for name, shape in shapes.items():
        own = blocks[start : start + _block_count(shape)].reshape(-1, 2, _BLOCK)
        flat = own.swapaxes(0, 1).reshape(2, -1)
        pairs[name] = flat[:, : math.prod(shape)].reshape(2, *shape)
        start += _block_count(shape)
    return pairs
