"""What the pilots of a drop show. `scenario/pilots.py` draws them, and estimates from them."""

from dataclasses import field

import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.pytree import STATIC, frozen_pytree


def patterns(kind: str, paths: int, frames: int, seed: int) -> Complex[np.ndarray, "path frame"]:
    """V. Random ones are the same in all drops, and more frames keep the earlier ones."""
    if kind == "dft":
        points = max(paths, frames)
        turns = np.outer(np.arange(paths), np.arange(frames)) % points / points
    else:
        turns = np.random.RandomState(seed).random_sample((frames, paths)).T
        turns[0] = 0
    return np.asarray(np.exp(-2j * np.pi * turns))


@frozen_pytree
class Pilots:
    """What `Problem.pilots` returns: `received = paths @ patterns + n`, for each pair of antennas.

    The paths are those of the truth. The problem's estimates were made from these very values.

    Attributes:
        received: (drop, users, receive antenna, transmit antenna, frame), as the link has them.
        noise: The variance of n: (drop,).
    """

    received: Complex[Array, "*each rx tx frame"]
    noise: Float[Array, "*drop"]
    # The arguments of `patterns`. As an array, each drop would have its own copy.
    _patterns: tuple[str, int, int, int] = field(repr=False, metadata=STATIC)

    @property
    def patterns(self) -> Complex[np.ndarray, "path frame"]:
        """Each frame's `[1, θ]`, as a column. All drops share them: (1 + element, frame)."""
        return patterns(*self._patterns)
