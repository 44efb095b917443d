"""One channel of a problem: its estimate, and the statistics of its errors."""

from contextlib import suppress
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.pytree import STATIC, frozen_pytree


@frozen_pytree
class Link:
    """A channel `estimate + √error_var · K^½ N (J^½)ᵀ`, with N i.i.d. CN(0, 1).

    J is `error_tx` and K is `error_rx`; None stands for the identity. With no `error_var`
    the estimate is exact.

    `cascaded_error_var` is the variance of white errors on each entry of each element's product
    `g_l b_lᵀ` between this link's two ends. They add a white error of that times `‖θ‖²` here.

    A direct link may depend on θ itself. With a `cascade` C, it gains `Σ_l θ_l C_l`, beside any
    path over hops. With a `cascaded_error_cov` Σ across the direct path and the elements, it gains
    a white error of variance `vᴴ Σ v`, where `v = [1; θ]`.

    With several IRSs, a hop's errors on each have `error_var` times that one's `error_profile`.

    With several stations, `error_by_station` has a further factor for each: for each pair in
    `bs_to_bs`, and for each station and IRS in a hop. Their errors are then independent, so J and
    K count only within a station.

    In a band, `estimate` and `cascade` have subcarriers before the users, and the errors do not.
    """

    estimate: Complex[Array, "*each rx tx"]
    error_var: Float[Array, "*users"] | None = None
    error_tx: Complex[Array, "*users tx tx"] | None = None
    error_rx: Complex[Array, "*users rx rx"] | None = None
    cascaded_error_var: Float[Array, "*users"] | None = None
    error_profile: Float[Array, "*users irs"] | None = None
    cascade: Complex[Array, "*each rx element tx"] | None = None
    cascaded_error_cov: Complex[Array, "*users path path"] | None = None
    subcarrier_axis: int | None = field(
        default=None, metadata=STATIC
    )  # of `estimate`, from its end
    error_by_station: Float[Array, "..."] | None = None

    def __post_init__(self) -> None:
        with suppress(AttributeError):  # what is no array is refused where it is used
            spread_numbers(
                self, dict.fromkeys(["error_var", "cascaded_error_var"], self.users_shape)
            )

    @property
    def users_shape(self) -> tuple[int, ...]:
        """The drops and the users: the leading axes of its errors."""
        shape = self.estimate.shape
        return tuple(x for n, x in enumerate(shape[:-2], -len(shape)) if n != self.subcarrier_axis)

    def with_channels(self, estimate: Any, cascade: Any) -> "Link":
        """Those of one subcarrier."""
        return replace(self, estimate=estimate, cascade=cascade, subcarrier_axis=None)

    def at_subcarrier(self, index: int) -> "Link":
        if (axis := self.subcarrier_axis) is None:
            return self
        at = (slice(None),) * (self.estimate.ndim + axis) + (index,)
        return self.with_channels(*jax.tree.map(lambda x: x[at], (self.estimate, self.cascade)))

    @property
    def depends_on_theta(self) -> bool:
        parts = self.cascade, self.cascaded_error_var, self.cascaded_error_cov
        return any(x is not None for x in parts)

    def exact(self) -> "Link":
        return Link(self.estimate, cascade=self.cascade, subcarrier_axis=self.subcarrier_axis)

    def without_cascade(self) -> "Link":
        return replace(self, cascade=None, cascaded_error_var=None, cascaded_error_cov=None)

    def transposed(self) -> "Link":
        return replace(
            self, estimate=self.estimate.mT, error_tx=self.error_rx, error_rx=self.error_tx
        )


def spread_numbers(holder: object, shapes: dict[str, tuple[int, ...]]) -> None:
    """Let one number, as in `replace(problem, power_bs=10.0)`, serve all drops and users.

    So does a value for each user, or for each drop, where the length tells which it is.
    """
    for key, shape in shapes.items():
        with suppress(TypeError, ValueError):
            value = getattr(holder, key)
            if value is None or (hasattr(value, "shape") and len(value.shape) >= len(shape)):
                continue
            module = jnp if isinstance(value, jax.Array) else np
            value = module.asarray(value)
            if value.ndim == 1 and value.size > 1 and len(shape) == 2 and len(value) == shape[0]:
                if shape[0] == shape[1]:
                    continue
                value = value[:, None]
            vars(holder)[key] = module.broadcast_to(value, shape)
