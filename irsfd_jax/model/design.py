"""What a designer chooses. Users hold it with a leading drop axis on every array."""

from dataclasses import replace
from typing import Any, Self

from jaxtyping import Array, Complex, Float, Real

from irsfd_jax.checks import check_type
from irsfd_jax.model.layout import SURFACE_AXES
from irsfd_jax.pytree import frozen_pytree


@frozen_pytree
class Design:
    """What a designer chooses in each drop. All arrays but the orders and shares are complex.

    What the problem lacks (a direction, the IRS) is None. Combiners that are None stand for the
    MMSE combiners. A user's streams are estimated as its combiner times the received vector.
    With subcarriers, precoders and combiners have that axis after the drop, and the power is a mean
    over it.

    Attributes:
        ul_precoders: (drop, ul_user, ul_antenna, stream). Their squares add up to the power.
        dl_precoders: (drop, dl_user, bs_tx, stream).
        theta: Each element's reflection coefficient, amplitude included: (drop, element).
        ul_combiners: (drop, ul_user, stream, bs_rx).
        dl_combiners: (drop, dl_user, stream, dl_antenna).
        theta_blocks: Of a beyond-diagonal surface, in place of `theta`: the blocks of Θ, as
            (drop, group, row, column).
        theta_through: Of a STAR surface: each element's transmission coefficient, (drop, element).
        theta_through_blocks: Of a STAR surface with groups, beside `theta_blocks`.
        reflect_share: With `star="time"`: the share of the time in which it reflects, (drop,).
        extra_precoders: Of the BS's streams with no data: (drop, bs_tx, stream). None is zero.
        ul_order: With `access_ul="sic"`: the users' indices, the first decoded first. They count
            from 0: (drop, place).
        dl_order: The same, with `access_dl="noma"`.
        common_precoder: With `access_dl="rsma"`: (drop, bs_tx, stream). None is zero.
        common_shares: Each user's share of the common rate: (drop, dl_user). They add up to 1.
        sic_combiners: Beside `dl_combiners`, those for the messages that a downlink user cancels:
            (drop, dl_user, message, stream, dl_antenna). With `rsma`, there is one message. With
            `noma`, message n of user j is that of user j + 1 + n, modulo the number of users.
    """

    ul_precoders: Complex[Array, "*each ul_user ul_antenna ul_stream"] | None = None
    dl_precoders: Complex[Array, "*each dl_user bs_tx dl_stream"] | None = None
    theta: Complex[Array, "*drop element"] | None = None
    ul_combiners: Complex[Array, "*each ul_user ul_stream bs_rx"] | None = None
    dl_combiners: Complex[Array, "*each dl_user dl_stream dl_antenna"] | None = None
    theta_blocks: Complex[Array, "*drop group row column"] | None = None
    theta_through: Complex[Array, "*drop element"] | None = None
    theta_through_blocks: Complex[Array, "*drop group row column"] | None = None
    reflect_share: Float[Array, "*drop"] | None = None
    extra_precoders: Complex[Array, "*each bs_tx extra_stream"] | None = None
    ul_order: Real[Array, "*drop ul_user"] | None = None
    dl_order: Real[Array, "*drop dl_user"] | None = None
    common_precoder: Complex[Array, "*each bs_tx common_stream"] | None = None
    common_shares: Float[Array, "*drop dl_user"] | None = None
    sic_combiners: Complex[Array, "*each dl_user message dl_stream dl_antenna"] | None = None

    @property
    def surface(self) -> dict[str, Any]:
        """The parts of Θ that it holds: `theta`, `theta_blocks` and so on."""
        return {name: x for name in SURFACE_AXES if (x := getattr(self, name)) is not None}

    @property
    def has_combiners(self) -> bool:
        """Whether it holds the combiners of some direction."""
        return self.ul_combiners is not None or self.dl_combiners is not None

    def updated(self, **parts: Any) -> Self:
        """This design with other parts, and without the combiners that were made for the old."""
        return replace(self, **{f"{x}_combiners": None for x in ("ul", "dl", "sic")} | parts)


def as_design(given: Any) -> Design:
    """A design, or that of a `Solution`."""
    design: Design = getattr(given, "design", given)
    check_type("design", design, Design, "Give what solve or load_design returns.")
    return design
