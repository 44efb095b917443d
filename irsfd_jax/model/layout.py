"""The names of a problem's links, axes and numbers, and of the metrics. It imports no JAX."""

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, NamedTuple

from irsfd_jax.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Array, Float

# The axes of each link after the drop: its users, then receive side by transmit side.
# Append only: a link's place fixes its random numbers.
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
SUBCARRIER = "subcarrier"  # in a band, it follows the drop in channels, precoders and combiners
# The axes of a direction's users, transmit antennas and receive antennas.
DIRECTION_AXES = {
    "ul": ("ul_user", "ul_antenna", "bs_rx"),
    "dl": ("dl_user", "bs_tx", "dl_antenna"),
}
DIRECTION_KEYS = {
    "ul": ("power_ul", "noise_bs", "weight_ul", "streams_ul"),
    "dl": ("power_bs", "noise_dl", "weight_dl", "streams_dl"),
}
# The axes of each power, noise and weight after the drop.
NUMBER_AXES = {
    **{"power_ul": ("ul_user",), "noise_bs": (), "weight_ul": ("ul_user",)},
    **{"power_bs": (), "noise_dl": ("dl_user",), "weight_dl": ("dl_user",)},
}
SIDES = {"ul": "ul_behind", "dl": "dl_behind"}
# The fields of a design that hold Θ. A problem has each as `fixed_<field>`.
SURFACE_AXES = {
    "theta": ("element",),
    "theta_blocks": ("group", "row", "column"),
    "theta_through": ("element",),
    "theta_through_blocks": ("group", "row", "column"),
}
FIXED = {f"fixed_{name}": name for name in SURFACE_AXES}
OWN_LINK = {"ul": "ul_to_bs", "dl": "bs_to_dl"}
# A direction's IRS links: the one at the base station, which its users share, and theirs.
HOPS = {"ul": ("irs_to_bs", "ul_to_irs"), "dl": ("bs_to_irs", "irs_to_dl")}
# Each direct link's hops: from the IRS, and to it.
HOPS_OF = {
    "ul_to_bs": ("irs_to_bs", "ul_to_irs"),
    "bs_to_dl": ("irs_to_dl", "bs_to_irs"),
    "bs_to_bs": ("irs_to_bs", "bs_to_irs"),
    "ul_to_dl": ("irs_to_dl", "ul_to_irs"),
}
# The antennas that send its pilots. The downlink is learnt by reciprocity.
PILOT_ANTENNAS = {
    **{"ul_to_bs": "ul_antenna", "bs_to_dl": "dl_antenna"},
    **{"bs_to_bs": "bs_tx", "ul_to_dl": "ul_antenna"},
}
SETTING_OF_AXIS = {
    "ul_antenna": "ul_antennas",
    "dl_antenna": "dl_antennas",
    "bs_tx": "bs_tx_antennas",
    "bs_rx": "bs_rx_antennas",
}
_NODE_OF_AXIS = {"element": "irs"} | {axis: axis[:2] for axis in SETTING_OF_AXIS}


class Metrics(NamedTuple):
    """The four rates by which a design is judged, in bit/s/Hz. Each has a value for each drop.

    Attributes:
        bound: The closed-form lower bound, under the statistics of the errors.
        simulated: The mean over draws of the true channels, with the design's combiners.
        ideal_receiver: The same, if the receivers knew the truth: the usual log2(1 + SINR).
        perfect_csi: The closed form, if the errors were zero.
    """

    bound: "Float[Array, '*each']"
    simulated: "Float[Array, '*each']"
    ideal_receiver: "Float[Array, '*each']"
    perfect_csi: "Float[Array, '*each']"


METRICS = Metrics._fields


def ends(link: str) -> tuple[str, str]:
    """The transmitting node and the receiving one: "bs", "irs", "ul" or "dl"."""
    *_, rx, tx = LINK_AXES[link]
    return _NODE_OF_AXIS[tx], _NODE_OF_AXIS[rx]


def element_axis_of(hop: str) -> int:
    """Counted from the end."""
    return LINK_AXES[hop].index("element") - len(LINK_AXES[hop])


def band_axes(sizes: Container[str]) -> tuple[str, ...]:
    return (SUBCARRIER,) if SUBCARRIER in sizes else ()


def subcarrier_axis_of(link: str, sizes: Container[str]) -> int | None:
    """In its estimate, counted from the end."""
    return -len(LINK_AXES[link]) - 1 if SUBCARRIER in sizes else None


def design_axes(direction: str, sizes: Container[str]) -> dict[str, tuple[str, ...]]:
    """Those of this direction's precoders and combiners, after the drop."""
    (user, tx, rx), stream = DIRECTION_AXES[direction], f"{direction}_stream"
    return {
        f"{direction}_precoders": (*band_axes(sizes), user, tx, stream),
        f"{direction}_combiners": (*band_axes(sizes), user, stream, rx),
    }


def block_sizes(elements: int, size: int) -> dict[str, int]:
    """The axes of `theta_blocks`."""
    return {"group": elements // size, "row": size, "column": size}


def check_streams(direction: str, streams: int, sizes: Mapping[str, int]) -> None:
    narrowest = min(DIRECTION_AXES[direction][1:], key=sizes.__getitem__)
    if streams > sizes[narrowest]:
        raise InputError(
            f"streams_{direction}={streams} is more than {SETTING_OF_AXIS[narrowest]}="
            f"{sizes[narrowest]}. Give at most {sizes[narrowest]} streams, or more antennas."
        )
