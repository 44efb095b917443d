"""The table of a problem's links and numbers, and of a design's parts. It imports no JAX.

A new one is a row here, and a field of `Problem` or `Design`. From its row follow its keys in
files and mappings, its checks, how it is saved, how a sweep cuts it, and its line in the manual.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from irsfd_jax.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Array, Float
    from numpy import ndarray

Shape = tuple[int, ...]
SUBCARRIER = "subcarrier"  # only a band has this axis
STATION = "station"  # and only several base stations have this one
LISTENER = "listener"  # a kind of node, and their axis
BETWEEN_IRSS = "irs_to_irs"  # a link of a scenario. In a problem it has no errors, and no `Link`.
# The axis of each kind of node that has many.
NODE_AXIS = {"ul": "ul_user", "dl": "dl_user", LISTENER: LISTENER}


class Values(NamedTuple):
    """What an array may hold."""

    words: str
    are_wrong: "Callable[[ndarray], ndarray] | None" = None


COMPLEX, COVARIANCE = Values("complex values"), Values("covariance matrices")
REAL, COUNT, TEXT = Values("real values"), Values("whole numbers"), Values("text")
POSITIVE = Values("real values above 0", lambda x: x <= 0)
NON_NEGATIVE = Values("real values of 0 or more", lambda x: x < 0)
SHARE = Values("values from 0 to 1", lambda x: (x < 0) | (x > 1))
ROUNDED_SHARE = SHARE._replace(are_wrong=lambda x: abs(x - 0.5) > 0.5 + 1e-4)  # as solvers give
POSITIVE_SHARE = Values("values above 0, up to 1", lambda x: ~((x > 0) & (x <= 1)))
INDEX = Values("whole numbers, counted from 0", lambda x: (x < 0) | (x % 1 > 0))
FLAG = Values("true or 1, or else false or 0", lambda x: (x != 0) & (x != 1))


@dataclass(frozen=True)
class Key:
    """A row of the table."""

    values: Values
    axis_names: str  # with spaces between them. Empty for what holds for the whole problem.
    since: int  # the version of the file format that brought it
    meaning: str = ""  # for the manual
    link: str = ""  # the link that it belongs to
    field: str = ""  # of that `Link`, if it is held there as it is given

    @cached_property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.axis_names.split())

    @cached_property
    def users(self) -> tuple[str, ...]:
        return tuple(axis for axis in self.axes if axis in NODE_AXIS.values())

    @property
    def is_complex(self) -> bool:
        return self.values in (COMPLEX, COVARIANCE)

    @property
    def needs_irs(self) -> bool:
        return not {"element", "path", "group"}.isdisjoint(self.axes)

    def shape(self, sizes: Mapping[str, int]) -> Shape:
        """Without the axes that `sizes` lacks, such as the subcarriers of a narrow band."""
        return tuple(sizes[axis] for axis in self.axes if axis in sizes)


# A link is named after its two ends, and means the paper's symbol. Its last axes are the receive
# side and the transmit side. Append only: a link's place fixes its random numbers.
LINKS = {
    "ul_to_bs": Key(COMPLEX, "drop subcarrier ul_user bs_rx ul_antenna", 1, "H_k"),
    "bs_to_dl": Key(COMPLEX, "drop subcarrier dl_user dl_antenna bs_tx", 1, "H_j"),
    "bs_to_bs": Key(COMPLEX, "drop subcarrier bs_rx bs_tx", 1, "H_0"),
    "ul_to_dl": Key(COMPLEX, "drop subcarrier dl_user ul_user dl_antenna ul_antenna", 1, "H_j,k"),
    "bs_to_irs": Key(COMPLEX, "drop subcarrier element bs_tx", 1, "H_θ,0"),
    "irs_to_bs": Key(COMPLEX, "drop subcarrier bs_rx element", 1, "H_0,θ"),
    "irs_to_dl": Key(COMPLEX, "drop subcarrier dl_user dl_antenna element", 1, "H_j,θ"),
    "ul_to_irs": Key(COMPLEX, "drop subcarrier ul_user element ul_antenna", 1, "H_θ,k"),
    "bs_to_listener": Key(COMPLEX, "drop subcarrier listener listener_antenna bs_tx", 9),
    "irs_to_listener": Key(COMPLEX, "drop subcarrier listener listener_antenna element", 9),
    "ul_to_listener": Key(
        COMPLEX, "drop subcarrier listener ul_user listener_antenna ul_antenna", 9
    ),
}
NUMBERS = {
    "power_ul": Key(POSITIVE, "drop ul_user", 1, "each uplink user's power limit"),
    "noise_bs": Key(POSITIVE, "drop", 1, "the noise power at each antenna of the BS"),
    "weight_ul": Key(NON_NEGATIVE, "drop ul_user", 1, "each user's weight; 1 if left out"),
    "power_bs": Key(POSITIVE, "drop station", 1, "the power limit of the BS, or of each station"),
    "noise_dl": Key(POSITIVE, "drop dl_user", 1, "the noise power at each antenna of a user"),
    "weight_dl": Key(NON_NEGATIVE, "drop dl_user", 1, "each user's weight; 1 if left out"),
    "ul_behind": Key(FLAG, "drop ul_user irs", 5, "whether a user is behind a STAR surface"),
    "dl_behind": Key(FLAG, "drop dl_user irs", 5, "whether a user is behind a STAR surface"),
    "ul_serving": Key(FLAG, "drop ul_user station", 8, "whether a station decodes a user"),
    "dl_serving": Key(FLAG, "drop dl_user station", 8, "whether a station sends to a user"),
    "data_share": Key(POSITIVE_SHARE, "drop", 6, "the share of the time that pilots leave"),
    "error_radius_dl": Key(NON_NEGATIVE, "drop dl_user", 8, "the largest norm of a user's error"),
    "start_theta": Key(COMPLEX, "drop element", 6, "phases for one more start of `Accelerated`"),
    "noise_listener": Key(POSITIVE, "drop listener", 9, "the noise power at each of its antennas"),
    "weight_listener": Key(NON_NEGATIVE, "drop listener", 9, "its weight; 1 if left out"),
    "listener_behind": Key(FLAG, "drop listener irs", 9, "whether it is behind a STAR surface"),
    BETWEEN_IRSS: Key(COMPLEX, "drop element tx_element", 11, "the paths between elements, S"),
}
DESIGN_PARTS = {
    "ul_precoders": Key(COMPLEX, "drop subcarrier ul_user ul_antenna ul_stream", 1, "precoders"),
    "dl_precoders": Key(COMPLEX, "drop subcarrier dl_user bs_tx dl_stream", 1, "precoders"),
    "theta": Key(COMPLEX, "drop element", 1, "reflection coefficients, amplitude included"),
    "ul_combiners": Key(COMPLEX, "drop subcarrier ul_user ul_stream bs_rx", 1, "combiners"),
    "dl_combiners": Key(COMPLEX, "drop subcarrier dl_user dl_stream dl_antenna", 1, "combiners"),
    "theta_blocks": Key(COMPLEX, "drop group row column", 5, "`theta` of a surface with groups"),
    "theta_through": Key(COMPLEX, "drop element", 5, "transmission coefficients, for STAR"),
    "theta_through_blocks": Key(COMPLEX, "drop group row column", 8, "the same, with groups"),
    "reflect_share": Key(SHARE, "drop", 8, "with `star=time`: the share of time to reflect"),
    "extra_precoders": Key(COMPLEX, "drop subcarrier bs_tx extra_stream", 9, "of extra streams"),
    "ul_order": Key(INDEX, "drop ul_user", 10, "with `sic`: the users, the first decoded first"),
    "dl_order": Key(INDEX, "drop dl_user", 10, "the same, with `noma`"),
    "common_precoder": Key(COMPLEX, "drop subcarrier bs_tx common_stream", 10, "with `rsma`"),
    "common_shares": Key(ROUNDED_SHARE, "drop dl_user", 10, "each user's share of the common rate"),
    "sic_combiners": Key(
        COMPLEX,
        "drop subcarrier dl_user message dl_stream dl_antenna",
        10,
        "of each downlink user, for the messages that it cancels",
    ),
}

# What belongs to each direction.
OWN_LINK = {"ul": "ul_to_bs", "dl": "bs_to_dl"}
SIDES = {name: f"{name}_behind" for name in NODE_AXIS}
SERVING = {"ul": "ul_serving", "dl": "dl_serving"}
DIRECTION_KEYS = {
    "ul": ("power_ul", "noise_bs", "weight_ul", "streams_ul"),
    "dl": ("power_bs", "noise_dl", "weight_dl", "streams_dl"),
}
ACCESS = {"ul": "access_ul", "dl": "access_dl"}
LINEAR, SIC, NOMA, RSMA, ORTHOGONAL = "linear", "sic", "noma", "rsma", "orthogonal"
ACCESS_KINDS = {"ul": (LINEAR, SIC, ORTHOGONAL), "dl": (LINEAR, NOMA, RSMA, ORTHOGONAL)}
# The parts of a design that each kind of access adds, beside combiners.
ACCESS_PARTS = {SIC: ("ul_order",), NOMA: ("dl_order",), RSMA: ("common_precoder", "common_shares")}
# What belongs to listeners.
LISTENER_KEYS = "noise_listener", "weight_listener"
LISTENER_AXES = LISTENER, "listener_antenna"


def ends(link: str) -> tuple[str, str]:
    """The transmitting node and the receiving one: "bs", "irs", "ul", "dl" or "listener"."""
    start, end = link.split("_to_")
    return start, end


# The axes after the drop and the subcarrier.
LINK_AXES = {name: row.axes[2:] for name, row in LINKS.items()}
SCENARIO_LINKS = *LINKS, BETWEEN_IRSS
SURFACE_AXES = {name: row.axes[1:] for name, row in DESIGN_PARTS.items() if "theta" in name}
FIXED = {f"fixed_{name}": name for name in SURFACE_AXES}  # a problem may fix each part of Θ
# The axes of a direction's users, transmit antennas and receive antennas.
DIRECTION_AXES = {
    name: (LINK_AXES[link][0], LINK_AXES[link][-1], LINK_AXES[link][-2])
    for name, link in OWN_LINK.items()
}
# Each direct link's hops: from the IRS, and to it.
HOPS_OF = {x: (f"irs_to_{ends(x)[1]}", f"{ends(x)[0]}_to_irs") for x in LINKS if "irs" not in x}
# The direct link to the listeners from each direction's transmitters.
OVERHEARD = {"ul": "ul_to_listener", "dl": "bs_to_listener"}
# A direction's hops: the one at the base station, which its users share, and theirs.
HOPS = {"ul": HOPS_OF["ul_to_bs"], "dl": HOPS_OF["bs_to_dl"][::-1]}
# The antennas that send a direct link's pilots. The downlink is learnt by reciprocity.
PILOT_ANTENNAS = {name: LINK_AXES[name][-1] for name in HOPS_OF} | {"bs_to_dl": "dl_antenna"}
SETTING_OF_AXIS = {x: f"{x}s" for x in ("ul_antenna", "dl_antenna", "listener_antenna")}
SETTING_OF_AXIS |= {x: f"{x}_antennas" for x in ("bs_tx", "bs_rx")}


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


def element_axis_of(hop: str) -> int:
    """Counted from the end."""
    return LINK_AXES[hop].index("element") - len(LINK_AXES[hop])


def station_axes(link: str) -> tuple[str, ...]:
    """Those of its errors' factors. A link between users has none."""
    if link == "bs_to_bs":
        return STATION, f"tx_{STATION}"
    return (STATION, *["irs"] * ("irs" in ends(link))) if "bs" in ends(link) else ()


