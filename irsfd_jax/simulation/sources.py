"""Where a point's drops come from: a scenario, or a file."""

from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np
from jaxtyping import Int

from irsfd_jax.model.correlation import SharedCorrelation
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import Problem

Indices = Int[np.ndarray, " drop"]


class Source(Protocol):
    @property
    def settings(self) -> dict[str, Any]:
        """JSON values, under the command line's keys."""

    @property
    def identity(self) -> dict[str, Any]:
        """What determines the drops."""

    @property
    def directions(self) -> tuple[str, ...]: ...

    @property
    def has_errors(self) -> bool: ...

    @property
    def hardware(self) -> Hardware:
        """That of its drops, before a point's settings change it."""

    @property
    def is_in_watts(self) -> bool: ...

    @property
    def error_keys(self) -> tuple[str, ...]:
        """The keys of `identity` that change the errors and leave the estimates."""

    @property
    def program(self) -> Hashable:
        """Equal for sources that share their compiled programs."""

    @property
    def available(self) -> int:
        """How many drops there are."""

    @property
    def irs_correlation(self) -> SharedCorrelation | None:
        """What `draw` leaves out of the hops' errors."""

    def draw(self, seed: int, indices: Indices) -> Problem:
        """These drops, in JAX's current precision."""

    def one_drop_shapes(self) -> Problem: ...
