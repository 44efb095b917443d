"""What a designer knows (`Problem`) and what a designer chooses (`Design`).

Users hold both with a leading drop axis on every array. The model's functions see one drop.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from irsfd_jax.errors import check_type
from irsfd_jax.model.correlation import SharedCorrelation
from irsfd_jax.model.hardware import RADIO_KEYS, Hardware
from irsfd_jax.pytree import STATIC, pytree

# The axes of each link after the drop: its users, then receive side by transmit side.
LINK_AXES = {
    "ul_to_bs": ("ul_user", "bs_rx", "ul_antenna"),
    "bs_to_dl": ("dl_user", "dl_antenna", "bs_tx"),
    "bs_to_bs": ("bs_rx", "bs_tx"),
    "ul_to_dl": ("dl_user", "ul_user", "dl_antenna", "ul_antenna"),
    "bs_to_irs": ("element", "bs_tx"),
    "irs_to_bs": ("bs_rx", "element"),
    "irs_to_dl": ("dl_user", "dl_antenna", "element"),
    "ul_to_irs": ("ul_user", "element", "ul_antenna"),
}

# The axes of a direction's users, transmit antennas and receive antennas.
DIRECTION_AXES = {
    "ul": ("ul_user", "ul_antenna", "bs_rx"),
    "dl": ("dl_user", "bs_tx", "dl_antenna"),
}
DIRECTION_KEYS = {
    "ul": ("power_ul", "noise_bs", "weight_ul", "streams_ul"),
    "dl": ("power_bs", "noise_dl", "weight_dl", "streams_dl"),
}


@pytree
@dataclass(frozen=True)
class Link:
    """A channel `estimate + √error_var · K^½ N (J^½)ᵀ`, with N i.i.d. CN(0, 1).

    J is `error_tx` and K is `error_rx`; None stands for the identity. With no `error_var`
    the estimate is exact.

    `cascaded_error_var` is the variance of white errors on each entry of each element's product
    `g_l b_lᵀ` between this link's two ends. They add a white error of that times `‖θ‖²` here.
    """

    estimate: Complex[Array, "*users rx tx"]
    error_var: Float[Array, "*users"] | None = None
    error_tx: Complex[Array, "*users tx tx"] | None = None
    error_rx: Complex[Array, "*users rx rx"] | None = None
    cascaded_error_var: Float[Array, "*users"] | None = None

    def __post_init__(self) -> None:
        with suppress(AttributeError):  # what is no array is refused where it is used
            _spread(
                self, dict.fromkeys(["error_var", "cascaded_error_var"], self.estimate.shape[:-2])
            )

    def transposed(self) -> "Link":
        return replace(
            self, estimate=self.estimate.mT, error_tx=self.error_rx, error_rx=self.error_tx
        )


@pytree
@dataclass(frozen=True, kw_only=True)
class Problem:
    """Channel estimates, their error statistics, power limits, noise, weights and hardware.

    A link that is None is zero. A direction or an IRS with no links is absent.
    """

    ul_to_bs: Link | None = None
    bs_to_dl: Link | None = None
    bs_to_bs: Link | None = None
    ul_to_dl: Link | None = None
    bs_to_irs: Link | None = None
    irs_to_bs: Link | None = None
    irs_to_dl: Link | None = None
    ul_to_irs: Link | None = None

    power_ul: Float[Array, "*drop ul_user"] | None = None
    noise_bs: Float[Array, "*drop"] | None = None
    weight_ul: Float[Array, "*drop ul_user"] | None = None
    streams_ul: int = field(default=0, metadata=STATIC)

    power_bs: Float[Array, "*drop"] | None = None
    noise_dl: Float[Array, "*drop dl_user"] | None = None
    weight_dl: Float[Array, "*drop dl_user"] | None = None
    streams_dl: int = field(default=0, metadata=STATIC)

    # Phases that the solver must take as they are.
    fixed_theta: Complex[Array, "*drop element"] | None = None
    hardware: Hardware = field(default_factory=Hardware)
    # Only inside the kernels: it stands for the IRS's side of every hop's error.
    irs_correlation: SharedCorrelation | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        with suppress(AttributeError, StopIteration):
            _spread(self, self.number_shapes)
        if self.hardware is None:
            vars(self)["hardware"] = Hardware()
        with suppress(AttributeError, StopIteration):
            vars(self)["hardware"] = self.hardware.for_drops(self.drop_shape)

    @property
    def number_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each power, noise and weight that the links call for."""
        return {
            key: (*self.drop_shape, *(() if key.endswith("_bs") else [self.sizes[f"{name}_user"]]))
            for name in self.directions
            for key in DIRECTION_KEYS[name][:3]
        }

    @property
    def links(self) -> dict[str, Link]:
        """The links that are present, by name."""
        return {name: link for name in LINK_AXES if (link := getattr(self, name)) is not None}

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis of `LINK_AXES` that some link has."""
        return {
            axis: size
            for name, link in self.links.items()
            for axis, size in zip(LINK_AXES[name][::-1], link.estimate.shape[::-1], strict=False)
        }

    @property
    def directions(self) -> tuple[str, ...]:
        """Those of "ul" and "dl" that have users."""
        sizes = self.sizes
        return tuple(name for name in DIRECTION_AXES if f"{name}_user" in sizes)

    @property
    def streams(self) -> tuple[int, ...]:
        """The streams of each user, for each of `directions`."""
        return tuple(getattr(self, f"streams_{name}") for name in self.directions)

    @property
    def drop_shape(self) -> tuple[int, ...]:
        """`(drops,)`, or `()` for one drop with no drop axis."""
        name, link = next(iter(self.links.items()))
        return link.estimate.shape[: -len(LINK_AXES[name])]

    def map_links(self, change: Callable[[str, Link], Link | None]) -> Self:
        changed = {name: change(name, link) for name, link in self.links.items()}
        return replace(self, **changed)  # type: ignore[arg-type]

    def only(self, *directions: str) -> "Problem":
        """These directions alone, without the links that they have no use for."""
        axes = {"element", *(axis for name in directions for axis in DIRECTION_AXES[name])}
        links = {name: link for name, link in self.links.items() if axes >= set(LINK_AXES[name])}
        scalars = {key: getattr(self, key) for name in directions for key in DIRECTION_KEYS[name]}
        kept = {"fixed_theta": self.fixed_theta, "hardware": self.hardware}
        return Problem(**links, **scalars, **kept)  # type: ignore[arg-type]

    @property
    def used_hardware(self) -> Hardware:
        """Without what is idle, for lack of an IRS or of a second direction."""
        keys = self.hardware.effects
        keys = [x for x in keys if "element" in self.sizes or x in RADIO_KEYS]
        return self.hardware.only(*(x for x in keys if x != "cancel_si" or self.directions[1:]))

    def without_errors(self) -> Self:
        return self.map_links(lambda _, link: Link(link.estimate))


@pytree
@dataclass(frozen=True)
class Design:
    """Precoders P, IRS phases θ and combiners F: a user's streams are estimated as `F y`.

    What the problem lacks (a direction, the IRS) is None. Combiners that are left out are
    the MMSE combiners of the problem at hand.
    """

    ul_precoders: Complex[Array, "*drop ul_user ul_antenna ul_stream"] | None = None
    dl_precoders: Complex[Array, "*drop dl_user bs_tx dl_stream"] | None = None
    theta: Complex[Array, "*drop element"] | None = None
    ul_combiners: Complex[Array, "*drop ul_user ul_stream bs_rx"] | None = None
    dl_combiners: Complex[Array, "*drop dl_user dl_stream dl_antenna"] | None = None

    @property
    def has_combiners(self) -> bool:
        return self.ul_combiners is not None or self.dl_combiners is not None

    def updated(self, **parts: Any) -> Self:
        """This design with other parts, and without the combiners that were made for the old."""
        return replace(self, **{"ul_combiners": None, "dl_combiners": None, **parts})


def as_design(given: Any) -> Design:
    """A design, or that of a `Solution`."""
    design: Design = getattr(given, "design", given)
    check_type("design", design, Design, "Give what solve or load_design returns.")
    return design


def _spread(holder: Link | Problem, shapes: dict[str, tuple[int, ...]]) -> None:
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