def band_axes(sizes: Container[str]) -> tuple[str, ...]:
    return (SUBCARRIER,) if SUBCARRIER in sizes else ()


def subcarrier_axis_of(link: str, sizes: Container[str]) -> int | None:
    """In its estimate, counted from the end."""
    return -len(LINK_AXES[link]) - 1 if SUBCARRIER in sizes else None


def access_of(holder: object, directions: Iterable[str]) -> dict[str, str]:
    """Of a problem or a scenario: that of each direction, where it is not linear."""
    each = {name: getattr(holder, ACCESS[name]) for name in directions}
    return {name: kind for name, kind in each.items() if kind != LINEAR}


def access_keys(access: Mapping[str, str]) -> dict[str, Any]:
    """The way back, to the holder's settings."""
    return {ACCESS[name]: kind for name, kind in access.items()}


def block_sizes(elements: int, size: int) -> dict[str, int]:
    """The axes of `theta_blocks`, if blocks of one size cover all elements."""
    return {"group": elements // size, "row": size, "column": size}


def check_extra_streams(count: int, downlink: Mapping[str, int]) -> None:
    """`downlink` has its sizes, or nothing if there is none."""
    if count and not downlink:
        raise InputError(
            "extra_streams are sent beside a downlink, and there is none. Add a downlink user "
            "whose weight is 0."
        )
    if count > (antennas := downlink.get("bs_tx", 0)):
        raise InputError(
            f"extra_streams={count} is more than the {antennas} antennas that send them. Give at "
            f"most {antennas}: those can have any covariance."
        )


def check_streams(direction: str, streams: int, sizes: Mapping[str, int]) -> None:
    narrowest = min(DIRECTION_AXES[direction][1:], key=sizes.__getitem__)
    if streams > sizes[narrowest]:
        raise InputError(
            f"streams_{direction}={streams} is more than {SETTING_OF_AXIS[narrowest]}="
            f"{sizes[narrowest]}. Give at most {sizes[narrowest]} streams, or more antennas."
        )
